"""ShiftHighD for a few hundred rows: rotate, run Shift1D on each coordinate, and rotate back.

One rotation serves a whole run, so that the anchor's rows are summarised once. There is no
amplification, which would split the few clean rows again.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jax_oblivious._boundary.checks import FEW_ROWS, MIN_CLEAN_ROWS
from jax_oblivious._boundary.rows import PyTree, Rows
from jax_oblivious._boundary.sharding import compiled
from jax_oblivious._boundary.status import Status, has, is_blank, worst_of
from jax_oblivious._boundary.weights import cap_weights
from jax_oblivious._cluster.agreement import SHARE
from jax_oblivious._cluster.sample import FARTHEST
from jax_oblivious._jax import hashing, loops
from jax_oblivious._jax.branches import when
from jax_oblivious._jax.numerics import normalized, ratio, resolution, total_norm
from jax_oblivious._jax.selection import sort, spread_rows
from jax_oblivious._kernels.intervals import conditional_mean, densest_interval
from jax_oblivious._kernels.passes import row_distances
from jax_oblivious._kernels.rotated_rows import Rotated, Source, rotate_all, with_rotated_rows
from jax_oblivious._kernels.rotations import from_coordinates, padded_size, to_coordinates
from jax_oblivious._shift.result import ShiftEstimate, error_bar
from jax_oblivious.paper import _far_rows
from jax_oblivious.paper import _small_batch_1d as one_d
from jax_oblivious.paper._small_batch_1d import Fit, Reference

WIDE = 1024  # coordinates, from which their mean mismatch tells whether the last shift still fits
_SEARCHED = 32  # of those coordinates get a rough estimate, which is enough to tell rows apart
_ROUNDS = 3  # of Shift1D on two samples, where there is no last shift to go on from
_SORTED = 1024  # of an anchor's rows, with 64 clean ones or more, are enough for its quantiles
_MEDIAN_DEVIATION = 0.67  # of a normal law, in standard deviations
_ERRORS, _ALLOWANCE = 4.5, 0.1  # a window's mass may change by these standard errors and this part
_CHANGED = 0.1  # the share of mismatched coordinates from which the noise has changed


class Memory(NamedTuple):
    """What one path keeps between queries, in rotated coordinates."""

    reference: Reference
    shift: Array


class Shifted(NamedTuple):
    """Where one path's rows lie in a batch. Where they were not found, the last shift stays."""

    shift: Array
    position: PyTree  # the candidate plus the shift, rotated back
    inside: Array  # 1 for the rows that lie in most coordinates' windows
    rows_used: Array
    status: Array


class Estimate(NamedTuple):
    """The result of one query. `gradient` is the candidate plus the shift, or zero if blank."""

    gradient: PyTree
    rows_used: Array
    status: Array


def blank_memory(dim: int, dtype: Any) -> Memory:
    size = padded_size(dim)
    return Memory(one_d.blank_reference(size, dtype), jnp.zeros(size, dtype))


def _source(seed: Array, rows: Rows, present: Array | None) -> Source:
    def flatten(leaves: list[Array]) -> Array:
        return dataclasses.replace(rows, leaves=leaves).deciding().matrix()

    return Source(
        seed, rows.leaves, flatten, jnp.ones(rows.size, bool) if present is None else present
    )


def rotate(seed: Array, rows: Rows, present: Array | None = None) -> Array:
    """Steps 1 and 2. Absent and broken rows become infinite."""
    return rotate_all(_source(seed, rows, present))


def _at_least_sigma(spread: Array, sigma: Array | None, coordinates: int) -> Array:
    least = 0 if sigma is None else _MEDIAN_DEVIATION * sigma / math.sqrt(coordinates)
    return jnp.maximum(spread, least)


def summariser(
    seed: Array, anchor_rows: Rows, alpha: float, sigma: Array | None, present: Array | None = None
) -> Callable[..., Memory]:
    """A function from a candidate and its mass to its path's first memory. All share one sort.

    Windows lie around the candidate. If it was decoded from these rows, its sampling error then
    cancels against that of their conditional mean.
    """
    # The barriers make each copy of the rows end before the next begins.
    s2 = lax.optimization_barrier(rotate(seed, anchor_rows, present))
    chosen = spread_rows(len(s2), max(_SORTED, math.ceil(_SORTED / 16 / alpha)))
    piece, given = s2[chosen] if len(chosen) < len(s2) else s2, anchor_rows.count(present)
    s2, quantiles = lax.optimization_barrier((s2, one_d.quantiles(sort(piece.T))))

    def start(candidate: PyTree, mass: Array, members: Array | None = None) -> Memory:
        """Known `members` need no search. A `mass` of zero says that no gap ends them."""
        row = anchor_rows.like(candidate).deciding().matrix()
        centre = to_coordinates(seed, row)[0]
        if members is None:
            reach, deviation = _far_rows.extent(s2, centre, mass, alpha, given)
            spread = one_d.half_width(piece, centre, alpha, given * (len(piece) / len(s2)))
        else:
            (reach, deviation), spread = (
                _far_rows.extent_of(s2, centre, members, mass > 0),
                0 * mass,
            )
        # The ladder of k must reach all of a cluster, which may hold far more than alpha.
        spread = jnp.maximum(spread, _MEDIAN_DEVIATION * deviation)
        spread = _at_least_sigma(spread, sigma, len(centre))
        return Memory(one_d.summarise(s2, quantiles, centre, spread, reach), jnp.zeros_like(centre))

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


