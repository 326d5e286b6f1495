"""Work on many independent columns, a cacheful at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_CPU_ENTRIES = 2**14  # with its temporaries, this stays in a core's own cache


def in_blocks(function: Callable[..., Any], size: int, *arrays: Array) -> Any:
    """`function(*arrays)`, computed on `size` entries of axis 0 at a time."""
    length = len(arrays[0])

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
