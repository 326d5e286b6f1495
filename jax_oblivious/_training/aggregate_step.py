"""One update of `aggregate`: the step, a review if that is due, and the weighted sum."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jax_oblivious._boundary.data_parallel import Devices, Spread
from jax_oblivious._boundary.rows import PyTree, Rows
from jax_oblivious._boundary.sharding import compiled
from jax_oblivious._boundary.status import Status, has, is_blank, worst_of
from jax_oblivious._cluster.agreement import distances_from
from jax_oblivious._cluster.sample import ABOUT, row_sizes
from jax_oblivious._jax.branches import when, when_packed
from jax_oblivious._jax.loops import varying_like
from jax_oblivious._jax.numerics import ratio, total
from jax_oblivious._tracking import majority, reading, renewal
from jax_oblivious._tracking.anchoring import for_slot
from jax_oblivious._tracking.estimators import Joint, Paper, Shift, View, look
from jax_oblivious._tracking.review import NOISE_CHANGE, ends_a_stage, may_split, review
from jax_oblivious._tracking.state import FORMAT_VERSION, Anchor, Track
from jax_oblivious._tracking.step import Found, follow, remember
from jax_oblivious._tracking.window import MATCH, Kind, weights_at
from jax_oblivious._training import keywords
from jax_oblivious._training.keywords import RowOptions

_PATIENCE = 24  # batches in a row that may fail to match, as in a burst of faults
_PROBATION = 16  # but a first anchor that no batch has matched came from a bad batch itself
_NOTHING = 1e-2  # of the shortest row that is not zero


class AggregateState(NamedTuple):
    """The state of `aggregate`, as plain arrays that can be checkpointed.

    Attributes:
        status: the `Status` code of the latest update.
        rows_used: how many rows that update rests on.
        share_kept: their share of the rows present.
        candidate: the slot of the list that this state follows.
        anchored: whether an anchor has been taken.
        anchor: that slot's part of the anchor; `anchor.version` is the format version.
        unguided: internal; whether the user has left the choice of a candidate to us.
        batches: internal; how many batches the window has seen.
        misses: internal; how many batches in a row have not matched.
        reviewed_noise: internal; the window's noise at its latest review, or zero.
    """

    status: Array
    rows_used: Array
    share_kept: Array
    candidate: Array
    anchored: Array
    anchor: Anchor
    unguided: Array
    batches: Array
    misses: Array
    reviewed_noise: Array


@dataclasses.dataclass(frozen=True)
class Settings:
    alpha: float
    paper: bool
    devices: Devices
    reanchor: bool
    reviews: bool  # if it never has to, the review is not compiled


class _Sighting(NamedTuple):
    """What one batch showed, and the state as a review leaves it."""

    state: AggregateState
    found: Found
    shift: Shift | None


def estimator_for(paper: bool, alpha: float, sigma: Any) -> Joint:
    return (Paper if paper else Joint)(alpha, sigma, in_loop=False)


def _with_track(state: AggregateState, **fields: Any) -> AggregateState:
    anchor = state.anchor
    return state._replace(anchor=anchor._replace(tracks=anchor.tracks._replace(**fields)))


def _step(estimator: Joint, state: AggregateState, view: View, active: Array) -> _Sighting:
    anchor, track = state.anchor, state.anchor.tracks
    shift, memory = estimator.shift(anchor.seed, anchor, track, view, active & anchor.valid)
    found = follow(track.window, view.sketch, view.present, estimator.alpha, shift and shift.place)
    if shift is not None:
        failed = has(shift.estimate.status, Status.NO_MATCH, Status.NOISE_CHANGED)
        cost = jnp.maximum(found.mismatch, jnp.where(failed, 2 * MATCH, 0))
        found = found._replace(mismatch=cost, stayed=~is_blank(shift.estimate.status))
    return _Sighting(_with_track(state, memory=memory), found, shift)


def _occasion(seen: _Sighting, settings: Settings) -> renewal.Occasion:
    state, anchor = seen.state, seen.state.anchor
    open_ = (
        state.anchored
        & anchor.valid
        & settings.reanchor
        & ~anchor.tracks.window.is_a(Kind.MAJORITY)
    )
    noise, before, factor = anchor.tracks.window.noise, state.reviewed_noise, NOISE_CHANGE
    return renewal.Occasion(
        first=~state.anchored,
        mismatch=jnp.where(open_, seen.found.mismatch, 0),
        noise_changed=open_
        & (before > 0)
        & ((noise > factor * before) | (factor * noise < before)),
        on_time=open_
        & (state.candidate == 0)
        & (state.batches > 0)
        & ends_a_stage(state.batches)
        & may_split(anchor.tracks.window, settings.alpha),
        given_up=open_ & (state.misses >= _PATIENCE),
    )


def _review(estimator: Joint, seen: _Sighting, view: View, why: renewal.Occasion) -> _Sighting:
    state, old = seen.state, seen.state.anchor
    listing = review(view.sketch, view.present, estimator.alpha, estimator.sigma)
    centre = jnp.where(seen.found.stayed, seen.found.window.centre, old.tracks.window.centre)
    window, taken, guessed = renewal.renew(
        estimator, listing, old.tracks.window, centre, why, state.candidate, state.unguided
    )
    window = for_slot(estimator, window, state.candidate)
    distances = jnp.where(view.present, distances_from(view.sketch, window.centre), jnp.inf)
    weights = weights_at(window, distances)
    rows = total(weights > 0, weights.dtype)
    found = Found(
        window,
        weights,
        jnp.zeros_like(rows),
        taken,
        rows,
        jnp.maximum(rows, seen.found.usable_rows),
    )

    memory, shift = old.tracks.memory, seen.shift
    if isinstance(estimator, Paper):

        def restarted() -> tuple[Any, Shift]:
            memory = estimator.starter(old.seed, view)(window, None)
            return memory, estimator.first_shift(view, window)

        memory, shift = when(taken, restarted, (memory, shift))
    fresh = (
        window._replace(rows=jnp.zeros_like(window.rows)),
        found,
        majority.start(window, estimator.alpha),
    )
    window, found, guard = optax.tree.where(
        taken, fresh, (old.tracks.window, seen.found, old.guard.majority)
    )
    anchor = old._replace(
        valid=old.valid | taken,
        status=worst_of(
            (why.first, listing.status),
            (~why.first, old.status),
            (taken & guessed, Status.AMBIGUOUS),
        ),
        tracks=old.tracks._replace(window=window, memory=memory),
        guard=old.guard._replace(majority=guard),
    )
    state = state._replace(
        anchored=state.anchored | listing.valid.any(),
        anchor=anchor,
        reviewed_noise=jnp.where(taken | why.noise_changed, 0, state.reviewed_noise),
    )
    return _Sighting(state, found, shift)


def _sight(
    estimator: Joint, state: AggregateState, view: View, settings: Settings, active: Array
) -> _Sighting:
    """The step and the review, with one branch. A clean majority needs neither once it is found."""

    def reviewed(seen: _Sighting) -> _Sighting:
        return _review(estimator, seen, view, _occasion(seen, settings))

    if estimator.follows_majority:

        def both() -> _Sighting:
            seen = _step(estimator, state, view, active)
            return reviewed(seen) if settings.reviews else seen

        window, zeros = state.anchor.tracks.window, jnp.zeros_like(view.sketch[:, 0])
        nothing = _Sighting(state, Found(window, zeros, zeros[0], active, zeros[0], zeros[0]), None)
        return when_packed(active & ~(state.anchored & window.is_a(Kind.MAJORITY)), both, nothing)

    seen = _step(estimator, state, view, active)
    if not settings.reviews:
        return seen
    return when_packed(active & _occasion(seen, settings).due, lambda: reviewed(seen), seen)


def _follows_zeros(sizes: Array, present: Array, centre: Array, alpha: float) -> Array:
    """Whether the path sits on rows of exact zeros, although other rows hold something.

    Those zeros could be idle sources, and the other rows the gradient.
    """
    least = jnp.where(sizes > 0, sizes, jnp.inf).min()
    many = total(sizes == 0, sizes.dtype) >= ABOUT * alpha * total(present, sizes.dtype)
    return many & (least < jnp.inf) & (jnp.abs(centre).max() < _NOTHING * least)


def _after(before: AggregateState, seen: _Sighting, lost: Array, counts: Array) -> AggregateState:
    """A batch that does not match leaves the label as it was, and one that is `lost` all else."""
    state, old, matches = seen.state, seen.state.anchor.tracks.window, seen.found.mismatch <= MATCH
    new = remember(old, seen.found.window)
    new = optax.tree.where(matches, new, new._replace(label=old.label, rows=old.rows))
    misses = jnp.where(matches, 0, (state.misses + 1).clip(max=_PATIENCE))
    misses = jnp.where(before.anchored, misses, _PATIENCE - _PROBATION)
    window = optax.tree.where(lost | ~counts, old, new)
    return _with_track(state, window=window)._replace(
        batches=state.batches + counts.astype(jnp.int32),
        misses=jnp.where(counts, misses, state.misses),
        reviewed_noise=jnp.where(state.reviewed_noise > 0, state.reviewed_noise, window.noise),
    )


@compiled("settings", results=keywords.aggregate_specs)
def update(
    rows: Rows, state: AggregateState, options: RowOptions, sigma: Array | None, settings: Settings
) -> tuple[PyTree, AggregateState]:
    devices, alpha = settings.devices, settings.alpha
    estimator, model = estimator_for(settings.paper, alpha, sigma), state.anchor.model
    # The paper's estimator needs every row of a coordinate, so the devices gather them.
    batch = devices.gather(rows) if settings.paper else Spread(rows, devices)
    options = devices.gather(options)
    present, sample_weights, invalid = keywords.usable_weights(options, rows.size * devices.count)
    old, leads = state.anchor._replace(model=None), state.candidate == 0
    state, later = state._replace(anchor=old), old.version != FORMAT_VERSION
    by_majority = leads & estimator.follows_majority
    misfit = state.anchored & old.valid & ~later
    misfit &= old.tracks.window.is_a(Kind.MAJORITY) != by_majority
    present &= ~later & ~misfit
    view, scales = look(batch, model, old.seed, old.tracks.leaf_scales, alpha, present, ~old.valid)
    view = view._replace(sample_weights=sample_weights)
    # Rows that are all zero, as in a warm-up, give a gradient but show no layout.
    sizes = jnp.where(present, row_sizes(view.sketch), jnp.inf)
    largest = jnp.where(sizes < jnp.inf, sizes, -1).max()
    resting, active = largest == 0, largest > 0

    with varying_like(state, view.sketch, options):
        seen = _sight(estimator, state, view, settings, active)
        found, anchor = seen.found, seen.state.anchor
        lost = ~anchor.valid | ~active | ((found.mismatch > MATCH) & ~found.stayed)
        read, guard = reading.read(found, seen.shift, view, alpha, lost), anchor.guard
        if estimator.follows_majority:
            read, guard = reading.with_majority(
                read, guard, view, alpha, by_majority & anchor.valid, beside_zeros=True
            )
        applies = leads & anchor.valid & active
        read, guard = reading.with_rare_rows(read, guard, view, alpha, applies, by_majority)
        if seen.shift is None:
            gradient = view.batch.weighted_sum(read.weights)
        else:
            own = jax.tree.map(lambda x: jnp.where(lost, 0, x), seen.shift.estimate.gradient)
            gradient = view.batch.rare_sum(read.weights, read.summed, own)

    now = _after(state, seen, lost, active & anchor.valid & ~by_majority)
    idle = anchor.valid & ~by_majority & _follows_zeros(sizes, present, read.centre, alpha)
    status = worst_of(
        (anchor.valid & active, read.status),
        (active, anchor.status),
        (idle, Status.AMBIGUOUS),
        (largest < 0, Status.NO_USABLE_ROWS),
        (now.anchored & ~anchor.valid, Status.UNUSED),
        (invalid, Status.BAD_ARGUMENT),
        (later | misfit, Status.WRONG_STATE),
    )
    zeros = total(sizes == 0, sizes.dtype)
    rows_used = jnp.where(
        resting & anchor.valid, zeros, jnp.where(lost & ~by_majority, 0, read.rows_used)
    )
    scales = jnp.where(active & (settings.reanchor | ~old.valid), scales, old.tracks.leaf_scales)
    memory = optax.tree.where(lost, old.tracks.memory, now.anchor.tracks.memory)
    anchor = now.anchor._replace(
        valid=anchor.valid & ~misfit,
        tracks=Track(now.anchor.tracks.window, memory, scales),
        guard=guard,
        model=model,
    )
    return gradient, now._replace(
        status=status,
        rows_used=rows_used,
        share_kept=ratio(rows_used, total(present, rows_used.dtype)).clip(0, 1),
        anchored=now.anchored & ~misfit,
        anchor=anchor,
    )
