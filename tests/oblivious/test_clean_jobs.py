"""Ordinary jobs train as under the plain mean, and a fault beside them is still found."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_oblivious as jo
from benchmarks.oblivious import clean_cases
from tests.helpers import KEY

pytestmark = [pytest.mark.integration, pytest.mark.optimised]


@pytest.mark.parametrize("width", [64, 40])
def test_every_kind_of_job_trains_with_and_without_far_corruption(width):
    runs = clean_cases.results(range(8), width, *clean_cases.SHAPES[width])
    assert not [run for run in runs if not run[-1] <= clean_cases.HARM]


def test_the_list_of_minimize_keeps_a_rare_class_and_best_chooses_it():
    runs = clean_cases.results([1, 2, 3], 64, *clean_cases.SHAPES[64], "minimize")
    assert not [run for run in runs if not run[-1].max() <= clean_cases.HARM]


@pytest.mark.parametrize("estimator", ["joint", "paper"])
def test_a_fault_in_a_leaf_of_small_units_is_found(estimator):
    adam = optax.adam(optax.cosine_decay_schedule(0.2, 300))
    tx = optax.chain(jo.aggregate(KEY, 0.75, estimator=estimator), adam)
    update = jax.jit(tx.update)
    for unit in 1e-2, 1e-6:
        rng, params = np.random.default_rng(0), {"large": jnp.zeros(20), "small": jnp.zeros(20)}
        state = tx.init(params)
        for _ in range(300):
            rows = {name: x - 1 + rng.normal(size=(128, 20)) for name, x in params.items()}
            faults = (rng.random((128, 1)) < 0.15) * 100 * rng.random((128, 20))
            step, state = update(rows | {"small": unit * (rows["small"] + faults)}, state)
            params = optax.apply_updates(params, step)
        assert abs(params["small"] - 1).mean() < 0.1, unit
