"""Instances of the paper's model in which the noise vanishes, shrinks, grows or is skewed."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_oblivious as jo
from benchmarks.oblivious import draw_cases
from tests.helpers import KEY, norm
from tests.oblivious.test_federations import DIM, SEATS, Run, scattered

ESTIMATORS = ["joint", "paper"]


@pytest.mark.integration
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.optimised
def test_random_draws_are_solved(estimator):
    """Among them are exact gradients, hard examples, and decoys that hide in the first noise."""
    results = [draw_cases.result(estimator, seed, 5, seed > 27) for seed in range(34)]
    assert [str(case) for case, excess, _ in results if not excess <= 1] == []


@pytest.mark.parametrize("width", [5, 16])
@pytest.mark.integration
def test_rows_without_any_noise_form_clusters(width):
    oracle = jo.problems.corrupt(lambda key, x: x - 3, 0.25, jo.problems.atoms(40, 90))
    rows = jax.vmap(oracle, (0, None))(jax.random.split(KEY, 4096), jnp.zeros(width))
    found = jo.list_decode_mean(KEY, rows, 0.25)
    assert norm(found.means[found.valid] + 3, 1).min() < 1e-3 and found.valid.sum() == 4


def test_the_list_holds_a_cluster_with_its_hard_examples():
    rng = np.random.default_rng(0)
    hard = ((rng.random((4096, 1)) < 0.05) - 0.05) / 0.23
    rows = (hard + 0.3 * rng.normal(size=(4096, 5))) / 5**0.5 + 30 * (np.arange(4096) > 1200)[
        :, None
    ]
    found = jo.list_decode_mean(KEY, np.float32(rows), 0.25)
    assert norm(found.means[found.valid] - rows[:1201].mean(0), 1).min() < 0.02


@functools.cache
def phase_retrieval(estimator):
    """The least true gradient in the list. The noise vanishes at the minimum."""
    goal, start = jnp.ones(5) / 5**0.5, jnp.array([0.7, -0.2, 0.3, 0.0, 0.4])

    def oracle(corruption, key, w):
        own, coin, size = jax.random.split(key, 3)
        a = jax.random.normal(own, (8, 5))
        xi = corruption * jax.random.cauchy(size, (5,)) * jax.random.bernoulli(coin, 0.8)
        return a.T @ (((a @ w) ** 2 - (a @ goal) ** 2) * (a @ w)) / 8 + xi

    def true_norm(w):
        return jnp.linalg.norm((3 * w @ w - 1) * w - 2 * (w @ goal) * goal)

    @jax.jit
    def solve(corruption):
        own = functools.partial(oracle, corruption)
        found = jo.minimize(KEY, own, start, 0.2, optax.sgd(0.1), 400, 320, estimator=estimator)
        return jnp.where(found.valid, jax.vmap(true_norm)(found.params), jnp.inf).min()

    return solve


@pytest.mark.integration
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.optimised
def test_phase_retrieval_converges(estimator):
    assert max(phase_retrieval(estimator)(corruption) for corruption in (0.0, 4.0)) < 1e-3


def shrinking(step, offsets):
    """Rows whose noise hides the offsets at first."""
    noise = np.random.default_rng(step).normal(size=(SEATS, DIM))
    return offsets + max(100 * 0.7**step, 0.1) * noise


def test_aggregate_sees_more_once_the_noise_has_shrunk():
    run = Run(0.3)
    for step in range(60):
        rows = shrinking(step, np.abs(scattered(step, SEATS, 42)).clip(max=2000) / 30)
        update = run.feed(rows)
    assert norm(update - rows[42:].mean(0)) < 1e-3 and run.statuses[-1] == jo.Status.OK


def test_aggregate_says_when_it_has_to_choose_among_clusters_that_were_hidden():
    run = Run(0.3)
    for step in range(60):
        update = run.feed(shrinking(step, np.resize([0.0, 5.0, 11.0], SEATS)[:, None]))
    assert np.abs(update.mean() - np.array([0, 5, 11])).min() < 0.05
    assert run.statuses[0] == jo.Status.OK and run.statuses[-1] == jo.Status.AMBIGUOUS


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("factor", [0.85, 1.15])
@pytest.mark.integration
def test_aggregate_stays_on_its_own_cluster_while_all_of_them_jump(estimator, factor):
    """The noise changes hundredfold, and each step lands one cluster on another's old place."""
    offsets = np.repeat([0.0, 1e3, 2e3], [43, 43, 42])[:, None]
    for slot in range(3):
        state, followed = jo.aggregate(KEY, 0.25, slot, estimator=estimator).init(np.zeros(49)), []
        first = state
        for now in range(36):
            noise = factor**now * np.random.default_rng(now).normal(size=(128, 49)) / 3
            update, state = update_once(
                estimator, np.float32(offsets + 1e3 * (now % 2) + noise), state
            )
            first = state if now == 0 else first
            followed += [update.mean() - 1e3 * (now % 2)] * int(state.status == jo.Status.OK)
        assert len(followed) > 24 and np.ptp(followed) < 20
        assert not 0.25 < state.reviewed_noise / first.reviewed_noise < 4


@functools.partial(jax.jit, static_argnums=0)
def update_once(estimator, rows, state):
    return jo.aggregate(KEY, 0.25, estimator=estimator).update(rows, state)


@pytest.mark.integration
def test_aggregate_can_keep_its_first_anchor_and_then_needs_no_decoder(monkeypatch):
    rows = np.float32(np.random.default_rng(0).normal(size=(128, 49)))
    anchor = jo.make_anchor(KEY, rows, 0.25)
    monkeypatch.delattr("jax_oblivious._training.aggregate_step.review")
    tx = jo.aggregate(KEY, 0.25, anchor=anchor, reanchor=False)
    state = tx.init(np.zeros(49, "f"))
    for _ in range(40):
        update, state = tx.update(rows / 100 + 1, state)
    assert norm(update - rows.mean(0) / 100 - 1) < 1e-4
