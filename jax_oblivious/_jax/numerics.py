"""Floating-point helpers shared by the other kernels."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_oblivious._jax import loops

_HUGE_EXPONENT = 0.625  # beyond this power of the largest float (1e24 in float32) a row is broken


def working_dtype(*dtypes: Any) -> Any:
    """float64 if any of `dtypes` is, otherwise float32."""
    return jnp.float64 if any(dtype == jnp.float64 for dtype in dtypes) else jnp.float32


def huge(dtype: Any) -> float:
    """The size from which an entry counts as broken."""
    return float(jnp.finfo(dtype).max) ** _HUGE_EXPONENT


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` at full precision, which GPUs and TPUs give by default only to bfloat16."""
    is_short = a.dtype == b.dtype == jnp.bfloat16
    return jnp.matmul(a, b, precision=lax.Precision.DEFAULT if is_short else lax.Precision.HIGHEST)


def total(values: Array, dtype: Any = None) -> Array:
    """The sum along the last axis. A CPU compiles and runs this product faster than a sum."""
    values = values.astype(dtype or values.dtype)
    return matmul(values, jnp.ones(values.shape[-1], values.dtype))


def ratio(numerator: Array, denominator: Array) -> Array:
    """`numerator / denominator`, and zero where the denominator is not positive."""
    positive = denominator > 0
    return jnp.where(positive, numerator / jnp.where(positive, denominator, 1), 0)


def rough_log(x: Array) -> Array:
    """The logarithm within 0.004, for float32's range; about 89 for infinity, and -88 for zero.

    It is read from the bits. On the CPU a kernel with `jnp.log` compiles five times as slowly.
    """
    bits = lax.bitcast_convert_type(lax.stop_gradient(x).astype(jnp.float32), jnp.int32)
    fraction = (bits & 2**23 - 1).astype(x.dtype) * 2.0**-23
    return math.log(2) * (
        ((bits >> 23) - 127).astype(x.dtype) + fraction * (1.3466 - 0.3466 * fraction)
    )


def normalized(weights: Array) -> Array:
    """Weights scaled to sum to one along the last axis; all-zero weights stay zero."""
    return ratio(weights, weights.sum(-1, keepdims=True))


def squared_norm(x: Array) -> Array:
    """The squared length along the last axis."""
    return jnp.sum(x * x, axis=-1)


def total_norm(leaves: list[Array]) -> Array:
    """The length of all leaves taken together, without overflow or underflow of squares."""
    top = jnp.stack([jnp.abs(leaf).max(initial=0) for leaf in leaves]).max()
    top = top.clip(max=float(jnp.finfo(top.dtype).max) / 16)  # or its reciprocal is flushed to zero
    return top * jnp.sqrt(sum(jnp.sum(ratio(leaf, top) ** 2) for leaf in leaves))


def rounding(points: Array) -> Array:
    """The squared distance below which a point cannot be told from its neighbours."""
    info = jnp.finfo(points.dtype)
    return (4 * float(info.eps)) ** 2 * squared_norm(points) + float(info.eps) ** 4


def squared_distances(a: Array, b: Array) -> Array:
    """All squared distances between the rows of `a` and of `b`.

    It subtracts before it squares: `|a|^2 + |b|^2 - 2ab` cancels far from the origin.
    """

    def add_column(total: Array, columns: tuple[Array, Array]) -> tuple[Array, None]:
        return total + (columns[0][:, None] - columns[1][None, :]) ** 2, None

    zeros = jnp.zeros((len(a), len(b)), a.dtype)
    return loops.scan(add_column, zeros, (a.T, b.T), unroll=8)[0]


def entries(tree: Any) -> int:
    """Return how many numbers the leaves hold. Unlike `optax.tree.size`, it takes mere shapes."""
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def take(tree: Any, index: Any) -> Any:
    """Index axis 0 of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def copies(tree: Any, count: int) -> Any:
    """Every leaf, repeated along a new first axis."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *jnp.shape(leaf))), tree)


def resolution(size: Array) -> Array:
    """The distance below which two numbers of this size cannot be told apart; never zero."""
    info = jnp.finfo(size.dtype)
    return 16 * float(info.eps) * jnp.abs(size) + float(info.tiny / info.eps)


def all_finite(tree: Any) -> Array:
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()
