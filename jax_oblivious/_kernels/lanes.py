"""Branches and loops that still skip work under `vmap`.

A batched `lax.cond` runs both branches, and a loop with a batched bound copies its whole state
every round. Deciding once for all lanes keeps them real branches and plain loops.
"""

from collections.abc import Callable
from typing import Any

from jax import Array, lax
from jax.custom_batching import custom_vmap

from jax_oblivious._kernels.numerics import select


@custom_vmap
def across_lanes(value: Array) -> Array:
    """The largest `value`, an integer or a boolean, in any lane of the enclosing `vmap`s."""
    return value


@across_lanes.def_vmap
def _reduce_lanes(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return across_lanes(value.max(axis=0, initial=value.dtype.type(0))), False


def when(condition: Array, compute: Callable[[], Any], otherwise: Any) -> Any:
    """`compute() if condition else otherwise`, computed only if some lane needs it."""
    return lax.cond(
        across_lanes(condition), lambda: select(condition, compute(), otherwise), lambda: otherwise
    )
