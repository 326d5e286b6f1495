"""From data to a model, when most targets are wrong and no first anchor can see it."""

import functools
import warnings

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_oblivious as jo
from benchmarks.oblivious.fit_cases import least_squares
from jax_oblivious._tracking.window import Kind
from tests.helpers import KEY, keys, norm

pytestmark = pytest.mark.integration
TRUTH, OTHER = np.array([40.0, -25, 10]), np.array([-30.0, 5, 60])
START, STEPS = jnp.zeros(3), 150
SETTINGS = {"alpha": 0.25, "batch_size": 256}
SETTINGS["optimizer"] = optax.sgd(optax.cosine_decay_schedule(0.7, STEPS))
TRACES = []


def loss(w, example):
    TRACES.append(1)
    return (example["x"] @ w - example["y"]) ** 2 / 2


def data(seed, two_planes=False):
    """The first 30% of the targets are right. The rest are too high, or else on a second plane
    or anywhere.
    """
    rng = np.random.default_rng(seed)
    x, wrong = np.c_[np.ones(1000), rng.normal(size=(1000, 2))], np.arange(1000) >= 300
    y = x @ TRUTH + 0.3 * rng.normal(size=1000)
    y[wrong] += rng.uniform(0, 60, 700)
    if two_planes:
        y[wrong] = rng.uniform(-150, 150, 700)
        y[700:] = x[700:] @ OTHER + 0.3 * rng.normal(size=300)
    return {"x": x, "y": y}


def solve(examples, key=KEY, **options):
    return jo.minimize(
        key, jo.dataset_oracle(loss, examples), START, steps=STEPS, **SETTINGS | options
    )


@pytest.mark.parametrize("seed", range(5))
def test_the_fit_is_that_of_the_right_rows_and_needs_no_trusted_data(seed):
    examples = data(seed)
    solution = solve(examples, jax.random.key(seed))
    with warnings.catch_warnings(action="error"):
        best = solution.best()
    assert norm(best - TRUTH) < 0.2 < 15 < norm(least_squares(*examples.values()) - TRUTH)
    lengths = norm(examples["x"], 1) * np.abs(examples["x"] @ best - examples["y"])
    assert solution.scores.min() == pytest.approx(np.quantile(lengths, 0.75 * 0.25), rel=0.3)
    assert np.isinf(solution.scores[~solution.valid]).all()


def test_the_path_that_keeps_every_row_stays_in_the_list():
    solution, plain = solve(data(0)), least_squares(*data(0).values())
    assert norm(solution.params[solution.valid] - plain, 1).min() < 1.5


def test_two_equally_good_models_both_stay_and_only_trusted_data_can_choose():
    solution = solve(data(0, two_planes=True))
    for plane in (TRUTH, OTHER):
        assert norm(solution.best(lambda w, plane=plane: jnp.sum((w - plane) ** 2)) - plane) < 0.3
    with pytest.warns(UserWarning, match="Only trusted data can decide"):
        solution.best()


def test_new_data_of_the_same_shape_is_not_traced_again_and_nan_is_corruption():
    solve(data(0))
    examples = data(1)
    examples["y"][400:600] = examples["x"][600:700, 1] = np.nan
    TRACES.clear()
    assert norm(solve(examples).best() - TRUTH) < 0.2 and not TRACES


def test_data_sets_are_vmapped():
    stacked = jax.tree.map(lambda *x: np.stack(x), data(0), data(1))
    stacked["y"][1] *= -1
    found = jax.vmap(lambda key, examples: solve(examples, key).best())(keys(2), stacked)
    assert norm(found - np.stack([TRUTH, -TRUTH]), 1).max() < 0.2


def test_corruption_that_overlaps_the_clean_rows_pulls_the_one_sided_path_least():
    rng = np.random.default_rng(0)
    x = np.c_[np.ones(1000), rng.normal(size=(1000, 2))]
    y = 20 * rng.normal(size=1000) + (np.arange(1000) >= 300) * rng.lognormal(4, 1, 1000)
    solution = solve({"x": x, "y": y})
    one_sided = solution.valid & solution.state.anchor.tracks.window.is_a(Kind.ONE_SIDED)
    errors = norm(solution.params, 1)  # the truth is zero
    assert one_sided.sum() == 1 and errors[one_sided.argmax()] < errors[0] / 2


@pytest.mark.parametrize("kind", ["rounded", "counts", "binary"])
def test_best_does_not_prefer_a_constant_that_fits_tied_targets(kind):
    rng = np.random.default_rng(0)
    x = np.c_[np.ones(1000), rng.normal(size=(1000, 2))]
    trend = x @ [0, 0.3, 0.15]
    y = {
        "rounded": np.round(3.75 + trend + 0.3 * rng.normal(size=1000)),
        "counts": rng.poisson(np.exp(trend - 0.5)),
        "binary": trend + 0.5 * rng.normal(size=1000) > 0,
    }[kind].astype(float)
    solution = solve({"x": x, "y": y})
    with warnings.catch_warnings(action="ignore"):  # it names the constant as a rival
        assert norm(solution.best() - least_squares(x, y)) < 0.05
    assert norm(solution.params[solution.scores.argmin(), 1:]) < 0.01


