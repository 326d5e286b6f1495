"""The coordinate-wise estimator, calibrated for batches of hundreds of rows.

It keeps the paper's steps (rotate, pairwise median, a window with a light edge, conditional
means) but uses every row in every step, and picks each coordinate's radius by estimated risk.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jax_oblivious._checks import FEW_ROWS
from jax_oblivious._kernels import manual
from jax_oblivious._kernels.blocks import by_columns
from jax_oblivious._kernels.cloud import find_unit
from jax_oblivious._kernels.intervals import (
    Moments,
    count_within,
    densest_interval,
    window_moments,
)
from jax_oblivious._kernels.numerics import ratio, select
from jax_oblivious._kernels.pairwise import sorted_pairwise_median
from jax_oblivious._kernels.rotations import random_rotation
from jax_oblivious._kernels.selection import sort
from jax_oblivious._rows import Rows
from jax_oblivious._sharding import compiled
from jax_oblivious._shift import coordinates
from jax_oblivious._shift.result import ERROR_BAR, ShiftEstimate
from jax_oblivious._status import Status, worst_of

_RUNGS, _GROWTH = 9, 1.7
_EDGE = 1.5  # the edge of a window reaches out to this many radii
_EDGE_BIAS = 0.3  # bias per flux x radius; a tenth of this fails to train among decoys
_WIDTH_BONUS = 0.97  # per rung: of equal windows the widest best survives a change of noise


def _choose_radius(columns: Array, centre: Array, first: Array) -> tuple[Array, Moments, Array]:
    def evaluate(radius: Array) -> tuple[Array, tuple[Array, Moments, Array]]:
        inside = window_moments(columns, centre, radius)
        edge = count_within(columns, centre, _EDGE * radius) - inside.rows
        flux = ratio(edge / (_EDGE - 1), inside.rows).clip(max=0.9)
        risk = ratio(inside.variance, inside.rows) / (1 - flux) ** 2
        risk += (_EDGE_BIAS * flux * radius) ** 2
        return jnp.where(inside.rows > 1, risk, jnp.inf), (radius, inside, flux)

    def climb(_: int, state: tuple) -> tuple:
        radius, least, best = state
        risk, found = evaluate(radius)
        least = least / _WIDTH_BONUS
        return radius * _GROWTH, jnp.minimum(risk, least), select(risk <= least, found, best)

    zeros = jnp.zeros_like(first)
    start = first, zeros + jnp.inf, (first, Moments(zeros, zeros, zeros), zeros)
    return manual.fori_loop(0, _RUNGS, climb, start)[2]


def choose_radius(columns: Array, centre: Array, first: Array) -> tuple[Array, Moments, Array]:
    """Each coordinate's radius of least risk on a ladder from `first`; its moments and flux."""
    return by_columns(_choose_radius, columns, centre, first)


def first_radius(half_width: Array, sigma: Array | None, dim: int) -> Array:
    """The narrowest radius worth trying, from the half-width of half the clean rows."""
    radius = 4 * half_width + 1e-18
    return radius if sigma is None else jnp.maximum(radius, 2.5 * sigma / math.sqrt(dim))


def follow(
    columns: Array, centre: Array, radius: Array, lean: Array, steps: int
) -> tuple[Array, Moments]:
    """Move each window until its mean lies `lean` from its centre."""

    def settle(columns: Array, centre: Array, radius: Array, lean: Array) -> tuple[Array, Moments]:
        def move(_: int, state: tuple[Array, Moments]) -> tuple[Array, Moments]:
            inside = window_moments(columns, state[0], radius)
            return state[0] + jnp.where(inside.rows > 0, inside.mean - lean, 0), inside

        zeros = jnp.zeros_like(centre)
        return manual.fori_loop(0, steps, move, (centre, Moments(zeros, zeros, zeros)))

    return by_columns(settle, columns, centre, radius, lean)


