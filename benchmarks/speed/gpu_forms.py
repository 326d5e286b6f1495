"""Compile for an H100 without one, and look for each form that was slow on a real one.

Every large fault there was one bad kernel, which a count of kernels did not show. So each check
names a form. Passing says nothing about time. This needs `jax-cuda13-plugin` at JAX's own version,
which the `cuda` extra brings, and it exits with an error if a check fails.
"""

import functools
import importlib.util
import math
import re

import jax
import jax.numpy as jnp
import optax

import jax_oblivious as jo
from benchmarks.support.common import Table, arguments
from benchmarks.support.h100_compiler import lower_for_h100


def array(*shape, dtype="float32"):
    return jax.ShapeDtypeStruct(shape, dtype)


def entries(dimensions):
    """Return the size of an array whose shape is printed as `2,3` or `2x3`."""
    return math.prod(map(int, re.split("[,x]", dimensions)))


def lowered_update(tx, rows, shapes, dtype):
    state = jax.eval_shape(tx.init, [array(*shape) for shape in shapes])
    return lower_for_h100(tx.update, [array(rows, *s, dtype=dtype) for s in shapes], state)


def leaves_have_their_own_kernels(make):
    """One kernel that summed 24 leaves was twenty times too slow."""
    shapes = [(768, 3072), (3072, 768)] * 8
    text = lowered_update(make(), 16, shapes, "bfloat16").compile().as_text()
    results = (re.findall(r"\w\[([\d,]+)\]", x) for x in re.findall(r" = (\(.*?\)) fusion\(", text))
    most = max((sum(entries(x) > 10**6 for x in each) for each in results), default=1)
    return most <= 3, f"one kernel writes {most} large arrays"


def an_embedding_is_read_without_hashing(key):
    """The sketch of a leaf with no convenient divisor ran at a sixth of the memory's speed."""
    text = (
        lowered_update(jo.aggregate(key, 0.75), 16, [(50_257, 768)], "bfloat16").compile().as_text()
    )
    kernels = re.findall(r"^%fused\S* \((.*?)\) -> (.*?) \{\n(.*?)^\}", text, re.M | re.S)
    readers = [body for given, _, body in kernels if "bf16[16,50257,768]" in given]
    hashes = [re.findall(r"u32\[([\d,]+)\]\S* xor\(", body) for body in readers]
    hashing = sum(any(entries(x) > 10**6 for x in each) for each in hashes)
    return bool(readers) and not hashing, f"{hashing} of its {len(readers)} readers hash its signs"


def the_median_forms_no_table():
    sample = array(256, 5000)
    text = lower_for_h100(jo.pairwise_median, sample, sample).as_text()
    largest = max(map(entries, re.findall(r"tensor<([\dx]+)x\w+>", text))) // sample.size
    return largest <= 8, f"its largest value is {largest} times the size of a sample"


def the_masses_do_not_sort():
    masses = functools.partial(jo.paper.interval_masses, width=0.5, bins=64)
    sorts = lower_for_h100(masses, array(1024, 16, 512)).as_text().count("stablehlo.sort")
    return not sorts, f"it has {sorts} sorts"


def the_rotation_uses_tensor_cores(key):
    tx = jo.aggregate(key, 0.25, estimator="paper")
    text = lowered_update(tx, 256, [(2**18,)], "float32").as_text()
    operands = r"stablehlo.dot_general.*: \(tensor<([\dx]+)x(\w+)>, tensor<([\dx]+)x\w+>\)"
    products = [(sorted(map(entries, (a, b))), dtype) for a, dtype, b in re.findall(operands, text)]
    wide = {dtype for (small, large), dtype in products if small >= 1024 and large >= 2**26}
    return "bf16" in wide, f"the products over all rows are in {' and '.join(sorted(wide))}"


def fit_calls_no_solver(key):
    def fit(x, y):
        return jo.fit(key, lambda w, e: e[0] @ w - e[1], jnp.zeros(6), (x, y), 0.25).params

    def with_gradient(x, y):
        return fit(x, y), jax.grad(lambda y: fit(x, y)[0].sum())(y)

    text = lower_for_h100(jax.vmap(with_gradient), array(64, 200, 6), array(64, 200)).as_text()
    calls = sorted(set(re.findall(r"custom_call @(cu\w+)", text)))
    return not calls, f"it calls {', '.join(calls) or 'no routine'}"


def candidates_run_together(key):
    oracle = jo.problems.corrupt(lambda key, x: x - 3, 0.25, jo.problems.cauchy(1e3))
    options = {"optimizer": optax.sgd(0.3), "batch_size": 256, "estimator": "paper"}
    run = jo.descent(oracle, alpha=0.25, reanchor=False, **options)
    state = jax.eval_shape(run.init, key, jnp.zeros(32))
    text, slots = lower_for_h100(run.step, state).as_text(), len(state.valid)
    together = bool(re.search(rf"tensor<{slots}x(256x32|32x256)x", text))
    return together, f"the rows of {'all' if together else 'only some'} slots are in one array"


def checks(key):
    """Yield each check's name, whether it holds, and what it saw."""
    yield "aggregate, many leaves", *leaves_have_their_own_kernels(lambda: jo.aggregate(key, 0.75))
    sources = functools.partial(jo.aggregate_sources, key, 0.75, 16)
    yield "aggregate_sources, many leaves", *leaves_have_their_own_kernels(sources)
    yield "the sketch of an embedding", *an_embedding_is_read_without_hashing(key)
    yield "pairwise_median", *the_median_forms_no_table()
    yield "interval_masses", *the_masses_do_not_sort()
    yield "the paper's step", *the_rotation_uses_tensor_cores(key)
    yield "fit", *fit_calls_no_solver(key)
    yield "descent", *candidates_run_together(key)


def main():
    jax.config.update("jax_platforms", "cpu")  # the plugin is wanted only for its compiler
    args = arguments(__doc__)
    if args.quick and not importlib.util.find_spec("jax_cuda13_plugin"):
        return print("(skipping: jax-cuda13-plugin is not installed)")
    table = Table(args, "gpu-forms")
    for name, holds, seen in checks(jax.random.key(0)):
        table.add({"check": name, "holds": holds, "seen": seen})
    if failed := [row["check"] for row in table.rows if not row["holds"]]:
        raise SystemExit(f"These forms would be slow on a GPU: {'; '.join(failed)}.")


if __name__ == "__main__":
    main()
