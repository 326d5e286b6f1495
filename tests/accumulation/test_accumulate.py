"""`accumulate` against NumPy's weighted mean of the clean microbatches."""

import pickle
import re
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_oblivious as jo
from benchmarks.oblivious import spike_cases, spike_draws

GUARD, ROWS = jo.accumulate(0.7), 8
PARAMS = {"w": np.zeros((40, 25), "f"), "b": np.zeros(3, "f")}
STORED = Path(__file__).parents[1] / "data" / "0.9.0" / "accumulate"


def batch(seed, scale=1.0):
    """The small leaf is also a thousand times smaller in each entry."""
    rng = np.random.default_rng(seed)
    rows = {name: scale * rng.normal(0.5, size=(ROWS, *x.shape)) for name, x in PARAMS.items()}
    return {"w": np.float32(rows["w"]), "b": np.float32(rows["b"] / 1000)}


def add_all(state, rows, weights):
    return jax.lax.scan(lambda x, row: (GUARD.add(x, *row), None), state, (rows, weights))[0]


@jax.jit
def step(state, rows, weights=(1.0,) * ROWS):
    return GUARD.finish(add_all(state, rows, jnp.asarray(weights)))


def settled(scale=1.0, params=PARAMS, change=lambda rows: rows):
    state = GUARD.init(params)
    for seed in range(6):
        state = step(state, change(batch(seed, scale)))[1]
    return state


def assert_is_the_mean(found, rows, weights, rtol=1e-5):
    weights = np.asarray(weights, float)
    for name, leaf in rows.items():
        expected = np.average(np.asarray(leaf, float)[weights > 0], 0, weights[weights > 0])
        error = abs(np.asarray(found[name], float) - expected).max()
        assert error <= rtol * abs(expected).max(), name


def test_the_first_step_only_measures_and_says_so():
    rows = batch(0)
    rows["w"][0] *= 1e4
    found, state = step(GUARD.init(PARAMS), rows)
    assert not optax.tree.norm(found) and state.status == jo.Status.FEW_ROWS
    found, state = step(state, rows := batch(1))
    assert_is_the_mean(found, rows, np.ones(ROWS))
    jo.check(state)


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e25])
@pytest.mark.parametrize("factor", [10, -10, 1e10, np.inf, np.nan])
def test_faulty_microbatches_are_dropped_in_any_units(scale, factor):
    rows, clean = batch(9, scale), ~np.isin(np.arange(ROWS), [0, 5])
    rows["w"][~clean] *= np.float32(factor)
    found, state = step(settled(scale), rows)
    assert_is_the_mean(found, rows, clean)
    expected = {"status": 0, "rows_used": 6, "share_kept": 0.75}
    assert jo.metrics([state]) == expected | {"rows_broken": 0 if np.isfinite(factor) else 2}


def test_a_fault_in_one_small_leaf_is_found():
    rows = batch(9)
    rows["b"][3] *= 100  # it is still far shorter than the other leaf's noise
    assert_is_the_mean(step(settled(), rows)[0], rows, np.arange(ROWS) != 3)


def test_a_leaf_that_is_seldom_used_is_no_fault():
    rows = batch(9)
    rows["b"][1:] = 0
    state = settled(change=lambda rows: rows | {"b": 0 * rows["b"]})
    assert_is_the_mean(step(state, rows)[0], rows, np.ones(ROWS))


def test_token_counts_weigh_the_mean_and_excuse_the_noise_of_short_microbatches():
    tokens, state = np.float32([1000, 1000, 0, 1000, 1000, 1000, 10, 1000]), GUARD.init(PARAMS)
    for seed in range(5):
        rows = batch(seed)
        rows["w"][6], rows["w"][2] = 10 * rows["w"][6] - 4.5, np.nan
        found, state = step(state, rows, tokens)
    assert_is_the_mean(found, rows, tokens)
    assert (state.status, state.rows_used, state.rows_broken) == (0, 7, 0)


def test_bfloat16_gradients_are_added_in_float32():
    def halved(tree):
        return optax.tree.cast(jax.tree.map(jnp.asarray, tree), jnp.bfloat16)

    rows = halved(batch(9))
    assert_is_the_mean(step(settled(change=halved), rows)[0], rows, np.ones(ROWS))
    found = step(settled(params=halved(PARAMS), change=halved), rows)[0]
    assert found["w"].dtype == jnp.bfloat16
    assert_is_the_mean(found, rows, np.ones(ROWS), rtol=2**-8)


def test_a_step_of_spikes_is_skipped_and_opens_no_door():
    found, state = step(settled(), batch(9, 1e4))
    assert not optax.tree.norm(found) and state.status == jo.Status.NO_MATCH
    rows = batch(10)
    rows["w"][0] *= 10
    assert_is_the_mean(step(state, rows)[0], rows, np.arange(ROWS) > 0)


