"""Work on many independent columns or paths, as many at a time as a cache or a budget holds."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_CPU_ENTRIES = 2**14  # with its temporaries, this stays in a core's own cache
_CPU_BUDGET, ACCELERATOR_BUDGET = 2**28, 2**32  # bytes; a CPU gains nothing from larger batches


def in_blocks(function: Callable[..., Any], size: int, *arrays: Array) -> Any:
    """`function(*arrays)`, computed on `size` entries of axis 0 at a time."""
    if (length := len(arrays[0])) <= size:
        return function(*arrays)

    def split(x: Array) -> Array:
        padded = jnp.pad(x, [(0, -length % size)] + [(0, 0)] * (x.ndim - 1), mode="edge")
        return padded.reshape(-1, size, *x.shape[1:])

    results = lax.map(lambda block: function(*block), [split(x) for x in arrays])
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:length], results)


def by_columns(function: Callable[..., Any], columns: Array, *others: Array) -> Any:
    """`function(columns, *others)`: in blocks on the CPU, where that is several times faster."""
    size = max(_CPU_ENTRIES // columns.shape[1], 1)
    if len(columns) <= size:
        return function(columns, *others)
    return lax.platform_dependent(
        columns, *others, cpu=lambda *x: in_blocks(function, size, *x), default=function
    )


def block_size(count: int, bytes_each: int, budget: int) -> int:
    """The size of the fewest even blocks that each fit in `budget`; at least one."""
    return math.ceil(count / math.ceil(count / max(budget // bytes_each, 1)))


def within_budget(
    function: Callable[..., Any], bytes_each: int, budget: int | None, *arrays: Array
) -> Any:
    """`function(*arrays)`, in blocks if it would need more than `budget`, or the platform's own."""
    cpu, default = (
        block_size(len(arrays[0]), bytes_each, budget or usual)
        for usual in (_CPU_BUDGET, ACCELERATOR_BUDGET)
    )
    if cpu == default:
        return in_blocks(function, cpu, *arrays)
    return lax.platform_dependent(
        *arrays,
        cpu=functools.partial(in_blocks, function, cpu),
        default=functools.partial(in_blocks, function, default),
    )
