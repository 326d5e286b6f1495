"""Programs that `test_devices.py` runs in processes of their own, since each needs its devices."""

import functools
import gc
import re
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jax_oblivious as jo
from benchmarks.support.calls import CALLS

SPLIT = {  # name: (shape, how the parameters are split)
    "dense": ((784, 256), P("d")),
    "wide": ((768, 3072), P(None, "d")),
    "embedding": ((50_304, 768), P("d")),
    "convolution": ((3, 3, 128, 256), P(None, None, None, "d")),
    "uneven": ((1000, 24), P("d")),
}


def mesh_of(kind):
    return jax.make_mesh((jax.device_count(),), ("d",), axis_types=(kind,))


def place(tree, mesh, *spec):
    def one(array):
        array, sharding = np.asarray(array), NamedSharding(mesh, P(*spec))
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    return jax.tree.map(one, tree)


def transfers(compiled):
    """The sizes of the arrays that the program's collectives yield."""
    collective = r"= (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)\("
    results = re.findall(collective, compiled.as_text())
    shapes = [shape for result in results for shape in re.findall(r"\[([\d,]+)\]", result)]
    return [int(np.prod([int(n) for n in shape.split(",")])) for shape in shapes]


def transformations(rows, **options):
    key = jax.random.key(0)
    return jo.aggregate(key, 0.7, **options), jo.aggregate_sources(key, 0.7, rows, **options)


def assert_follows_the_clean_rows(update, state, count, put, shape=(200, 120)):
    rng, clean = np.random.default_rng(0), np.arange(count) >= count // 4
    for step in range(1, 3):
        rows = rng.normal(step, size=(count, *shape)).astype("f")
        rows[~clean] *= -1e3
        found, state = update(put(rows), state)
        np.testing.assert_allclose(found, rows[clean].mean(0), atol=1e-5)
    return state


def check_data_parallel():
    """One row a device, or four if there are two devices."""
    mesh = mesh_of(AxisType.Auto)
    for tx in transformations(8, axis_name="d"):
        state = place(tx.init(np.zeros((200, 120), "f")), mesh)
        update = jax.shard_map(tx.update, mesh=mesh, in_specs=(P("d"), P()), out_specs=P())
        update = jax.jit(update).lower(place(np.zeros((8, 200, 120), "f"), mesh, "d"), state)
        update = update.compile()
        large = [size for size in transfers(update) if size > 8 * 1024]
        assert large == [200 * 120]
        assert_follows_the_clean_rows(update, state, 8, lambda rows: place(rows, mesh, "d"))
        assert_refuses_summed_gradients(tx, mesh)


def assert_refuses_summed_gradients(tx, mesh):
    def step(w, state, x):
        gradients = jax.vmap(jax.grad(lambda w, x: (x @ w) ** 2), (None, 0))(w, x)
        return tx.update(gradients, state)

    step = jax.shard_map(step, mesh=mesh, in_specs=(P(), P(), P("d")), out_specs=P())
    with np.testing.assert_raises_regex(ValueError, r"same on every device along 'd'.*pcast"):
        jax.eval_shape(step, jnp.ones(20), tx.init(jnp.ones(20)), jnp.ones((8, 20)))


def check_the_papers_estimator_gathers_the_rows():
    mesh, tx = (
        mesh_of(AxisType.Auto),
        jo.aggregate(jax.random.key(0), 0.7, axis_name="d", estimator="paper"),
    )
    update = jax.jit(jax.shard_map(tx.update, mesh=mesh, in_specs=(P("d"), P()), out_specs=P()))
    state = place(tx.init(np.zeros((10, 7), "f")), mesh)
    assert_follows_the_clean_rows(update, state, 32, lambda rows: place(rows, mesh, "d"), (10, 7))


def check_pmap():
    for tx in transformations(8, axis_name="d"):
        update = jax.pmap(tx.update, "d", in_axes=(0, None), out_axes=None)
        state = tx.init(np.zeros((200, 120), "f"))
        assert_follows_the_clean_rows(update, state, 8, lambda rows: rows[:, None])


def check_rows_split_by_the_compiler():
    mesh, tx = mesh_of(AxisType.Explicit), transformations(16)[0]
    state = place(tx.init(np.zeros((200, 120), "f")), mesh)
    update = jax.jit(tx.update, out_shardings=NamedSharding(mesh, P()))
    update = update.lower(place(np.zeros((16, 200, 120), "f"), mesh, "d"), state).compile()
    assert max(transfers(update)) <= 200 * 120
    assert_follows_the_clean_rows(update, state, 16, lambda rows: place(rows, mesh, "d"))


