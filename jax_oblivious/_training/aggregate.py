"""The tracker as an optax transformation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jax_oblivious import _checks
from jax_oblivious._kernels.lanes import when
from jax_oblivious._kernels.numerics import take, working_dtype
from jax_oblivious._mean.candidates import default_list_size
from jax_oblivious._mean.list_decoding import check_list_size
from jax_oblivious._rows import PyTree, Rows, as_rows, check_like
from jax_oblivious._sharding import compiled
from jax_oblivious._status import Status, worst_of
from jax_oblivious._tracking.interface import Anchor, is_blank, with_anchor_warning
from jax_oblivious._tracking.joint_tracker import JointTracker
from jax_oblivious._training.queries import check_params

_PATIENCE = 16  # an anchor that none of this many following batches match came from a bad batch


class AggregateState(NamedTuple):
    """The state of `aggregate`, as plain arrays that can be checkpointed.

    Attributes:
        status: the `Status` code of the latest update.
        rows_used: how many rows that update rests on.
        candidate: the slot of the list that this state follows.
        anchored: whether an anchor has been taken.
        anchor: that slot's part of the anchor; `anchor.version` is the format version.
        key_data: internal; the PRNG state.
        probation: internal; how many more batches may fail to match an unconfirmed anchor.
    """

    status: Array
    rows_used: Array
    candidate: Array
    anchored: Array
    anchor: Anchor
    key_data: Array
    probation: Array


def _check_mask(row_mask: Any, rows: Rows) -> Array | None:
    if row_mask is None:
        return None
    row_mask = jnp.asarray(row_mask)
    if row_mask.shape != (rows.size,):
        raise ValueError(
            f"row_mask must have one entry per row, shape ({rows.size},), got {row_mask.shape}."
        )
    return row_mask.astype(bool)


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
    size, present = check_list_size(list_size, alpha), _check_mask(row_mask, rows)
    return _anchor(_checks.check_key(key), rows, alpha, rows.scalar(sigma), size, present)


@compiled("alpha", "premade")
def _update(
    rows: Rows,
    state: AggregateState,
    present: Array | None,
    alpha: float,
    sigma: Array | None,
    premade: bool,
) -> tuple[PyTree, AggregateState]:
    tracker = JointTracker(alpha, sigma)
    key, step_key = jax.random.split(_checks.wrap_key(state.key_data))
    anchor, fresh = state.anchor, ~state.anchored

    def take_anchor() -> Anchor:
        size = default_list_size(alpha)
        return _slot(tracker.anchor(step_key, rows, None, size, present, state.candidate), 0)

    if not premade:
        anchor = when(fresh, take_anchor, anchor)
    # An unused slot is settled too: it must not decode again at every step.
    anchored = ~is_blank(anchor.status) | premade
    present = jnp.ones(rows.size, bool) if present is None else present
    reading, track = tracker.track(
        step_key, anchor.shared, anchor.tracks, rows, present & anchor.valid
    )
    status = jnp.where(
        is_blank(anchor.status),
        anchor.status,
        worst_of(
            (~anchor.valid, Status.UNUSED),
            (True, with_anchor_warning(reading.status, anchor.status)),
        ),
    )
    missed = (status == int(Status.NO_MATCH)) & (state.probation > 0)
    probation = jnp.where(is_blank(status), state.probation - missed.astype(jnp.int32), 0)
    return reading.gradient, AggregateState(
        status,
        reading.rows_used,
        state.candidate,
        anchored & ~(missed & (probation == 0)),
        anchor._replace(tracks=track),
        jax.random.key_data(key),
        jnp.where(fresh, _PATIENCE, probation),
    )


def aggregate(
    key: Array,
    alpha: float,
    candidate: int | Array = 0,
    *,
    sigma: _checks.Scalar | None = None,
    anchor: Anchor | None = None,
) -> optax.GradientTransformationExtraArgs:
    """An optax transformation that turns a stack of gradients into one. Put it first in a chain.

    Its `update` takes per-example, per-microbatch or per-client gradients on axis 0, and an
    optional keyword `row_mask`, False for rows that are absent. A batch that it cannot use gives
    a zero update; the state's `status` says why.

    Args:
        key: a PRNG key. Models that share a key and a first batch share one list.
        alpha: a lower bound on the fraction of clean rows; a static number.
        candidate: the slot of the list to follow, below `floor(4 / alpha)`; it may be traced.
            Slot 0 is the best guess, and for `alpha > 1/2` the answer.
        sigma: an optional bound on the observation noise, `E|e|^2 <= sigma^2`.
        anchor: the result of `make_anchor`. By default the first usable batch is the anchor.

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
    if jnp.ndim(candidate) or not jnp.issubdtype(jnp.result_type(candidate), jnp.integer):
        raise TypeError(f"candidate must be one integer, got {candidate!r}. Use vmap for several.")
    if not isinstance(candidate, jax.core.Tracer) and not 0 <= candidate < size:
        raise ValueError(
            f"candidate must be from 0 to {size - 1}, the list's last slot, got {candidate}."
        )

    def init(params: PyTree) -> AggregateState:
        params, index = check_params(params), jnp.asarray(candidate, jnp.int32)
        dtype = working_dtype(*(leaf.dtype for leaf in jax.tree.leaves(params)))
        if anchor is None:
            own = JointTracker(alpha, sigma).blank_anchor(params, dtype)
        else:
            own = _slot(jax.tree.map(jnp.asarray, anchor), index)
            check_like("the anchor's gradients", own.tracks.offset, "params", params)
        zero = jnp.int32(0)
        rows_used = jnp.zeros((), own.mass.dtype)
        return AggregateState(
            zero,
            rows_used,
            index,
            jnp.asarray(anchor is not None),
            own,
            jax.random.key_data(key),
            zero,
        )

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree | None = None,
        *,
        row_mask: Array | None = None,
        **_: Any,
    ) -> tuple[PyTree, AggregateState]:
        advice = (
            "aggregate needs gradients stacked on axis 0, not already averaged: "
            "use jax.vmap(jax.grad(loss)), and put aggregate first in the chain."
        )
        offset = state.anchor.tracks.offset
        check_like(
            "gradients",
            updates,
            "params",
            offset,
            lambda x: jnp.shape(x)[1:] if jnp.ndim(x) else (-1,),
            advice,
        )
        rows = as_rows("gradients", updates)
        _checks.check_enough_rows("gradients", rows.size, alpha)
        dtype = state.rows_used.dtype
        work = rows if rows.dtype == dtype else jax.tree.map(lambda x: x.astype(dtype), rows)
        present = _check_mask(row_mask, rows)
        gradient, state = _update(
            work, state, present, alpha, work.scalar(sigma), anchor is not None
        )
        like = rows.tree if params is None else params
        return jax.tree.map(_cast_like, gradient, like), state

    return optax.GradientTransformationExtraArgs(init, update)


def _cast_like(value: Array, model: Any) -> Array:
    dtype = jnp.result_type(model)
    return value.astype(dtype) if jnp.issubdtype(dtype, jnp.floating) else value
