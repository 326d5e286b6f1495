"""Whole runs on MNIST, in the worlds of `benchmarks.sources.hard`."""

import functools

import numpy as np
import pytest

from benchmarks.sources import hard_cases

pytestmark = [pytest.mark.integration, pytest.mark.optimised]


@functools.cache
def draws(world):
    return [hard_cases.Federation(hard_cases.WORLDS.get(world, {}), seed) for seed in range(3)]


@pytest.mark.parametrize(
    ("world", "fault"),
    [
        *(("usual", fault) for fault in ("stale", "sign-flip", "little-is-enough", "mixed")),
        *(("skewed", fault) for fault in ("sleepers", "late-sign-flip", "flipped-labels")),
        *(("two-examples", fault) for fault in ("sign-flip", "flipped-labels", "sleepers")),
        ("minority", "late-sign-flip"),
    ],
)
def test_it_keeps_up_with_the_clairvoyant_run(world, fault):
    lost = [run.clairvoyant - run.ours(fault)[0] for run in draws(world)]
    assert np.mean(lost) < 0.03 and min(run.clairvoyant for run in draws(world)) > 0.75


def test_honest_sources_with_two_classes_each_are_not_taken_for_reversed():
    assert np.mean([run.mean("none") - run.ours("none")[0] for run in draws("skewed")]) < 0.01


def test_a_warm_start_raises_no_alarm():
    assert not any(run.ours("none")[1] for run in draws("warm"))
