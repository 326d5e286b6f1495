"""Anchoring, for any tracker: list-decode a batch, and start tracks on entries of that list.

`make_anchor`, `aggregate` and `descent` all anchor through this module, the first time and again.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_oblivious._boundary.rows import PyTree
from jax_oblivious._boundary.status import Status, worst_of
from jax_oblivious._cluster.sample import Sample, as_sample, find_unit
from jax_oblivious._jax import hashing
from jax_oblivious._jax.numerics import rounding, squared_norm, working_dtype
from jax_oblivious._mean.candidates import Sets, Shortlist, shortlist
from jax_oblivious._mean.list_decoding import MeanList, map_valid
from jax_oblivious._tracking.interface import (
    Anchor,
    Frame,
    Renewable,
    View,
    look,
    new_anchor,
    unit_scales,
)

NOISE_CHANGE = 4.0  # once the noise has shrunk or grown by this factor, a new anchor is due
_ALIKE = 0.15  # two clusters may be the same one if their masses differ by less than this part


class Decoded(NamedTuple):
    """The list of one batch, in the sketch."""

    frame: Frame
    sample: Sample
    found: Shortlist

    @property
    def clusters(self) -> Array:
        """Which entries end at a gap or hold every row. The rest are cores, or unused."""
        return (self.found.looseness < jnp.inf) & ~self.found.sets.is_core

    def around(self, centre: Array) -> Array:
        """Which entries have their mean within their own spread of this point of the sketch."""
        sets, point = self.found.sets, centre / self.frame.unit
        near = squared_norm(sets.means - point[None]) <= sets.spreads + 1e2 * rounding(point)
        return near & (self.found.looseness < jnp.inf)


def decode(tracker: Renewable, frame: Frame, view: View) -> Decoded:
    unit = find_unit(view.sketch, alpha=tracker.alpha, present=view.present)
    unit = jnp.where(frame.unit > 0, frame.unit.astype(unit.dtype), unit)
    sample = as_sample(view.sketch, unit, view.present)
    sigma = None if tracker.sigma is None else jnp.asarray(tracker.sigma, unit.dtype) / unit
    found = shortlist(frame.seed, sample, tracker.alpha, sigma)
    status = worst_of((found.looseness[0] == jnp.inf, Status.NO_MATCH), (True, found.status))
    return Decoded(Frame(frame.seed, unit), sample, found._replace(status=status))


def entry_of(tracker: Renewable, decoded: Decoded, slot: Array) -> Array:
    """The entry of a first list that a slot follows.

    Slot 0 starts on the first entry, and adds the rare rows around it. So that entry comes once
    more by itself: after the other clusters if there are any, and otherwise in slot 1.
    """
    parts = decoded.clusters & (decoded.found.masses < decoded.found.masses.max())
    parts &= not tracker.guards
    again = 1 + jnp.cumprod(parts[1:], dtype=slot.dtype).sum(dtype=slot.dtype)
    return jnp.where(slot == again, 0, slot - (slot > again).astype(slot.dtype))


def alike(masses: Array, others: Array) -> Array:
    return jnp.abs(masses - others) <= _ALIKE * jnp.maximum(masses, others)


def same_cluster(decoded: Decoded, centre: Array, mass: Array) -> tuple[Array, Array]:
    """The cluster at `centre` whose mass is most like a path's own, and whether it is alike."""
    masses = decoded.found.masses
    fits = decoded.clusters & decoded.around(centre) & alike(masses, mass)
    return jnp.where(fits, jnp.abs(masses - mass), jnp.inf).argmin().astype(jnp.int32), fits.any()


def start(
    tracker: Renewable, decoded: Decoded, view: View, scales: Array, entries: Array
) -> Anchor:
    """An anchor whose slots follow these `entries` of the list; a negative one is left unused."""
    sets, valid = decoded.found.entries(entries)
    shared = tracker.shared(decoded.frame)
    finish = tracker.starter(shared, view)

    def begin(pair: tuple[Sets, Array]) -> Any:
        return finish(tracker.plan(decoded.sample, *pair))

    tracks = map_valid(begin, (sets, jnp.arange(len(entries), dtype=jnp.int32)), valid)
    mass = jnp.where(valid, decoded.found.masses[entries], 0)
    candidates = MeanList(None, valid, mass, decoded.found.status)
    return new_anchor(candidates, shared, tracks, scales, decoded=True)


def first_anchor(
    tracker: Renewable,
    key: Array,
    batch: Any,
    model: PyTree,
    size: int,
    present: Array | None = None,
) -> Anchor:
    """An anchor on the first `size` entries of the batch's list. `model` is like one row."""
    seed, dtype = hashing.seed_of(key), working_dtype(*(x.dtype for x in jax.tree.leaves(model)))
    view, scales = look(batch, model, seed, unit_scales(model, dtype), tracker.alpha, present, True)
    decoded = decode(tracker, Frame(seed, jnp.zeros((), dtype)), view)
    return start(tracker, decoded, view, scales, entry_of(tracker, decoded, jnp.arange(size)))


def blank_anchor(tracker: Renewable, params: PyTree, dtype: Any) -> Anchor:
    """Zeros in the shape of one slot's anchor."""
    nothing = MeanList(None, jnp.zeros((), bool), jnp.zeros((), dtype), worst_of())
    shared = tracker.shared(Frame(jnp.uint32(0), jnp.zeros((), dtype)))
    track, scales = tracker.blank(params, dtype), unit_scales(params, dtype)
    return new_anchor(nothing, shared, track, scales, decoded=True)
