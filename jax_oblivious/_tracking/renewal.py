"""When the one path of `aggregate` anchors, and on which entry of the new list.

It anchors on its first usable batch. It anchors again in two cases:

- The noise has shrunk or grown. The path stays on its own cluster, and keeps the old anchor if the
  new list does not hold that. Slot 0 is the best guess, so it may narrow to a part of its cluster.
- Many batches in a row have failed to match. The path may then have to guess, and says so.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jax_oblivious._boundary.status import Status, has, is_blank, worst_of
from jax_oblivious._cluster.sample import ABOUT
from jax_oblivious._jax.numerics import ratio, squared_norm
from jax_oblivious._tracking import anchoring
from jax_oblivious._tracking.anchoring import NOISE_CHANGE, Decoded
from jax_oblivious._tracking.interface import AggregateState, Frame, Renewable, View

PROBATION = 16  # an anchor that none of this many following batches match came from a bad batch
_PATIENCE = 24  # batches in a row that may fail to match any other, as in a burst of faults
_STREAK = 8  # batches in a row in which the noise must have changed
_HEAVIER = 1.5  # a set this much heavier than the path's own has taken in another cluster
_RIVAL = 4.6  # in looseness: a second entry within a factor of 100 could be the clean one too
_APART = 1.5  # spreads: two sets this far apart share no rows to speak of
_STEPS_AN_OCTAVE, _LOWEST = 4, -1100  # of the noise's level, and the least octave of any float


class Watch(NamedTuple):
    """Four small integers, which the state stores as one: its `probation`."""

    trial: Array  # positive until a batch has matched the anchor; below zero it counts mismatches
    streak: Array  # of batches whose noise is unlike the anchor's
    level: Array  # of the anchor's noise, on a logarithmic scale; zero until it is known
    percent_kept: Array  # of the latest batch, for `metrics`

    @classmethod
    def unpack(cls, word: Array) -> "Watch":
        rest, count = jnp.divmod(word + 32, 64)
        rest, streak = jnp.divmod(rest, 16)
        return cls(count - 32, streak, rest % 2**14, rest // 2**14)

    def pack(self) -> Array:
        return self.trial + 64 * (self.streak + 16 * (self.level + 2**14 * self.percent_kept))

    def after(self, status: Array, noise: Array, tested: Array) -> tuple["Watch", Array]:
        """The watch after one more batch, and whether the anchor has to be given up."""
        missed = tested & has(status, Status.NO_MATCH, Status.NOISE_CHANGED)
        lost = missed & ((self.trial == 1) | (self.trial <= 1 - _PATIENCE))
        count = jnp.where(tested & ~is_blank(status), 0, self.trial)
        count = jnp.where(lost, self.trial, jnp.where(missed, self.trial - 1, count))

        known = ~is_blank(status) & (noise > 0) & (noise < jnp.inf)
        level = (jnp.log2(jnp.where(known, noise, 1)) - _LOWEST) * _STEPS_AN_OCTAVE
        level = level.astype(jnp.int32)
        first = jnp.where(known & (self.level == 0), level, self.level)
        changed = jnp.abs(level - first) > round(math.log2(NOISE_CHANGE) * _STEPS_AN_OCTAVE)
        streak = jnp.where(known, jnp.where(changed, self.streak + 1, 0), self.streak)
        return Watch(count, streak.clip(max=_STREAK), first, self.percent_kept), lost

    @property
    def noise_changed(self) -> Array:
        return self.streak >= _STREAK


def _after_a_loss(
    decoded: Decoded, centre: Array, mass: Array, place: Array
) -> tuple[Array, Array]:
    """The entry that carries on a path whose anchor is given up, and whether that is a guess.

    It is the best one that lies where the path was, and is not much heavier. Failing that the path
    keeps its place in the list, which is no guess only if the best entry has no rival.
    """
    found = decoded.found
    valid, same = found.looseness < jnp.inf, decoded.around(centre)
    same &= found.masses <= _HEAVIER * mass
    rivalled = (found.looseness[1] < found.looseness[0] + _RIVAL) | ((place > 0) & valid[1])
    heir = jnp.where(
        same.any(), same.argmax().astype(place.dtype), jnp.where(valid[place], place, 0)
    )
    return heir, ~same.any() & rivalled


def _after_a_change(
    decoded: Decoded, centre: Array, mass: Array, narrows: Array
) -> tuple[Array, Array]:
    """The entry that carries a path on when its noise has changed, or -1; and if it is a guess.

    A path that `narrows` takes the best cluster among its own rows, which are the nearest `mass`.
    """
    found, sample = decoded.found, decoded.sample
    point = centre / decoded.frame.unit
    distances = jnp.where(sample.usable, squared_norm(sample.points - point[None]), jnp.inf)
    nearer = distances[None] < squared_norm(found.sets.means - point[None])[:, None]
    parts = decoded.clusters & (ratio(nearer.sum(1, dtype=mass.dtype), sample.present) < mass)
    parts &= (found.masses < mass) & ~anchoring.alike(found.masses, mass)
    same, exists = anchoring.same_cluster(decoded, centre, mass)
    best = parts.argmax().astype(same.dtype)
    # A part is taken only if the list ranks it above the cluster as a whole.
    narrows &= parts.any() & (~exists | (best < same))
    others = parts & ~decoded.around(found.sets.means[best] * decoded.frame.unit)
    rivalled = (others & (found.looseness < found.looseness[best] + _RIVAL)).any()
    return jnp.where(narrows, best, jnp.where(exists, same, -1)), narrows & rivalled


def _has_rival(decoded: Decoded, alpha: float) -> Array:
    """Whether the first entry is a cluster, and another apart from it could be the clean one."""
    found = decoded.found
    gaps = squared_norm(found.sets.means - found.sets.means[:1])
    apart = decoded.clusters & (gaps > _APART**2 * (found.sets.spreads + found.sets.spreads[0]))
    apart &= (found.masses >= ABOUT * alpha) & (found.looseness < found.looseness[0] + _RIVAL)
    return decoded.clusters[0] & apart.any()


def renew(
    tracker: Renewable, state: AggregateState, view: View, centre: Array
) -> tuple[AggregateState, Any, Array]:
    """The state after anchoring on this batch, a plan for the new track, and whether to take it.

    `centre` is where the old track lies in the sketch. The tracks are left to the caller, so that
    nothing here works at full width.
    """
    old, watch = state.anchor, Watch.unpack(state.probation)
    frame = Frame(tracker.frame(old.shared).seed, jnp.zeros((), view.sketch.dtype))
    decoded = anchoring.decode(tracker, frame, view)
    found, place = decoded.found, anchoring.entry_of(tracker, decoded, state.candidate)
    changed, lost = state.anchored, ~state.anchored & old.valid & (watch.trial < 0)
    index, guessed = optax.tree.where(
        changed,
        _after_a_change(decoded, centre, old.mass, place == 0),
        _after_a_loss(decoded, centre, old.mass, place),
    )
    inherits = changed | lost
    index = jnp.where(inherits, index, place)
    entry, valid = found.entries(index)

    doubtful = inherits & (guessed | has(old.status, Status.AMBIGUOUS))
    if tracker.alpha <= 0.5:
        doubtful |= state.unguided & ~inherits & _has_rival(decoded, tracker.alpha)
    status = worst_of((~changed, found.status), (changed, old.status), (doubtful, Status.AMBIGUOUS))
    usable = ~is_blank(found.status) & ~decoded.sample.at_rest & (valid | ~changed)
    shared = tracker.shared(decoded.frame)
    new = old._replace(
        valid=valid, mass=jnp.where(valid, found.masses[index], 0), status=status, shared=shared
    )
    waiting = optax.tree.where(old.valid, old, old._replace(shared=shared, status=status))
    count = jnp.where(usable & ~changed, jnp.where(lost, 0, PROBATION), watch.trial)
    state = state._replace(
        anchored=usable | changed,
        anchor=optax.tree.where(usable, new, waiting),
        probation=count.astype(jnp.int32),  # the noise's level is measured afresh
    )
    return state, tracker.plan(decoded.sample, entry, state.candidate), usable & valid
