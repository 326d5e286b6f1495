"""Weighted nonlinear least squares, by Levenberg-Marquardt steps on whitened parameters."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jax_oblivious._fitting.problem import FAR, Problem, squares_of
from jax_oblivious._jax import loops
from jax_oblivious._jax.numerics import matmul, ratio

_NULL = 16.0  # a singular value under this many roundings of the largest one counts as zero
_SMALL = 8  # unknowns
STALLED = 1e4  # the damping at which no step can gain anything


class Basis(NamedTuple):
    """Directions in which the weighted residuals change by one, and at right angles."""

    directions: Array  # one in each row; zero if the residuals do not depend on it
    singular_values: Array  # of the Jacobian with columns of like size; 1 for a zero direction
    unfixed: Array  # for each parameter, whether it can change while the residuals do not


class Step(NamedTuple):
    params: Array
    before: Array  # the weighted sum of squares
    after: Array
    taken: Array


def weighted(values: Array, weights: Array) -> Array:
    """Residuals or derivatives times their examples' root weights, as rows. Broken ones are 0."""
    roots = lax.expand_dims(jnp.sqrt(weights), range(values.ndim - 1))
    return lax.collapse(jnp.where((roots > 0) & jnp.isfinite(values), values * roots, 0), -2)


def whiten(jacobian: Array, weights: Array) -> Basis:
    """The basis in which neither the units nor the offsets of the features matter.

    It factors the Jacobian itself, since the normal equations would lose half of the digits.
    """
    columns = weighted(jacobian, weights)
    upper = jnp.linalg.qr(columns.T, mode="r")
    upper = jnp.pad(upper, ((0, len(columns) - len(upper)), (0, 0)))
    units = jnp.abs(upper).max(0, keepdims=True)
    _, values, turn = jnp.linalg.svd(ratio(upper, units))
    fixed = values > _NULL * float(jnp.finfo(values.dtype).eps) * values[0]
    directions = jnp.where(fixed[:, None], ratio(ratio(turn, values[:, None]), units), 0)
    unfixed = (~fixed[:, None] & (jnp.abs(turn) > 1e-3)).any(0)
    return Basis(directions, jnp.where(fixed, values, 1), unfixed)


def _solve(matrix: Array, vector: Array) -> Array:
    """For a positive definite `matrix`. Many small ones take LAPACK several times as long."""
    if len(vector) > _SMALL:
        return cho_solve((lax.linalg.cholesky(matrix, symmetrize_input=False), True), vector)

    def eliminate(pivot: Array, table: Array) -> Array:
        column = lax.dynamic_slice_in_dim(table, pivot, 1, 1)
        row = lax.dynamic_slice_in_dim(table, pivot, 1) / column[pivot][None]
        return jnp.where(
            (np.arange(len(vector), dtype=np.uint32) == pivot)[:, None], row, table - column * row
        )

    table = jnp.concatenate([matrix, vector[:, None]], 1)
    return loops.scan(
        lambda table, pivot: (eliminate(pivot, table), None),
        table,
        jnp.arange(len(vector), dtype=jnp.uint32),
    )[0][:, -1]


def damped_move(
    residuals: Array, jacobian: Array, weights: Array, damping: Array
) -> tuple[Array, Array]:
    """The move along the Jacobian's directions, and about what an undamped one would gain."""
    residuals, jacobian = weighted(residuals, weights), weighted(jacobian, weights)
    normal, slope = matmul(jacobian, jacobian.T), matmul(jacobian, residuals)
    eps, diagonal = float(jnp.finfo(slope.dtype).eps), jnp.eye(len(slope), dtype=bool)
    damped = jnp.where(diagonal, normal * (1 + 8 * eps) + damping[None] + eps**2, normal)
    return _solve(damped, -slope), jnp.where(diagonal, ratio(slope[None] ** 2, normal), 0).sum()


def attempt(
    problem: Problem, params: Array, change: Array, residuals: Array, weights: Array
) -> Step:
    """Make the `change`, unless it raises the cost by more than rounding does."""
    tried = params + change
    before, after = matmul(jnp.stack([squares_of(residuals), problem.squares(tried)]), weights)
    taken = (after <= before * (1 + 64 * float(jnp.finfo(before.dtype).eps))) & (after < FAR**2)
    return Step(jnp.where(taken & jnp.isfinite(tried), tried, params), before, after, taken)


def next_damping(damping: Array, step: Step, basis: Basis) -> Array:
    """Marquardt's rule. After a failure it goes at once to where it has an effect."""
    least = basis.singular_values.min() ** 2 / 10
    return jnp.where(step.taken, damping / 10, jnp.maximum(5 * damping, least))
