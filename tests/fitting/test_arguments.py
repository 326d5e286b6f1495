"""Data as users hold it, and arguments that `fit` must refuse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_oblivious as jo
from tests.fitting.cases import ALPHA, fit_line, is_the_line, line, straight
from tests.helpers import KEY

X, Y = line(0, 70)
USUAL = {"residual": straight, "params": np.zeros(2), "data": (X, Y), "alpha": ALPHA}


def fit(**changes):
    return jo.fit(KEY, **USUAL | changes)


def test_frames_and_masked_arrays_give_what_arrays_give():
    import pandas as pd

    hidden = np.arange(200) % 9 == 0
    expected = fit(data=(X, np.where(hidden, np.nan, Y)))
    for y in (np.ma.array(Y, mask=hidden), pd.Series(Y, dtype="Float64").mask(hidden)):
        found = fit(data=(pd.DataFrame(X), y), params=pd.Series([0, 0]))
        np.testing.assert_array_equal(found.params, expected.params)
    assert is_the_line(expected.best()) and not expected.inliers[0, hidden].any()


def test_new_data_of_the_same_shape_is_not_compiled_again():
    fit()
    with jax.no_tracing():
        found = fit(data=line(1, 90), params=np.ones(2), max_residual=5.0)
    assert is_the_line(found.best())


@pytest.mark.parametrize("kind", [float, int])
def test_timestamps_are_refused_or_flagged(kind):
    t = (1.7e9 + 3 * np.arange(200)[:, None]).astype(kind)
    with pytest.raises(ValueError, match="64"):
        fit(data=(t, t[:, 0] + 12))
    t = (1.7e9 + 997 * np.arange(200)[:, None]).astype(kind)
    assert fit(data=(t, 1.00004 * t[:, 0] + 12.5)).status[0] == jo.Status.ROUNDED


@pytest.mark.parametrize(
    ("size", "status"), [(1, "NO_USABLE_ROWS"), (2, "FEW_ROWS"), (4, "FEW_ROWS"), (6, "OK")]
)
def test_few_examples_have_a_status(size, status):
    assert jo.Status(int(fit_line(*line(0, size, size)).status[0])).name == status


def test_too_few_readable_examples_have_a_status():
    found = fit(data=(X, np.where(np.arange(200) < 20, Y, np.nan)))
    assert found.status[0] == jo.Status.ALPHA_TOO_LARGE and is_the_line(found.best())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"residual": None}, "residual must be a function"),
        ({"residual": lambda w, _: w[0] + X[:, 0] * w[1] - Y}, "its one example"),
        ({"residual": lambda w, _: w[0] * 1j}, "real floating-point"),
        ({"residual": lambda w, _: None}, "real floating-point"),
        ({"params": np.zeros(1001)}, "minimize"),
        ({"params": ()}, "0 numbers"),
        ({"data": (X[:1], Y[:1])}, "too few"),
        ({"data": (X, Y[1:])}, "differ in their number"),
        ({"alpha": 0}, "alpha"),
        ({"row_mask": np.ones(199, bool)}, "row_mask must have shape"),
        ({"row_mask": np.arange(200)}, "row_mask must be boolean"),
        ({"row_weights": -np.ones(200)}, "not negative"),
        ({"max_residual": 0}, "max_residual"),
        ({"solver": 4}, "solver must be a function"),
        ({"solver": lambda _: jnp.zeros(3)}, "like params"),
        ({"sample_size": 201}, "sample_size"),
        ({"list_size": 0}, "list_size"),
    ],
)
def test_bad_arguments_get_a_clear_error(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(**changes)
