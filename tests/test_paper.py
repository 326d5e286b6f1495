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


def skewed_pair(trials, rows, alpha, scale=1e5):
    """Two samples, shifted by 7, whose exponential noises lean opposite ways."""
    rng = np.random.default_rng(0)
    shape = 2, trials, rows
    xi = scale * np.abs(rng.standard_cauchy(shape)) * (rng.random(shape) > alpha)
    e = rng.exponential(size=shape) - 1
    return np.float32(xi[0] + e[0] + 7), np.float32(xi[1] - e[1])


def test_the_rough_estimate_is_within_sigma_over_root_alpha():
    moved, reference = skewed_pair(40, 4000, 0.3)
    rough = jax.vmap(functools.partial(paper.shift_1d, alpha=0.3, sigma=1.0, rounds=1))(
        moved, reference
    )
    assert np.abs(rough.shift - 7).max() < 1 / np.sqrt(0.3)
    assert np.abs(np.median(moved, 1) - np.median(reference, 1) - 7).min() > 10


@pytest.mark.parametrize("alpha", [0.01, 0.0025])
def test_the_bound_on_the_median_is_tight(alpha):
    x, y = map(np.asarray, paper.median_tightness(KEY, alpha, 4_000_000))
    assert (y.mean(), y.var(), (x == 0).mean() / alpha) == pytest.approx((0, 1, 1), abs=0.05)
    assert np.median(x) == 0
    assert np.median(x + y) * np.sqrt(alpha) == pytest.approx(0.35, abs=0.02)


@pytest.mark.parametrize("ks", ["ladder", "bounded-variance"])
def test_refinement_removes_the_medians_bias(ks):
    moved, reference = skewed_pair(10, 40_000, 0.5)
    refined = jax.vmap(functools.partial(paper.shift_1d, alpha=0.5, sigma=1.0, ks=ks))(
        moved, reference
    )
    assert abs(refined.shift.mean() - 7) < 0.03 and (refined.status == jo.Status.OK).all()
    assert abs(jo.pairwise_median(moved[0], reference[0]) - 7) > 0.25


def test_a_heavy_edge_and_too_few_rows_are_reported():
    x, y = np.random.default_rng(0).uniform(-800, 800, (2, 4000))
    assert paper.shift_1d(x, y, 0.5, 1.0).status == jo.Status.NO_WINDOW
    assert paper.shift_1d(x[:60], y[:60], 0.5, 1e3).status == jo.Status.FEW_ROWS


def test_amplification_lowers_the_failure_rate():
    # One row in 3,000 is 50 sigma out, and spoils the run that it falls in.
    rng = np.random.default_rng(0)
    moved, reference = 0.1 * rng.normal(size=(2, 1000, 1000, 2)).astype("f")
    moved[..., 0] += 50 * (rng.random((1000, 1000)) < 1 / 3000)

    def failures(delta):
        run = functools.partial(
            paper.shift_high_d, alpha=1.0, sigma=1.0, delta=delta, rounds=2, ks=[60]
        )
        return np.mean(norm(jax.vmap(run)(keys(1000), moved, reference).shift, 1) > 0.08)

    assert failures(0.01) < 0.01 and failures(0.5) > 0.1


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


def test_a_small_corruption_gives_a_list_of_one():
    rows = np.random.default_rng(0).normal(size=(500, 4)) + 50 * (np.arange(500) < 50)[:, None]
    found = paper.subsample_list_decode(KEY, rows, 0.9)
    assert found.valid.tolist() == [True] and best_error(found, 0) < 0.25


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
    np.testing.assert_allclose(np.abs(np.linalg.det(turns)), 1, atol=1e-5)


def test_the_cauchy_law_has_independent_half_cauchy_entries():
    draws = np.float64(jax.vmap(lambda key: jo.problems.cauchy(100.0)(key, 400))(keys(400)))
    levels = np.arctan(draws * 20 / 100) * 2 / np.pi  # uniform, if the scale is 100 / sqrt(400)
    gaps = np.sort(levels, axis=None) - np.linspace(0, 1, levels.size)
    assert np.abs(gaps).max() < 1.63 / 400  # Kolmogorov and Smirnov's test, at 1%
    for correlations in np.corrcoef(levels), np.corrcoef(levels.T):
        assert np.abs(correlations - np.eye(400)).max() < 5.5 / 20
