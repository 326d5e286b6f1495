"""Data as users hold it gives the result of clean arrays, or a message that names the cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jax_oblivious as jo
from tests.helpers import KEY, keys

TIMES = 1.7e9 + 10 * np.arange(20.0)


def drawn(data):
    """The distinct examples that an oracle sees, as rows."""
    oracle = jo.dataset_oracle(lambda w, example: jnp.sum(w * example), data)
    rows = jax.vmap(oracle, (0, None))(keys(64), jnp.zeros(np.shape(data)[1:]))
    return np.unique(np.nan_to_num(rows, nan=-1), axis=0).tolist()


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (np.ma.masked_equal([1.0, 0.0, 2.0], 0), [-1, 1, 2]),
        (np.ma.masked_equal([[1, 2], [0, 3]], 0), [[-1, -1], [1, 2]]),
        (pd.Series([1, None, 2], dtype="Int64"), [-1, 1, 2]),
        (pd.DataFrame({"dummy": [True, False], "size": [2.0, 3.0]}), [[0, 3], [1, 2]]),
        (pd.DataFrame({"a": pd.array([True, None], "boolean"), "b": [2, 3]}), [[-1, -1], [1, 2]]),
        (np.array([0.3, 0.1 + 0.2, 0.3]), [np.float32(0.3)]),
        (np.array([2**30, 1]), [1, 2**30]),
    ],
    ids=["masked", "masked integers", "nullable", "mixed", "nullable frame", "constant", "int64"],
)
def test_a_data_set_keeps_its_values_and_its_gaps(data, expected):
    assert drawn(data) == expected


def test_masked_labels_can_still_index():
    oracle = jo.dataset_oracle(lambda w, label: w[label], np.ma.masked_equal([1, -9], -9))
    rows = np.asarray(jax.vmap(oracle, (0, None))(keys(64), jnp.zeros(2)))
    assert np.unique(np.nan_to_num(rows, nan=-1), axis=0).tolist() == [[-1, -1], [0, 1]]


@pytest.mark.parametrize(
    "call",
    [
        lambda: drawn(np.array([1_700_000_000_000])),
        lambda: drawn(np.array([2**40], np.uint64)),
        lambda: drawn(TIMES[:3]),
        lambda: drawn(np.append(TIMES, [0, np.nan])),
        lambda: drawn(pd.DataFrame({"time": TIMES, "price": 1e6 * np.arange(20)})),
        lambda: drawn(1e-50 * np.arange(5)),
        lambda: jo.pairwise_median(TIMES + 5, TIMES),
        lambda: jo.estimate_shift(KEY, TIMES + 5, TIMES, 0.9),
        lambda: jo.robust_mean(KEY, TIMES.astype(int), 0.9),
        lambda: jo.list_decode_mean(KEY, {"time": pd.Series(TIMES)}, 0.9),
    ],
)
def test_what_32_bits_would_destroy_is_refused_with_the_remedy(call):
    with pytest.raises(ValueError, match=r"64-bit.*Subtract an offset.*jax_enable_x64"):
        call()


def test_both_remedies_work(request):
    assert drawn(TIMES[:3] - TIMES[0]) == [0, 10, 20]
    request.addfinalizer(lambda: jax.config.update("jax_enable_x64", False))
    jax.config.update("jax_enable_x64", True)
    assert drawn(TIMES[:3]) == TIMES[:3].tolist()


def test_far_rows_that_32_bits_flatten_are_only_noise():
    values = np.concatenate([np.arange(5.0), TIMES, [1e300]])
    assert jo.pairwise_median(values, values) == 0


def test_a_masked_entry_of_a_row_mask_is_an_absent_row():
    tx, rows = jo.aggregate_sources(KEY, 0.75, 4), np.float32([[1], [1], [1], [2]])
    mask = np.ma.masked_array([True] * 4, [False] * 3 + [True])
    assert tx.update(rows, tx.init(rows[0]), row_mask=mask)[1].source_weights[3] == 0