def check_split_parameters(kind):
    """Compiled for real shapes, and never run."""
    mesh = mesh_of(kind)
    params, rows = (
        {
            name: jax.ShapeDtypeStruct(
                (*extra, *shape), "f", sharding=NamedSharding(mesh, P(*[None] * len(extra), *spec))
            )
            for name, (shape, spec) in SPLIT.items()
        }
        for extra in ((), (8,))
    )
    for tx in transformations(8):
        state = jax.tree.map(
            lambda x: next(
                (p for p in params.values() if p.shape == x.shape),
                jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=NamedSharding(mesh, P())),
            ),
            jax.eval_shape(tx.init, params),
        )
        compiled = jax.jit(tx.update).lower(rows, state).compile()
        assert max(transfers(compiled)) <= 8 * 2048, transfers(compiled)
        assert sum(transfers(compiled)) < 1e-3 * optax.tree.size(rows)
        leaves = map(jax.tree.leaves, (compiled.output_shardings, (params, state)))
        for found, like in zip(*leaves, strict=True):
            assert found.is_equivalent_to(like.sharding, like.ndim), (found, like)


def check_a_split_leaf_keeps_its_place_from_the_start():
    mesh = mesh_of(AxisType.Auto)
    params = place(np.zeros((200, 120), "f"), mesh, "d")
    for tx in transformations(8):
        state = assert_follows_the_clean_rows(
            jax.jit(tx.update), tx.init(params), 8, lambda rows: place(rows, mesh, None, "d")
        )
        for each in tx.init(params), state:
            (kept,) = [x for x in jax.tree.leaves(each) if x.shape == params.shape]
            assert kept.sharding.is_equivalent_to(params.sharding, 2)


def check_every_function_inside_shard_map():
    """All are traced, which is where the types are checked; one is also run."""
    mesh, key = mesh_of(AxisType.Auto), jax.random.key(0)

    def on_local_rows(call):
        def local(rows):
            return jax.tree.map(lambda x: jnp.asarray(x)[None], call(key, rows[0]))

        return jax.jit(jax.shard_map(local, mesh=mesh, in_specs=P("d"), out_specs=P("d")))

    rows = np.random.default_rng(0).normal(size=(8, 64, 40)).astype("f")
    for call in CALLS.values():
        on_local_rows(call).trace(rows)
    call = CALLS["robust_mean"]
    found = on_local_rows(call)(rows)
    chex.assert_trees_all_close(found.mean[3], call(key, rows[3]).mean, atol=1e-5)


def check_an_oracle_that_reads_data_on_an_explicit_mesh():
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        x = jax.device_put(jnp.ones((64, 8)), P("d"))

        def oracle(key, w):
            return jax.grad(lambda w: jnp.mean((x @ w - 8 - 0.1 * jax.random.normal(key)) ** 2))(w)

        found = jo.minimize(jax.random.key(0), oracle, jnp.zeros(8), 0.5, optax.sgd(0.03), 30, 32)
    np.testing.assert_allclose(np.asarray(found.params)[0], 1, atol=0.05)


def check_minimize():
    """Trials split over one axis of the mesh, and candidates over the other."""
    mesh = jax.make_mesh((2, 4), ("trials", "list"), axis_types=(AxisType.Auto,) * 2)
    oracle = jo.problems.corrupt(
        lambda key, x: x, 0.25, jo.problems.cauchy(1e3), jo.problems.gaussian(0.1)
    )

    def run(key, candidates):
        options = {"candidates": candidates, "parallel_paths": 4}
        return jo.minimize(
            key, oracle, np.zeros(3, "f"), 0.25, optax.sgd(0.5), 20, 64, **options
        ).params

    keys = jax.random.key_data(jax.random.split(jax.random.key(0)))
    candidates = np.arange(24, dtype="f").reshape(2, 4, 3)
    placed = place(keys, mesh, "trials"), place(candidates, mesh, "trials", "list")
    found = jax.jit(jax.vmap(run))(*placed)
    assert not found.is_fully_replicated
    np.testing.assert_allclose(found, -candidates, atol=0.1)


