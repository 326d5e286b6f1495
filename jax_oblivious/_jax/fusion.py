"""Ways to keep down the number and the size of XLA's kernels, which are most of a first call."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def once(tree: Any) -> Any:
    """Arrays that many kernels read. The CPU would otherwise work them out again in each."""
    stored = functools.partial(jax.tree.map, lax.optimization_barrier)
    return lax.platform_dependent(tree, cpu=stored, default=lambda tree: tree)


def stack_in_one_kernel(parts: Sequence[Array], axis: int = 0) -> Array:
    """`jnp.stack` for many small arrays, for each of which the CPU would have a kernel."""
    stacked, *others = (jnp.expand_dims(part, axis) for part in parts)
    index = np.moveaxis(np.arange(len(parts)).reshape(-1, *[1] * parts[0].ndim), 0, axis)
    for number, part in enumerate(others, 1):
        stacked = jnp.where(index == number, part, stacked)
    return stacked


def totals(dtype: Any, *arrays: Array) -> tuple[Array, ...]:
    """Each array's sum along the last axis. On the CPU that is one kernel, not three for each.

    They serve decisions, and have no derivative: JAX cannot take it where only some of them vary.
    """
    operands, zero = tuple(lax.stop_gradient(x.astype(dtype)) for x in arrays), np.zeros((), dtype)

    def add(sums: tuple[Array, ...], terms: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(map(lax.add, sums, terms))

    return lax.reduce(operands, (zero,) * len(arrays), add, [arrays[0].ndim - 1])
