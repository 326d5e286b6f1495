"""What `migrate` refuses and converts. `test_stored.py` opens every stored file."""

import functools
import pickle
from pathlib import Path

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_oblivious as jo
from tests.helpers import KEY, flat
from tests.oblivious import released
from tests.oblivious.released import ESTIMATORS, START
from tests.sources.test_sources import Run

DATA = Path(__file__).parents[1] / "data"
descent = functools.cache(released.descent)


def test_a_state_that_was_not_migrated_gets_an_error_that_says_so():
    def old(name):
        return pickle.loads((DATA / "0.3.0" / f"{name}-paper.pickle").read_bytes())

    for use in (
        lambda: released.chain("paper").update(released.rows_at(5, START), old("aggregate")),
        lambda: jo.aggregate(KEY, 0.25, anchor=old("aggregate")[0].anchor, estimator="paper"),
        lambda: descent("paper").step(old("descent")),
        lambda: jo.prune(old("descent"), optax.tree.norm),
    ):
        with pytest.raises(ValueError, match=r"jo\.migrate"):
            use()


@pytest.mark.integration
def test_a_state_of_a_later_format_is_reported_and_left_alone():
    tx, rows = jo.aggregate(KEY, 0.25), released.rows_at(0, START)
    state = tx.update(rows, tx.init(START))[1]
    later = state._replace(anchor=state.anchor._replace(version=jnp.int32(99)))
    update, state = tx.update(rows, later)
    assert state.status == jo.Status.WRONG_STATE and not flat(update).any()
    chex.assert_trees_all_equal(state.anchor, later.anchor)


def spoilt(change):
    stored = flax.serialization.msgpack_restore(
        (DATA / "0.3.0/aggregate-joint.msgpack").read_bytes()
    )
    change(stored["0"])
    return stored


@pytest.mark.parametrize(
    ("restored", "message"),
    [
        ({"weights": np.ones(3)}, "no array at '0/status'"),
        (spoilt(lambda state: state.update(extra=np.ones(3))), "no place for its '0/extra'"),
        (spoilt(lambda state: state.update(key_data=np.ones(3))), r"shape \(3,\), not \(2,\)"),
        (spoilt(lambda state: state["anchor"].update(version=np.int32(9))), "format 9"),
    ],
)
def test_a_checkpoint_that_fits_no_format_gets_a_clear_error(restored, message):
    with pytest.raises(ValueError, match=message):
        jo.migrate(restored, released.chain("joint").init(START))


@pytest.mark.parametrize(("saved", "wanted"), [ESTIMATORS, ESTIMATORS[::-1]])
def test_a_descent_of_the_other_estimator_is_refused(saved, wanted):
    old = pickle.loads((DATA / "0.3.0" / f"descent-{saved}.pickle").read_bytes())
    with pytest.raises(ValueError, match="fits no released format"):
        jo.migrate(old, jax.eval_shape(descent(wanted).init, KEY, START))


def test_the_sources_of_mapped_trials_are_converted_and_keep_their_scores():
    old, template = pickle.loads((DATA / "0.3.0" / "sources.pickle").read_bytes()), Run(0.3).state
    twice = functools.partial(jax.tree.map, lambda x: np.stack([x, x]))
    state = jo.migrate(twice(old), jax.tree.map(jnp.asarray, twice(template)))
    chex.assert_trees_all_equal(state, twice(jo.migrate(old, template)))
    np.testing.assert_allclose(state.source_scores[1], 1 - old.records[7])
    np.testing.assert_array_equal(state.source_reasons[1], old.records[8])
    with pytest.raises(ValueError, match="has shape"):
        jo.migrate(old._replace(records=old.records[:, :5]), template)
