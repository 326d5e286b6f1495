"""What earlier releases stored still opens, and goes on along the same candidate."""

import pickle
from pathlib import Path

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_oblivious as jo
from tests.helpers import KEY, flat
from tests.oblivious.released import PARAMS, RUNS, gradients

DATA = Path(__file__).parents[1] / "data"


def restored(name):
    tx = jo.aggregate(KEY, RUNS[name][0])
    stored = (DATA / f"{name}-v1.msgpack").read_bytes()
    return tx, flax.serialization.from_bytes(tx.init(PARAMS), stored)


@pytest.mark.parametrize(("name", "rows"), [("third-cluster", slice(18)), ("guarded", slice(48))])
@pytest.mark.integration
def test_a_checkpoint_with_wide_leaves_follows_its_own_cluster(name, rows):
    tx, state = restored(name)
    assert state.candidate == RUNS[name][1]
    for step in range(3, 6):
        batch = gradients(name, step)
        update, state = tx.update(batch, state)
        expected = {leaf: x[rows].mean(0) for leaf, x in batch.items()}
        assert state.status == jo.Status.OK
        np.testing.assert_allclose(flat(update), flat(expected), atol=1e-4)


@pytest.mark.integration
def test_a_pickle_opens_though_its_classes_have_moved():
    state = pickle.loads((DATA / "guarded-v1.pickle").read_bytes())
    tx, same = restored("guarded")
    updates = [flat(tx.update(gradients("guarded", 3), x)[0]) for x in (state, same)]
    np.testing.assert_array_equal(*updates)


@pytest.mark.integration
def test_a_checkpoint_from_a_later_format_is_reported_and_left_alone():
    tx, state = restored("guarded")
    later = state._replace(anchor=state.anchor._replace(version=jnp.int32(99)))
    update, state = tx.update(gradients("guarded", 3), later)
    assert state.status == jo.Status.WRONG_STATE and not flat(update).any()
    np.testing.assert_array_equal(flat(state.anchor), flat(later.anchor))


@pytest.mark.parametrize(
    "stored", ["paper-v1.msgpack", "coordinatewise-v1.msgpack", "coordinatewise-v1.pickle"]
)
@pytest.mark.integration
def test_a_run_with_a_coordinate_wise_estimator_of_release_0_2_0_goes_on(stored):
    """Saved after three steps. Never regenerate these files."""
    oracle = jo.problems.corrupt(
        lambda key, x: jax.tree.map(lambda leaf: leaf - 3, x),
        0.5,
        jo.problems.atoms(1e3),
        jo.problems.gaussian(0.3),
    )
    options = {
        "alpha": 0.5,
        "optimizer": optax.sgd(0.3),
        "batch_size": 96,
        "sigma": 0.3,
        "list_size": 3,
    }
    run, data = (
        jo.descent(oracle, estimator=stored.split("-")[0], **options),
        (DATA / f"descent-{stored}").read_bytes(),
    )
    if stored.endswith("pickle"):
        state = pickle.loads(data)
    else:
        template = jax.eval_shape(run.init, KEY, [{"w": jnp.zeros(3)}, jnp.zeros(())])
        state = flax.serialization.from_bytes(template, data)
    assert np.abs(state.params[0]["w"][1] - 2).max() < 0.1
    state = jax.lax.fori_loop(0, 20, lambda _, state: run.step(state)[0], state)
    assert np.abs(state.params[0]["w"][1] - 3).max() < 0.1
