"""One update of `aggregate` with the paper's estimator."""

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jax_oblivious._boundary.checks import wrap_key
from jax_oblivious._boundary.rows import PyTree, Rows
from jax_oblivious._boundary.sharding import compiled
from jax_oblivious._boundary.status import Status, is_blank, worst_of
from jax_oblivious._jax.branches import when
from jax_oblivious._jax.loops import varying_like
from jax_oblivious._jax.numerics import take
from jax_oblivious._tracking import renewal
from jax_oblivious._tracking.interface import FORMAT_VERSION, AggregateState, with_anchor_warning
from jax_oblivious._tracking.paper_tracker import anchor_slots
from jax_oblivious._training import keywords
from jax_oblivious._training.data_parallel import Devices
from jax_oblivious._training.keywords import RowOptions
from jax_oblivious.paper import _small_batch_high_d as small_batches


def _anchored(
    state: AggregateState, rows: Rows, present: Array, alpha: float, sigma: Array | None
) -> AggregateState:
    """The state with this batch as its anchor, unless the batch is unusable or all zeros."""
    key, slots = wrap_key(state.key_data), state.candidate[None]
    anchor = anchor_slots(key, rows, alpha, sigma, slots, present)
    anchor = anchor._replace(
        valid=anchor.valid[0], mass=anchor.mass[0], tracks=take(anchor.tracks, 0)
    )
    # Without a majority, the slot may now stand for another cluster than the one that it followed.
    replaces = state.anchor.valid & (state.probation < 0)
    status = worst_of((True, anchor.status), (replaces & (alpha <= 0.5), Status.AMBIGUOUS))
    probation = jnp.where(replaces, 0, jnp.int32(renewal.PROBATION))
    taken = ~is_blank(status) & (present & (rows.deciding().matrix() != 0).any(axis=1)).any()
    new = state._replace(anchor=anchor._replace(status=status), anchored=taken, probation=probation)
    return optax.tree.where(taken, new, state)


@compiled("alpha", "devices", results=keywords.aggregate_specs)
def update(
    rows: Rows,
    state: AggregateState,
    options: RowOptions,
    alpha: float,
    sigma: Array | None,
    devices: Devices,
) -> tuple[PyTree, AggregateState]:
    """InexactOracle on this batch. It needs every row of a coordinate, so devices gather them."""
    rows, options = devices.gather((rows, options))
    with varying_like(rows, state, options):
        return _update(rows, state, options, alpha, sigma)


def _update(
    rows: Rows, state: AggregateState, options: RowOptions, alpha: float, sigma: Array | None
) -> tuple[PyTree, AggregateState]:
    present, weights, invalid = keywords.usable_weights(options, rows.size)
    later = state.anchor.version != FORMAT_VERSION
    present &= ~later
    due = ~state.anchored & present.any()
    now = when(due, lambda: _anchored(state, rows, present, alpha, sigma), state)
    anchor, track = now.anchor, now.anchor.tracks
    found, memory = small_batches.query(anchor.shared, rows, track.memory, alpha, present, weights)

    probation, due = renewal.count_down(now.probation, found.status, state.anchored & anchor.valid)
    status = worst_of(
        (anchor.valid, with_anchor_warning(found.status, anchor.status)),
        (~now.anchored & is_blank(found.status), found.status),
        (now.anchored & ~anchor.valid, Status.UNUSED),
        (invalid, Status.BAD_ARGUMENT),
        (later, Status.WRONG_STATE),
    )
    now = now._replace(
        rows_used=jnp.where(anchor.valid, found.rows_used, 0),
        anchored=now.anchored & ~due,
        anchor=anchor._replace(tracks=track._replace(memory=memory)),
        key_data=state.key_data + np.arange(2, dtype=np.uint32),
        probation=probation,
    )
    update = optax.tree.where(anchor.valid, found.gradient, optax.tree.zeros_like(found.gradient))
    return update, optax.tree.where(later, state, now)._replace(status=status)
