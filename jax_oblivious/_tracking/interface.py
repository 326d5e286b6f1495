"""The interface between training and a way of following the gradient from the anchor."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jax_oblivious._boundary.rows import PyTree
from jax_oblivious._boundary.status import Status, has, worst_of
from jax_oblivious._mean.list_decoding import MeanList

FORMAT_VERSION = 1  # of every state that users can store


class Anchor(NamedTuple):
    """What was learnt from the gradients at the starting point.

    Attributes:
        valid: which slots of the list hold a candidate.
        mass: the fraction of the rows behind each candidate.
        status: a `Status` code.
        version: the format version.
        shared: internal; what all candidates have in common.
        tracks: internal; one entry per slot.
    """

    valid: Array
    mass: Array
    status: Array
    version: Array
    shared: Any
    tracks: Any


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


class Reading(NamedTuple):
    """One batch's estimate of the gradient."""

    gradient: PyTree
    rows_used: Array
    status: Array


class Tracker(Protocol):
    def anchor(self, key: Array, batch: Any, candidates: MeanList | None, size: int) -> Anchor:
        """Prepare to follow `candidates`, or else `size` decoded from the batch."""

    def track(self, key: Array, shared: Any, track: Any, batch: Any) -> tuple[Reading, Any]:
        """Estimate the gradient on one path, and update the path's track."""


def new_anchor(candidates: MeanList, shared: Any, tracks: Any) -> Anchor:
    version = jnp.int32(FORMAT_VERSION)
    return Anchor(candidates.valid, candidates.mass, candidates.status, version, shared, tracks)


def with_anchor_warning(status: Array, anchor_status: Array) -> Array:
    """A warning about alpha or the path's identity arises at the anchor, and then lasts."""
    lasting = has(anchor_status, Status.ALPHA_TOO_LARGE, Status.AMBIGUOUS)
    return worst_of((True, status), (lasting, anchor_status))