def test_without_anchoring_again_the_list_never_grows():
    solution = solve(data(0), reanchor=False)
    assert (solution.valid == (solution.history.rows_used[:, 0] > 0)).all()
    assert solve(data(0)).valid.sum() > solution.valid.sum()


@functools.cache
def midway():
    run = jo.descent(jo.dataset_oracle(loss, data(0)), **SETTINGS)
    first = state = run.init(KEY, START)
    for _ in range(50):
        state, _ = run.step(state)
    return run, first, state


def test_children_inherit_the_schedule_and_a_checkpoint_resumes_the_search():
    run, first, state = midway()
    assert state.valid.sum() > first.valid.sum()
    assert (optax.tree.get(state.opt_state, "count")[state.valid] == 50).all()
    restored = flax.serialization.from_bytes(first, flax.serialization.to_bytes(state))
    for _ in range(30):
        (state, _), (restored, _) = run.step(state), run.step(restored)
    chex.assert_trees_all_equal(state, restored)


def test_a_clearly_better_search_path_survives_pruning():
    run, _, state = midway()
    state = jo.prune(state, lambda w: jnp.sum((w - TRUTH) ** 2))
    assert state.valid.sum() == 1
    for _ in range(100):
        state, _ = run.step(state)
    assert norm(state.params[state.valid] - TRUTH, 1).min() < 0.2


@pytest.mark.parametrize("prune_after", [None, 8])
def test_a_trusted_loss_does_not_spoil_the_run(prune_after):
    def trusted(w):
        return jnp.sum((w - TRUTH) ** 2)

    for seed in range(5):
        found = solve(
            data(seed), jax.random.key(seed), trusted_loss=trusted, prune_after=prune_after
        )
        assert found.valid.sum() == 1 and norm(found.best() - TRUTH) < 0.2, seed


@pytest.mark.parametrize("stuck_at", [0, 7])
def test_the_right_three_quarters_beat_a_quarter_of_stuck_targets(stuck_at):
    errors = []
    with pytest.warns(UserWarning, match="Only trusted data can decide"):
        for seed in range(10):
            x, noise = data(seed)["x"], 0.3 * np.random.default_rng(seed + 99).normal(size=1000)
            y = np.where(np.arange(1000) < 260, stuck_at, x @ TRUTH + noise)
            errors.append(norm(solve({"x": x, "y": y}, jax.random.key(seed)).best() - TRUTH))
    assert np.median(errors) < 0.2 and max(errors) < 0.1 * norm(TRUTH)


@pytest.mark.parametrize("seed", range(3))
def test_on_clean_data_best_is_least_squares_or_says_that_it_is_not(seed):
    x, noise = data(seed)["x"], np.random.default_rng(seed + 9).normal(size=1000)
    y = x @ TRUTH + noise
    with warnings.catch_warnings(action="error"):
        assert norm(solve({"x": x, "y": y}).best() - least_squares(x, y)) < 0.08
    with pytest.warns(UserWarning, match=r"slots \[0.*trusted"):
        solve({"x": x, "y": x @ TRUTH + np.exp(noise)}).best()


def test_masked_targets_are_wrong_ones():
    examples = data(0)
    examples["y"] = np.ma.masked_equal(examples["y"] * (np.arange(1000) < 300), 0)
    assert norm(solve(examples).best() - TRUTH) < 0.2


def test_the_oracle_draws_every_example_alike_and_a_hidden_nan_spoils_its_row():
    def hinge(w, example):
        return jnp.where(example[0] > 0, w * example[0] * example[1], 0)

    oracle = jo.dataset_oracle(hinge, (np.array([1.0, 2.0, np.nan]), np.array([1, 2, 3])))
    values, counts = np.unique(jax.vmap(oracle, (0, None))(keys(900), 0.0), return_counts=True)
    np.testing.assert_array_equal(values, [1, 4, np.nan])
    assert counts == pytest.approx(300, abs=50)


@pytest.mark.parametrize(
    ("examples", "message"),
    [
        ({"x": np.ones((5, 3)), "y": np.ones(4)}, r"differ .*\['x'\]\": 5.*\['y'\]\": 4"),
        ({"x": np.ones((0, 3)), "y": np.ones(0)}, "no examples"),
        ({}, "no examples"),
        ({"x": np.ones((5, 3)), "y": 1.0}, r"data\['y'\] is a scalar"),
        ({"x": np.ones((5, 3)), "y": np.array(list("hello"))}, "array of numbers"),
        ({"x": np.ones((5, 3)), "y": np.ones((5, 2))}, r"must return a scalar, got \(2,\)"),
    ],
)
def test_bad_data_gets_a_clear_error(examples, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(examples)