@dataclasses.dataclass(frozen=True)
class Step:
    """Steps 1 to 4 on one batch, for the path whose memory `recall` returns.

    That is a function, so that the quantiles are unpacked only where they are needed. Which rows
    lie inside costs a pass, so it is found only for `weighted` rows or for counters.
    """

    seed: Array
    rows: Rows
    recall: Callable[[], Memory]
    alpha: float
    present: Array | None = None
    weighted: bool = False

    def _judged(self, s1: Array, indices: np.ndarray | slice, fit: Fit) -> tuple[Shifted, Array]:
        """Return the result, and whether every window held its rows.

        `s1` holds the coordinates at `indices`.
        """
        (s2, last), rows, usable = self.recall(), self.rows, one_d.usable_rows(s1)
        lost = fit.mass < one_d.LOST * fit.expected_mass
        changed = _mismatched(fit, usable, s2.rows) | lost
        mass, lost_share, changed_share = one_d.means_of(fit.mass, lost, changed)
        status = worst_of(
            (usable < 1, Status.NO_USABLE_ROWS),
            ((lost_share > 0.5) | (s2.rows == 0), Status.NO_MATCH),
            (changed_share > _CHANGED, Status.NOISE_CHANGED),
            (mass * usable < MIN_CLEAN_ROWS, Status.FEW_ROWS),
        )
        shift, inside = jnp.where(lost | is_blank(status), last, fit.t), fit.near
        position = rows.unflatten(from_coordinates(self.seed, s2.centre + shift, rows.width))
        if self.weighted or rows.counters:
            inside &= one_d.rows_inside(s1, (s2.centre + shift)[indices], fit.radius[indices])
        found = Shifted(shift, position, inside.astype(s1.dtype), mass * usable, status)
        return found, lost_share == 0

    def _in_full(self) -> Shifted:
        """Run all of Shift1D on every coordinate."""
        s1 = rotate(self.seed, self.rows, self.present)
        return self._judged(s1, slice(None), one_d.shift_1d(s1, *self.recall(), self.alpha))[0]

    def _rough_estimate(self, rotated: Rotated) -> Array:
        """Return the mean of the rows that lie at the rough estimate of a few coordinates.

        A row is clean or corrupted as a whole, so those rows give a start in all the others.
        """
        chosen = spread_rows(len(rotated.indices), _SEARCHED)
        (s2, last), indices, s1 = self.recall(), rotated.indices[chosen], rotated.few[:, chosen]
        s2 = one_d.at_coordinates(s2, indices)
        position, _ = one_d.search(s1, s2, s2.centre + last[indices], self.alpha)
        count = jnp.ceil(SHARE * self.alpha * self.rows.count(self.present))
        return rotated.mean(normalized(one_d.nearest_rows(s1, position, count).astype(s1.dtype)))

    def _from_few_coordinates(self, rotated: Rotated, wanted: Array) -> tuple[Shifted, Array]:
        """Place the windows by a few coordinates. Return the result, and whether it can be used."""
        (s2, last), few, indices = self.recall(), rotated.few, rotated.indices
        start = s2.centre + last
        moved = wanted & ~one_d.still_fits(few, one_d.at_coordinates(s2, indices), start[indices])
        position = when(moved, lambda: self._rough_estimate(rotated), start)
        width = one_d.bin_width(s2, jnp.abs(position).max())

        distances = row_distances(few, position[indices])
        reach = _far_rows.reach_for(few, distances, s2.reach, s2.near)
        distances = jnp.where(wanted & jnp.isfinite(few[:, 0]), distances, jnp.nan)
        windows = rotated.windows(distances, reach, position, width, one_d.EDGES)
        fit = one_d.refine(s2, windows, position, width, one_d.usable_rows(few))
        found, holds = self._judged(few, indices, fit)
        holds &= ~(moved & has(found.status, Status.NOISE_CHANGED))
        return found, holds & rotated.is_precise(position, one_d.EDGES[0] * width)

    def find(self, wanted: Array, guess: Callable[[], Array | None] = lambda: None) -> Shifted:
        """Return where the path's rows lie. Unless that is `wanted`, the result means nothing.

        On `WIDE` rows every coordinate gets a rough estimate of its own only if a few of them were
        not enough. `guess()` gives a share to each row that is probably clean. It only makes an
        accelerator faster, and a wrong one costs time but no accuracy.
        """
        if self.rows.width < WIDE:
            return self._in_full()
        attempt = functools.partial(self._from_few_coordinates, wanted=wanted)
        found, holds = with_rotated_rows(
            attempt, _source(self.seed, self.rows, self.present), guess()
        )
        return when(wanted & ~holds, self._in_full, found)