@pytest.mark.parametrize(("scale", "skipped"), [(1e-3, 0), (3, 2), (1e3, 5)])
def test_a_lasting_change_of_scale_is_followed(scale, skipped):
    state = settled()
    for seed in range(skipped + 1):
        found, state = step(state, rows := batch(10 + seed, scale))
    assert_is_the_mean(found, rows, np.ones(ROWS))


def test_gradients_without_noise_may_change():
    state = GUARD.init(PARAMS)
    for size in [1.0] * 30 + [1.3]:
        found, state = step(state, jax.tree.map(lambda x, size=size: 0 * x + size, batch(0)))
    np.testing.assert_allclose(found["w"], 1.3, rtol=1e-6)


def with_one_clean_row():
    rows = batch(9)
    rows["w"][1:] *= 100
    return rows


@pytest.mark.parametrize(
    ("rows", "weights", "status"),
    [
        (batch(9, np.nan), np.ones(ROWS), "NO_USABLE_ROWS"),
        (batch(9), np.zeros(ROWS), "NO_USABLE_ROWS"),
        (batch(9), np.r_[-1, np.nan, np.ones(ROWS - 2)], "BAD_ARGUMENT"),
        (with_one_clean_row(), np.ones(ROWS), "ALPHA_TOO_LARGE"),
    ],
)
def test_trouble_has_a_status_and_does_no_lasting_harm(rows, weights, status):
    state = step(settled(), rows, np.float32(weights))[1]
    assert state.status == jo.Status[status]
    assert_is_the_mean(step(state, batch(10))[0], batch(10), np.ones(ROWS))


def test_bad_arguments():
    state = GUARD.init(PARAMS)
    with pytest.raises(ValueError, match="clean majority"):
        jo.accumulate(0.5)
    with pytest.raises(ValueError, match="one microbatch's gradient"):
        GUARD.add(state, batch(0))
    for weight in (-1, np.nan, np.ones(2)):
        with pytest.raises(ValueError, match="weight must be"):
            GUARD.add(state, PARAMS, weight)
    with pytest.raises(ValueError, match="every_k"):
        GUARD.wrap(optax.sgd(1.0), 0)


def test_wrapped_it_is_multi_steps_apart_from_the_first_step():
    ours, theirs = GUARD.wrap(optax.adamw(0.1), ROWS), optax.MultiSteps(optax.adamw(0.1), ROWS)
    params = optax.tree.ones_like(PARAMS)
    rows = jax.tree.map(lambda *x: np.concatenate(x), *map(batch, range(4)))

    def updates(tx, rows):
        return jax.lax.scan(lambda x, row: tx.update(row, x, params)[::-1], tx.init(params), rows)[
            1
        ]

    expected = updates(theirs, jax.tree.map(lambda x: x[ROWS:], rows))
    expected = jax.tree.map(lambda x: np.concatenate([0 * x[:ROWS], x]), expected)
    chex.assert_trees_all_close(updates(ours, rows), expected, atol=1e-5)


def test_the_state_is_two_copies_can_be_donated_and_add_has_no_branch():
    params = jnp.ones(100_000)
    state = GUARD.init(params)
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(state)) < 2.01 * params.nbytes
    assert not re.search(
        r"stablehlo\.(case|while)", jax.jit(GUARD.add).lower(state, params).as_text()
    )
    for _ in range(2):
        state = jax.jit(GUARD.add, donate_argnums=0)(state, params)
        found, state = jax.jit(GUARD.finish, donate_argnums=0)(state)
    np.testing.assert_array_equal(found, params)


@pytest.mark.parametrize("suffix", [".msgpack", ".pickle"])
def test_a_state_that_was_stored_within_a_step_goes_on(suffix):
    """It had settled, and had then been given the first half of `batch(9)`."""
    stored = STORED.with_suffix(suffix).read_bytes()
    if suffix == ".msgpack":
        stored = pytest.importorskip("flax.serialization").msgpack_restore(stored)
    state, rows = jo.migrate(stored, GUARD.init(PARAMS)), batch(9)
    rows["w"][6] *= 10
    state = add_all(state, jax.tree.map(lambda x: x[4:], rows), jnp.ones(4))
    assert_is_the_mean(GUARD.finish(state)[0], rows, np.arange(ROWS) != 6)


def test_a_later_format_is_refused():
    later = settled()._replace(version=jnp.int32(2))
    found, state = step(later, batch(9))
    assert not optax.tree.norm(found) and state.status == jo.Status.WRONG_STATE
    with pytest.raises(ValueError, match="format 2"):
        jo.migrate(pickle.dumps(later), later)


@pytest.mark.integration
@pytest.mark.optimised
def test_every_kind_of_random_fault_is_harmless():
    for seed in range(len(spike_cases.FAULTS)):
        case, excess = spike_cases.excess(spike_draws.accumulate, seed, spike_cases.SHAPES[0])
        assert excess <= spike_cases.HARM, case
