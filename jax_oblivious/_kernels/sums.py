"""Weighted sums and projections of full-width rows, on each leaf where it lies.

`weighted_sum` chooses among four forms with the same result. An accelerator gets a fused reduction.
The CPU, whose reductions over a major axis are many times slower, gets unrolled additions. Both
read just the rows that count, unless those may lie on several devices.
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
from jax_oblivious._jax.numerics import entries
from jax_oblivious._jax.selection import indices_of

_ROW_GROUP = 8  # rows added together at a time
_FEW_ROWS = 16  # so few are added in one go
_SMALL = 4096  # entries of a leaf, up to which copying its rows costs little
_NARROW = 32  # entries of a row, up to which skipping rows saves less than sorting them costs

Form = Callable[[list[Array], Array], list[Array]]


def _weighted(leaf: Array, weights: Array, counted: Array | None = None) -> Array:
    """Return rows times weights, where a zero weight silences even a NaN.

    `counted` is `weights != 0`, for a caller that has it already.
    """
    counted = weights != 0 if counted is None else counted
    weights, counted = (lax.expand_dims(x, range(x.ndim, leaf.ndim)) for x in (weights, counted))
    return jnp.where(counted, leaf, 0).astype(weights.dtype) * weights


@jax.jit
def _reduce_one(leaf: Array, weights: Array, counted: Array, rows: Array | None) -> Array:
    """Return one leaf's sum, for which each weight meets the row that `rows` names, or its own."""
    if leaf.size <= _SMALL * len(leaf):  # it may share a kernel with other small leaves
        return _weighted(leaf, weights).sum(0)
    # The barrier gives each leaf its own copy of the weights. Without it XLA fuses all the leaves
    # of one size into a single kernel, which is twenty times slower.
    leaf, weights, counted, rows = lax.optimization_barrier((leaf, weights, counted, rows))
    if rows is None:
        return _weighted(leaf, weights, counted).sum(0)
    picked = leaf.reshape(len(leaf), -1).at[rows].get(mode="promise_in_bounds")
    return _weighted(picked, weights, counted).sum(0).reshape(leaf.shape[1:])


def sum_reduced(leaves: list[Array], weights: Array) -> list[Array]:
    counted = weights != 0
    return [_reduce_one(leaf, weights, counted, None) for leaf in leaves]


def sum_gathered(leaves: list[Array], weights: Array) -> list[Array]:
    """The first row that counts stands in for each that does not, and is already in the cache."""
    counted = weights != 0
    rows = jnp.where(counted, jnp.arange(len(weights)), counted.argmax())
    rows = rows.astype(jnp.uint32)  # so that no kernel has to wrap negative ones
    return [_reduce_one(leaf, weights, counted, rows) for leaf in leaves]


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
    total = entries(leaves)
    if total <= _NARROW * len(weights):
        return [_product(leaf, weights) for leaf in leaves]
    most = min(_SMALL * len(weights), total // 64)
    large = iter(form([leaf for leaf in leaves if leaf.size > most], weights))
    return [next(large) if leaf.size > most else _product(leaf, weights) for leaf in leaves]


def weighted_sum(leaves: list[Array], weights: Array) -> list[Array]:
    """`weights @ leaf` for each leaf, in the weights' dtype, skipping rows of weight zero."""
    alone = devices_that_may_share(leaves) == 1
    cpu, default = (sum_skipping, sum_gathered) if alone else (sum_grouped, sum_reduced)
    cpu = functools.partial(_small_apart, cpu)
    return lax.platform_dependent(leaves, weights, cpu=cpu, default=default)


def rare_sum(leaves: list[Array], weights: Array, due: Array, old: list[Array]) -> list[Array]:
    """The same if it is `due`, which is seldom; and otherwise `old`.

    The CPU then skips it. An accelerator would have to ask the host, so it sums with weights of
    zero instead, which reads a single row.
    """

    def skipping(leaves: list[Array], weights: Array, old: list[Array]) -> list[Array]:
        def add(row: Array, totals: list[Array]) -> list[Array]:
            stays = ~due | (row > 0)
            share = jnp.where(due, weights[row], 0)
            return [
                _replace_or_add(total, leaf, row.astype(jnp.uint32), share, stays)
                for total, leaf in zip(totals, leaves, strict=True)
            ]

        return loops.wide_loop(max_over_vmap(jnp.where(due, len(weights), 0)), add, old)

    def fused(leaves: list[Array], weights: Array, old: list[Array]) -> list[Array]:
        return optax.tree.where(due, sum_gathered(leaves, jnp.where(due, weights, 0)), old)

    with loops.varying_like(leaves, weights, due):
        if devices_that_may_share(leaves) > 1:
            return when(due, lambda: weighted_sum(leaves, weights), old)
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
