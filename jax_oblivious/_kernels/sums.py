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
import optax
from jax import Array, lax

from jax_oblivious._jax import loops
from jax_oblivious._jax.blocks import ALIGNED
from jax_oblivious._jax.branches import max_over_vmap, when
from jax_oblivious._jax.loops import devices_that_may_share
from jax_oblivious._jax.selection import indices_of

_ROW_GROUP = 8  # rows added together at a time
_FEW_ROWS = 16  # so few are added in one go
_SMALL = 4096  # entries of a leaf, up to which copying its rows costs little
_NARROW = 32  # entries of a row, up to which skipping rows saves less than sorting them costs

Form = Callable[[list[Array], Array], list[Array]]


def _weighted(leaf: Array, weights: Array) -> Array:
    """Rows times weights, where a zero weight silences even a NaN."""
    weights = lax.expand_dims(weights, range(weights.ndim, leaf.ndim))
    return jnp.where(weights != 0, leaf, 0).astype(weights.dtype) * weights


def sum_reduced(leaves: list[Array], weights: Array) -> list[Array]:
    return [_weighted(leaf, weights).sum(0) for leaf in leaves]


@jax.jit  # so that alike leaves are traced once
def _product(leaf: Array, weights: Array) -> Array:
    counted = lax.expand_dims(weights != 0, range(1, leaf.ndim))
    kept = jnp.where(counted, leaf, 0).astype(weights.dtype)
    return jnp.tensordot(weights, kept, 1, precision=lax.Precision.HIGHEST)


