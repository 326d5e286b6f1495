"""What release 0.1.0 stored still opens, and goes on along the same candidate."""

import pickle
from pathlib import Path

import flax.serialization
import jax.numpy as jnp
import numpy as np
import pytest

import jax_oblivious as jo
from tests.helpers import KEY, flat
from tests.released import PARAMS, RUNS, gradients

DATA = Path(__file__).parent / "data"


def restored(name):
    tx = jo.aggregate(KEY, RUNS[name][0])
    stored = (DATA / f"{name}-v1.msgpack").read_bytes()
    return tx, flax.serialization.from_bytes(tx.init(PARAMS), stored)


@pytest.mark.parametrize(("name", "rows"), [("third-cluster", slice(18)), ("guarded", slice(48))])
def test_a_checkpoint_with_wide_leaves_follows_its_own_cluster(name, rows):
    tx, state = restored(name)
    assert state.candidate == RUNS[name][1]
    for step in range(3, 6):
        batch = gradients(name, step)
        update, state = tx.update(batch, state)
        expected = {leaf: x[rows].mean(0) for leaf, x in batch.items()}
        assert state.status == jo.Status.OK
        np.testing.assert_allclose(flat(update), flat(expected), atol=1e-4)


def test_a_pickle_opens_though_its_classes_have_moved():
    state = pickle.loads((DATA / "guarded-v1.pickle").read_bytes())
    tx, same = restored("guarded")
    updates = [flat(tx.update(gradients("guarded", 3), x)[0]) for x in (state, same)]
    np.testing.assert_array_equal(*updates)


def test_a_checkpoint_from_a_later_format_is_reported_and_left_alone():
    tx, state = restored("guarded")
    later = state._replace(anchor=state.anchor._replace(version=jnp.int32(99)))
    update, state = tx.update(gradients("guarded", 3), later)
    assert state.status == jo.Status.WRONG_STATE and not flat(update).any()
    np.testing.assert_array_equal(flat(state.anchor), flat(later.anchor))
