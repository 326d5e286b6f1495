"""What a step would launch on an A100: compiled, never run. It needs the `a100` extra, no GPU."""

import functools
import importlib.util
import itertools
import os

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import jax.numpy as jnp
import optax

import jax_oblivious as jo
from benchmarks.speed.batching import CASES
from benchmarks.support import gpt2
from benchmarks.support.a100_compiler import bytes_moved, compile_for_a100, launches
from benchmarks.support.calls import CALLS
from benchmarks.support.common import Table, arguments

KEY = jax.random.key(0)


def array(*shape, dtype="float32"):
    return jax.ShapeDtypeStruct(shape, dtype)


def step(name, alpha, shapes, count, dtype="float32"):
    """The compiled step on `count` rows, and its scratch memory over theirs."""
    params = [array(*shape, dtype=dtype) for shape in shapes]
    rows = [array(count, *shape, dtype=dtype) for shape in shapes]
    tx = getattr(jo, name.split(",")[0])(KEY, alpha, *[count] * ("sources" in name))
    extra = {"trusted": params} if "trusted" in name else {}
    compiled = compile_for_a100(
        lambda rows, state, extra: tx.update(rows, state, **extra),
        *(rows, jax.eval_shape(tx.init, params), extra),
    )
    size = sum(x.size for x in rows) * jnp.dtype(dtype).itemsize
    return compiled, compiled.memory_analysis().temp_size_in_bytes / size


def steps(args):
    settings = [("aggregate", 0.25), ("aggregate", 0.75), ("aggregate_sources, trusted", 0.25)]
    settings += [("aggregate_sources", 0.75), ("aggregate_sources", 0.25)]
    transformer = list(gpt2.shapes(10, 256, 8192, 256).values())
    for name, alpha in settings[2:3] if args.quick else settings:
        run = functools.partial(step, name, alpha)
        one, scratch = run([(16_384,)], 256)
        kernels, trips = launches(one)
        row = {"step": name, "alpha": alpha, "kernels": kernels, "round trips": trips}
        row["scratch"] = scratch
        if not args.quick:
            row["scratch, bfloat16"] = run([(16_384,)], 256, "bfloat16")[1]
            further = launches(run(transformer, 64)[0])[0] - kernels
            row["kernels per further leaf"] = further / (len(transformer) - 1)
        yield row


def paper_aggregate(args):
    """A step of `aggregate`. Memory and traffic are multiples of the rows' bytes."""
    rows, params = array(200, 20_011), array(20_011)
    size, options = 4 * rows.size, {"alpha": 0.25, "estimator": "paper"}
    state = jax.eval_shape(jo.aggregate(KEY, **options).init, params)
    stored = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(state))
    anchor = jax.eval_shape(functools.partial(jo.make_anchor, **options), KEY, rows)
    given = {"anchor": optax.tree.zeros_like(anchor), "reanchor": False}
    for name, extra in [] if args.quick else [("by default", {}), ("with a fixed anchor", given)]:
        compiled = compile_for_a100(jo.aggregate(KEY, **options, **extra).update, rows, state)
        row = dict(
            zip(("step", "kernels", "round trips"), (name, *launches(compiled)), strict=True)
        )
        row["scratch"] = compiled.memory_analysis().temp_size_in_bytes / size
        row["bytes moved"] = bytes_moved(compiled) / size
        yield row | {"state, in parameters": stored / (4 * params.size)}


def sweep(args):
    """The paper's step and the pairwise median, over shapes. Scratch memory is over the rows'."""
    tx = jo.aggregate(KEY, 0.25, estimator="paper")
    for shape in [] if args.quick else itertools.product(args.rows, args.columns):
        rows, row = array(*shape), dict(zip(("rows", "columns"), shape, strict=True))
        calls = {
            "step": (tx.update, rows, jax.eval_shape(tx.init, array(shape[1]))),
            "median": (jo.pairwise_median, rows, rows),
        }
        for name, call in calls.items():
            compiled = compile_for_a100(*call)
            row[f"{name}: kernels"] = launches(compiled)[0]
            row[f"{name}: scratch"] = compiled.memory_analysis().temp_size_in_bytes / 4 / rows.size
        yield row


def paper_steps(args):
    """One step of all paths of `descent`, with the paper's estimator and room for them all."""
    for paths, dim in [] if args.quick else [(1, 2410), (4, 2410), (16, 2410), (16, 100_003)]:
        options = {"alpha": 0.25, "optimizer": optax.adam(1e-2), "batch_size": 256}
        options |= {"estimator": "paper", "list_size": paths, "parallel_paths": paths}
        run = jo.descent(lambda key, x: x + jax.random.normal(key, x.shape), **options)
        state = jax.eval_shape(run.init, KEY, array(dim))
        kernels, trips = launches(compile_for_a100(run.step, state))
        yield {"s": paths, "d": dim, "kernels": kernels, "round trips": trips}


def batching(args):
    median = (1000, 10**6), lambda n: (jo.pairwise_median, array(n), array(n))
    for name, (sizes, call) in [] if args.quick else (CASES | {"pairwise_median": median}).items():
        for size in sizes:
            kernels, trips = launches(compile_for_a100(*call(size)))
            yield {"work": name, "size": size, "kernels": kernels, "round trips": trips}


def every_function(args):
    """Alone, and under `vmap` over four trials."""
    for name, call in [] if args.quick else CALLS.items():
        alone = launches(compile_for_a100(call, KEY, array(64, 600)))
        many = compile_for_a100(jax.vmap(call), jax.random.split(KEY, 4), array(4, 64, 600))
        yield {"function": name, "kernels": alone[0], "under vmap": launches(many)[0]}


def main():
    parts = {
        part.__name__: part
        for part in (steps, paper_aggregate, sweep, paper_steps, batching, every_function)
    }
    args = arguments(__doc__, parts=list(parts), rows=[16, 300, 4096], columns=[64, 10**6])
    if not importlib.util.find_spec("jax_cuda13_plugin"):
        return print('(skipping: pip install -e ".[a100]" brings the compiler)')
    for part in args.parts:
        table = Table(args, f"a100-{part}")
        for row in parts[part](args):
            table.add(row)


if __name__ == "__main__":
    main()
