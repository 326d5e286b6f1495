"""Evidence that is pooled over the sources, where each of them says too little by itself."""

import numpy as np
import pytest

import jax_oblivious as jo
from benchmarks.sources import fault_cases, hard_cases
from benchmarks.sources.fault_cases import SHAPES, Shape
from jax_oblivious._sources import records
from tests.helpers import norm
from tests.sources.test_sources import COUNT, DIM, GOAL, Run

WEAK = jo.Status.WEAK_EVIDENCE


def one_report_each(reversed_rows, steps=80):
    """A noisy quadratic, whose sources are all new in every round."""
    run, rng, statuses = Run(0.3), np.random.default_rng(0), []
    blank, signs = run.state.records, np.where(np.arange(COUNT) < reversed_rows, -1, 1)[:, None]
    for _ in range(steps):
        run.state = run.state._replace(records=blank)
        rows = signs * (run.w - GOAL + 6 * rng.normal(size=(COUNT, DIM)))
        run.w = run.w - 0.1 * run.feed(rows, run.w - GOAL + 2 * rng.normal(size=DIM)) @ rows
        statuses.append(jo.Status(int(run.state.status)))
    return run, statuses


def test_a_reversed_majority_that_never_reports_twice_is_held_off_and_reported():
    run, statuses = one_report_each(13)
    assert run.error < norm(GOAL) / DIM**0.5 / 2 and set(statuses[-50:]) == {WEAK}


def test_honest_sources_that_never_report_twice_get_no_status():
    assert set(one_report_each(0)[1]) == {jo.Status.OK}


def test_a_faulty_majority_that_is_known_source_by_source_gets_no_status():
    run = Run(0.3)
    run.go(60, "sign flip", 14)
    assert records.unpack_guidance(run.state.guidance).outvoted and WEAK not in run.statuses


def test_rows_whose_lengths_vary_widely_by_chance_are_kept():
    run, rng, kept = Run(0.7, False), np.random.default_rng(0), []
    for _ in range(80):
        rows = (1 + rng.normal(size=(COUNT, DIM))) * rng.lognormal(0, 2, (COUNT, 1))
        kept.append(run.feed(rows) > 0)
    assert np.mean(kept[50:]) > 0.99  # a fixed limit of 16 typical rows would drop 3%


def test_an_overscaled_source_cannot_hide_among_such_rows():
    run, rng, pulls = Run(0.7, False), np.random.default_rng(0), []
    for _ in range(80):
        rows = (1 + rng.normal(size=(COUNT, DIM))) * rng.lognormal(0, 2, (COUNT, 1))
        rows[:4] *= 500
        pulls.append(run.feed(rows) * norm(rows, 1))
    assert np.mean(pulls[50:], 0)[:4].mean() < 1.5 * np.mean(pulls[50:], 0)[4:].mean()


@pytest.mark.integration
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("shape", "seeds"), [(SHAPES[1], (6, 10, 24, 30)), (SHAPES[3], (3, 4, 9))], ids=str
)
def test_noisy_rows_and_rare_reports_hold_against_a_faulty_majority(shape, seeds):
    """Tests of single sources alone fall short in each of these."""
    for seed in seeds:
        lost, statuses = fault_cases.loss(fault_cases.ours, shape, seed)
        assert lost <= fault_cases.HOLDS and not hard_cases.flagged(statuses), seed


@pytest.mark.integration
@pytest.mark.optimised
def test_noisy_rows_and_rare_reports_at_once_are_reported():
    statuses = fault_cases.accuracy(fault_cases.ours, Shape(8000, 60, 1), 4)[1]
    assert hard_cases.flagged(statuses == WEAK)
