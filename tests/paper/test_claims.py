"""One test per claim of the paper. Each also shows that the claim fails without its step."""

import collections
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_oblivious as jo
from jax_oblivious import paper
from tests.helpers import KEY, best_error, keys, norm


@pytest.mark.parametrize("alpha", [0.1, 0.01, 0.0025])
def test_the_bound_on_the_median_is_tight(alpha):
    x, y = map(np.asarray, paper.median_tightness(KEY, alpha, 4_000_000))
    assert (y.mean(), y.var(), (x == 0).mean() / alpha) == pytest.approx((0, 1, 1), abs=0.05)
    assert np.median(x) == 0
    exact = (1 / 2 - 2 * alpha) / np.sqrt(2 * alpha * (1 - 2 * alpha))
    assert np.median(x + y) == pytest.approx(exact, rel=1e-5)


@pytest.mark.integration
def test_two_problems_give_one_law_and_the_list_holds_both_minimisers():
    oracles = paper.indistinguishable_oracles()
    for oracle in oracles:
        values, counts = np.unique(jax.vmap(oracle, (0, None))(keys(9000), 5.0), return_counts=True)
        assert values.tolist() == [8, 10, 12] and counts == pytest.approx(3000, abs=150)
    solution = jo.minimize(KEY, oracles[0], 5.0, 1 / 3, optax.sgd(0.25), steps=30, batch_size=60)
    assert np.abs(solution.params[solution.valid][:, None] - np.array([0, 1])).min(0).max() < 1e-3


def test_the_hard_instance_hides_its_signs():
    laws = []
    for seed, signs in enumerate(([1, 1, 1], [1, -1, -1])):
        clean, noise = map(np.asarray, paper.hard_instance(jax.random.key(seed), signs, 100_000))
        np.testing.assert_allclose(clean.mean(0), np.array(signs) / 3, atol=0.01)
        assert np.mean(~noise.any(1)) == pytest.approx((2 / 3) ** 3, abs=0.01)
        laws.append(collections.Counter(map(tuple, clean + noise)))
    assert len(laws[0]) == 27
    assert sum(abs(laws[0][v] - laws[1][v]) for v in laws[0]) / 2e5 < 0.015


def test_subsampling_is_within_two_eta_sigma_and_a_single_subset_is_not():
    rng = np.random.default_rng(0)
    rows = np.float32(rng.normal(size=(200, 400, 4)) / 2 + 50 * (rng.random((200, 400, 1)) < 0.5))
    means = jax.vmap(lambda key, x: paper.subsample_list_decode(key, x, 0.5).means)(keys(200), rows)
    assert np.mean(norm(means, 2).min(1) <= 1) >= 0.95 and np.mean(norm(means[:, 0], 1) <= 1) < 0.2


@pytest.mark.parametrize("count", [10, 30, 400])
def test_the_list_misses_as_rarely_as_delta_allows_or_says_so(count):
    rng, shape = np.random.default_rng(0), (1000, count)
    rows = np.float32(rng.normal(size=(*shape, 4)) / 2 + 50 * (rng.random((*shape, 1)) > 0.3))
    found = jax.vmap(lambda key, x: paper.subsample_list_decode(key, x, 0.3))(keys(1000), rows)
    assert np.mean((norm(found.means, 2).min(1) > 1) & (found.status == jo.Status.OK)) < 0.06
    assert (found.status == (jo.Status.OK if count == 400 else jo.Status.FEW_ROWS)).all()


def test_a_small_corruption_gives_a_list_of_one():
    rows = np.random.default_rng(0).normal(size=(500, 4)) + 50 * (np.arange(500) < 50)[:, None]
    found = paper.subsample_list_decode(KEY, rows, 0.9)
    assert found.valid.tolist() == [True] and best_error(found, 0) < 0.25


@pytest.mark.integration
def test_the_reverse_reduction_recovers_the_mean():
    rng = np.random.default_rng(0)
    rows = np.float32(4 + 0.1 * rng.normal(size=(2000, 2)) + 1e4 * (rng.random((2000, 1)) < 0.5))
    optimize = functools.partial(
        paper.noisy_grad_desc, alpha=0.5, sigma=0.15, smoothness=1.0, steps=4, rows=800
    )
    assert best_error(paper.mean_from_optimizer(KEY, rows, optimize), 4) < 0.15


