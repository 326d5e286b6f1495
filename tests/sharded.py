"""Programs that `test_devices.py` runs in processes of their own, since each needs its devices."""

import gc
import re
import sys

import jax
import numpy as np
import optax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

ROWS, SHAPES = 64, {"matrix": (256, 128), "vector": (32768,)}


def place(array, mesh, *spec):
    array = np.asarray(array)
    return jax.make_array_from_callback(
        array.shape, NamedSharding(mesh, P(*spec)), array.__getitem__
    )


def largest_transfer(compiled):
    """The most numbers that any collective of the program yields."""
    collective = r"= (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)"
    results = re.findall(collective, compiled.as_text())
    shapes = [shape for result in results for shape in re.findall(r"\[([\d,]+)\]", result)]
    return max(np.prod([int(n) for n in shape.split(",")]) for shape in shapes)


def check_aggregate(axis_type, specs):
    import jax_oblivious as jo

    mesh = jax.make_mesh((jax.device_count(),), ("d",), axis_types=(axis_type,))
    tx, rng = jo.aggregate(jax.random.key(0), 0.25), np.random.default_rng(0)
    state = tx.init({name: np.zeros(shape, "f") for name, shape in SHAPES.items()})
    state = jax.tree.map(lambda x: place(x, mesh), state)
    update = jax.jit(tx.update, out_shardings=NamedSharding(mesh, P()))
    for step in range(2):
        rows = {
            name: rng.normal(step, size=(ROWS, *shape)).astype("f")
            for name, shape in SHAPES.items()
        }
        clean = rng.permutation(ROWS) < 16
        rows["vector"][~clean] *= 1e3
        sharded = {name: place(rows[name], mesh, *specs[name]) for name in rows}
        if step == 0:
            assert largest_transfer(update.lower(sharded, state).compile()) <= 2 * 32768
        found, state = update(sharded, state)
        for name in rows:
            np.testing.assert_allclose(found[name], rows[name][clean].mean(0), atol=1e-5)


def check_minimize():
    """Trials split over one axis of the mesh, and candidates over the other."""
    import jax_oblivious as jo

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
    run = jax.jit(jax.vmap(run))
    found = run(place(keys, mesh, "trials"), place(candidates, mesh, "trials", "list"))
    assert not found.is_fully_replicated
    np.testing.assert_allclose(found, run(keys, candidates), atol=1e-4)
    np.testing.assert_allclose(found, -candidates, atol=0.1)


if __name__ == "__main__":
    by_rows = dict.fromkeys(SHAPES, ("d",))
    gc.disable()  # tracing makes many objects, and the process is short-lived
    if sys.argv[1] == "processes":
        jax.config.update("jax_cpu_collectives_implementation", "gloo")
        address = f"127.0.0.1:{sys.argv[2]}"
        jax.distributed.initialize(address, 2, int(sys.argv[3]), coordinator_bind_address=address)
        check_aggregate(AxisType.Auto, by_rows)
    else:
        jax.config.update("jax_num_cpu_devices", 8)
        check_aggregate(AxisType.Explicit, by_rows)
        check_aggregate(AxisType.Auto, by_rows)
        check_aggregate(AxisType.Auto, {"matrix": (None, None, "d"), "vector": (None, "d")})
        check_minimize()
