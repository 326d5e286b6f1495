"""Weighted sums and projections of full-width rows, on each leaf where it lies.

The sum has two forms with the same result. Accelerators get a fused reduction. The CPU, whose
reductions over a major axis are many times slower than a product, gets unrolled additions.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

_ROW_GROUP = 8  # rows added together by the CPU's weighted sum; its scratch is 1/8 of the input


def _weighted(leaf: Array, weights: Array) -> Array:
    """Rows times weights, where a zero weight silences even a NaN."""
    weights = lax.expand_dims(weights, range(1, leaf.ndim))
    return jnp.where(weights != 0, leaf, 0).astype(weights.dtype) * weights


def sum_reduced(leaf: Array, weights: Array) -> Array:
    """The weighted sum of rows as one reduction."""
    return _weighted(leaf, weights).sum(0)


def sum_unrolled(leaf: Array, weights: Array) -> Array:
    """The weighted sum of rows, a few at a time and then by a product."""
    rows = len(leaf)
    most = min(_ROW_GROUP, max(rows // jax.device_count(), 1))  # keep a group on one device
    group = next((size for size in range(most, most // 2, -1) if rows % size == 0), most)
    count = rows // group
    blocks = leaf[: count * group].reshape(count, group, *leaf.shape[1:])
    shares = weights[: count * group].reshape(count, group)
    partial = functools.reduce(
        jnp.add, (_weighted(blocks[:, i], shares[:, i]) for i in range(group))
    )
    # Plain ones would do, but under `vmap` XLA transposes the rows to multiply them by a constant.
    total = jnp.tensordot((shares != 0).any(axis=1).astype(weights.dtype), partial, 1)
    for row in range(count * group, rows):
        total += _weighted(leaf[row : row + 1], weights[row : row + 1])[0]
    return total


def weighted_sum(leaves: list[Array], weights: Array) -> list[Array]:
    """`weights @ leaf` for each leaf, in the weights' dtype, skipping rows of weight zero."""
    return [
        lax.platform_dependent(leaf, weights, cpu=sum_unrolled, default=sum_reduced)
        for leaf in leaves
    ]


def project(leaves: list[Array], direction: list[Array]) -> Array:
    """Each row's inner product with a vector that is split into leaves as the rows are."""
    products = (
        jnp.tensordot(leaf.astype(part.dtype), part, part.ndim, precision=lax.Precision.HIGHEST)
        for leaf, part in zip(leaves, direction, strict=True)
    )
    return functools.reduce(jnp.add, products)
