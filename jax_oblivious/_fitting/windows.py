"""Refining one model, and choosing the window that holds its inliers.

Examples are weighted by Tukey's biweight, whose radius is the window. Each step moves the radius
towards that at which the parameters have the least variance, so no threshold is needed. Radii and
lengths are squared throughout.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jax_oblivious._fitting import least_squares
from jax_oblivious._fitting.least_squares import STALLED
from jax_oblivious._fitting.problem import FAR, TINY, Problem, squares_of
from jax_oblivious._jax import loops
from jax_oblivious._jax.branches import max_over_vmap
from jax_oblivious._jax.numerics import matmul, ratio, total
from jax_oblivious._jax.selection import sort
from jax_oblivious._kernels.small_matrices import Basis

_CUT = 0.65**2  # of the radius; least squares within this is about as efficient as the biweight
_WIDEST = 7.0**2  # times the mean square, which puts the cut 4.5 standard deviations out
_LADDER = np.array([2.5, 1.25, 1, 0.75]) ** 2  # the radii that a step tries, over the last one
_NARROWED = 2.0**2  # times the median: narrowing goes at least as far down as this
# A good guess settles in a few steps. Under `vmap` every fit would wait for one that wanders.
_MOST_STEPS, _MOST_NARROWING, _MOST_PLAIN_STEPS, _STEPS_PER_BASIS = 12, 28, 200, 8
_SETTLED = 1e-3  # of the cost: a step that gains less is the last


class Limits(NamedTuple):
    """What every model must meet."""

    usable: Array  # which examples it may hold
    least: Array  # how many of them it must hold
    farthest: Array  # the squared length beyond which no example is right


class Model(NamedTuple):
    params: Array
    squares: Array  # of the residuals' lengths
    cut: Array  # the squared length within which an example is an inlier
    risk: Array  # the logarithm of the parameters' standard error; infinite if it is no model


class _State(NamedTuple):
    params: Array
    radius: Array
    tightest: Array  # the least quantile so far
    risk: Array
    damping: Array
    narrowing: Array
    settled: Array


def _narrowest(outputs: int) -> float:
    """The least radius, over the length within which `Limits.least` examples lie.

    If no more than `alpha` are right, this is 8 standard deviations of a scalar residual, which
    leaves room for heavy tails. The lengths of longer residuals vary less.
    """
    return (1.5 + 5.5 / outputs**1.7) ** 2


def _biweights(squares: Array, radius: Array, plain: Array) -> Array:
    return jnp.where(squares < radius, jnp.where(plain, 1, (1 - squares / radius) ** 2), 0)


def _choose(
    squares: Array, radii: Array, plain: Array, rounding: Array, outputs: int, unknowns: int
) -> tuple[Array, Array]:
    """The best of the descending `radii`, and its risk. If none will do, that is the widest.

    An M-estimator's standard error is the length of its influences over the sum of their slopes.
    Examples that lie evenly in the window add only noise to that sum, so twice its standard
    deviation is taken off. Two terms allow for what a variance does not show.
    """
    u = jnp.where(
        squares[None] < radii[:, None], jnp.where(plain, 0, squares[None] / radii[:, None]), 1
    )
    weights, lost = (1 - u) ** 2, 4 / outputs * u * (1 - u)
    terms = jnp.stack([weights**2 * (squares[None] + rounding), weights - lost, lost**2, weights])
    influence, slopes, noise, held = total(terms)
    minimal = unknowns / outputs
    support = slopes - minimal - 2 * jnp.sqrt(noise)
    risks = jnp.log(influence * held / (held - minimal)) / 2 - jnp.log(support)
    # Of the many models through a minimal subset, one fits a few more examples by chance.
    risks += (minimal * float(np.log(len(squares))) + 6) / (held * outputs - unknowns)
    risks = jnp.where(support > 0.5, risks, jnp.inf)
    # A crowded edge brings a bias that grows with the radius. Few examples understate their spread.
    lean = 0.5 * ratio(noise, held) - 0.7 / jnp.sqrt(held[2] + 1)
    choice = (risks + lean * jnp.log(radii / radii[-1])).argmin()
    return radii[choice], risks[choice]


def _step(
    problem: Problem, limits: Limits, among: Array, plain: Array, basis: Basis, state: _State
) -> _State:
    """Choose the next radius, and take one step of reweighted least squares with it."""
    residuals, jacobian = problem.linearised(state.params, basis.directions)
    squares, unknowns = jnp.where(among, squares_of(residuals), FAR**2), len(state.params)
    terms = jnp.stack([squares, problem.rounding(state.params), jnp.ones_like(squares)])
    variance, rounding, held = matmul(terms, _biweights(squares, state.radius, plain))
    rounding, spare = ratio(rounding, held) + TINY, (held - unknowns / problem.outputs).clip(0.5)
    # As Student's t does, a few examples need a wider window.
    widest = _WIDEST * (
        variance / spare * (1 + jnp.where(plain, 0, 15 / problem.outputs) / spare) + rounding
    )

    ranks = jnp.stack([limits.least, jnp.maximum(limits.least, total(among, held.dtype) / 2)])
    quantile, median = sort(squares)[(jnp.ceil(ranks) - 1).astype(jnp.uint32)] + rounding
    # If the least radius followed the quantile up, one-sided errors could draw both ever wider.
    tightest = jnp.minimum(state.tightest, quantile)
    least = jnp.maximum(_narrowest(problem.outputs) * tightest, 1.2 * quantile / _CUT)
    least = jnp.where(state.narrowing, jnp.minimum(least, _NARROWED * median), least)
    radii = jnp.minimum(state.radius * _LADDER.astype(held.dtype), widest)
    radii = jnp.where(state.narrowing, radii[-1], radii).clip(least, limits.farthest / _CUT)
    radii = jnp.where(plain, jnp.minimum(widest, FAR**2 / 2), radii)
    radius, risk = _choose(squares, radii, plain, rounding, problem.outputs, unknowns)

    weights, damping = _biweights(squares, radius, plain), state.damping / basis.gains**2
    move, gain = least_squares.damped_move(residuals, jacobian, weights, damping)
    step = least_squares.attempt(
        problem, state.params, matmul(move, basis.directions), residuals, weights
    )
    still = (gain <= _SETTLED * step.before + held * rounding) | (state.damping > STALLED)
    still &= jnp.abs(radius - state.radius) <= 0.2 * radius
    damping = least_squares.next_damping(state.damping, step, basis)
    return _State(
        step.params,
        radius,
        tightest,
        risk,
        damping,
        state.narrowing & ~still,
        still & ~state.narrowing,
    )


def refine(
    problem: Problem,
    limits: Limits,
    params: Array,
    radius: Array,
    plain: Array,
    narrowing: Array,
    group: Array,
    wanted: Array,
) -> Model:
    """The model that `params` lead to, from a window of this `radius`, if it is `wanted`.

    A `plain` fit is least squares on all but the very far examples. With `narrowing` the window is
    first forced down, on the examples in `group`, as in graduated non-convexity.
    """

    def among(state: _State) -> Array:
        return jnp.where(state.narrowing, group, limits.usable)

    def going(carry: tuple[Array, _State]) -> Array:
        most = jnp.where(
            plain, _MOST_PLAIN_STEPS, _MOST_STEPS + jnp.where(narrowing, _MOST_NARROWING, 0)
        )
        return max_over_vmap(~carry[1].settled) & (carry[0] < most)

    def in_a_new_basis(carry: tuple[Array, _State]) -> tuple[Array, _State]:
        first, start = carry
        squares = jnp.where(among(start), problem.squares(start.params), FAR**2)
        basis = least_squares.whiten(
            problem.jacobian(start.params), _biweights(squares, start.radius, plain)
        )

        def advance(carry: tuple[Array, _State]) -> tuple[Array, _State]:
            count, state = carry
            new = _step(problem, limits, among(state), plain, basis, state)
            new = new._replace(narrowing=new.narrowing & (count + 1 < _MOST_NARROWING))
            return count + 1, optax.tree.where(state.settled, state, new)

        return loops.while_loop(
            lambda c: going(c) & (c[0] < first + _STEPS_PER_BASIS), advance, carry
        )

    # Least squares may start far off, where a full step could leap to a plateau.
    damping = jnp.where(plain, 1e-3, 1e-8).astype(params.dtype)
    unknown = jnp.full_like(radius, jnp.inf)
    state = _State(params, radius, unknown, unknown, damping, narrowing, ~wanted)
    state = loops.while_loop(going, in_a_new_basis, (jnp.int32(0), state))[1]

    squares = jnp.where(limits.usable, problem.squares(state.params), FAR**2)
    cut = jnp.minimum(_CUT * state.radius, limits.farthest)
    held, within = total(squares[None] < jnp.stack([cut, _CUT * state.radius])[:, None], cut.dtype)
    # Least squares needs no spare examples, but it may not leave many beyond `farthest`.
    is_a_model = wanted & jnp.where(plain, held > 0.95 * within, held >= limits.least)
    risk = jnp.where(plain, jnp.minimum(state.risk, float(np.log(FAR))), state.risk)
    return Model(state.params, squares, cut, jnp.where(is_a_model, risk, jnp.inf))
