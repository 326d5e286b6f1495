"""`migrate` opens what every release stored, and the run goes on. Never regenerate these files."""

import functools
import pickle
from pathlib import Path

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest

import jax_oblivious as jo
from tests.helpers import KEY, flat
from tests.oblivious import released
from tests.oblivious.released import ESTIMATORS, START
from tests.sources.test_sources import GOAL, Run

DATA = Path(__file__).parents[1] / "data"
descent = functools.cache(released.descent)


def without_a_template(state, folder):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "state", jax.tree.map(np.asarray, state))
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "state")


def opened(name, template, folder):
    """Today's state, after checking that all three kinds of checkpoint give the same one."""
    old, data = ((DATA / "0.3.0" / f"{name}.{kind}").read_bytes() for kind in ("pickle", "msgpack"))
    old = pickle.loads(old)
    forms = without_a_template(old, folder), flax.serialization.msgpack_restore(data), old
    states = [jo.migrate(form, template) for form in forms]
    chex.assert_trees_all_equal(*states)
    chex.assert_trees_all_equal_shapes_and_dtypes(states[0], template)
    return states[0], old


def errors(state):
    return np.abs(jax.vmap(lambda x: jax.flatten_util.ravel_pytree(x)[0])(state.params) - 3).max(1)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.integration
def test_a_descent_goes_on_along_the_same_candidates(estimator, tmp_path):
    run = descent(estimator)
    state, old = opened(f"descent-{estimator}", jax.eval_shape(run.init, KEY, START), tmp_path)
    chex.assert_trees_all_equal((state.params, state.opt_state), (old.params, old.opt_state))
    assert (state.step, state.anchor.version) == (3, 2) and errors(state)[1] > 0.5
    for _ in range(30):
        state, info = run.step(state)
    assert errors(state)[1] < 0.05 < 5 < errors(state)[0] and not info.status.any()


@pytest.mark.integration
def test_a_descent_that_is_restored_into_a_template_runs_in_a_loop_with_its_first_anchor():
    run, data = descent("paper"), (DATA / "0.3.0" / "descent-paper.msgpack").read_bytes()
    state = flax.serialization.from_bytes(jax.eval_shape(run.init, KEY, START), data)
    state = jax.lax.fori_loop(0, 20, lambda _, state: run.step(state)[0], state)
    assert errors(state)[1] < 0.05 and state.anchor.version == 1


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.integration
def test_an_aggregate_in_a_chain_and_an_anchor_follow_the_clean_cluster(estimator, tmp_path):
    tx = released.chain(estimator)
    state = opened(f"aggregate-{estimator}", tx.init(START), tmp_path)[0]
    template = jax.eval_shape(lambda: released.anchor(estimator))
    anchor = opened(f"anchor-{estimator}", template, tmp_path / "anchor")[0]
    moved = jax.tree.map(lambda leaf: leaf + 1, START)
    for each in (state, released.chain(estimator, anchor=anchor).init(START)):
        update, own = jo.aggregate(KEY, 0.25, estimator=estimator).update(
            released.rows_at(5, moved), each[0]
        )
        assert np.abs(flat(update) + 2).max() < 0.05 and own.status == jo.Status.OK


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


def test_sources_that_were_out_stay_out(tmp_path):
    run = Run(0.3)
    version_1 = flax.serialization.msgpack_restore((DATA / "sources-v1.msgpack").read_bytes())
    for state in (opened("sources", run.state, tmp_path)[0], jo.migrate(version_1, run.state)):
        run.state, run.w = state, GOAL  # where a reversed row looks like any other
        assert state.version == 3
        weights = run.go(5, "sign flip", 14)
        assert not weights[:14].any() and weights[14:].all()


@pytest.mark.parametrize("stored", ["paper", "coordinatewise"])
@pytest.mark.integration
def test_the_coordinate_wise_runs_of_release_0_2_0_become_todays(stored):
    run, template = old_run()
    data = (DATA / f"descent-{stored}-v1.msgpack").read_bytes()
    state = jo.migrate(flax.serialization.msgpack_restore(data), template)
    chex.assert_trees_all_equal_shapes_and_dtypes(state, template)
    for _ in range(30):
        state, _ = run.step(state)
    assert errors(state)[1] < 0.1 and errors(state)[0] > 100


@functools.cache
def old_run():
    oracle = jo.problems.corrupt(
        lambda key, x: jax.tree.map(lambda leaf: leaf - 3, x),
        0.5,
        jo.problems.atoms(1e3),
        jo.problems.gaussian(0.3),
    )
    options = {"alpha": 0.5, "batch_size": 96, "list_size": 3, "estimator": "paper"}
    run = jo.descent(oracle, optimizer=optax.sgd(0.3), **options)
    return run, jax.eval_shape(run.init, KEY, [{"w": jnp.zeros(3)}, jnp.zeros(())])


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
