"""ShiftHighD for a few hundred rows: rotate, run Shift1D on each coordinate, and rotate back.

One rotation serves a whole run, so that the anchor's rows are summarised once. There is no
amplification, which would split the few clean rows again.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jax_oblivious._boundary.checks import FEW_ROWS, MIN_CLEAN_ROWS
from jax_oblivious._boundary.rows import PyTree, Rows, one_row
from jax_oblivious._boundary.sharding import compiled
from jax_oblivious._boundary.status import Status, is_blank, worst_of
from jax_oblivious._boundary.weights import cap_weights
from jax_oblivious._cluster.sample import huge
from jax_oblivious._jax import hashing, loops
from jax_oblivious._jax.numerics import normalized, ratio, resolution, total_norm
from jax_oblivious._jax.selection import sort
from jax_oblivious._kernels.intervals import conditional_mean, densest_interval
from jax_oblivious._kernels.rotations import from_coordinates, padded_size, to_coordinates
from jax_oblivious._shift.result import ERROR_BAR, ShiftEstimate
from jax_oblivious.paper import _small_batch_1d as one_d
from jax_oblivious.paper._small_batch_1d import Fit, Reference

_ROUNDS = 3  # of Shift1D on two samples, where there is no last shift to go on from
_MEDIAN_DEVIATION = 0.67  # of a normal law, in standard deviations
_ERRORS, _ALLOWANCE = 4.5, 0.1  # a window's mass may change by these standard errors and this part
_LOST = 0.25  # a window with less than this part of its mass has lost its cluster
_CHANGED = 0.1  # the share of mismatched coordinates from which the noise has changed


class Memory(NamedTuple):
    """What one path keeps between queries, in rotated coordinates."""

    reference: Reference
    shift: Array


class Estimate(NamedTuple):
    """The result of one query. `gradient` is the candidate plus the shift, or zero if blank."""

    gradient: PyTree
    rows_used: Array
    status: Array


def blank_memory(dim: int, dtype: Any) -> Memory:
    size = padded_size(dim)
    return Memory(one_d.blank_reference(size, dtype), jnp.zeros(size, dtype))


def rotate(seed: Array, rows: Rows, present: Array | None = None) -> Array:
    """Steps 1 and 2, to `(coordinates, rows)`. Absent and broken rows become infinite."""
    sample = to_coordinates(seed, rows.deciding().matrix())
    usable = jnp.abs(sample[0]) < huge(sample.dtype)
    usable = usable if present is None else usable & present
    return jnp.where(usable[None] & jnp.isfinite(sample), sample, jnp.inf)


def _at_least_sigma(spread: Array, sigma: Array | None, coordinates: int) -> Array:
    least = 0 if sigma is None else _MEDIAN_DEVIATION * sigma / math.sqrt(coordinates)
    return jnp.maximum(spread, least)


def summariser(
    seed: Array, anchor_rows: Rows, alpha: float, sigma: Array | None, present: Array | None = None
) -> Callable[[PyTree], Memory]:
    """A function from a candidate to its path's first memory. All candidates share one sort.

    Windows lie around the candidate. If it was decoded from these rows, its sampling error then
    cancels against that of their conditional mean.
    """
    s2 = rotate(seed, anchor_rows, present)
    quantiles, given = one_d.quantiles(sort(s2)), anchor_rows.count(present)

    def start(candidate: PyTree) -> Memory:
        row = one_row(candidate, s2.dtype, anchor_rows.counters).deciding().matrix()
        centre = to_coordinates(seed, row)[:, 0]
        spread = _at_least_sigma(one_d.half_width(s2, centre, alpha, given), sigma, len(s2))
        return Memory(
            one_d.summarise(s2, quantiles, centre, spread, one_d.reach(s2, centre, alpha, given)),
            jnp.zeros_like(centre),
        )

    return start


def _mismatched(fit: Fit, rows: Array, reference_rows: Array) -> Array:
    """Which windows hold another share of the rows than the reference's did, beyond chance."""
    share = (fit.mass + fit.expected_mass) / 2
    error = jnp.sqrt(share * (1 - share).clip(0) * (1 / rows.clip(1) + 1 / reference_rows.clip(1)))
    return jnp.abs(fit.mass - fit.expected_mass) > _ERRORS * error + _ALLOWANCE * share


def _with_counters(tree: PyTree, counters: tuple[int, ...], means: PyTree) -> PyTree:
    """A rotation would blur the other leaves with the counters, so those are plain `means`."""
    leaves, structure = jax.tree.flatten(tree)
    pairs = enumerate(zip(leaves, jax.tree.leaves(means), strict=True))
    return jax.tree.unflatten(structure, [pair[i in counters] for i, pair in pairs])


