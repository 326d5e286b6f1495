"""The last stage: least squares on one model's inliers, its standard errors and its gradient."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jax_oblivious._boundary.status import Status, worst_of
from jax_oblivious._fitting import least_squares
from jax_oblivious._fitting.least_squares import STALLED, weighted
from jax_oblivious._fitting.problem import FAR, Problem, add_outputs, squares_of
from jax_oblivious._jax import loops
from jax_oblivious._jax.branches import max_over_vmap
from jax_oblivious._jax.implicit import as_root
from jax_oblivious._jax.numerics import matmul, ratio, total
from jax_oblivious._kernels import small_matrices

_MOST_STEPS = 50
_CLOSE = 0.25  # the squared distance from the minimum, in standard errors, that counts as converged


class Finished(NamedTuple):
    params: Array
    directions: Array  # of its basis
    inliers: Array
    lengths: Array
    size: Array  # how many inliers there are
    scale: Array
    standard_errors: Array
    status: Array


def _standard_errors(residuals: Array, jacobian: Array, spare: Array, directions: Array) -> Array:
    """The sandwich estimate, which holds under uneven noise. The weighted Jacobian is whitened.

    A residual with leverage `h` shows only `1 - h` of its noise. So its square is divided by that,
    and `h` times the pooled variance is added. On average this is MacKinnon and White's HC3, and
    it also covers an example that alone fixes a parameter. The last factor is Student's.
    """
    leverage = (jacobian**2).sum(0)
    own = add_outputs(jacobian * (residuals / jnp.sqrt((1 - leverage).clip(1e-3)))[None])
    pooled = jacobian * jnp.sqrt(leverage * total(residuals.ravel() ** 2) / spare)[None]
    units = jnp.abs(directions).max(0)  # so that no square overflows
    errors = small_matrices.product(
        ratio(directions, units[None]).T, jnp.concatenate([own, lax.collapse(pooled, 1)], 1)
    )
    return units * jnp.sqrt(total(errors**2) * spare / (spare - 2))


def finish(
    problem: Problem, params: Array, cut: Array, weights: Array, farthest: Array
) -> Finished:
    """The inliers are the examples within the squared `cut`, but for any that go too far.

    Every step has a basis of its own, in which the normal matrix is the identity.
    """
    eps = float(jnp.finfo(params.dtype).eps)

    def look(params: Array, inliers: Array, damping: Array) -> tuple[Finished, Array, Array, Array]:
        """The result at `params`, the next parameters and damping, and whether it is final."""
        residuals, jacobian = problem.linearised(params)
        squares = squares_of(residuals)
        inliers &= squares <= farthest
        own, ones = jnp.where(inliers, weights, 0), inliers.astype(params.dtype)
        basis = least_squares.whiten(jacobian, own)
        whitened = small_matrices.product(basis.directions, weighted(jacobian, own))
        slope = matmul(whitened, weighted(residuals, own))
        change = matmul(-slope / (1 + damping / basis.gains**2), basis.directions)
        step = least_squares.attempt(problem, params, change, residuals, own)

        count, plain, rounding = total(
            jnp.stack([ones, ones * squares, own * problem.rounding(params)])
        )
        spare = count * problem.outputs - total((basis.directions != 0).any(1), count.dtype)
        excess, variance = matmul(slope, slope), step.before / spare.clip(1)
        errors = _standard_errors(
            weighted(residuals, own).reshape(residuals.shape),
            whitened.reshape(jacobian.shape),
            spare,
            basis.directions,
        )
        status = worst_of(
            (spare <= 2, Status.FEW_ROWS),
            (excess > _CLOSE * variance + 64 * eps * step.before + rounding, Status.NOT_CONVERGED),
            ((step.before < rounding) & problem.is_coarse(inliers.argmax(), ones), Status.ROUNDED),
            (basis.unfixed.all() & (basis.directions == 0).all(), Status.BAD_START),
        )
        found = Finished(
            params,
            basis.directions,
            inliers,
            jnp.where(squares < FAR**2, jnp.sqrt(squares) * problem.unit, jnp.inf),
            count,
            jnp.sqrt(ratio(plain, count)) * problem.unit,
            jnp.where(basis.unfixed | (spare <= 2), jnp.inf, errors),
            status,
        )
        final = (excess <= 1e3 * eps * variance + rounding / 16) | (damping > STALLED)
        return found, step.params, least_squares.next_damping(damping, step, basis), final

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, found, params, damping, final = carry
        new = optax.tree.where(final & (count > 1), carry[1:], look(params, found.inliers, damping))
        return count + 1, *new

    def going(carry: tuple[Any, ...]) -> Array:
        return (carry[0] < 2) | (max_over_vmap(~carry[-1] & (cut > 0)) & (carry[0] < _MOST_STEPS))

    inliers = (problem.squares(params) < cut) & (weights > 0)
    found = blank(problem, params)._replace(inliers=inliers)
    return loops.while_loop(
        going, advance, (jnp.int32(0), found, params, jnp.zeros_like(cut), jnp.bool(False))
    )[1]


def blank(problem: Problem, params: Array) -> Finished:
    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, params.dtype)

    size, each = len(params), zeros(problem.size)
    return Finished(
        zeros(size), zeros(size, size), each > 0, each, zeros(), zeros(), zeros(size), jnp.int32(0)
    )


def with_gradient(problem: Problem, found: Finished, weights: Array) -> Array:
    """The parameters, as the function of `problem` and `weights` at which the cost is flat.

    By the implicit function theorem their derivative solves one linear system with the Hessian.
    """
    # Other examples may be NaN, and zero times their derivative would be too.
    stand_ins = jnp.where(found.inliers, jnp.arange(problem.size), found.inliers.argmax())
    problem, weights = problem.subset(stand_ins), jnp.where(found.inliers, weights, 0)

    def slope(params: Array) -> Array:
        residuals, jacobian = problem.linearised(params, found.directions)
        return matmul(add_outputs(jacobian * residuals[None]), weights)

    return as_root(found.params, found.directions, slope, small_matrices.invert)
