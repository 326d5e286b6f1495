"""Soft balls in the sketch: their weights, means, and their sensitivity to the centre.

Points are measured from the balls' common centre, so products of them do not cancel.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_oblivious._cluster.sample import WIDEST, Centred
from jax_oblivious._jax import loops
from jax_oblivious._jax.numerics import matmul, normalized, ratio, squared_norm


class Windows(NamedTuple):
    """What each of several concentric windows holds."""

    weights: Array  # (windows, rows), each summing to one, or to zero if empty
    counts: Array
    means: Array
    spreads: Array  # mean squared distance from the mean
    variances: Array  # of the mean
    sensitivities: Array  # the most that the mean moves when the window moves by one
    directions: Array  # the unit direction in which it does


def _depth(norms: Array, squared_radii: Array, taper: float | Array) -> Array:
    """1 within the radius, falling linearly in squared distance to 0 at `taper` radii."""
    return jnp.clip((taper**2 - norms[None] / squared_radii[:, None]) / (taper**2 - 1), 0, 1)


def soft_weights(norms: Array, squared_radii: Array, taper: float | Array) -> Array:
    """Row weights: 1 within each radius, 0 beyond `taper` times it, and smooth between."""
    depth = _depth(norms, squared_radii, taper)
    return depth**2 * (3 - 2 * depth)


def measure(sample: Centred, squared_radii: Array, taper: float | Array) -> Windows:
    """Weigh the rows in each window."""
    raw = soft_weights(sample.norms, squared_radii, taper)
    counts, weights = raw.sum(axis=1), normalized(raw)
    means = matmul(weights, sample.points)
    deviations = sample.norms[None] - 2 * matmul(means, sample.points.T)
    deviations = jnp.where(raw > 0, deviations + squared_norm(means)[:, None], 0).clip(0)
    variances = ratio(jnp.sum(weights**2 * deviations, axis=1), 1 - squared_norm(weights))

    depth = _depth(sample.norms, squared_radii, taper)
    slopes = ratio(12 * depth * (1 - depth) / (taper**2 - 1), counts[:, None])

    def push(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        change = slopes * (matmul(state[0], sample.points.T) / squared_radii[:, None])
        moved = matmul(change, sample.points) - change.sum(axis=1, keepdims=True) * means
        length = jnp.sqrt(squared_norm(moved))
        return ratio(moved, length[:, None]), length

    # Power iteration on the mean's derivative, from the row that is deepest in the edge.
    directions, sensitivities = loops.fori_loop(
        0, 2, push, (_unit(sample.points[slopes.argmax(axis=1)]), counts)
    )
    return Windows(
        weights,
        counts,
        means,
        jnp.sum(weights * deviations, 1),
        variances,
        sensitivities,
        directions,
    )


def _unit(vectors: Array) -> Array:
    return ratio(vectors, jnp.sqrt(squared_norm(vectors))[:, None])


def ladder(norms: Array, first: Array, rungs: int, growth: float) -> Array:
    """Squared radii that grow from `first` by `growth`, and jump where there are no rows."""

    def climb(squared_radius: Array, _: None) -> tuple[Array, Array]:
        nearest = jnp.where(norms > squared_radius, norms, jnp.inf).min()
        jump = jnp.where(jnp.isfinite(nearest), nearest, 0)
        return jnp.maximum(growth**2 * squared_radius, jump).clip(max=WIDEST), squared_radius

    return loops.scan(climb, first.clip(max=WIDEST), length=rungs)[1]
