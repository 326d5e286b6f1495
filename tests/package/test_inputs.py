"""What is refused, by name, and what is read as the rows that it looks like."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import jax_oblivious as jo
from benchmarks.support.calls import CALLS, aggregate_once
from jax_oblivious._boundary.status import worst_of
from tests.helpers import KEY, contaminated, norm

X = np.zeros((40, 2), "f")
TX = jo.aggregate(KEY, 0.25)
PAPER = jo.aggregate(KEY, 0.25, estimator="paper")
ZERO = jnp.zeros(2)


def exact(key, x):
    return x


def minimize(oracle=exact, params=ZERO, **options):
    options = {"alpha": 0.25, "optimizer": optax.sgd(0.1), "steps": 2, "batch_size": 16, **options}
    return jo.minimize(KEY, oracle, params, **options)


@pytest.mark.parametrize("alpha", [0, -0.1, 1.5, np.nan])
@pytest.mark.parametrize(
    "call",
    [
        lambda alpha: jo.estimate_shift(KEY, X, X, alpha),
        lambda alpha: jo.list_decode_mean(KEY, X, alpha),
        lambda alpha: jo.robust_mean(KEY, X, alpha),
        lambda alpha: jo.aggregate(KEY, alpha),
        lambda alpha: jo.aggregate_sources(KEY, alpha, 40),
        lambda alpha: jo.make_anchor(KEY, X, alpha),
        lambda alpha: minimize(alpha=alpha),
        lambda alpha: jo.paper.shift_high_d(KEY, X, X, alpha),
        lambda alpha: jo.paper.subsample_list_decode(KEY, X, alpha),
        lambda alpha: jo.paper.noisy_grad_desc(KEY, exact, ZERO, alpha, smoothness=1, steps=1),
        lambda alpha: jo.problems.corrupt(exact, alpha, jo.problems.cauchy()),
    ],
)
def test_alpha_out_of_range(call, alpha):
    with pytest.raises(ValueError, match=r"alpha.*\(0, 1\]"):
        call(alpha)


REFUSED = {
    "alpha must be a plain number": lambda: jax.jit(lambda a: jo.list_decode_mean(KEY, X, a))(0.5),
    "alpha must be a real number": lambda: jo.list_decode_mean(KEY, X, "0.5"),
    "needs alpha > 1/2": lambda: jo.robust_mean(KEY, X, 0.5),
    "sigma must be finite": lambda: jo.estimate_shift(KEY, X, X, 0.5, np.nan),
    "not negative": lambda: minimize(sigma=-1.0),
    "eta must be in": lambda: jo.paper.shift_high_d(KEY, X, X, 0.5, eta=1.0),
    "delta must be in": lambda: jo.paper.shift_high_d(KEY, X, X, 0.5, delta=np.nan),
    "one PRNG key": lambda: jo.list_decode_mean(0, X, 0.5),
    "samples has no rows": lambda: jo.list_decode_mean(KEY, X[:0], 0.5),
    "it holds no arrays": lambda: jo.list_decode_mean(KEY, [], 0.5),
    "a has no rows": lambda: jo.pairwise_median([], [1.0]),
    "reference gives 4 rows.*at least 12": lambda: jo.estimate_shift(KEY, X, X[:4], 0.25),
    "batch_size gives 16 rows.*at least 300": lambda: minimize(alpha=0.01),
    "differ in their number of rows": lambda: jo.list_decode_mean(KEY, {"a": X, "b": X[1:]}, 0.5),
    "shape of a row of moved": lambda: jo.estimate_shift(KEY, X, X[:, :1], 0.5),
    "tree structure of a row of moved": lambda: jo.estimate_shift(KEY, {"a": X}, {"b": X}, 0.5),
    "must match after axis 0": lambda: jo.pairwise_median(X, X[:, 0]),
    "is a scalar.*jnp.stack": lambda: jo.list_decode_mean(KEY, [jnp.float32(1)] * 9, 0.5),
    "is complex": lambda: jo.list_decode_mean(KEY, X + 1j, 0.5),
    "rectangular array": lambda: jo.list_decode_mean(KEY, [[1, 2], [3]], 0.5),
    "holds text": lambda: jo.list_decode_mean(KEY, pd.DataFrame({"a": ["1"] * 9}), 0.5),
    "already averaged": lambda: TX.update(ZERO, TX.init(ZERO)),
    "not already averaged": lambda: TX.update(jnp.float32(1), TX.init(0.0)),
    "row_mask must have": lambda: TX.update(X, TX.init(ZERO), row_mask=np.ones(3)),
    "candidate must be from 0 to 15": lambda: jo.aggregate(KEY, 0.25, 16),
    "shape of the oracle's output": lambda: minimize(lambda key, x: x[None]),
    "tree structure of the oracle's output": lambda: minimize(lambda key, x: (0.0, x)),
    "real floating-point": lambda: minimize(params=jnp.zeros(2, int)),
    "optax optimiser": lambda: minimize(optimizer=optax.adam),
    "needs the loss's value or function": lambda: minimize(optimizer=optax.lbfgs()),
    "oracle gives only gradients": lambda: minimize(optimizer=optax.polyak_sgd()),
    "is not an axis here": lambda: jo.aggregate(KEY, 0.5, axis_name="d").update(X, TX.init(ZERO)),
    "memory_budget": lambda: minimize(memory_budget=np.float32(-1)),
    "list_size must be at most 2,048": lambda: minimize(list_size=10**9),
    "list_size must be at most": lambda: jo.list_decode_mean(KEY, X, 0.5, list_size=10**9),
    "alpha must be at least 0.002": lambda: minimize(alpha=1e-6, batch_size=10**7),
    "alpha must be at least": lambda: jo.aggregate(KEY, 1e-6),
    "holds dates": lambda: jo.pairwise_median(np.arange(3).astype("M8[D]"), [0]),
    "steps must be at least 1": lambda: minimize(steps=0),
    "estimator must be": lambda: minimize(estimator="median"),
    "estimator must be 'joint' or 'paper'": lambda: jo.aggregate(KEY, 0.5, estimator="papre"),
    "estimator must be None": lambda: jo.paper.noisy_grad_desc(
        KEY, exact, ZERO, 0.5, smoothness=1, steps=1, estimator="x"
    ),
    "rows gives 8 rows.*at least 12": lambda: jo.paper.noisy_grad_desc(
        KEY, exact, ZERO, 0.25, smoothness=1, steps=1, rows=8
    ),
    "gradients gives 8 rows": lambda: PAPER.update(X[:8], PAPER.init(ZERO)),
    "state was made with estimator='joint'": lambda: PAPER.update(X, TX.init(ZERO)),
    "need a trusted_loss": lambda: minimize(prune_after=3),
    "Stack the candidates": lambda: minimize(candidates=ZERO),
    "microbatch_size needs": lambda: minimize(microbatch_size=4, estimator="paper"),
    "schedule splits them": lambda: jo.paper.shift_high_d(KEY, X, X, 0.2),
    "need 61,.* bins, more than max_bins": lambda: jo.paper.shift_1d(
        X[:, 0], X[:, 0], 0.1, eta=0.1, ks="all"
    ),
    "list entries, more than max_list_size": lambda: jo.paper.subsample_list_decode(
        KEY, X, 0.1, eta=0.1
    ),
    r"1e\+60 rows per query": lambda: jo.paper.noisy_grad_desc(
        KEY, exact, ZERO, 0.1, smoothness=1, steps=1, eta=0.1
    ),
    "either steps": lambda: jo.paper.inexact_learner(KEY, exact, ZERO, 1.0),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(message):
    with pytest.raises((TypeError, ValueError), match=message):
        REFUSED[message]()


VALUES = [*range(1, 10), 1000]


@pytest.mark.parametrize(
    "samples",
    [
        VALUES,
        tuple(map(float, VALUES)),
        list(np.array(VALUES)),
        np.array(VALUES),
        jnp.array(VALUES, jnp.bfloat16),
        pd.Series(VALUES),
        pd.Series([*VALUES[:-1], None], dtype="Int64"),
        np.ma.masked_array([*VALUES[:-1], 9], [False] * 9 + [True]),
        [[value] for value in VALUES],
        pd.DataFrame({"x": VALUES}),
    ],
    ids=lambda samples: type(samples).__name__,
)
def test_tables_are_read_as_rows(samples):
    found = jo.list_decode_mean(KEY, samples, 0.9)
    assert found.means.shape[1:] == np.shape(samples)[1:]
    assert found.means[0].item() == pytest.approx(5)


@pytest.mark.parametrize(
    ("x64", "dtype"),
    [
        (False, "bfloat16"),
        pytest.param(True, "float32", marks=pytest.mark.integration),
        pytest.param(True, "float64", marks=pytest.mark.integration),
    ],
)
@pytest.mark.parametrize("name", CALLS)
def test_traces_under_strict_promotion_and_keeps_its_precision(name, x64, dtype, request):
    request.addfinalizer(lambda: jax.config.update("jax_enable_x64", False))
    jax.config.update("jax_enable_x64", x64)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        shapes = jax.eval_shape(CALLS[name], KEY, jax.ShapeDtypeStruct((64, 70), dtype))
    if name not in ("constructions", "paper steps"):
        keeps_half = name.startswith(("aggregate", "baselines", "minimize", "noisy"))
        first = next(
            leaf for leaf in jax.tree.leaves(shapes) if jnp.issubdtype(leaf.dtype, jnp.floating)
        )
        assert first.dtype == ("float32" if dtype == "bfloat16" and not keeps_half else dtype)


@pytest.mark.integration
def test_float64_resolves_what_float32_cannot(request):
    request.addfinalizer(lambda: jax.config.update("jax_enable_x64", False))
    jax.config.update("jax_enable_x64", True)
    rows = contaminated(0, 64, 40).astype(float) + 1e9
    assert norm(aggregate_once(KEY, rows)[0] - rows[48:].mean(0)) < 1e-4
    assert norm(jo.estimate_shift(KEY, rows + 0.25, rows, 0.25).shift - 0.25) < 1e-4


def test_the_most_severe_status_is_the_one_raised_whatever_its_place_or_number():
    order = [
        "NO_WINDOW",
        "FEW_ROWS",
        "NOISE_CHANGED",
        "AMBIGUOUS",
        "WEAK_EVIDENCE",
        "NO_AGREEMENT",
        "NO_MATCH",
        "WRONG_STATE",
    ]
    for pair in itertools.combinations([jo.Status[name] for name in order], 2):
        for both in pair, pair[::-1]:
            assert worst_of(*((True, status) for status in both)) == pair[1]
            with pytest.raises(jo.StatusError, match=pair[1].name):
                jo.check(np.array(both))


def test_every_status_has_advice_and_can_be_raised():
    for status in list(jo.Status)[1:]:
        with pytest.raises(jo.StatusError) as caught:
            jo.check(jnp.int32(status))
        assert caught.value.status is status
        assert re.search(
            r"[.,;:] (Use|Lower|lower|Check|Read|anchor|where rows)", status.message
        ), status
    jo.check(np.array([jo.Status.OK, jo.Status.DIVERGED, jo.Status.UNUSED]))
    with pytest.raises(jo.StatusError, match="DIVERGED"):
        jo.check(
            np.array([[jo.Status.OK, jo.Status.UNUSED], [jo.Status.DIVERGED, jo.Status.UNUSED]])
        )


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.integration
def test_the_aggregators_take_complex_parameters(named):
    rng = np.random.default_rng(0)
    rows = {"z": np.complex64(2j + rng.normal(size=(8, 40, 2)) @ [0.1, 0.1j]), "x": np.ones(8, "f")}
    rows["z"][0], rows["z"][1] = np.nan, rows["z"][1] + 1e3j
    tx = jo.aggregate_sources(KEY, 0.7, 8) if named else jo.aggregate(KEY, 0.7)
    params = {"z": rows["z"][-1], "x": np.float32(0)}
    extra = {"trusted": {"z": np.full(40, 2j), "x": np.float32(1)}} if named else {}
    update = tx.update(rows, tx.init(params), params, **extra)[0]
    np.testing.assert_allclose(update["z"], rows["z"][2:].mean(0), atol=0.1)
    assert update["z"].dtype == np.complex64 and update["x"] == pytest.approx(1)
