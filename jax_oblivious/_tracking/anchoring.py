"""Anchoring, for any tracker: list-decode a batch, and start tracks on entries of that list.

`make_anchor`, `aggregate` and `descent` all anchor through this module, the first time and again.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_oblivious._boundary.rows import PyTree
from jax_oblivious._boundary.status import Status, worst_of
from jax_oblivious._cluster.sample import Sample, as_sample, find_unit
from jax_oblivious._jax import hashing
from jax_oblivious._jax.numerics import rounding, squared_norm
from jax_oblivious._mean.candidates import Sets, Shortlist, shortlist
from jax_oblivious._mean.list_decoding import MeanList, map_valid
from jax_oblivious._tracking.interface import Anchor, Frame, Renewable, View, new_anchor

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


def entry_of(tracker: Renewable, slot: Array) -> Array:
    """The entry of the first list that a slot follows."""
    return slot - (slot > 0).astype(slot.dtype) if tracker.guards else slot


def alike(masses: Array, others: Array) -> Array:
    return jnp.abs(masses - others) <= _ALIKE * jnp.maximum(masses, others)


def same_cluster(decoded: Decoded, centre: Array, mass: Array) -> tuple[Array, Array]:
    """The cluster at `centre` whose mass is most like a path's own, and whether it is alike."""
    masses = decoded.found.masses
    fits = decoded.clusters & decoded.around(centre) & alike(masses, mass)
    return jnp.where(fits, jnp.abs(masses - mass), jnp.inf).argmin().astype(jnp.int32), fits.any()


def start(tracker: Renewable, decoded: Decoded, view: View, entries: Array) -> Anchor:
    """An anchor whose slots follow these `entries` of the list; a negative one is left unused."""
    sets, valid = decoded.found.entries(entries)
    shared = tracker.shared(decoded.frame)
    finish = tracker.starter(shared, view)

    def begin(pair: tuple[Sets, Array]) -> Any:
        return finish(tracker.plan(decoded.sample, *pair))

    tracks = map_valid(begin, (sets, jnp.arange(len(entries), dtype=jnp.int32)), valid)
    mass = jnp.where(valid, decoded.found.masses[entries], 0)
    candidates = MeanList(None, valid, mass, decoded.found.status)
    return new_anchor(candidates, shared, tracks, tracker.format_version)


def first_anchor(
    tracker: Renewable, key: Array, batch: Any, size: int, present: Array | None = None
) -> Anchor:
    """An anchor on the first `size` entries of the batch's list."""
    seed = hashing.seed_of(key)
    view = View(batch, batch.sketch(seed), present)
    decoded = decode(tracker, Frame(seed, jnp.zeros((), view.sketch.dtype)), view)
    return start(tracker, decoded, view, entry_of(tracker, jnp.arange(size)))


def blank_anchor(tracker: Renewable, params: PyTree, dtype: Any) -> Anchor:
    """Zeros in the shape of one slot's anchor."""
    nothing = MeanList(None, jnp.zeros((), bool), jnp.zeros((), dtype), worst_of())
    shared = tracker.shared(Frame(jnp.uint32(0), jnp.zeros((), dtype)))
    return new_anchor(nothing, shared, tracker.blank(params, dtype), tracker.format_version)
