"""With nothing to choose by, sources that split into groups do not give OK."""

import functools

import jax
import numpy as np
import pytest

import jax_oblivious as jo
from tests.helpers import KEY

GOALS = np.random.default_rng(0).normal(size=(3, 20))


@functools.cache
def stepper(candidate):
    return jax.jit(jo.aggregate_sources(KEY, 0.3, 10, candidate).update)


def statuses(groups, candidate=None, trusted_rounds=0):
    rng, w, seen = np.random.default_rng(1), np.zeros(20), set()
    state = jo.aggregate_sources(KEY, 0.3, 10, candidate).init(np.float32(w))
    for step in range(40):
        rows = w - np.repeat(GOALS, groups, axis=0) + 0.1 * rng.normal(size=(10, 20))
        trusted = {"trusted": w - GOALS[0]} if step < trusted_rounds else {}
        update, state = stepper(candidate)(rows, state, **trusted)
        w -= 0.1 * np.asarray(update)
        seen.add(jo.Status(int(state.status)).name)
    return seen


@pytest.mark.parametrize("groups", [(3, 7, 0), (5, 5, 0), (3, 3, 4)], ids=str)
def test_groups_are_reported_in_every_round(groups):
    assert statuses(groups) == {"AMBIGUOUS"}


def test_one_group_is_not():
    assert statuses((10, 0, 0)) == {"OK"}


@pytest.mark.integration
@pytest.mark.parametrize("choice", [{"candidate": 0}, {"trusted_rounds": 20}], ids=str)
def test_nor_are_groups_among_which_the_user_has_chosen(choice):
    assert statuses((3, 7, 0), **choice) == {"OK"}
