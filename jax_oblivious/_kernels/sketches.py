"""Random linear maps of full-width rows to a few columns, which keep lengths and angles.

The map of `narrow` is part of the checkpoint format: a state holds sketched points and the seed.
"""

import functools
import itertools
import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jax_oblivious._kernels.hashing import branch, rough_signs

SKETCH_SIZE = 32  # keeps distances to about 12%; narrower rows are used as they are
_DENSE_LIMIT = 512  # a leaf is folded down to this size before the dense projection
_FOLD = 16  # entries added together by one fold
_LANES = 16  # neighbours that a fold of the last axis keeps apart, so that it vectorises


def _blocks(x: Array, axis: int, layout: tuple[int, int, int]) -> Array:
    """Split the start of `axis` into three axes: blocks, the entries to add, and lanes."""
    head = lax.slice_in_dim(x, 0, math.prod(layout), axis=axis)
    return head.reshape(*x.shape[:axis], *layout, *x.shape[axis + 1 :])


def fold_reduced(leaf: Array, signs: Array, axis: int, layout: tuple[int, int, int]) -> Array:
    """Multiply by `signs` and add within each block, as one reduction."""
    products = _blocks(leaf, axis, layout).astype(signs.dtype) * _blocks(signs, axis, layout)
    return lax.collapse(products.sum(axis + 1), axis, axis + 2)


def fold_unrolled(leaf: Array, signs: Array, axis: int, layout: tuple[int, int, int]) -> Array:
    """Multiply by `signs` and add within each block, as a chain of additions."""
    count, group, lanes = layout

    def part(x: Array, i: int) -> Array:
        if count == 1:  # reshaping a slice would make XLA copy it
            return jnp.expand_dims(lax.slice_in_dim(x, i * lanes, (i + 1) * lanes, axis=axis), axis)
        return lax.index_in_dim(_blocks(x, axis, layout), i, axis + 1, keepdims=False)

    terms = (part(leaf, i).astype(signs.dtype) * part(signs, i) for i in range(group))
    return lax.collapse(functools.reduce(jnp.add, terms), axis, axis + 2)


def _fold(leaf: Array, seed: Array, dtype: Any) -> Array:
    """Shorten the leaf's longest axis by adding groups of entries with random signs."""
    axis = max(range(1, leaf.ndim), key=lambda i: leaf.shape[i])
    length, after = leaf.shape[axis], math.prod(leaf.shape[axis + 1 :])
    lanes = _LANES if after < _LANES // 2 and length >= 4 * _LANES else 1
    most = min(_FOLD, length // lanes, math.ceil(2 * leaf.size / len(leaf) / _DENSE_LIMIT))
    group = next((g for g in range(most, max(most // 2, 1), -1) if length % (g * lanes) == 0), 0)
    layout = (length // (group * lanes), group, lanes) if group else (1, most, length // most)
    folded = lax.platform_dependent(
        leaf,
        rough_signs(seed, (1, *leaf.shape[1:]), dtype),
        cpu=functools.partial(fold_unrolled, axis=axis, layout=layout),
        default=functools.partial(fold_reduced, axis=axis, layout=layout),
    )
    tail = lax.slice_in_dim(leaf, math.prod(layout), length, axis=axis)
    return jnp.concatenate([folded, tail.astype(dtype)], axis) if tail.size else folded


def narrow(leaves: list[Array], seed: Array, dtype: Any) -> Array:
    """A random linear map of the rows to at most `SKETCH_SIZE` columns that keeps distances."""
    rows = len(leaves[0])
    leaves = [leaf for leaf in leaves if leaf.size]
    if sum(leaf.size for leaf in leaves) <= SKETCH_SIZE * rows:
        return jnp.concatenate([leaf.reshape(rows, -1).astype(dtype) for leaf in leaves], axis=1)

    total = jnp.zeros((rows, SKETCH_SIZE), dtype)
    seeds = (branch(seed, number) for number in itertools.count())
    for leaf in leaves:
        while leaf.size > _DENSE_LIMIT * rows:
            # Fused with the next fold, it would read hundreds of streams at half the speed.
            leaf = lax.optimization_barrier(_fold(leaf, next(seeds), dtype))
        projection = rough_signs(next(seeds), (*leaf.shape[1:], SKETCH_SIZE), dtype)
        total += jnp.tensordot(
            leaf.astype(dtype), projection, leaf.ndim - 1, precision=lax.Precision.HIGHEST
        )
    return total / math.sqrt(SKETCH_SIZE)


def wide(leaves: list[Array], seed: Array, dtype: Any) -> Array:
    """The folds alone, laid end to end round a few hundred columns. Angles keep to about 0.05."""
    rows = len(leaves[0])
    seeds = (branch(seed, number) for number in itertools.count())
    parts = []
    for leaf in leaves:
        while leaf.size > _DENSE_LIMIT * rows:
            leaf = lax.optimization_barrier(_fold(leaf, next(seeds), dtype))
        parts.append(leaf.reshape(rows, -1).astype(dtype))
    joined = jnp.concatenate(parts, axis=1)
    while joined.shape[1] > _DENSE_LIMIT:
        joined = _fold(joined, next(seeds), dtype)
    return joined