def check_statuses_and_anchors_that_span_the_processes():
    mesh, key = mesh_of(AxisType.Auto), jax.random.key(0)
    jo.check(place(np.zeros((2, 1), np.int32), mesh, "d"))
    with np.testing.assert_raises_regex(jo.StatusError, "FEW_ROWS"):
        jo.check(place(np.int32([[0], [1]]), mesh, "d"))
    rows = np.random.default_rng(0).normal(size=(64, 6)).astype("f")
    rows[:32] = np.nan
    anchor = jo.make_anchor(key, place(rows, mesh, "d"), 0.4, list_size=1)
    assert not anchor.valid.is_fully_addressable
    tx = jo.aggregate(key, 0.4, anchor=anchor, reanchor=False)
    step = jax.jit(lambda rows: tx.update(rows, tx.init(jnp.zeros(6))))
    update, state = step(place(rows + 1, mesh, "d"))
    jo.check(state)
    np.testing.assert_allclose(update, 1 + rows[32:].mean(0), atol=1e-4)


def microbatches(step, shape):
    """Return 16 gradients, of which the first four are reversed and far too long."""
    rows = np.random.default_rng(step).normal(1, size=(16, *shape)).astype("f")
    rows[:4] *= -100
    return rows


def check_accumulation_sends_the_gradient_once():
    mesh, guard, shape = mesh_of(AxisType.Auto), jo.accumulate(0.7, "d"), (200, 120)
    wrapped = guard.wrap(optax.sgd(1.0), 2)

    def step(state, rows):
        state = jax.lax.pcast(state, "d", to="varying")
        state = jax.lax.scan(lambda x, row: (guard.add(x, row), None), state, rows)[0]
        return guard.finish(state)

    state = place(guard.init(np.zeros(shape, "f")), mesh)
    step = jax.jit(jax.shard_map(step, mesh=mesh, in_specs=(P(), P("d")), out_specs=P()))
    step = step.lower(state, place(microbatches(0, shape), mesh, "d")).compile()
    assert [size for size in transfers(step) if size > 1024] == [200 * 120]
    for number in range(3):
        found, state = step(state, place(rows := microbatches(number, shape), mesh, "d"))
    np.testing.assert_allclose(found, rows[4:].mean(0), atol=1e-5)

    state = jax.pmap(wrapped.init)(np.zeros((8, *shape), "f"))
    update = jax.pmap(wrapped.update, "d")
    for number in range(3):
        for half in np.split(microbatches(number, shape), 2):
            found, state = update(half, state)
    np.testing.assert_allclose(found[0], -rows[4:].mean(0), atol=1e-5)


def check_accumulation_keeps_split_parameters_split(kind):
    mesh, guard, shape = mesh_of(kind), jo.accumulate(0.7), (200, 120)
    params = place(np.zeros(shape, "f"), mesh, "d")
    state = guard.init(params)
    for number in range(2):
        for row in (rows := microbatches(number, shape)):
            state = guard.add(state, place(row, mesh, "d"))
        found, state = guard.finish(state)
    np.testing.assert_allclose(found, rows[4:].mean(0), atol=1e-5)
    assert all(x.sharding.is_equivalent_to(params.sharding, 2) for x in (found, state.tally.total))
    assert max(transfers(jax.jit(guard.add).lower(state, params).compile()), default=0) < 10


PROGRAMS = {
    "accumulation": (
        check_accumulation_sends_the_gradient_once,
        functools.partial(check_accumulation_keeps_split_parameters_split, AxisType.Auto),
        functools.partial(check_accumulation_keeps_split_parameters_split, AxisType.Explicit),
    ),
    "data parallel": (check_data_parallel, check_pmap, check_the_papers_estimator_gathers_the_rows),
    "split rows and trials": (
        check_rows_split_by_the_compiler,
        check_minimize,
    ),
    "split parameters": (
        functools.partial(check_split_parameters, AxisType.Auto),
        functools.partial(check_split_parameters, AxisType.Explicit),
        check_a_split_leaf_keeps_its_place_from_the_start,
    ),
    "local data": (
        check_every_function_inside_shard_map,
        check_an_oracle_that_reads_data_on_an_explicit_mesh,
    ),
}

if __name__ == "__main__":
    gc.disable()  # tracing makes many objects, and the process is short-lived
    if sys.argv[1] == "processes":
        # With programs from a cache that an earlier run filled, the two can wait for each other.
        jax.config.update("jax_enable_compilation_cache", False)
        jax.config.update("jax_cpu_collectives_implementation", "gloo")
        address = f"127.0.0.1:{sys.argv[2]}"
        jax.distributed.initialize(address, 2, int(sys.argv[3]), coordinator_bind_address=address)
        check_data_parallel()
        check_statuses_and_anchors_that_span_the_processes()
    else:
        jax.config.update("jax_num_cpu_devices", 8)
        for check in PROGRAMS[sys.argv[1]]:
            check()