def estimate(
    found: Shifted,
    rows: Rows,
    alpha: float,
    present: Array | None = None,
    sample_weights: Array | None = None,
) -> Estimate:
    """The gradient behind `rows`, with their counters and their weights."""
    gradient, inside, blank = found.position, found.inside, is_blank(found.status)
    if rows.counters:
        gradient = _with_counters(gradient, rows.counters, rows.mean(inside))
    if present is not None and sample_weights is not None:
        # Weights on the corrupted rows in a window would undo their cancellation.
        weights = cap_weights(inside, sample_weights, present, inside > 0, alpha)
        change = rows.weighted_sum(normalized(weights) - normalized(inside))
        gradient = optax.tree.add(gradient, change)
    gradient = jax.tree.map(lambda leaf: jnp.where(blank, 0, leaf), gradient)
    return Estimate(gradient, jnp.where(blank, 0, found.rows_used), found.status)


def query(
    seed: Array, rows: Rows, memory: Memory, alpha: float, wanted: Array
) -> tuple[Estimate, Memory]:
    """Return the gradient behind `rows`, if it is `wanted`, and the next memory."""
    found = Step(seed, rows, lambda: memory, alpha).find(wanted)
    return estimate(found, rows, alpha), memory._replace(shift=found.shift)


@compiled("alpha")
def two_sample_shift(
    key: Array, moved: Rows, reference: Rows, alpha: float, sigma: Array | None
) -> ShiftEstimate:
    """The shift and its error bar without a candidate: windows lie around the densest rows."""
    seed = hashing.seed_of(key)
    samples = s1, s2 = [rotate(seed, rows) for rows in (moved, reference)]
    ordered, usable = [sort(s.T) for s in samples], [one_d.usable_rows(s) for s in samples]
    halves = [max(2, math.ceil(alpha * len(s) / 2)) for s in samples]
    (_, moved_spread), (centre, spread) = map(densest_interval, ordered, halves)
    spread = _at_least_sigma(jnp.maximum(spread.mean(), moved_spread.mean()), sigma, len(centre))
    centre = one_d.recentred(s2, centre, one_d.first_radius(spread), alpha)
    zeros = jnp.zeros_like(centre)
    summary = one_d.summarise(s2, one_d.quantiles(ordered[1]), centre, spread, zeros[0])

    def refine(_: int, fit: Fit) -> Fit:
        return one_d.shift_1d(s1, summary, fit.t, alpha, ordered[0])

    fit = loops.fori_loop(0, _ROUNDS, refine, Fit._make([*[zeros] * 5, s1[:, 0] < jnp.inf]))
    centres = centre + fit.t, centre

    # The last k of the ladder is a whole cluster, if both samples show one that ends at a gap.
    offsets = s1 - centres[0][None], s2 - centre[None]
    floor = resolution(jnp.abs(jnp.stack(centres)).max())
    members, doubt = _far_rows.common_cluster(offsets, floor, alpha)
    whole = members[0].any()
    kept = [
        jnp.where((own | ~whole)[:, None], x, jnp.inf)
        for x, own in zip(offsets, members, strict=True)
    ]
    # In radii, so that no square overflows.
    radius, window = fit.radius, jnp.where(whole, FARTHEST, zeros + 1)
    e1, e2 = (conditional_mean(x.T / radius[:, None], zeros, window) for x in kept)
    t = fit.t + jnp.where(whole, (e1.mean - e2.mean) * radius, 0)
    sensitivity = jnp.where(whole, 0, fit.sensitivity)
    shares = [ratio(e.rows, rows) for e, rows in zip((e1, e2), usable, strict=True)]
    mismatched = _mismatched(fit._replace(mass=shares[0], expected_mass=shares[1]), *usable)
    risk = (ratio(e1.variance, e1.rows) + ratio(e2.variance, e2.rows)) / (1 - sensitivity) ** 2
    risk += sensitivity**2 * (e1.variance + e2.variance) / 4 + mismatched.astype(risk.dtype)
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
    shift = moved.unflatten(from_coordinates(seed, t, moved.width))
    if moved.counters:
        means = [
            rows.mean(one_d.rows_inside(x, zeros, window * radius).astype(x.dtype))
            for rows, x in zip((moved, reference), kept, strict=True)
        ]
        shift = _with_counters(shift, moved.counters, optax.tree.sub(*means))
    shift = jax.tree.map(lambda leaf: jnp.where(blank, 0, leaf), shift)
    return ShiftEstimate(shift, jnp.where(blank, jnp.inf, error_bar(error, doubt)), status)