def test_the_learner_returns_the_best_iterate_not_the_last():
    def gradient(key, x):  # wrong by up to beta = 0.1, and bouncing
        return x + 0.1 * jax.random.rademacher(key, dtype=float) * jax.random.uniform(
            jax.random.fold_in(key, 1)
        )

    found = jax.vmap(lambda k: paper.inexact_learner(k, gradient, 5.0, 1.0, gap=12.5, epsilon=0.2))(
        keys(50)
    )
    assert np.abs(found.params).max() <= 0.1 + 1e-6
    assert found.gradient_norm.max() < 0.005  # a typical iterate's is 0.07


@pytest.mark.parametrize(
    ("function", "cache_anchor"),
    [
        (lambda x: jnp.sum((x - 3) ** 2 * jnp.array([1.0, 0.5])), False),
        (lambda x: jnp.sum(jnp.log1p((x - 1.5) ** 2)), True),
    ],
    ids=["quadratic", "non-convex"],
)
@pytest.mark.integration
@pytest.mark.optimised
def test_noisy_grad_desc_reaches_a_small_true_gradient(function, cache_anchor):
    true = jax.grad(function)
    oracle = jo.problems.corrupt(
        lambda key, x: true(x), 0.3, jo.problems.cauchy(1e4), jo.problems.gaussian(0.1)
    )
    found = paper.noisy_grad_desc(
        KEY,
        oracle,
        jnp.zeros(2),
        0.3,
        0.1,
        smoothness=2.0,
        steps=8,
        eta=0.75,
        rows=5000,
        cache_anchor=cache_anchor,
    )
    assert (
        norm(jax.vmap(true)(found.params[found.valid]), 1).min()
        < 0.1
        < 1
        < norm(true(jnp.zeros(2)))
    )


def test_the_learner_skips_a_later_iterate_that_is_worse():
    """Its step is too long for this curvature, so every iterate is twice as far as the last."""
    found = paper.inexact_learner(KEY, lambda key, x: 3 * x, 1.0, smoothness=1.0, steps=5)
    assert (found.params, found.gradient_norm) == (1, 3)


def test_the_oracle_accepts_its_own_default_rows():
    start = jnp.zeros(1)
    found = paper.inexact_oracle(
        KEY, lambda key, x: x - 3, start + 1, start, start[None], 0.9, 0.1, eta=0.75
    )
    np.testing.assert_allclose(found.gradients, 1, atol=0.01)


def _one_candidate(key, rows, alpha, sigma):
    return rows.mean(0, keepdims=True)


def _difference_of_means(key, moved, reference, alpha, sigma):
    return jo.ShiftEstimate(moved.mean(0) - reference.mean(0), jnp.zeros(()), jnp.int32(0))


def _noisy(key, x):
    return x - 3 + jax.random.normal(key, x.shape)


def descend(oracle=_noisy, **options):
    usual = {"rows": 400, "decoder": _one_candidate, "estimator": _difference_of_means}
    return paper.noisy_grad_desc(KEY, oracle, jnp.zeros(1), 0.9, 1.0, **usual | options)


@pytest.mark.parametrize("cache_anchor", [False, True])
def test_a_cached_anchor_is_queried_once_and_a_second_call_traces_nothing(cache_anchor):
    queries, traces = [], []

    def oracle(key, x):
        traces.append(1)
        jax.debug.callback(lambda: queries.append(1))  # once per batch
        return _noisy(key, x)

    options = {"smoothness": 1.0, "steps": 5, "cache_anchor": cache_anchor}
    jax.block_until_ready(descend(oracle, **options))
    jax.effects_barrier()
    assert len(queries) == 1 + 5 * (1 if cache_anchor else 2)
    traces.clear()
    assert abs(descend(oracle, **options).params - 3) < 0.3 and not traces


def test_the_learner_may_be_an_optimiser_or_a_function():
    def two_half_steps(key, gradient, x):
        for each in jax.random.split(key):
            x -= gradient(each, x) / 2
        return x

    assert descend(learner=two_half_steps).params.item() == pytest.approx(2.25, abs=0.2)
    found = descend(learner=optax.sgd(0.25), steps=3)  # the last step's end is never queried
    assert found.params.item() == pytest.approx(3 * (1 - 0.75**2), abs=0.2)


def test_no_step_is_taken_on_a_shift_that_matches_nothing():
    def no_match(key, moved, reference, alpha, sigma):
        return jo.ShiftEstimate(jnp.full(1, 8e4), jnp.zeros(()), jnp.int32(jo.Status.NO_MATCH))

    found = descend(estimator=no_match, smoothness=1.0, steps=3)
    assert (found.params, found.valid, found.status) == (0, False, jo.Status.NO_MATCH)


