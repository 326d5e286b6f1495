"""What `migrate` refuses and converts. `test_stored.py` opens every stored file."""

import functools
import pickle
from pathlib import Path

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_oblivious as jo
from tests.helpers import KEY, flat
from tests.oblivious import released
from tests.oblivious.released import ESTIMATORS, START
from tests.sources.test_sources import Run

DATA = Path(__file__).parents[1] / "data"
descent = functools.cache(released.descent)


def errors(state):
    return np.abs(jax.vmap(lambda x: jax.flatten_util.ravel_pytree(x)[0])(state.params) - 3).max(1)


@pytest.mark.integration
def test_a_descent_that_is_restored_into_a_template_runs_in_a_loop_with_its_first_anchor():
    run, data = descent("paper"), (DATA / "0.3.0" / "descent-paper.msgpack").read_bytes()
    state = flax.serialization.from_bytes(jax.eval_shape(run.init, KEY, START), data)
    state = jax.lax.fori_loop(0, 20, lambda _, state: run.step(state)[0], state)
    assert errors(state)[1] < 0.05 and state.anchor.version == 1


@pytest.mark.parametrize("kind", ["msgpack", "pickle"])
@pytest.mark.integration
def test_a_paper_aggregate_that_was_not_migrated_runs_in_a_loop(kind):
    tx, data = released.chain("paper"), (DATA / "0.3.0" / f"aggregate-paper.{kind}").read_bytes()
    template, moved = tx.init(START), jax.tree.map(lambda leaf: leaf + 1, START)
    old = pickle.loads(data) if kind == "pickle" else flax.serialization.from_bytes(template, data)
    own, rows = jo.aggregate(KEY, 0.25, estimator="paper"), released.rows_at(5, moved)
    state, updates = jax.lax.scan(lambda x, _: own.update(rows, x)[::-1], old[0], length=3)
    assert np.abs(flat(updates) + 2).max() < 0.05 and state.status == jo.Status.OK
    assert state.anchor.version == 1 < jo.migrate(old, template)[0].anchor.version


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
