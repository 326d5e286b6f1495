"""Weighted nonlinear least squares, by Levenberg-Marquardt steps on whitened parameters."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_oblivious._fitting.problem import FAR, Problem, squares_of
from jax_oblivious._jax.numerics import matmul, ratio
from jax_oblivious._kernels import small_matrices
from jax_oblivious._kernels.small_matrices import Basis

STALLED = 1e4  # the damping at which no step can gain anything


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
    """Return the basis in which neither the units nor the offsets of the features matter."""
    return small_matrices.whiten(weighted(jacobian, weights))


def damped_move(
    residuals: Array, jacobian: Array, weights: Array, damping: Array
) -> tuple[Array, Array]:
    """The move along the Jacobian's directions, and about what an undamped one would gain."""
    residuals, jacobian = weighted(residuals, weights), weighted(jacobian, weights)
    normal, slope = small_matrices.product(jacobian, jacobian.T), matmul(jacobian, residuals)
    eps, diagonal = float(jnp.finfo(slope.dtype).eps), jnp.eye(len(slope), dtype=bool)
    damped = jnp.where(diagonal, normal * (1 + 8 * eps) + damping[None] + eps**2, normal)
    gain = jnp.where(diagonal, ratio(slope[None] ** 2, normal), 0).sum()
    return small_matrices.solve(damped, -slope), gain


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
    least = basis.gains.min() ** 2 / 10
    return jnp.where(step.taken, damping / 10, jnp.maximum(5 * damping, least))