@pytest.mark.integration
def test_delta_reaches_the_shift():
    """So few rows cannot be split over the repeats that a tiny delta asks for."""
    options = {"estimator": paper.shift_high_d, "smoothness": 1.0, "steps": 1, "rows": 120}
    assert descend(delta=0.5, **options).status == jo.Status.OK
    assert descend(delta=1e-9, **options).status == jo.Status.FEW_ROWS


def test_the_calculators():
    assert paper.k_range(0.1, 0.1) == (1000, pytest.approx(6e10, rel=0.05))
    assert paper.k_range(0.1, 0.1, bounded_variance=True) == (1000, 10**6)
    assert paper.shift_rows(0.1, 0.1) == pytest.approx(7.6e25, rel=0.01)
    assert paper.inexact_oracle_rows(0.1, 0.1) == pytest.approx(1e60)
    assert paper.subsample_list_size(0.3, 0.5) == 494
    assert paper.subsample_list_size(0.3, 0.5, printed=True) == pytest.approx(1.4e7, rel=0.03)
    assert paper.shift_rows(0.01, 0.001) == np.inf


def test_the_printed_sign_matrix_is_no_rotation():
    matrices = np.random.default_rng(0).choice([-1, 1], (4000, 2, 2))
    assert np.mean(np.abs(np.linalg.det(matrices)) < 0.5) == pytest.approx(0.5, abs=0.03)
    turns = jax.vmap(lambda key: paper.haar_rotation(key, 2).factor)(keys(100))
    np.testing.assert_allclose(turns @ turns.mT, np.tile(np.eye(2), (100, 1, 1)), atol=1e-5)
    assert len(np.unique(turns[:, 0, 0])) == 100


def test_the_cauchy_law_has_independent_half_cauchy_entries():
    draws = np.float64(jax.vmap(lambda key: jo.problems.cauchy(100.0)(key, 400))(keys(400)))
    levels = np.arctan(draws * 20 / 100) * 2 / np.pi  # uniform, if the scale is 100 / sqrt(400)
    gaps = np.sort(levels, axis=None) - np.linspace(0, 1, levels.size)
    assert np.abs(gaps).max() < 1.63 / 400  # Kolmogorov and Smirnov's test, at 1%
    for correlations in np.corrcoef(levels), np.corrcoef(levels.T):
        assert np.abs(correlations - np.eye(400)).max() < 5.5 / 20


def test_the_result_chooses_without_trusted_data_and_still_unpacks_into_four():
    def two_guesses(key, rows, alpha, sigma):
        return rows.mean(0, keepdims=True) + jnp.array([[4.0], [0.0]])

    found = descend(decoder=two_guesses, smoothness=1.0, steps=3)
    params, _, valid, _ = found
    assert valid.all() and found.best_index() == 1 and found.best() == params[1]
    assert (
        found.best_index(lambda x: x.sum()) == 0 and jax.jit(lambda x: x.best_index())(found) == 1
    )


@pytest.mark.parametrize("name", ["eta", "delta"])
def test_an_argument_that_has_no_effect_is_refused(name):
    with pytest.raises(ValueError, match=f"{name} would have no effect"):
        descend(smoothness=1.0, steps=3, **{name: 0.3})


@pytest.mark.integration
@pytest.mark.optimised
def test_the_printed_schedule_converges_at_the_theorems_rate():
    """After `T` steps the gradient is at most `sqrt(2 L F / T)`, plus a multiple of `eta * sigma`.

    `F` is how far the loss can fall. This one flattens so slowly that the bound is nearly tight.
    """

    def loss(x):
        return -jnp.log1p(x[0] ** 2) / 2

    true, sigma, start = jax.grad(loss), 1e-3, jnp.ones(1)
    oracle = jo.problems.corrupt(
        lambda key, x: true(x), 0.5, jo.problems.atoms(1e3), jo.problems.gaussian(sigma)
    )
    options = {"rows": 2000, "estimator": paper.shift_high_d, "smoothness": 1.0, "eta": 0.75}
    for steps in (8, 128):
        found = paper.noisy_grad_desc(KEY, oracle, start, 0.5, sigma, steps=steps, **options)
        end = found.params[found.valid & (jnp.abs(found.params[:, 0]) < 50)][0]
        bound = np.sqrt(2 * (loss(start) - loss(end)) / steps)
        assert bound / 4 < norm(true(end)) < bound + 0.75 * sigma
