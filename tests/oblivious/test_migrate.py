"""What `migrate` refuses and converts. `test_stored.py` opens every stored file."""

import functools
import os
import pickle
import subprocess
import sys
from pathlib import Path

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from etils import epath

import jax_oblivious as jo
from tests.helpers import KEY, flat
from tests.oblivious import released
from tests.oblivious.released import ESTIMATORS, START
from tests.sources.test_sources import Run

DATA = Path(__file__).parents[1] / "data"
descent = functools.cache(released.descent)


def pickled(name):
    return (DATA / "0.3.0" / f"{name}.pickle").read_bytes()


def restored(name):
    return flax.serialization.msgpack_restore((DATA / "0.3.0" / f"{name}.msgpack").read_bytes())


def test_a_state_that_was_not_migrated_gets_an_error_that_says_so():
    state, run = restored("aggregate-paper")["0"], Run(0.3)
    sources = jo.SourcesState(**restored("sources"))
    for use in (
        lambda: jo.aggregate(KEY, 0.25).update(released.rows_at(5, START), state),
        lambda: jo.aggregate(KEY, 0.25, anchor=state["anchor"], estimator="paper"),
        lambda: descent("paper").step(restored("descent-paper")),
        lambda: jo.prune(restored("descent-paper"), optax.tree.norm),
        lambda: jo.aggregate_sources(KEY, 0.3, 20).update(
            np.ones((20, *run.w.shape), "f"), sources
        ),
        lambda: jo.metrics(sources),
    ):
        with pytest.raises((TypeError, ValueError), match=r"jo\.migrate"):
            use()


def test_a_pickle_runs_no_code(tmp_path):
    class Remover:
        def __reduce__(self):
            return os.remove, (str(tmp_path / "file"),)

    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="fits no released format"):
        jo.migrate(pickle.dumps(Remover()), Run(0.3).state)
    assert (tmp_path / "file").exists()


@pytest.mark.parametrize("protocol", [2, 4, 5])
def test_a_pickle_of_today_opens_as_it_was(protocol):
    params = {"value": jnp.ones(3, jnp.bfloat16), "b": jnp.ones(())}
    tx = optax.chain(jo.aggregate(KEY, 0.25), optax.adam(0.1))
    saved = jax.tree.map(
        lambda x: x + x.dtype.type(1) * (x.ndim > 0), {"opt": tx.init(params), "x": params}
    )
    opened = jo.migrate(pickle.dumps(saved, protocol), {"opt": tx.init(params), "x": params})
    chex.assert_trees_all_equal(opened, saved)


@pytest.mark.integration
def test_a_checkpoint_that_was_saved_on_other_devices(tmp_path):
    program = f"""
import jax, jax_oblivious as jo, orbax.checkpoint as ocp
jax.config.update("jax_num_cpu_devices", 4)
devices = jax.sharding.NamedSharding(jax.sharding.Mesh(jax.devices(), "d"), jax.P())
state = jo.aggregate_sources(jax.random.key(7), 0.7, 4).init(jax.numpy.zeros(8))
with ocp.StandardCheckpointer() as checkpointer:
    checkpointer.save({str(tmp_path / "state")!r}, jax.device_put(state, devices))
"""
    subprocess.run(
        [sys.executable, "-c", program], check=True, env=os.environ | {"JAX_PLATFORMS": "cpu"}
    )
    saved, template = (
        jo.aggregate_sources(jax.random.key(seed), 0.7, 4).init(jnp.zeros(8)) for seed in (7, 0)
    )
    chex.assert_trees_all_equal(jo.migrate(tmp_path / "state", template), saved)


def test_orbax_takes_a_strategy_that_has_seen_no_round(tmp_path):
    from jax_oblivious.flower import RobustFedAvg

    first, second = RobustFedAvg(0.7, seed=1), RobustFedAvg(0.7, seed=2)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", first.state_dict())
    second.load_state_dict(jo.migrate(tmp_path / "state", second.state_dict()))
    chex.assert_trees_all_equal(first.state_dict(), second.state_dict())


@pytest.mark.integration
def test_a_state_of_a_later_format_is_reported_and_left_alone():
    tx, rows = jo.aggregate(KEY, 0.25), released.rows_at(0, START)
    state = tx.update(rows, tx.init(START))[1]
    later = state._replace(anchor=state.anchor._replace(version=jnp.int32(99)))
    update, state = tx.update(rows, later)
    assert state.status == jo.Status.WRONG_STATE and not flat(update).any()
    chex.assert_trees_all_equal(state.anchor, later.anchor)


def spoilt(change):
    stored = restored("aggregate-joint")
    change(stored["0"])
    return stored


@pytest.mark.parametrize(
    ("stored", "message"),
    [
        ({"weights": np.ones(3)}, "no array at '0/anchor/version'"),
        (restored("aggregate-joint") | {"2": np.ones(3)}, "no place for its '2'"),
        (spoilt(lambda state: state.update(status=np.ones(3))), r"shape \(3,\), not \(\)"),
        (b"text", "not a pickle"),
        (spoilt(lambda state: state["anchor"].update(version=np.int32(9))), "format 9"),
    ],
)
def test_a_checkpoint_that_fits_no_format_gets_a_clear_error(stored, message):
    with pytest.raises(ValueError, match=message):
        jo.migrate(stored, released.chain("joint").init(START))


@pytest.mark.parametrize(("saved", "wanted"), [ESTIMATORS, ESTIMATORS[::-1]])
def test_a_descent_of_the_other_estimator_is_refused(saved, wanted):
    old = pickled(f"descent-{saved}")
    with pytest.raises(ValueError, match="fits no released format"):
        jo.migrate(old, jax.eval_shape(descent(wanted).init, KEY, START))


