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
import optax
from jax import Array, lax

from jax_oblivious._boundary.checks import FEW_ROWS, MIN_CLEAN_ROWS
from jax_oblivious._boundary.rows import PyTree, Rows
from jax_oblivious._boundary.sharding import compiled
from jax_oblivious._boundary.status import Status, is_blank, worst_of
from jax_oblivious._boundary.weights import cap_weights
from jax_oblivious._cluster.sample import FARTHEST, huge
from jax_oblivious._jax import hashing, loops
from jax_oblivious._jax.branches import when
from jax_oblivious._jax.numerics import normalized, ratio, resolution, total_norm
from jax_oblivious._jax.selection import sort, spread_rows
from jax_oblivious._kernels.intervals import conditional_mean, densest_interval
from jax_oblivious._kernels.passes import in_cached_blocks, map_rows
from jax_oblivious._kernels.rotations import (
    first_coordinates,
    from_coordinates,
    padded_size,
    to_coordinates,
)
from jax_oblivious._shift.result import ShiftEstimate, error_bar
from jax_oblivious.paper import _far_rows, _streaming
from jax_oblivious.paper import _small_batch_1d as one_d
from jax_oblivious.paper._small_batch_1d import Fit, Reference

WIDE = 1024  # coordinates, from which their mean mismatch tells whether the last shift still fits
_STREAMED = 8192  # and from which a block of rows is worth the CPU's loop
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
    fits: Array  # whether every window held its rows


class Estimate(NamedTuple):
    """The result of one query. `gradient` is the candidate plus the shift, or zero if blank."""

    gradient: PyTree
    rows_used: Array
    status: Array


def blank_memory(dim: int, dtype: Any) -> Memory:
    size = padded_size(dim)
    return Memory(one_d.blank_reference(size, dtype), jnp.zeros(size, dtype))


def _unusable_as_infinite(turned: Array, given: Array, axis: int) -> Array:
    """The result is the same whichever `axis` holds the coordinates while it is worked out."""
    turned = jnp.moveaxis(turned, 1, axis)
    first = lax.slice_in_dim(turned, 0, 1, axis=axis)
    usable = (jnp.abs(first) < huge(turned.dtype)) & jnp.expand_dims(given, axis)
    return jnp.moveaxis(jnp.where(usable & jnp.isfinite(turned), turned, jnp.inf), axis, 1)


def rotate(seed: Array, rows: Rows, present: Array | None = None) -> Array:
    """Steps 1 and 2. Absent and broken rows become infinite."""
    # On a GPU, axis 0 lets XLA lay out an anchor's rows for their sort without a third copy.
    cpu, default = (functools.partial(_unusable_as_infinite, axis=axis) for axis in (1, 0))

    def turn(block: Array, given: Array) -> Array:
        return lax.platform_dependent(to_coordinates(seed, block), given, cpu=cpu, default=default)

    given = jnp.ones(rows.size, bool) if present is None else present
    return map_rows(turn, rows.deciding().matrix(), given)


def _rotate_to_first(seed: Array, rows: Rows, present: Array | None) -> Array:
    """The first few coordinates of `rotate`."""
    turn = first_coordinates(seed, rows.width, rows.dtype)

    def block(*leaves: Array) -> Array:
        return turn(dataclasses.replace(rows, leaves=list(leaves)).deciding().matrix())

    given = jnp.ones(rows.size, bool) if present is None else present
    return _unusable_as_infinite(in_cached_blocks(block, *rows.leaves), given, 1)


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

    def _judged(self, s1: Array, fit: Fit, fits: Array | bool) -> Shifted:
        """`s1` may hold only the first coordinates."""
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
            few = slice(s1.shape[1])
            inside &= one_d.rows_inside(s1, (s2.centre + shift)[few], fit.radius[few])
        fits &= lost_share == 0
        return Shifted(shift, position, inside.astype(s1.dtype), mass * usable, status, fits)

    def in_full(self) -> Shifted:
        s1 = rotate(self.seed, self.rows, self.present)
        return self._judged(s1, one_d.shift_1d(s1, *self.recall(), self.alpha), True)

    def from_last_shift(self) -> Shifted:
        """Without the rough estimate, for `WIDE` rows. The result counts only if it `fits`."""
        (s2, last), seed, rows = self.recall(), self.seed, self.rows
        start = s2.centre + last

        def stored() -> Shifted:
            s1 = rotate(seed, rows, self.present)
            fit = one_d.from_position(s1, s2, start, s2.width)
            return self._judged(s1, fit, one_d.still_fits(s1, s2, start))

        def streamed() -> Shifted:
            first = _rotate_to_first(seed, rows, self.present)
            fits = one_d.still_fits(first, s2, start)
            return self._judged(
                first, _streaming.from_position(seed, rows, first, s2, start, fits), fits
            )

        if rows.width < _STREAMED:
            return stored()
        return lax.platform_dependent(cpu=streamed, default=stored)

    def find(self) -> Shifted:
        """The CPU skips the rough estimate if it can. An accelerator would have to ask the host."""
        if self.rows.width < WIDE:
            return self.in_full()
        in_full = jax.jit(lambda: self.in_full())  # so that it is traced once for both

        def skipping() -> Shifted:
            found = self.from_last_shift()
            return when(~found.fits, in_full, found)

        return lax.platform_dependent(cpu=skipping, default=lambda: loops.vary(in_full()))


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


def query(seed: Array, rows: Rows, memory: Memory, alpha: float) -> tuple[Estimate, Memory]:
    """The gradient behind `rows`, and the next memory."""
    found = Step(seed, rows, lambda: memory, alpha).find()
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
