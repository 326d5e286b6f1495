"""The tracker as an optax transformation."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jax_oblivious import _checks
from jax_oblivious._kernels import hashing
from jax_oblivious._kernels.cloud import as_cloud
from jax_oblivious._kernels.lanes import when, when_packed
from jax_oblivious._kernels.manual import varying_like
from jax_oblivious._kernels.numerics import select, take, working_dtype
from jax_oblivious._mean.candidates import default_list_size
from jax_oblivious._mean.list_decoding import check_list_size
from jax_oblivious._rows import PyTree, Rows, as_rows, check_like
from jax_oblivious._sharding import compiled
from jax_oblivious._status import Status, worst_of
from jax_oblivious._tracking import following, joint_tracker, renewal
from jax_oblivious._tracking.following import Sighting
from jax_oblivious._tracking.interface import FORMAT_VERSION, Anchor, is_blank, with_anchor_warning
from jax_oblivious._tracking.joint_tracker import JointTracker
from jax_oblivious._training import keywords
from jax_oblivious._training.data_parallel import Devices, Spread
from jax_oblivious._training.keywords import RowOptions


class AggregateState(NamedTuple):
    """The state of `aggregate`, as plain arrays that can be checkpointed.

    Attributes:
        status: the `Status` code of the latest update.
        rows_used: how many rows that update rests on.
        candidate: the slot of the list that this state follows.
        anchored: whether an anchor has been taken.
        anchor: that slot's part of the anchor; `anchor.version` is the format version.
        key_data: internal; the PRNG state.
        probation: internal; counts the batches that fail to match the anchor.
    """

    status: Array
    rows_used: Array
    candidate: Array
    anchored: Array
    anchor: Anchor
    key_data: Array
    probation: Array


def _slot(anchor: Anchor, index: Array | int) -> Anchor:
    valid = anchor.valid[index] & (index >= 0) & (index < len(anchor.valid))
    return anchor._replace(valid=valid, mass=anchor.mass[index], tracks=take(anchor.tracks, index))


@compiled("alpha", "size")
def _anchor(
    key: Array, rows: Rows, alpha: float, sigma: Array | None, size: int, present: Array | None
) -> Anchor:
    return JointTracker(alpha, sigma).anchor(key, rows, None, size, present)


def make_anchor(
    key: Array,
    gradients: PyTree,
    alpha: float,
    sigma: _checks.Scalar | None = None,
    *,
    list_size: int | None = None,
    row_mask: Array | None = None,
) -> Anchor:
    """List-decode a batch of gradients, of any size, for `aggregate(..., anchor=...)`.

    Take it at the parameters that training starts from. A larger batch lowers the bias where the
    corruption overlaps the clean rows, and `anchor.valid` tells which candidates are worth a
    model. The arguments are those of `list_decode_mean` and of `aggregate`'s update.

    >>> rows = jax.random.normal(jax.random.key(0), (200, 4)).at[:150].add(50.0)
    >>> anchor = jo.make_anchor(jax.random.key(1), rows, alpha=0.25)
    >>> anchor.mass[:2].tolist()
    [0.75, 0.25]
    """
    alpha, sigma = _checks.check_alpha(alpha), _checks.check_sigma(sigma)
    rows = as_rows("gradients", gradients)
    _checks.check_enough_rows("gradients", rows.size, alpha)
    size, present = check_list_size(list_size, alpha), keywords.check_options(rows, row_mask).mask
    return _anchor(_checks.check_key(key), rows, alpha, rows.scalar(sigma), size, present)


def _fits(state: AggregateState, tracker: JointTracker) -> Array:
    """Whether the anchor was taken with an `alpha` on the same side of one half."""
    window = state.anchor.tracks.window
    if tracker.guards:  # format 1 also has an unguarded slot 0, but never around a gap
        return (state.candidate > 0) | window.guarded | (window.growth == 0)
    return ~window.guarded


def _with_offset(state: AggregateState, offset: PyTree) -> AggregateState:
    tracks = state.anchor.tracks._replace(offset=offset)
    return state._replace(anchor=state.anchor._replace(tracks=tracks))


def _sight(
    tracker: JointTracker, sketch: Array, present: Array, state: AggregateState, seed: Array
) -> tuple[AggregateState, Array, Sighting]:
    """Find the window; and if an anchor is due, take it first and give its offset's weights.

    All the rare work is behind one branch, which is one round trip on an accelerator.
    """

    def renewed() -> tuple[AggregateState, Array]:
        anchor, weights, anchored, probation = renewal.renew(
            tracker, sketch, present, state.anchor, state.candidate, state.probation
        )
        return state._replace(anchor=anchor, anchored=anchored, probation=probation), weights

    def look_closely() -> tuple[AggregateState, Array, Sighting]:
        now, weights = when(due, renewed, (state, zeros))
        cloud = as_cloud(sketch, now.anchor.shared.unit, present & now.anchor.valid)
        return now, weights, following.search(seed, now.anchor.tracks.window, cloud, tracker.alpha)

    due, zeros = ~state.anchored & present.any(), jnp.zeros_like(sketch[:, 0])
    cloud = as_cloud(sketch, state.anchor.shared.unit, present)
    sighting, unsure = tracker.glance(state.anchor.tracks.window, cloud)
    return when_packed(due | (unsure & state.anchor.valid), look_closely, (state, zeros, sighting))


def _specs(rows: Rows, state: AggregateState, *_: Any) -> Any:
    return keywords.result_specs(rows, state.anchor.tracks.offset, state)


@compiled("alpha", "devices", results=_specs)
def _update(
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
    present, claims, invalid = keywords.usable_claims(options, rows.size * devices.count)
    later = state.anchor.version != FORMAT_VERSION
    misfit = state.anchored & state.anchor.valid & ~later & ~_fits(state, tracker)
    present &= ~later & ~misfit
    seed, frame = hashing.seed_of(_checks.wrap_key(state.key_data)), state.anchor.shared
    frame = frame._replace(seed=jnp.where(frame.unit > 0, frame.seed, hashing.branch(seed, 0)))
    before = _with_offset(state._replace(anchor=state.anchor._replace(shared=frame)), None)

    sketch = batch.sketch(frame.seed)
    with varying_like(before, sketch, options):
        now, renewing, sighting = _sight(tracker, sketch, present, before, seed)
    offset = batch.rare_sum(renewing, now.anchored & ~state.anchored, state.anchor.tracks.offset)
    anchor, track = now.anchor, now.anchor.tracks._replace(offset=offset)
    cloud = as_cloud(sketch, anchor.shared.unit, present)
    weights, window, reading = tracker.decide(track.window, sighting, cloud, present, claims)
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
    kept = select(
        later, _with_offset(state, None)._replace(status=now.status), _with_offset(now, None)
    )
    return update, _with_offset(kept, offset)


def aggregate(
    key: Array,
    alpha: float,
    candidate: int | Array = 0,
    *,
    sigma: _checks.Scalar | None = None,
    anchor: Anchor | None = None,
    axis_name: Hashable | None = None,
) -> optax.GradientTransformationExtraArgs:
    """An optax transformation that turns a stack of gradients into one. Put it first in a chain.

    Its `update` takes per-example, per-microbatch or per-client gradients on axis 0, and two
    optional keywords: `row_mask`, False for rows that are absent, and `row_weights`, such as each
    client's number of examples. A batch that it cannot use gives a zero update; the state's
    `status` says why. If the rows come from named sources, `aggregate_sources` withstands more.

    Args:
        key: a PRNG key. Models that share a key and a first batch share one list.
        alpha: a lower bound on the fraction of clean rows; a static number.
        candidate: the slot of the list to follow, below `floor(4 / alpha)`; it may be traced.
            Slot 0 is the best guess, and for `alpha > 1/2` the answer.
        sigma: an optional bound on the observation noise, `E|e|^2 <= sigma^2`.
        anchor: the result of `make_anchor`. By default the first usable batch is the anchor.
        axis_name: inside `jax.shard_map` or `jax.pmap`, the axis over which the rows are spread.

    >>> tx = optax.chain(jo.aggregate(jax.random.key(0), alpha=0.25), optax.sgd(1.0))
    >>> gradients = jnp.ones((64, 3)).at[:48].set(jnp.nan)
    >>> updates, state = tx.update(gradients, tx.init(jnp.zeros(3)))
    >>> updates.round(3).tolist()
    [-1.0, -1.0, -1.0]
    """
    alpha, sigma = _checks.check_alpha(alpha), _checks.check_sigma(sigma)
    key = _checks.check_key(key)
    if anchor is not None and not isinstance(anchor, Anchor):
        raise TypeError(f"anchor must come from make_anchor, got {type(anchor).__name__}.")
    size = default_list_size(alpha) if anchor is None else len(anchor.valid)
    _checks.check_candidate(candidate, size)
    devices = Devices(axis_name)

    def init(params: PyTree) -> AggregateState:
        params, index = keywords.check_model(params), jnp.array(candidate, jnp.int32)
        dtype = working_dtype(*(leaf.dtype for leaf in jax.tree.leaves(params)))
        if anchor is None or not jax.tree.leaves(params):
            own = JointTracker(alpha, sigma).blank_anchor(params, dtype)
        else:  # copied, so that the state can be donated
            own = jax.tree.map(jnp.array, _slot(jax.tree.map(jnp.asarray, anchor), index))
            check_like("the anchor's gradients", own.tracks.offset, "params", params)
            placed = optax.tree.add(optax.tree.zeros_like(params, dtype), own.tracks.offset)
            own = own._replace(tracks=own.tracks._replace(offset=placed))
        return AggregateState(
            status=jnp.int32(Status.OK),
            rows_used=jnp.zeros((), own.mass.dtype),
            candidate=index,
            anchored=jnp.array(anchor is not None),
            anchor=own,
            key_data=jnp.array(jax.random.key_data(key)),
            probation=jnp.int32(0),
        )

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree | None = None,
        *,
        row_mask: Any = None,
        row_weights: Any = None,
        **others: Any,
    ) -> tuple[PyTree, AggregateState]:
        keywords.warn_of_near_misses(others)
        if not jax.tree.leaves((updates, state.anchor.tracks.offset)):
            return updates, state
        offset, dtype = state.anchor.tracks.offset, state.rows_used.dtype
        rows = keywords.stacked_rows("aggregate", updates, offset, dtype)
        _checks.check_enough_rows("gradients", rows.size * devices.count, alpha)
        options = keywords.check_options(rows, row_mask, row_weights)
        found, state = _update(rows, state, options, alpha, rows.scalar(sigma), devices)
        return keywords.cast_like(found, updates if params is None else params), state

    return optax.GradientTransformationExtraArgs(init, update)
