"""Weighted sums and projections of full-width rows, on each leaf where it lies.

The sum has three forms with the same result. Accelerators get a fused reduction. The CPU, whose
reductions over a major axis are many times slower, gets unrolled additions: of just the rows that
count, unless they may lie on several devices.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_oblivious._kernels import manual
from jax_oblivious._kernels.lanes import across_lanes, when

_ROW_GROUP = 8  # rows added together at a time
_FEW_ROWS = 16  # so few are added in one go
_SMALL = 4096  # entries of a leaf, up to which copying its rows costs little

Form = Callable[[list[Array], Array], list[Array]]


def devices_that_may_share() -> int:
    """Over how many devices an array could be split. A trace cannot see whether it is."""
    mesh = jax.sharding.get_abstract_mesh()
    return (
        jax.device_count()
        if mesh.empty
        else math.prod(mesh.shape[a] for a in mesh.axis_names if a not in mesh.manual_axes)
    )


def _weighted(leaf: Array, weights: Array) -> Array:
    """Rows times weights, where a zero weight silences even a NaN."""
    weights = lax.expand_dims(weights, range(weights.ndim, leaf.ndim))
    return jnp.where(weights != 0, leaf, 0).astype(weights.dtype) * weights


def sum_reduced(leaves: list[Array], weights: Array) -> list[Array]:
    return [_weighted(leaf, weights).sum(0) for leaf in leaves]


@jax.jit  # so that alike leaves are traced once
def _product(leaf: Array, weights: Array) -> Array:
    counted = lax.expand_dims(weights != 0, range(1, leaf.ndim))
    return jnp.tensordot(weights, jnp.where(counted, leaf, 0).astype(weights.dtype), 1)


@jax.jit
def _grouped(leaf: Array, weights: Array) -> Array:
    rows = len(leaf)
    most = min(_FEW_ROWS, max(rows // devices_that_may_share(), 1))  # a group stays on one device
    group = next((size for size in range(most, most // 2, -1) if rows % size == 0), most)
    count = rows // group
    blocks = leaf[: count * group].reshape(count, group, *leaf.shape[1:])
    shares = weights[: count * group].reshape(count, group)
    partial = functools.reduce(
        jnp.add, (_weighted(blocks[:, i], shares[:, i]) for i in range(group))
    )
    # Plain ones would do, but under `vmap` XLA transposes the rows to multiply them by a constant.
    ones = (shares != 0).any(axis=1).astype(weights.dtype)
    total = partial[0] if count == 1 else jnp.tensordot(ones, partial, 1)
    for row in range(count * group, rows):
        total += _weighted(leaf[row], weights[row])
    return total


def sum_grouped(leaves: list[Array], weights: Array) -> list[Array]:
    return [_grouped(leaf, weights) for leaf in leaves]


def sum_skipping(leaves: list[Array], weights: Array, group: int = _ROW_GROUP) -> list[Array]:
    used = jnp.nonzero(weights, size=len(weights) + group, fill_value=len(weights))[0]
    shares = weights.at[used].get(mode="fill", fill_value=0)

    def add(block: Array, totals: list[Array]) -> list[Array]:
        for row, share in zip(
            *(lax.dynamic_slice_in_dim(x, block * group, group) for x in (used, shares)),
            strict=True,
        ):
            picked = (lax.dynamic_index_in_dim(x, row, keepdims=False) for x in leaves)
            totals = [total + _weighted(x, share) for total, x in zip(totals, picked, strict=True)]
        return totals

    blocks = across_lanes(-(-jnp.count_nonzero(weights) // group))
    with manual.varying_like(leaves, weights):
        return manual.fori_loop(
            0, blocks, add, [jnp.zeros(x.shape[1:], weights.dtype) for x in leaves]
        )


def _small_apart(form: Form, leaves: list[Array], weights: Array) -> list[Array]:
    """`form`, but with a plain product for biases and the like, which compiles ten times faster."""
    most = min(_SMALL * len(weights), sum(leaf.size for leaf in leaves) // 64)
    large = iter(form([leaf for leaf in leaves if leaf.size > most], weights))
    return [next(large) if leaf.size > most else _product(leaf, weights) for leaf in leaves]


def weighted_sum(leaves: list[Array], weights: Array) -> list[Array]:
    """`weights @ leaf` for each leaf, in the weights' dtype, skipping rows of weight zero."""
    skips = len(weights) > _FEW_ROWS and devices_that_may_share() == 1
    cpu = functools.partial(_small_apart, sum_skipping if skips else sum_grouped)
    return lax.platform_dependent(leaves, weights, cpu=cpu, default=sum_reduced)


def rare_sum(leaves: list[Array], weights: Array) -> list[Array]:
    """The same, for weights that are nearly always zero.

    The CPU then skips it. An accelerator adds it to a pass that it makes anyway, which costs less
    than asking the host.
    """

    def skipping(leaves: list[Array], weights: Array) -> list[Array]:
        if devices_that_may_share() == 1:
            return sum_skipping(leaves, weights, group=1)
        zeros = [jnp.zeros(leaf.shape[1:], weights.dtype) for leaf in leaves]
        with manual.varying_like(leaves, weights):
            return when(weights.any(), lambda: sum_grouped(leaves, weights), zeros)

    cpu = functools.partial(_small_apart, skipping)
    return lax.platform_dependent(leaves, weights, cpu=cpu, default=sum_reduced)


def project(leaves: list[Array], direction: list[Array]) -> Array:
    """Each row's inner product with a vector that is split into leaves as the rows are."""
    products = (
        jnp.tensordot(leaf.astype(part.dtype), part, part.ndim, precision=lax.Precision.HIGHEST)
        for leaf, part in zip(leaves, direction, strict=True)
    )
    return functools.reduce(jnp.add, products)