@jax.jit
def _grouped(leaf: Array, weights: Array) -> Array:
    rows = len(leaf)
    most = min(
        _FEW_ROWS, max(rows // devices_that_may_share([leaf]), 1)
    )  # a group stays on one device
    group = next((size for size in range(most, most // 2, -1) if rows % size == 0), most)
    count = rows // group
    blocks = leaf[: count * group].reshape(count, group, *leaf.shape[1:])
    shares = weights[: count * group].reshape(count, group)
    partial = functools.reduce(
        jnp.add, (_weighted(blocks[:, i], shares[:, i]) for i in range(group))
    )
    # Plain ones would do, but under `vmap` XLA transposes the rows to multiply them by a constant.
    ones = (shares != 0).any(axis=1).astype(weights.dtype)
    total = partial[0] if count == 1 else jnp.tensordot(ones, partial, 1, precision="highest")
    for row in range(count * group, rows):
        total += _weighted(leaf[row], weights[row])
    return total


def sum_grouped(leaves: list[Array], weights: Array) -> list[Array]:
    return [_grouped(leaf, weights) for leaf in leaves]


def _counted(weights: Array, padding: int) -> tuple[Array, Array]:
    """The rows that count and their weights; then the first of them again, with weight zero."""
    rows = indices_of(weights != 0, padding)
    shares = weights.at[rows].get(mode="fill", fill_value=0)
    return jnp.where(shares != 0, rows, rows[0]).astype(jnp.uint32), shares


@jax.jit
def _add_rows(total: Array, leaf: Array, rows: list[Array], shares: list[Array]) -> Array:
    """To `total`, add the first of these rows' flattened entries."""
    flat = leaf.reshape(len(leaf), -1)
    terms = (
        lax.dynamic_slice(flat, (row, jnp.zeros_like(row)), (1, len(total)))[0].astype(share.dtype)
        * share
        for row, share in zip(rows, shares, strict=True)
    )
    return total + jnp.where(shares[0] != 0, functools.reduce(lax.add, terms), 0)


def _with_tail(head: Array, leaf: Array, weights: Array) -> Array:
    if len(head) < math.prod(leaf.shape[1:]):
        tail = _product(leaf.reshape(len(leaf), -1)[:, len(head) :], weights)
        head = jnp.concatenate([lax.optimization_barrier(head), tail])
    return head.reshape(leaf.shape[1:])


def sum_skipping(leaves: list[Array], weights: Array) -> list[Array]:
    sizes = [math.prod(leaf.shape[1:]) for leaf in leaves]
    zeros = [jnp.zeros(size // ALIGNED * ALIGNED or size, weights.dtype) for size in sizes]
    # Without the loop, XLA would fuse the sum with the joining of a tail, and not vectorise it.
    few = len(weights) <= _FEW_ROWS and not any(size % ALIGNED for size in sizes)
    group = len(weights) if few else _ROW_GROUP
    counted = _counted(weights, 0 if few else group)

    def add(block: Array | int, totals: list[Array]) -> list[Array]:
        rows, shares = (list(lax.dynamic_slice_in_dim(x, block * group, group)) for x in counted)
        return [_add_rows(*pair, rows, shares) for pair in zip(totals, leaves, strict=True)]

    with loops.varying_like(leaves, weights):
        trips = max_over_vmap(-(-jnp.count_nonzero(weights) // group))
        heads = add(0, zeros) if few else loops.wide_loop(trips, add, zeros)
    return [_with_tail(*pair, weights) for pair in zip(heads, leaves, strict=True)]


def _small_apart(form: Form, leaves: list[Array], weights: Array) -> list[Array]:
    """`form`, but with a plain product for biases and the like, which compiles ten times faster."""
    total = sum(leaf.size for leaf in leaves)
    if total <= _NARROW * len(weights):
        return [_product(leaf, weights) for leaf in leaves]
    most = min(_SMALL * len(weights), total // 64)
    large = iter(form([leaf for leaf in leaves if leaf.size > most], weights))
    return [next(large) if leaf.size > most else _product(leaf, weights) for leaf in leaves]


def weighted_sum(leaves: list[Array], weights: Array) -> list[Array]:
    """`weights @ leaf` for each leaf, in the weights' dtype, skipping rows of weight zero."""
    form = sum_skipping if devices_that_may_share(leaves) == 1 else sum_grouped
    cpu = functools.partial(_small_apart, form)
    return lax.platform_dependent(leaves, weights, cpu=cpu, default=sum_reduced)


def rare_sum(leaves: list[Array], weights: Array, due: Array, old: list[Array]) -> list[Array]:
    """The same if it is `due`, which is seldom; and otherwise `old`.

    The CPU then skips it. An accelerator adds it to a pass that it makes anyway, which costs less
    than asking the host.
    """

    def skipping(leaves: list[Array], weights: Array, old: list[Array]) -> list[Array]:
        if devices_that_may_share(leaves) > 1:
            return when(due, lambda: _small_apart(sum_grouped, leaves, weights), old)

        def add(row: Array, totals: list[Array]) -> list[Array]:
            stays = ~due | (row > 0)
            share = jnp.where(due, weights[row], 0)
            return [
                _replace_or_add(total, leaf, row.astype(jnp.uint32), share, stays)
                for total, leaf in zip(totals, leaves, strict=True)
            ]

        return loops.wide_loop(max_over_vmap(jnp.where(due, len(weights), 0)), add, old)

    def fused(leaves: list[Array], weights: Array, old: list[Array]) -> list[Array]:
        return optax.tree.where(due, sum_reduced(leaves, weights), old)

    with loops.varying_like(leaves, weights, due):
        return lax.platform_dependent(leaves, weights, old, cpu=skipping, default=fused)


@jax.jit
def _replace_or_add(total: Array, leaf: Array, row: Array, share: Array, stays: Array) -> Array:
    picked = lax.dynamic_index_in_dim(leaf, row, keepdims=False)
    return jnp.where(stays, total, 0) + _weighted(picked, share)


def project(leaves: list[Array], direction: list[Array]) -> Array:
    """Each row's inner product with a vector that is split into leaves as the rows are."""
    products = (
        jnp.tensordot(leaf.astype(part.dtype), part, part.ndim, precision=lax.Precision.HIGHEST)
        for leaf, part in zip(leaves, direction, strict=True)
    )
    return functools.reduce(jnp.add, products)
