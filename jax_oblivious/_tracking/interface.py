"""The interface between training and a way of following the gradient from the anchor."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
from jax import Array

from jax_oblivious._boundary.checks import Scalar
from jax_oblivious._boundary.rows import PyTree
from jax_oblivious._boundary.status import Status, has, worst_of
from jax_oblivious._cluster.sample import Sample
from jax_oblivious._mean.candidates import Sets
from jax_oblivious._mean.list_decoding import MeanList

FORMAT_VERSION = 1  # of an `Anchor` and an `AggregateState`


class Anchor(NamedTuple):
    """What was learnt from the gradients at one point, from which a path follows their shift.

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
        probation: internal; tells when to anchor again, and holds the share of the rows kept.
    """

    status: Array
    rows_used: Array
    candidate: Array
    anchored: Array
    anchor: Anchor
    key_data: Array
    probation: Array


class Frame(NamedTuple):
    """The sketch that all paths use. A unit of zero has yet to be found."""

    seed: Array
    unit: Array


class View(NamedTuple):
    """One batch, as a tracker sees it."""

    batch: Any
    sketch: Array
    present: Array | None = None
    sample_weights: Array | None = None
    thorough: Array | bool = True  # whether a doubtful match is worth a search


class Located(NamedTuple):
    """Where a path's rows lie in a batch."""

    centre: Array  # the estimate of the gradient, in the sketch
    details: Any  # the tracker's own


class Reading(NamedTuple):
    """One batch's estimate of the gradient."""

    gradient: PyTree
    rows_used: Array
    status: Array


class Tracker(Protocol):
    """Follows given candidates. A step is `locate` and then `read`."""

    @property
    def alpha(self) -> float: ...

    @property
    def sigma(self) -> Scalar | None: ...

    def adopt(self, key: Array, batch: Any, candidates: MeanList) -> Anchor:
        """Prepare to follow `candidates` from this batch."""

    def frame(self, shared: Any) -> Frame:
        """The sketch in which `locate` is to answer."""

    def locate(self, seed: Array, shared: Any, track: Any, view: View) -> Located:
        """Find one path's rows in a batch."""

    def read(self, shared: Any, track: Any, found: Located, view: View) -> tuple[Reading, Any]:
        """The estimate of the gradient, and the path's next track."""


@runtime_checkable
class Renewable(Tracker, Protocol):
    """A tracker that starts from the list decoder's sets of rows, and so can anchor again."""

    @property
    def guards(self) -> bool:
        """Whether slot 0 follows a clean majority, so that the list proper starts at slot 1."""

    @property
    def format_version(self) -> int:
        """That of an `Anchor` or an `AggregateState` which holds its tracks."""

    def shared(self, frame: Frame) -> Any:
        """The inverse of `frame`."""

    def blank(self, params: PyTree, dtype: Any) -> Any:
        """Zeros in the shape of a track."""

    def fits(self, track: Any, slot: Array) -> Array:
        """Whether this track can have been made by this tracker."""

    def plan(self, sample: Sample, entry: Sets, slot: Array) -> Any:
        """As much of starting on a set of rows as can be done in the sketch."""

    def starter(self, shared: Any, view: View) -> Callable[[Any], Any]:
        """A function that does the rest: from a plan to a track."""

    def restart(
        self, shared: Any, track: Any, found: Located, view: View, plan: Any, taken: Array
    ) -> tuple[Any, Located]:
        """Between `locate` and `read`, put the `plan` in the track's place if it is `taken`."""


def new_anchor(
    candidates: MeanList, shared: Any, tracks: Any, version: int = FORMAT_VERSION
) -> Anchor:
    _, valid, mass, status = candidates
    return Anchor(valid, mass, status, jnp.int32(version), shared, tracks)


def with_anchor_warning(status: Array, anchor_status: Array) -> Array:
    """A warning about alpha or the path's identity arises at the anchor, and then lasts."""
    lasting = has(anchor_status, Status.ALPHA_TOO_LARGE, Status.AMBIGUOUS)
    return worst_of((True, status), (lasting, anchor_status))
