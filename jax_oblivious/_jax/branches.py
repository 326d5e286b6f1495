"""Branches and loops that still skip work under `vmap`.

A batched `lax.cond` runs both branches, and a loop with a batched bound copies its whole state
every round. Deciding once for the whole batch keeps them real branches and plain loops.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jax_oblivious._jax.loops import vary

_SMALL = 2**16  # up to so many entries, copying an array costs an accelerator less than a launch


@custom_vmap
def max_over_vmap(value: Array) -> Array:
    """The largest `value`, an integer or a boolean, over the batches of the enclosing `vmap`s."""
    return value


@max_over_vmap.def_vmap
def _reduce_batch(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return max_over_vmap(value.max(axis=0, initial=value.dtype.type(0))), False


@custom_vmap
def vmap_size(value: Array) -> Array:
    """Return how many copies of `value` the enclosing `vmap`s have, as a constant."""
    return jnp.ones((), jnp.int32)


@vmap_size.def_vmap
def _count_batch(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return size * vmap_size(value.sum(axis=0, dtype=value.dtype)), False


@custom_vmap
def _own_condition(condition: Array) -> Array:
    """A `condition` known to hold somewhere in the batch. Without `vmap` it is a constant."""
    return jnp.ones_like(condition)


@_own_condition.def_vmap
def _keep_batch(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return condition, batched[0]


def when(condition: Array, compute: Callable[[], Any], otherwise: Any) -> Any:
    """`compute() if condition else otherwise`, computed only if some batch element needs it."""
    return lax.cond(
        max_over_vmap(condition),
        lambda: vary(optax.tree.where(_own_condition(condition), compute(), otherwise)),
        lambda: vary(otherwise),
    )


def when_packed(condition: Array, compute: Callable[[], Any], otherwise: Any) -> Any:
    """`when`, for many small arrays.

    A branch copies each result. On an accelerator every copy is a launch, so there they travel as
    one vector for each dtype. On the CPU copies cost less than packing them does.
    """
    compute = jax.jit(compute)  # so that it is traced once for both
    return lax.platform_dependent(
        cpu=lambda: when(condition, compute, otherwise),
        default=lambda: _when_as_vectors(condition, compute, otherwise),
    )


def _when_as_vectors(condition: Array, compute: Callable[[], Any], otherwise: Any) -> Any:
    leaves, structure = jax.tree.flatten(otherwise)
    # Small leaves are grouped by their dtype. A large one is a group of its own.
    groups = [(x.dtype, i if x.size > _SMALL else None) for i, x in enumerate(leaves)]

    def members(tree: Any, group: tuple) -> list[Array]:
        return [x for x, own in zip(jax.tree.leaves(tree), groups, strict=True) if own == group]

    def pack(tree: Any) -> list[Array]:
        return [
            jnp.concatenate([x.ravel() for x in members(tree, g)]) for g in dict.fromkeys(groups)
        ]

    vectors = when(condition, lambda: pack(compute()), pack(otherwise))
    parts = {
        group: iter(lax.split(vector, [x.size for x in members(leaves, group)]))
        for group, vector in zip(dict.fromkeys(groups), vectors, strict=True)
    }
    found = (next(parts[group]).reshape(x.shape) for x, group in zip(leaves, groups, strict=True))
    return jax.tree.unflatten(structure, found)
