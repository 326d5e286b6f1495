"""Taking an anchor in the middle of a run, for one slot."""

import jax.numpy as jnp
import optax
from jax import Array

from jax_oblivious._boundary.status import Status, has, is_blank, worst_of
from jax_oblivious._cluster.sample import as_sample, find_unit
from jax_oblivious._jax.numerics import squared_norm
from jax_oblivious._mean.candidates import Shortlist
from jax_oblivious._mean.list_decoding import MeanList
from jax_oblivious._tracking.interface import Anchor, new_anchor
from jax_oblivious._tracking.joint_tracker import Frame, JointTracker, Track

PROBATION = 16  # an anchor that none of this many following batches match came from a bad batch
_PATIENCE = 24  # batches in a row that may fail to match any other, as in a burst of faults
_HEAVIER = 1.5  # a set this much heavier than the window was has taken in another cluster
_RIVAL = 4.6  # in looseness: a second entry within a factor of 100 could be the clean one too


def count_down(probation: Array, status: Array, tested: Array) -> tuple[Array, Array]:
    """The next `probation`, and whether to anchor again.

    While it is positive no batch has yet matched the anchor. Below zero it counts mismatches.
    """
    missed = tested & has(status, Status.NO_MATCH, Status.NOISE_CHANGED)
    due = missed & ((probation == 1) | (probation <= 1 - _PATIENCE))
    after = jnp.where(missed, probation - 1, jnp.where(tested & ~is_blank(status), 0, probation))
    return jnp.where(due, probation, after), due


def _heir(found: Shortlist, old: Anchor, unit: Array, place: Array) -> tuple[Array, Array]:
    """The entry that carries a path on, and whether that is only a guess.

    It is the best one that lies where the window was, and is not much heavier. Failing that the
    path keeps its place in the list, which is no guess only if the best entry has no rival.
    """
    last, valid = old.tracks.window, found.looseness < jnp.inf
    distances = squared_norm(found.sets.means - (last.centre * (old.shared.unit / unit))[None])
    alike = (distances <= found.sets.spreads) & (found.masses <= _HEAVIER * last.signature.means[0])
    same, fallback = valid & alike, jnp.where(valid[place], place, 0)
    rivalled = (found.looseness[1] < found.looseness[0] + _RIVAL) | ((place > 0) & valid[1])
    heir = jnp.where(same.any(), same.argmax().astype(place.dtype), fallback)
    return heir, ~same.any() & rivalled


def renew(
    tracker: JointTracker,
    sketch: Array,
    present: Array,
    old: Anchor,
    slot: Array,
    probation: Array,
) -> tuple[Anchor, Array, Array, Array]:
    """An anchor on this batch, its offset's weights, whether it was taken, and the `probation`.

    If it was not, the old one stays. `sketch` was made with the old one's seed. The offsets of both
    anchors are left to the caller, so that nothing here works at full width.
    """
    frame = Frame(old.shared.seed, find_unit(sketch, alpha=tracker.alpha, present=present))
    sample = as_sample(sketch, frame.unit, present)
    found, place = tracker.decode(frame, sample), tracker.place(slot)
    heir, guessed = _heir(found, old, frame.unit, place)
    inherits = old.valid & (probation < 0)
    entry, valid = found.entries(jnp.where(inherits, heir, place))
    window, recipe, mass = tracker.start(sample, entry, slot)
    track = Track(None, window)
    lost = inherits & (guessed | has(old.status, Status.AMBIGUOUS))
    status = worst_of((True, found.status), (lost, Status.AMBIGUOUS))
    anchor = new_anchor(MeanList(None, valid, jnp.where(valid, mass, 0), status), frame, track)
    taken = ~is_blank(status) & ~sample.at_rest
    waiting = old._replace(
        shared=optax.tree.where(old.valid, old.shared, frame),
        status=jnp.where(old.valid, old.status, status),
    )
    anchor = optax.tree.where(
        taken & valid, anchor, optax.tree.where(taken, anchor._replace(tracks=old.tracks), waiting)
    )
    return (
        anchor,
        jnp.where(taken & valid, recipe.weights, 0),
        taken,
        jnp.where(taken, jnp.where(inherits, 0, PROBATION), probation),
    )
