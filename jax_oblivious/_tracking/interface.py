"""The interface between training and a way of following the gradient from the anchor."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, cast, runtime_checkable

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jax_oblivious._boundary.checks import MIN_CLEAN_ROWS, Scalar
from jax_oblivious._boundary.rows import PyTree, Rows
from jax_oblivious._boundary.status import Status, has, worst_of
from jax_oblivious._boundary.weights import cap_weights
from jax_oblivious._cluster import leaf_units, rare_rows
from jax_oblivious._cluster.rare_rows import Bulk, Kept
from jax_oblivious._cluster.sample import Sample
from jax_oblivious._jax.numerics import normalized
from jax_oblivious._mean.candidates import Sets
from jax_oblivious._mean.list_decoding import MeanList
from jax_oblivious._sketch import narrow

FORMAT_VERSION = 3  # of an `Anchor`, and of the `AggregateState` or `DescentState` that holds one


class Anchor(NamedTuple):
    """What was learnt from the gradients at one point, from which a path follows their shift.

    Attributes:
        valid: which slots of the list hold a candidate.
        mass: the fraction of the rows behind each candidate.
        status: a `Status` code.
        version: the format version.
        shared: internal; what all candidates have in common.
        tracks: internal; one entry per slot.
        leaf_scales: internal; the factors that put the leaves in like units.
        bulk: internal; what slot 0 remembers in order to keep rare honest rows.
    """

    valid: Array
    mass: Array
    status: Array
    version: Array
    shared: Any
    tracks: Any
    leaf_scales: Any = None  # a pickle of an earlier format opens without these two
    bulk: Any = None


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
        unguided: internal; whether the user has left the choice of a candidate to us.
    """

    status: Array
    rows_used: Array
    candidate: Array
    anchored: Array
    anchor: Anchor
    key_data: Array
    probation: Array
    unguided: Any = None  # a pickle of an earlier format opens without it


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
    bulk: Bulk | None = None  # None where no path keeps rare rows
    keeps_rare: Array | bool = False  # whether this one does


class Located(NamedTuple):
    """Where a path's rows lie in a batch."""

    centre: Array  # the estimate of the gradient, in the sketch
    details: Any  # the tracker's own


class Reading(NamedTuple):
    """One batch's estimate of the gradient."""

    gradient: PyTree
    rows_used: Array
    status: Array
    bulk: Bulk | None = None  # for the next batch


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
    candidates: MeanList, shared: Any, tracks: Any, leaf_scales: Array | None, *, decoded: bool
) -> Anchor:
    """Candidates that were not `decoded` by us are followed as they are, without rare rows."""
    _, valid, mass, status = candidates
    bulk = rare_rows.blank(mass.dtype, decoded)
    return Anchor(valid, mass, status, jnp.int32(FORMAT_VERSION), shared, tracks, leaf_scales, bulk)


def look(
    batch: Any,
    model: PyTree,
    seed: Array,
    scales: Array | None,
    alpha: float,
    present: Array | None = None,
    fresh: Array | bool = False,
) -> tuple[View, Any]:
    """The view of a batch with its leaves in like units, and the `scales` for the next one.

    `model` is like one row. With `fresh` the scales are taken from this batch.
    """
    if scales is None or len(scales) == 1:
        return View(batch, batch.sketch(seed), present), scales
    sketches, sizes = batch.leaf_sketches(seed), tuple(x.size for x in jax.tree.leaves(model))
    given = jnp.ones(len(sketches), bool) if present is None else present
    measured = leaf_units.measure(sketches, sizes, alpha, given)
    scales = jnp.where(fresh, measured, scales)
    if isinstance(batch, Rows):
        batch = dataclasses.replace(batch, scales=scales)
    view = View(batch, narrow.joined(sketches, scales), present)
    return view, leaf_units.follow(scales, measured)


def unit_scales(model: PyTree, dtype: Any) -> Array:
    return jnp.ones(len(jax.tree.leaves(model)), dtype)


def check_format(name: str, anchor: Anchor) -> None:
    if anchor.bulk is None:
        raise ValueError(f"This {name} is from an earlier release. Pass it to jo.migrate first.")


def with_rare_rows(view: View, centre: Array, rows_used: Array) -> tuple[Kept, Bulk]:
    """The rows that a path keeps if it `keeps_rare`, and found these around `centre`."""
    present = jnp.ones(len(view.sketch), bool) if view.present is None else view.present
    kept, bulk = rare_rows.keep(cast(Bulk, view.bulk), view.sketch, present, centre, rows_used)
    applies = view.keeps_rare & bulk.in_use & (rows_used > 0)
    return kept._replace(differs=kept.differs & applies), optax.tree.where(applies, bulk, view.bulk)


def widened(
    reading: Reading, kept: Kept, rows: Array, view: View, alpha: float
) -> tuple[Reading, Array]:
    """A `reading` whose rows may have been replaced by these, and the weights of their mean."""
    dtype = reading.rows_used.dtype
    given = len(rows) if view.present is None else view.present.sum(dtype=dtype)
    used = jnp.where(kept.differs, rows.sum(dtype=dtype), reading.rows_used)
    enough = kept.differs & (used >= jnp.maximum(alpha * given, MIN_CLEAN_ROWS))
    enough &= has(reading.status, Status.ALPHA_TOO_LARGE, Status.FEW_ROWS)
    reading = reading._replace(rows_used=used, status=jnp.where(enough, 0, reading.status))
    shares = rows.astype(dtype)
    if view.sample_weights is not None:
        shares = cap_weights(shares, view.sample_weights, cast(Array, view.present), rows, alpha)
    return reading, normalized(shares)


def with_anchor_warning(status: Array, anchor_status: Array) -> Array:
    """A warning about alpha or the path's identity arises at the anchor, and then lasts."""
    lasting = has(anchor_status, Status.ALPHA_TOO_LARGE, Status.AMBIGUOUS)
    return worst_of((True, status), (lasting, anchor_status))
