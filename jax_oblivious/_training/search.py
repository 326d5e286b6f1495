"""Search paths, for corruption that leaves no gap until the model is nearly right.

In a real fit the wrong examples hide among the right ones. But at a minimum the clean rows have
mean zero. So a search path keeps its window on zero, with Tukey's weights and a radius that shrinks
with the rows, which is descent on an S-estimator's objective. That has many local minima, so a
small model gets several such paths, which restart as in a beam search.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jax_oblivious._jax import hashing
from jax_oblivious._jax.fusion import once
from jax_oblivious._mean.choosing import ABOUT_AS_TIGHT, EXACT
from jax_oblivious._tracking.step import WIDEST_MODE
from jax_oblivious._tracking.window import ALL, Kind, Window
from jax_oblivious._training.paths import DescentState, scores_of

_FEW, _EXTRA, _NARROWING = 32, 8.0, 64.0  # unknowns; noises; and the steps in which those fade
_JUMP_ROWS = 3  # a restart takes one step along the mean of up to so many random rows...
_LONGEST_JUMP = 8.0  # ...which is up to this many times as long as the optimiser's own
_PATHS, _SMALL = 6, 512  # a model of more parameters gets one search path, since each costs queries
_UNEVEN = 2.0  # a cluster whose spread is this many times its noise may hide a tighter fit
_DWARFED = 30.0  # times the first gradients of a path: no fit of like size explains such rows
_SETTLED = 0.7  # a path has settled if its score has not fallen to this part in a stage
_PROGRESS = 0.95  # a search path whose score falls to this part in a period is still on its way
_FITS = 4.0  # times tighter than the loosest other path: the runner-up may fit more rows
_PLAIN = 0.25  # a cluster that leaves out a smaller share of the rows is about the plain fit
_APART = 0.25  # of the way from the best path to the others: nearer ones are the same solution


class Restarts(NamedTuple):
    """What becomes of each slot."""

    ends: Array
    starts: Array
    parents: Array
    jumps: Array  # by how much a random first step is stretched; zero for none


def widest(unknowns: int, step: Array) -> Array:
    """In noises. Restarts seldom help among many unknowns, so there a search narrows gradually."""
    return WIDEST_MODE + (unknowns > _FEW) * _EXTRA * jnp.exp(-step.astype("f") / _NARROWING)


def jump_weights(seed: Array, like: Array) -> Array:
    """Those of the first few rows, which are as random as any. A broken one ends the path."""
    count = (1 + seed % _JUMP_ROWS).astype(like.dtype)
    return jnp.where(jnp.arange(len(like), dtype=like.dtype) < count, 1 / count, 0)


def _has_no_gap(windows: Window, alpha: float) -> Array:
    """Whether a path searches, follows a mode, or has lost most of its cluster."""
    return windows.explores | windows.is_a(Kind.MODE) | (windows.label.mass < alpha / 2)


def tightest(state: DescentState, alpha: float) -> Array:
    """The best slot. A whole cluster need only be about as tight, since a part of it fits worse."""
    windows = state.anchor.tracks.window
    whole = ~_has_no_gap(windows, alpha) & (windows.label.outside > _PLAIN)
    return (scores_of(state) / jnp.where(whole, ABOUT_AS_TIGHT, 1)).argmin()


def _distances(params: Any) -> Array:
    """Between every two models of the list, as the largest difference of an entry."""
    flat = jnp.concatenate(
        [x.reshape(len(x), x.size // len(x)).astype("f") for x in jax.tree.leaves(params)], axis=1
    )
    return jnp.abs(flat[:, None] - flat[None]).max(axis=2)


def restarts(
    state: DescentState, scores: Array, free: Array, stage: Array, alpha: float
) -> Restarts:
    """A search starts at the end of a `stage`, once the other paths have stopped getting tighter.

    A search path stays if it is the best path, is still improving, or is another solution: one that
    is about as good, or the runner-up. The others restart from the best path or from one of another
    kind, with a random step.
    """
    ledger, windows, slots = state.ledger, state.anchor.tracks.window, jnp.arange(len(scores))
    searching, best = state.valid & windows.is_a(Kind.SEARCH), scores.argmin()
    tracked = (scores < jnp.inf) & ~windows.explores
    modes = _has_no_gap(windows, alpha) & ~searching
    others = jnp.where(tracked & (~modes | (modes | ~tracked).all()), scores, jnp.inf)
    loosest = jnp.where(tracked, scores, 0).argmax()
    # An exact fit never stops getting tighter, and it may be a fit to stuck targets that hides the
    # right model among the other rows. But rows that dwarf its first gradients are mere corruption,
    # unless those were zero, as they are if the targets are stuck at the start's prediction.
    first_norm = jnp.where(tracked, state.health.first_norm, jnp.inf).min()
    dwarfed = (first_norm > 0) & (scores[loosest] > _DWARFED * first_norm)
    may_be_stuck = (others.min() < EXACT * scores[loosest]) & ~dwarfed
    judged = jnp.where(may_be_stuck, loosest, others.argmin())
    falling = (scores < _SETTLED * ledger.stage_score)[judged]
    uneven = (windows.spread > _UNEVEN * windows.noise) | modes | (windows.label.outside < ALL)
    wanted = ~falling & (ledger.stage_score[judged] > 0)
    wanted &= (uneven & (others <= ABOUT_AS_TIGHT * scores[judged])).any()
    # While another path gets tighter by itself, as a classifier does, a search adds nothing.
    idle = stage & falling & (ABOUT_AS_TIGHT * scores[best] >= others.min())

    unknowns = optax.tree.size(state.params) // len(slots)
    stays = (slots == best) | (scores < _PROGRESS * ledger.period_score)
    if _FEW < unknowns <= _SMALL:  # a child may outscore the first by chance, and is seldom better
        stays |= slots == searching.argmax()
    if unknowns <= _SMALL:
        distances = _distances(state.params)
        scale = jnp.where(tracked, distances[best], jnp.inf).min()
        copies = (distances <= _APART * scale) & (scores[None] < scores[:, None])
        stays |= (scores <= ABOUT_AS_TIGHT * scores[best]) & ~copies.any(axis=1)
        elsewhere = jnp.where(distances[best] > _APART * distances[best, loosest], scores, jnp.inf)
        stays |= (slots == elsewhere.argmin()) & (_FITS * elsewhere < scores[loosest])

    room = (_PATHS if unknowns <= _SMALL else 1) - searching.sum()
    goes_on = ((stage & wanted) | searching.any()) & ~idle & ledger.may_split
    starts = (searching & ~stays) | (free & (jnp.cumsum(free) <= room))
    starts = once(starts & goes_on & (scores[best] < jnp.inf))

    seed = hashing.branch(state.anchor.seed, state.step)
    draws = hashing.uniform(seed, (4, len(slots)))
    any_tracked = jnp.where(tracked[None], (draws[0][:, None] + draws[3][None]) % 1, -1).argmax(1)
    first = ~searching.any() & (slots == starts.argmax())
    is_exact = (scores[best] < EXACT * scores[loosest]) & ~dwarfed
    origin = jnp.where(tracked.any() & is_exact, loosest, best)
    parents = jnp.where(first | (draws[1] < 0.5) | ~tracked.any(), origin, any_tracked)
    jumps = jnp.where(starts & ~first, _LONGEST_JUMP ** draws[2], 0).astype(scores.dtype)
    return Restarts(searching & idle, starts, parents, jumps)