def query(
    seed: Array,
    rows: Rows,
    memory: Memory,
    alpha: float,
    present: Array | None = None,
    sample_weights: Array | None = None,
) -> tuple[Estimate, Memory]:
    """The gradient behind `rows`, on the path that `memory` follows."""
    s1, s2 = rotate(seed, rows, present), memory.reference
    piece, usable = one_d.sorted_piece(s1, alpha), one_d.usable_rows(s1)
    fit = one_d.shift_1d(s1, piece, s2, memory.shift)  # Step 3

    lost = fit.mass < _LOST * fit.expected_mass
    rows_used = fit.mass.mean() * usable
    status = worst_of(
        (usable < 1, Status.NO_USABLE_ROWS),
        (lost.mean(dtype=s1.dtype) > 0.5, Status.NO_MATCH),
        (
            (_mismatched(fit, usable, s2.rows) | lost).mean(dtype=s1.dtype) > _CHANGED,
            Status.NOISE_CHANGED,
        ),
        (rows_used < MIN_CLEAN_ROWS, Status.FEW_ROWS),
    )
    blank = is_blank(status)
    shift = jnp.where(lost | blank, memory.shift, fit.t)
    gradient = rows.unflatten(from_coordinates(seed, s2.centre + shift, rows.width))  # Step 4
    inside = one_d.rows_inside(s1, s2.centre + shift, fit.radius).astype(s1.dtype)
    if rows.counters:
        gradient = _with_counters(gradient, rows.counters, rows.mean(inside))
    if present is not None and sample_weights is not None:
        # Weights on the corrupted rows in a window would undo their cancellation.
        weights = cap_weights(inside, sample_weights, present, inside > 0, alpha)
        change = rows.weighted_sum(normalized(weights) - normalized(inside))
        gradient = optax.tree.add(gradient, change)
    gradient = jax.tree.map(lambda leaf: jnp.where(blank, 0, leaf), gradient)
    return Estimate(gradient, jnp.where(blank, 0, rows_used), status), Memory(s2, shift)


@compiled("alpha")
def two_sample_shift(
    key: Array, moved: Rows, reference: Rows, alpha: float, sigma: Array | None
) -> ShiftEstimate:
    """The shift and its error bar without a candidate: windows lie around the densest rows."""
    seed = hashing.seed_of(key)
    s1, s2 = (sort(rotate(seed, rows)) for rows in (moved, reference))
    halves = [max(2, math.ceil(alpha * s.shape[1] / 2)) for s in (s1, s2)]
    (_, moved_spread), (centre, spread) = map(densest_interval, (s1, s2), halves)
    spread = _at_least_sigma(jnp.maximum(spread.mean(), moved_spread.mean()), sigma, len(s2))
    summary = one_d.summarise(s2, one_d.quantiles(s2), centre, spread, jnp.zeros_like(spread))
    zeros = jnp.zeros_like(centre)
    fit = loops.fori_loop(
        0, _ROUNDS, lambda _, fit: one_d.shift_1d(s1, s1, summary, fit.t), Fit(*[zeros] * 5)
    )

    centres, usable = (centre + fit.t, centre), [one_d.usable_rows(s) for s in (s1, s2)]
    mismatched = _mismatched(fit, *usable)
    # In radii, so that no square overflows.
    radius = fit.radius
    e1, e2 = (
        conditional_mean((s - c[:, None]) / radius[:, None], zeros, zeros + 1)
        for s, c in zip((s1, s2), centres, strict=True)
    )
    risk = (ratio(e1.variance, e1.rows) + ratio(e2.variance, e2.rows)) / (1 - fit.sensitivity) ** 2
    risk += fit.sensitivity**2 * (e1.variance + e2.variance) / 4 + mismatched.astype(risk.dtype)
    error = total_norm([jnp.sqrt(risk) * radius, *(resolution(c) for c in centres)])

    rows = jnp.minimum(e1.rows, e2.rows)
    status = worst_of(
        (jnp.minimum(*usable) < 2, Status.NO_USABLE_ROWS),
        (rows.max() < 2, Status.NO_MATCH),
        (
            jnp.minimum(usable[0] / moved.size, usable[1] / reference.size) < alpha / 2,
            Status.ALPHA_TOO_LARGE,
        ),
        (mismatched.any(), Status.AMBIGUOUS),
        (rows.min() < FEW_ROWS, Status.FEW_ROWS),
    )
    blank = is_blank(status)
    shift = moved.unflatten(from_coordinates(seed, fit.t, moved.width))
    if moved.counters:
        means = [
            rows.mean(one_d.rows_inside(rotate(seed, rows), c, radius).astype(c.dtype))
            for rows, c in zip((moved, reference), centres, strict=True)
        ]
        shift = _with_counters(shift, moved.counters, optax.tree.sub(*means))
    shift = jax.tree.map(lambda leaf: jnp.where(blank, 0, leaf), shift)
    return ShiftEstimate(shift, jnp.where(blank, jnp.inf, ERROR_BAR * error), status)