@pytest.mark.parametrize("name", ["aggregate-joint", "aggregate-paper", "descent-joint"])
def test_mapped_trials_are_converted_one_by_one(name):
    kind, estimator = name.split("-")
    if kind == "descent":
        template = jax.eval_shape(descent(estimator).init, KEY, START)
    else:
        template = released.chain(estimator).init(START)
    twice = functools.partial(jax.tree.map, lambda x: jnp.stack([x, x]))
    one = jo.migrate(restored(name), template)
    chex.assert_trees_all_equal(jo.migrate(twice(restored(name)), twice(one)), twice(one))


def test_the_sources_of_mapped_trials_are_converted_and_keep_their_scores():
    old, template = jo.SourcesState(**restored("sources")), Run(0.3).state
    twice = functools.partial(jax.tree.map, lambda x: np.stack([x, x]))
    state = jo.migrate(twice(old), jax.tree.map(jnp.asarray, twice(template)))
    chex.assert_trees_all_equal(state, twice(jo.migrate(old, template)))
    np.testing.assert_allclose(state.source_scores[1], 1 - old.records[7])
    np.testing.assert_array_equal(state.source_reasons[1], old.records[8])
    with pytest.raises(ValueError, match="has shape"):
        jo.migrate(old._replace(records=old.records[:, :5]), template)


def test_format_3_of_the_sources_keeps_every_number_that_is_still_in_use():
    stored = flax.serialization.msgpack_restore((DATA / "0.4.0" / "sources.msgpack").read_bytes())
    tx = jo.aggregate_sources(KEY, 0.3, 20)
    with pytest.raises(ValueError, match=r"jo\.migrate"):
        tx.update(np.ones((20, 200), "f"), jo.SourcesState(**stored))
    state = jo.migrate(stored, tx.init(np.zeros(200, "f")))
    np.testing.assert_array_equal(*(np.delete(x, 4, 0) for x in (state.records, stored["records"])))
    np.testing.assert_array_equal(state.guidance[:10], stored["guidance"][:10])
    np.testing.assert_array_equal(state.guidance[-384:-128], stored["guidance"][10:])
    assert stored["records"][4].any() and not state.records[4].any()  # it counted accusations


def ordinary_checkpoint(number):
    """Return our state beside the other things that a training run saves."""
    return {
        "keys": [jax.random.key(number), jax.random.split(jax.random.key(number, impl="rbg"))],
        "weights": [jnp.full(2, number, kind) for kind in (jnp.float8_e4m3fn, jnp.float8_e5m2)],
        "state": jo.aggregate(jax.random.key(number), 0.5).init(jnp.zeros(3)),
    }


def assert_same_arrays(found, expected):
    for x, y in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert x.dtype == y.dtype and (x == y).all()


@pytest.mark.parametrize("shapes_only", [False, True])
def test_a_pickle_may_hold_random_keys_and_narrow_types(shapes_only):
    saved, template = (ordinary_checkpoint(n) | {"codes": jnp.full(2, n, jnp.int4)} for n in (7, 0))
    template = jax.eval_shape(lambda: template) if shapes_only else template
    assert_same_arrays(jo.migrate(pickle.dumps(saved), template), saved)


@pytest.mark.parametrize("prefix", [None, "run"])
def test_the_folders_of_a_checkpoint_manager(tmp_path, prefix, monkeypatch):
    options = ocp.CheckpointManagerOptions(step_prefix=prefix)
    with ocp.CheckpointManager(tmp_path, options=options) as manager:
        for step in (2, 10):
            manager.save(step, args=ocp.args.StandardSave(ordinary_checkpoint(step)))
    monkeypatch.chdir(tmp_path)
    first = "run_2" if prefix else "2"
    for folder, step in ((tmp_path, 10), (first, 2), (f"{first}/default", 2)):
        assert_same_arrays(jo.migrate(folder, ordinary_checkpoint(0)), ordinary_checkpoint(step))


def test_a_step_of_several_items(tmp_path):
    saved, template = ({"a": ordinary_checkpoint(n), "b": {"w": jnp.ones(2) * n}} for n in (7, 0))
    items = {name: ocp.args.StandardSave(tree) for name, tree in saved.items()}
    with ocp.CheckpointManager(tmp_path) as manager:
        manager.save(1, args=ocp.args.Composite(notes=ocp.args.JsonSave({"epoch": 1}), **items))
    assert_same_arrays(jo.migrate(tmp_path, template), saved)
    assert_same_arrays(jo.migrate(tmp_path, {"b": template["b"]}), saved["b"])
    with pytest.raises(ValueError, match=r"has the items \['a', 'b'\]"):
        jo.migrate(tmp_path, template["a"])


def test_what_is_missing_is_named(tmp_path, monkeypatch):
    template = ordinary_checkpoint(0)
    with pytest.raises(ValueError, match="no finished Orbax checkpoint"):
        jo.migrate(tmp_path, template)
    monkeypatch.setattr(type(epath.Path("gs://bucket")), "is_dir", lambda _: False)  # no network
    with pytest.raises(FileNotFoundError, match="no folder at gs://bucket/run"):
        jo.migrate("gs://bucket/run", template)
    monkeypatch.setitem(sys.modules, "orbax.checkpoint", None)
    with pytest.raises(ImportError, match="pip install orbax-checkpoint"):
        jo.migrate(tmp_path, template)
