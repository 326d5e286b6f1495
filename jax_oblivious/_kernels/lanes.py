"""Branches and loops that still skip work under `vmap`.

A batched `lax.cond` runs both branches, and a loop with a batched bound copies its whole state
every round. Deciding once for all lanes keeps them real branches and plain loops.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jax_oblivious._kernels.manual import vary
from jax_oblivious._kernels.numerics import select


@custom_vmap
def across_lanes(value: Array) -> Array:
    """The largest `value`, an integer or a boolean, in any lane of the enclosing `vmap`s."""
    return value


@across_lanes.def_vmap
def _reduce_lanes(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return across_lanes(value.max(axis=0, initial=value.dtype.type(0))), False


@custom_vmap
def _in_this_lane(condition: Array) -> Array:
    """A `condition` that holds in some lane. Without lanes it is a constant, which XLA removes."""
    return jnp.ones_like(condition)


@_in_this_lane.def_vmap
def _keep_lanes(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return condition, batched[0]


def when(condition: Array, compute: Callable[[], Any], otherwise: Any) -> Any:
    """`compute() if condition else otherwise`, computed only if some lane needs it."""
    return lax.cond(
        across_lanes(condition),
        lambda: vary(select(_in_this_lane(condition), compute(), otherwise)),
        lambda: vary(otherwise),
    )


def when_packed(condition: Array, compute: Callable[[], Any], otherwise: Any) -> Any:
    """`when`, for many small arrays. A branch copies each result, so they travel as one vector."""
    leaves, structure = jax.tree.flatten(otherwise)

    def words(leaf: Array) -> Array:
        wide = leaf.astype(jnp.uint32) if leaf.dtype == bool else leaf
        return lax.bitcast_convert_type(wide, jnp.uint32)

    def pack(tree: Any) -> Array:
        return jnp.concatenate([words(leaf).ravel() for leaf in jax.tree.leaves(tree)])

    def restore(part: Array, like: Array) -> Array:
        part = part.reshape(like.shape + (2,) * (like.dtype.itemsize == 8))
        return part != 0 if like.dtype == bool else lax.bitcast_convert_type(part, like.dtype)

    ends = np.cumsum([leaf.size * max(leaf.dtype.itemsize // 4, 1) for leaf in leaves])
    parts = jnp.split(when(condition, lambda: pack(compute()), pack(otherwise)), ends[:-1])
    return jax.tree.unflatten(structure, map(restore, parts, leaves))
