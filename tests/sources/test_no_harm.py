"""With nobody faulty, both aggregators train as the plain mean does."""

import jax
import numpy as np
import pytest

import jax_oblivious as jo
from benchmarks.sources import honest_cases
from benchmarks.sources.honest_draws import longest_spells
from benchmarks.support.timing import sample
from tests.helpers import KEY
from tests.sources.test_sources import COUNT, DIM, Run

OK, AMBIGUOUS = jo.Status.OK, jo.Status.AMBIGUOUS
AGGREGATORS = [jo.aggregate_sources(KEY, 0.75, 8), jo.aggregate(KEY, 0.75)]


def padded(busy, seed=0):
    rows = np.zeros((8, 100), "f")
    rows[:busy] = 1 + 0.1 * np.random.default_rng(seed).normal(size=(busy, 100))
    return rows


@pytest.mark.parametrize("tx", AGGREGATORS, ids=["named", "anonymous"])
@pytest.mark.parametrize(("busy", "status"), [(6, OK), (3, OK), (2, AMBIGUOUS), (0, OK)])
def test_zero_rows_count_as_in_the_plain_mean(tx, busy, status):
    """Two rows of eight could both be faulty."""
    rows, weights = padded(busy), np.float32([1, 2] * 4)
    update, state = tx.update(rows, tx.init(rows[0]), row_weights=weights)
    np.testing.assert_allclose(update, np.average(rows, 0, weights), atol=1e-3)
    assert state.status == status


@pytest.mark.parametrize("tx", AGGREGATORS, ids=["named", "anonymous"])
def test_a_lone_huge_row_among_zeros_is_judged_by_the_rows_before_it(tx):
    ones, state = np.ones(8, "f"), tx.init(np.zeros(100, "f"))
    for seed in range(3):
        state = tx.update(padded(8, seed), state, row_weights=ones)[1]
    assert not tx.update(1e6 * padded(1), state, row_weights=ones)[0].any()
    assert tx.update(padded(1), state, row_weights=ones)[0].mean() == pytest.approx(1 / 8, rel=0.05)


@pytest.mark.integration
def test_a_few_rows_beside_zeros_count_as_in_the_mean_and_are_reported():
    tx, rows = jo.aggregate(KEY, 0.25), np.tile(padded(2), (16, 1))
    update, state = tx.update(rows, tx.init(rows[0]))
    np.testing.assert_allclose(update, rows.mean(0), atol=1e-6)
    assert state.status == AMBIGUOUS


def test_a_dead_replica_is_named_and_a_reversed_one_is_still_found_beside_it():
    run = Run(0.7, False)
    run.go(80, "dead", 6)
    assert run.error < 0.15 and (run.state.source_reasons[:6] == jo.Reason.ZERO).all()
    rng = np.random.default_rng(0)
    rows = np.r_[np.zeros((6, DIM)), 3 + rng.normal(size=(COUNT - 6, DIM))]
    rows[-1] *= -1
    weights = [run.feed(rows) for _ in range(10)][-1]
    np.testing.assert_allclose(weights, np.r_[np.ones(COUNT - 1), 0] / (COUNT - 1), atol=1e-6)


@pytest.mark.integration
@pytest.mark.parametrize("shape", honest_cases.SHAPES[1:4:2], ids=str)
@pytest.mark.optimised
def test_random_honest_federations_are_seldom_harmed(shape):
    ratios = [honest_cases.result(seed, shape)[1] for seed in range(8)]
    assert sum(ratio > honest_cases.HARM for ratio in ratios) <= 1 and min(ratios) > 0.5


def test_the_excess_loss_of_a_draw_is_that_of_its_pooled_data():
    case, rng = honest_cases.draw(5, honest_cases.SHAPES[0]), np.random.default_rng(0)
    scales = np.asarray(honest_cases.columns(case, honest_cases.STEPS))
    x = rng.normal(size=(4, 20_000, honest_cases.WIDTH)) * scales[:, None]
    x, y = np.concatenate(x), np.concatenate(x @ case.goals[1])
    models = np.stack([np.linalg.lstsq(x, y)[0], case.goals[1, 0]])
    losses = ((x @ models - y) ** 2).mean((1, 2))
    found = jax.device_get(honest_cases.excess_losses("regression", case, models))
    np.testing.assert_allclose(found, losses - losses[0], rtol=0.05, atol=0.01)


def test_the_longest_spell_is_counted():
    low = np.array([[1, 1, 0, 1, 1, 1], [0, 0, 0, 0, 0, 0]], bool).T
    assert longest_spells(low).tolist() == [3, 0]


@pytest.mark.integration
def test_every_honest_source_still_counts_after_many_rounds_of_fresh_noise():
    tx, trusted = jo.aggregate_sources(KEY, 0.25, 64), np.ones(600, "f")
    state, update = tx.init(trusted), jax.jit(tx.update)
    for seed in range(64):
        rows = sample(64, 600, seed=seed) + trusted
        found, state = update(rows, state, trusted=trusted)
    np.testing.assert_allclose(found, rows[:16].mean(0), atol=1e-5)
