"""One update of `aggregate`, with either estimator."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jax_oblivious._boundary import checks
from jax_oblivious._boundary.rows import PyTree, Rows
from jax_oblivious._boundary.sharding import compiled
from jax_oblivious._boundary.status import Status, is_blank, worst_of
from jax_oblivious._cluster.agreement import distances_from, tightness
from jax_oblivious._cluster.sample import ABOUT, row_sizes
from jax_oblivious._jax import hashing
from jax_oblivious._jax.branches import when_packed
from jax_oblivious._jax.loops import varying_like
from jax_oblivious._jax.numerics import ratio
from jax_oblivious._tracking import renewal
from jax_oblivious._tracking.interface import (
    FORMAT_VERSION,
    AggregateState,
    Located,
    Renewable,
    View,
    look,
    with_anchor_warning,
)
from jax_oblivious._tracking.joint_tracker import JointTracker
from jax_oblivious._tracking.paper_tracker import PaperTracker
from jax_oblivious._tracking.renewal import Watch
from jax_oblivious._training import keywords
from jax_oblivious._training.data_parallel import Devices, Spread
from jax_oblivious._training.keywords import RowOptions

_NOTHING = 1e-2  # of the shortest row that is not zero


@dataclasses.dataclass(frozen=True)
class Settings:
    alpha: float
    paper: bool
    devices: Devices
    reanchor: bool
    anchors: bool  # if it never has to, the list decoder is not compiled


def tracker_for(paper: bool, alpha: float, sigma: checks.Scalar | None) -> Renewable:
    return PaperTracker(alpha, sigma) if paper else JointTracker(alpha, sigma)


def _with_track(state: AggregateState, track: Any) -> AggregateState:
    return state._replace(anchor=state.anchor._replace(tracks=track))


def _anchor_if_due(
    tracker: Renewable, state: AggregateState, found: Located, view: View, due: Array
) -> tuple[AggregateState, Located]:
    """The branch leaves the track out, since it would copy all that is as wide as the rows."""
    bare = _with_track(state, None)
    renew = jax.jit(lambda: renewal.renew(tracker, bare, view, found.centre))
    _, plan, taken = jax.tree.map(jnp.zeros_like, renew.eval_shape())
    now, plan, taken = when_packed(due, renew, (bare, plan, taken))
    track, found = tracker.restart(now.anchor.shared, state.anchor.tracks, found, view, plan, taken)
    return _with_track(now, track), found


def _anchor_paper_if_due(
    tracker: PaperTracker, state: AggregateState, found: Located, view: View, due: Array
) -> tuple[AggregateState, Located]:
    """Its memory is made from the full rows, so that is done inside the branch too."""
    seed, track = state.anchor.shared, state.anchor.tracks
    lean = _with_track(state, track._replace(candidate=None))

    def anchor() -> tuple[AggregateState, Located]:
        now, plan, taken = renewal.renew(tracker, _with_track(state, None), view, found.centre)
        new, after = tracker.restart(seed, lean.anchor.tracks, found, view, plan, taken)
        return _with_track(now, new), after

    now, after = when_packed(due, anchor, (lean, found))
    return _with_track(now, track._replace(memory=now.anchor.tracks.memory)), after


def _follows_zeros(sketch: Array, present: Array, centre: Array, alpha: float) -> Array:
    """Whether the path sits on rows of exact zeros, although other rows hold something.

    Those zeros could be idle sources, and the other rows the gradient.
    """
    sizes = jnp.where(present, row_sizes(sketch), jnp.inf)
    least = jnp.where(sizes > 0, sizes, jnp.inf).min()
    many = (sizes == 0).sum(dtype=sizes.dtype) >= ABOUT * alpha * present.sum(dtype=sizes.dtype)
    return many & (least < jnp.inf) & (jnp.abs(centre).max() < _NOTHING * least)


@compiled("settings", results=keywords.aggregate_specs)
def update(
    rows: Rows, state: AggregateState, options: RowOptions, sigma: Array | None, settings: Settings
) -> tuple[PyTree, AggregateState]:
    """Find the path's rows, anchor if that is due, and read the gradient."""
    devices, tracker = settings.devices, tracker_for(settings.paper, settings.alpha, sigma)
    # The paper's estimator needs every row of a coordinate, so the devices gather them.
    batch = devices.gather(rows) if settings.paper else Spread(rows, devices)
    options = devices.gather(options)
    present, sample_weights, invalid = keywords.usable_weights(options, rows.size * devices.count)
    old = state.anchor
    later = old.version != FORMAT_VERSION
    misfit = state.anchored & old.valid & ~later & ~tracker.fits(old.tracks, state.candidate)
    present &= ~later & ~misfit
    seed, frame = hashing.seed_of(checks.wrap_key(state.key_data)), tracker.frame(old.shared)
    fresh = ~old.valid & ~state.anchored & ~later & (frame.seed == 0)
    frame = frame._replace(seed=jnp.where(fresh, hashing.branch(seed, 0), frame.seed))
    now = state._replace(anchor=old._replace(shared=tracker.shared(frame)))
    model, first = rows.row_shape(), ~old.valid
    view, scales = look(batch, model, frame.seed, old.leaf_scales, settings.alpha, present, first)
    scales = jnp.where(settings.reanchor | first, scales, old.leaf_scales)
    view = view._replace(
        sample_weights=sample_weights, bulk=old.bulk, keeps_rare=state.candidate == 0
    )

    with varying_like(now, view.sketch, options):
        found = tracker.locate(seed, now.anchor.shared, old.tracks, view)
        if settings.anchors:
            due = ~state.anchored | Watch.unpack(state.probation).noise_changed
            anchor_if_due: Any = _anchor_paper_if_due if settings.paper else _anchor_if_due
            now, found = anchor_if_due(tracker, now, found, view, due & present.any())
        anchor = now.anchor
        reading, track = tracker.read(anchor.shared, anchor.tracks, found, view)

    points, centre = view.sketch, found.centre
    watch, lost = Watch.unpack(now.probation), jnp.zeros((), bool)
    if settings.reanchor:
        noise = tightness(distances_from(points, centre), settings.alpha, present)
        steady = ~anchor.valid | (tracker.guards & (state.candidate == 0))  # these need no anchor
        watch, lost = watch.after(
            reading.status, jnp.where(steady, 0, noise), state.anchored & anchor.valid
        )
    unused = now.anchored & ~anchor.valid
    idle = anchor.valid & _follows_zeros(points, present, centre, settings.alpha)
    waiting = jnp.where(is_blank(anchor.status), anchor.status, int(Status.OK))
    status = worst_of(
        (anchor.valid, with_anchor_warning(reading.status, anchor.status)),
        (~anchor.valid, waiting),
        (idle & ~(tracker.guards & (state.candidate == 0)), Status.AMBIGUOUS),
        (~present.any(), Status.NO_USABLE_ROWS),
        (unused & ~is_blank(anchor.status), Status.UNUSED),
        (invalid, Status.BAD_ARGUMENT),
        (later | misfit, Status.WRONG_STATE),
    )
    rows_used = jnp.where(anchor.valid, reading.rows_used, 0)
    share = ratio(rows_used, present.sum(dtype=rows_used.dtype)).clip(0, 1)
    watch = watch._replace(percent_kept=jnp.round(100 * share).astype(jnp.int32))
    now = now._replace(
        rows_used=rows_used,
        anchored=now.anchored & ~lost & ~misfit,
        anchor=anchor._replace(
            valid=anchor.valid & ~misfit, tracks=None, leaf_scales=scales, bulk=reading.bulk
        ),
        key_data=state.key_data + np.arange(2, dtype=np.uint32),
        probation=watch.pack(),
    )
    # No row counts in a state of a later format, so its track has stayed as it was.
    now = _with_track(optax.tree.where(later, _with_track(state, None), now), track)
    gradient = jax.tree.map(lambda leaf: jnp.where(anchor.valid, leaf, 0), reading.gradient)
    return gradient, now._replace(status=status)