def mismatched(count: Array, rows: int, expected_share: Array, expected_rows: Array | int) -> Array:
    """Whether a window holds a different share of the rows than it should, beyond chance."""
    share = (count / rows + expected_share) / 2
    noise = jnp.sqrt(share * (1 - share).clip(0) * (1 / rows + 1 / expected_rows))
    return jnp.abs(count / rows - expected_share) > 4.5 * noise + 0.1 * share


def _rough_shift(x: Array, y: Array, alpha: float) -> Array:
    """The pairwise medians of sorted columns, from enough quantiles to see an atom `alpha^2`."""

    def quantiles(ordered: Array, descending: bool) -> Array:
        size = min(ordered.shape[1], math.ceil(max(12 / alpha, 3 / alpha**2)))
        shares = (jnp.arange(size, dtype=x.dtype) + 0.5) / size
        ranks = (shares * coordinates.usable_rows(ordered)).astype(jnp.int32)
        return ordered[:, ranks[::-1] if descending else ranks]

    rough = by_columns(jax.vmap(sorted_pairwise_median), quantiles(x, False), quantiles(y, True))
    return jnp.where(jnp.isfinite(rough), rough, 0)


@compiled("alpha")
def calibrated_shift(
    key: Array, moved: Rows, reference: Rows, alpha: float, sigma: Array | None
) -> ShiftEstimate:
    matrices = moved.matrix(), reference.matrix()
    dim, unit = matrices[0].shape[1], find_unit(*matrices, alpha=alpha)
    rotation = random_rotation(key, dim, moved.dtype)
    x, y = (sort(coordinates.rotated_columns(rotation, matrix, unit)) for matrix in matrices)
    (mode, moved_width), (centre, width) = (
        densest_interval(v, max(2, math.ceil(alpha * v.shape[1] / 2))) for v in (x, y)
    )
    first = first_radius(
        jnp.maximum(width, moved_width), None if sigma is None else sigma / unit, dim
    )
    radius, before, flux = choose_radius(y, centre, first)

    # The median needs about 1 / alpha^4 rows. Where it has missed the cluster, the modes stand in.
    median = centre + _rough_shift(x, y, alpha)
    share = before.rows / reference.size
    missed = count_within(x, median, radius) < 0.5 * share * moved.size
    arrived, after = follow(x, jnp.where(missed, mode, median), radius, before.mean, 5)

    variance = ratio(before.variance, before.rows) + ratio(after.variance, after.rows)
    bias = flux**2 * (before.variance + after.variance) / 4
    resolution = (4 * float(jnp.finfo(x.dtype).eps)) ** 2 * (centre**2 + arrived**2)
    risk = variance / (1 - flux) ** 2 + bias + resolution
    # A coordinate's modes may belong to different clusters, and nothing here can tell.
    lost = mismatched(after.rows, moved.size, share, reference.size)
    doubtful = lost | (
        missed & (jnp.abs(mode - median) > radius) & (after.rows < 0.9 * share * moved.size)
    )
    risk += jnp.where(doubtful, (mode - median) ** 2 + radius**2, 0)

    usable = jnp.minimum(
        coordinates.usable_rows(x) / moved.size, coordinates.usable_rows(y) / reference.size
    )
    empty = jnp.minimum(before.rows, after.rows).max() < 2
    status = worst_of(
        (empty, Status.NO_USABLE_ROWS),
        (usable < alpha / 2, Status.ALPHA_TOO_LARGE),
        (lost.mean(dtype=x.dtype) > 0.01, Status.AMBIGUOUS),
        (jnp.minimum(before.rows, after.rows).min() < FEW_ROWS, Status.FEW_ROWS),
    )
    shift = rotation.invert(jnp.where(empty, 0, arrived - centre)) * unit
    error = jnp.where(empty, jnp.inf, ERROR_BAR * jnp.sqrt(risk.sum()) * unit)
    return ShiftEstimate(moved.unflatten(shift), error, status)
