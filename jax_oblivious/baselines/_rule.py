"""What turns a rule on a matrix into an optax transformation."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jax_oblivious._boundary.rows import PyTree, Rows, as_rows, check_like, one_row
from jax_oblivious._jax.loops import varying_like
from jax_oblivious._jax.numerics import matmul, normalized
from jax_oblivious._training import keywords

Transformation: TypeAlias = optax.GradientTransformationExtraArgs


@dataclasses.dataclass(frozen=True)
class Inputs:
    """What a rule sees. Rows that are not `usable` are zero."""

    matrix: Array
    usable: Array
    rows: Rows
    params: PyTree | None
    trusted: PyTree | None

    @property
    def count(self) -> Array:
        return self.usable.sum(dtype=self.matrix.dtype)

    def share(self, fraction: Any) -> Array:
        """That fraction of the usable rows, rounded down but at least one."""
        return jnp.floor(fraction * self.count + 1e-3).clip(1)

    def mean(self, weights: Array | float = 1.0) -> Array:
        weights = jnp.where(self.usable, jnp.asarray(weights, self.matrix.dtype), 0)
        return matmul(normalized(weights), self.matrix)

    def lowest(self, scores: Array, count: Array) -> Array:
        """Which `count` usable rows have the lowest scores, along the last axis."""
        known = jnp.broadcast_to(self.usable, scores.shape)
        top = jnp.finfo(scores.dtype).max
        order = jnp.argsort(jnp.where(known, jnp.where(scores < top, scores, top), jnp.inf))
        return known & (jnp.argsort(order).astype(count.dtype) < count)

    def vector(self, name: str, tree: PyTree | None) -> Array:
        if tree is None:
            raise ValueError(f"This defence needs {name}: pass it to update.")
        check_like(name, tree, "a row of gradients", self.rows.row_shape())
        return one_row(tree, self.rows.dtype).matrix()[0]


def lengths(rows: Array) -> Array:
    return jnp.sqrt(jnp.einsum("ij,ij->i", rows, rows, precision=jax.lax.Precision.HIGHEST))


def setting(name: str, value: Any, check: Callable[[str, Any], float]) -> Any:
    return value if isinstance(value, jax.core.Tracer) else check(name, value)


def remembering(
    rule: Callable[[Inputs, Any], tuple[Array, Any]], start: Callable[[PyTree], Any]
) -> Transformation:
    """`rule(inputs, state)` gives a vector, or new rows, and the next state."""

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree | None = None,
        *,
        trusted: PyTree | None = None,
        row_mask: Any = None,
        **_: Any,
    ) -> tuple[PyTree, Any]:
        rows = as_rows("gradients", updates, known_layout=True)
        matrix, mask = rows.matrix(), keywords.check_options(rows, row_mask).mask
        usable = jnp.isfinite(matrix).all(axis=1) & (True if mask is None else mask)
        inputs = Inputs(jnp.where(usable[:, None], matrix, 0), usable, rows, params, trusted)
        with varying_like(matrix, usable, state):
            found, state = rule(inputs, state)
        return keywords.cast_like(rows.unflatten(found), rows.tree), state

    return Transformation(start, update)


def stateless(rule: Callable[[Inputs], Array]) -> Transformation:
    return remembering(lambda inputs, state: (rule(inputs), state), lambda _: optax.EmptyState())
