"""One update of `aggregate` with the default estimator."""

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jax_oblivious._boundary import checks
from jax_oblivious._boundary.rows import PyTree, Rows
from jax_oblivious._boundary.sharding import compiled
from jax_oblivious._boundary.status import Status, is_blank, worst_of
from jax_oblivious._cluster.sample import as_sample
from jax_oblivious._jax import hashing
from jax_oblivious._jax.branches import when, when_packed
from jax_oblivious._jax.loops import varying_like
from jax_oblivious._tracking import following, joint_tracker, renewal
from jax_oblivious._tracking.following import Match
from jax_oblivious._tracking.interface import FORMAT_VERSION, AggregateState, with_anchor_warning
from jax_oblivious._tracking.joint_tracker import JointTracker
from jax_oblivious._training import keywords
from jax_oblivious._training.data_parallel import Devices, Spread
from jax_oblivious._training.keywords import RowOptions


def _fits(state: AggregateState, tracker: JointTracker) -> Array:
    """Whether the anchor was taken with an `alpha` on the same side of one half."""
    window = state.anchor.tracks.window
    if tracker.guards:  # format 1 also has an unguarded slot 0, but never around a gap
        return (state.candidate > 0) | window.guarded | (window.growth == 0)
    return ~window.guarded


def _with_offset(state: AggregateState, offset: PyTree) -> AggregateState:
    tracks = state.anchor.tracks._replace(offset=offset)
    return state._replace(anchor=state.anchor._replace(tracks=tracks))


def _locate(
    tracker: JointTracker, sketch: Array, present: Array, state: AggregateState, seed: Array
) -> tuple[AggregateState, Array, Match]:
    """Find the window; and if an anchor is due, take it first and give its offset's weights.

    All the rare work is behind one branch, which is one round trip on an accelerator.
    """

    def renewed() -> tuple[AggregateState, Array]:
        anchor, weights, anchored, probation = renewal.renew(
            tracker, sketch, present, state.anchor, state.candidate, state.probation
        )
        return state._replace(anchor=anchor, anchored=anchored, probation=probation), weights

    def search() -> tuple[AggregateState, Array, Match]:
        now, weights = when(due, renewed, (state, zeros))
        sample = as_sample(sketch, now.anchor.shared.unit, present & now.anchor.valid)
        return now, weights, following.search(seed, now.anchor.tracks.window, sample, tracker.alpha)

    due, zeros = ~state.anchored & present.any(), jnp.zeros_like(sketch[:, 0])
    sample = as_sample(sketch, state.anchor.shared.unit, present)
    match, unsure = tracker.update_locally(state.anchor.tracks.window, sample)
    return when_packed(due | (unsure & state.anchor.valid), search, (state, zeros, match))


@compiled("alpha", "devices", results=keywords.aggregate_specs)
def update(
    rows: Rows,
    state: AggregateState,
    options: RowOptions,
    alpha: float,
    sigma: Array | None,
    devices: Devices,
) -> tuple[PyTree, AggregateState]:
    """Sketch the rows, decide on their weights, and sum them."""
    tracker, batch, options = (
        JointTracker(alpha, sigma),
        Spread(rows, devices),
        devices.gather(options),
    )
    present, sample_weights, invalid = keywords.usable_weights(options, rows.size * devices.count)
    later = state.anchor.version != FORMAT_VERSION
    misfit = state.anchored & state.anchor.valid & ~later & ~_fits(state, tracker)
    present &= ~later & ~misfit
    seed, frame = hashing.seed_of(checks.wrap_key(state.key_data)), state.anchor.shared
    frame = frame._replace(seed=jnp.where(frame.unit > 0, frame.seed, hashing.branch(seed, 0)))
    before = _with_offset(state._replace(anchor=state.anchor._replace(shared=frame)), None)

    sketch = batch.sketch(frame.seed)
    with varying_like(before, sketch, options):
        now, renewing, match = _locate(tracker, sketch, present, before, seed)
    offset = batch.rare_sum(renewing, now.anchored & ~state.anchored, state.anchor.tracks.offset)
    anchor, track = now.anchor, now.anchor.tracks._replace(offset=offset)
    sample = as_sample(sketch, anchor.shared.unit, present)
    weights, window, reading = tracker.decide(track.window, match, sample, present, sample_weights)
    update = joint_tracker.gradient(batch, jnp.where(anchor.valid, weights, 0), track.offset)

    probation, due = renewal.count_down(
        now.probation, reading.status, state.anchored & anchor.valid
    )
    unused = now.anchored & ~anchor.valid
    now = now._replace(
        status=worst_of(
            (anchor.valid, with_anchor_warning(reading.status, anchor.status)),
            (~anchor.valid & ~now.anchored, reading.status),
            (unused, jnp.where(is_blank(anchor.status), anchor.status, int(Status.UNUSED))),
            (invalid, Status.BAD_ARGUMENT),
            (later | misfit, Status.WRONG_STATE),
        ),
        rows_used=jnp.where(unused, 0, reading.rows_used),
        anchored=now.anchored & ~due & ~misfit,
        anchor=anchor._replace(valid=anchor.valid & ~misfit, tracks=track._replace(window=window)),
        key_data=state.key_data + np.arange(2, dtype=np.uint32),
        probation=probation,
    )
    kept = optax.tree.where(
        later, _with_offset(state, None)._replace(status=now.status), _with_offset(now, None)
    )
    return update, _with_offset(kept, offset)
