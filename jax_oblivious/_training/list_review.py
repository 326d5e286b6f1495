"""What happens to the list every `PERIOD` steps.

1. Choose one path whose noise has changed since its last review, and review a large batch there.
   The theorem's error is a multiple of that noise, so a review where it is smaller sees more.
2. Give each set that no path follows yet a free slot. The path in it starts with the parameters
   and the optimiser state of the one that was reviewed, so schedules run on undisturbed.
3. Start, restart or end the search paths.

At step 0 there is no path yet, and the same review makes the first list. If the user has plugged in
a decoder or an estimator, that list is there already. The decoder then also gives the candidate of
each later path.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jax_oblivious._boundary.oracle import Oracle, draw_batches
from jax_oblivious._boundary.rows import PyTree
from jax_oblivious._boundary.status import Status, has, slot_statuses
from jax_oblivious._jax.branches import when
from jax_oblivious._jax.fusion import once
from jax_oblivious._jax.numerics import copies, ratio, rough_log, take
from jax_oblivious._mean.choosing import ABOUT_AS_TIGHT
from jax_oblivious._mean.list_decoding import MeanList
from jax_oblivious._tracking import majority
from jax_oblivious._tracking.anchoring import (
    distances_to_sets,
    first_memories,
    first_sets,
    for_slot,
    with_one_sided_path,
)
from jax_oblivious._tracking.estimators import Joint, View, look
from jax_oblivious._tracking.review import (
    LOOSER,
    NOISE_CHANGE,
    PERIOD,
    Listing,
    ends_a_stage,
    heir,
    may_split,
    review,
)
from jax_oblivious._tracking.state import FORMAT_VERSION, Track
from jax_oblivious._tracking.window import MATCH, Kind, Window, label_mismatch
from jax_oblivious._training import search
from jax_oblivious._training.paths import DescentState, key_for, scores_of

_SLACK = 0.4  # an edge within this log distance of a gap belongs to it


class _Outcome(NamedTuple):
    """Of reviewing one batch."""

    tracks: Track
    fresh: Array  # which slots have a new track
    status: Array


def _change(state: DescentState) -> Array:
    """By how many factors of `NOISE_CHANGE` each path's noise has changed since its last review."""
    factor = ratio(state.anchor.tracks.window.noise, state.ledger.reviewed_noise)
    return jnp.abs(rough_log(factor)) / math.log(NOISE_CHANGE)


def _next_to_review(state: DescentState, scores: Array, alpha: float) -> tuple[Array, Array]:
    """In turn the tightest path that is due and the one that has changed most; and if any is."""
    windows = state.anchor.tracks.window
    change = _change(state) + jnp.where(
        has(state.status, Status.NO_MATCH, Status.NOISE_CHANGED), 1, 0
    )
    # The mean of a mixture shows no noise, so one that could split is due as time goes by.
    waited = (state.step - state.ledger.reviewed_step) / state.step.clip(4 * PERIOD)
    change += jnp.where(may_split(windows, alpha), 2 * waited.astype(change.dtype), 0)
    searching = windows.is_a(Kind.SEARCH)
    ahead = ABOUT_AS_TIGHT * scores < jnp.where(searching, jnp.inf, scores).min()
    due = state.valid & (change >= 1) & (~searching | (ahead & (scores == scores.min())))
    turn = jnp.where(state.step // PERIOD % 2 == 0, windows.noise, -change)
    return jnp.where(due, turn, jnp.inf).argmin(), due.any()


def _unfollowed(listing: Listing, state: DescentState) -> Array:
    """Which sets could be the clean rows, and have no path yet.

    A cluster has a path if one has its label and its gap. A mode counts only as the best guess.
    """
    sets, paths = listing.windows, state.anchor.tracks.window

    def follows(path: Window, own: Window, last: Array) -> Array:
        mode, zoom = own.is_a(Kind.MODE), rough_log(ratio(own.noise, path.noise))
        label = own.label._replace(mass=jnp.where(mode, path.label.mass, own.label.mass))
        alike = (label_mismatch(path, label, own.rows, zoom) <= MATCH) & (own.kind == path.kind)
        beyond = rough_log(ratio(path.edge, last))
        return alike & (mode | ((beyond >= -_SLACK) & (beyond <= own.gap + _SLACK)))

    pairs = jax.vmap(jax.vmap(follows, (None, 0, 0)), (0, None, None))(paths, sets, listing.last)
    followed = (pairs & state.valid[:, None]).any(axis=0)
    tight = sets.spread <= LOOSER * jnp.where(listing.clusters, sets.spread, jnp.inf).min()
    # A path that has gone astray sees large noise, and clusters in it that mean nothing.
    tracked = state.valid & ~paths.is_a(Kind.SEARCH)
    quiet = sets.noise <= LOOSER * jnp.where(tracked, paths.noise, jnp.inf).min()
    best_mode = sets.is_a(Kind.MODE) & (listing.looseness == listing.looseness.min())
    return listing.valid & quiet & ~followed & ((sets.is_a(Kind.CLUSTER) & tight) | best_mode)


def _admit(
    listing: Listing, state: DescentState, scores: Array, parent: Array
) -> tuple[Array, Array]:
    """The set that each slot is to follow from now on, and whether there is one.

    New sets get the free slots first, and then those of the worst paths that have no gap.
    """
    new = _unfollowed(listing, state)[listing.order] & state.ledger.may_split
    windows, slots = state.anchor.tracks.window, jnp.arange(len(scores))
    gapless = windows.explores | windows.is_a(Kind.MODE)
    spare = gapless & (slots != parent) & (scores > scores[parent])
    open_ = jnp.where(state.valid, spare, state.status != int(Status.DROPPED))
    worse = (scores[None] > scores[:, None]) | (
        (scores[None] == scores[:, None]) & (slots[None] < slots[:, None])
    )
    ranks = (worse & open_[None]).sum(axis=1)
    matches = new[None] & (jnp.cumsum(new)[None] == ranks[:, None] + 1)
    return listing.order[matches.argmax(axis=1)], open_ & matches.any(axis=1)


@dataclasses.dataclass(frozen=True)
class Reviewer:
    oracle: Oracle
    estimator: Joint
    rows: int
    batch_size: int
    microbatch_size: int | None
    budget: int | None
    # This is the user's decoder, as a function of a key, a batch and the parameters.
    decode: Callable[[Array, Any, PyTree], MeanList] | None
    lists_first: bool  # whether the review at step 0 makes the first list

    def _is_first(self, state: DescentState) -> Array:
        return (state.step == 0) & self.lists_first

    def _memories(
        self, state: DescentState, view: View, params: PyTree, windows: Window, fresh: Array
    ) -> Any:
        """Return a first memory for each `fresh` slot, which is to follow its window."""
        anchor, given = state.anchor, None
        if self.decode is not None:
            found = self.decode(key_for(state, jnp.int32(-3)), view.batch, params)
            away = distances_to_sets(windows, view, anchor.seed, found.means)
            given = take(found.means, jnp.where(found.valid[:, None], away, jnp.inf).argmin(0))
        start = self.estimator.starter(anchor.seed, view, anchor)
        blank = optax.tree.zeros_like(anchor.tracks.memory)
        return first_memories(start, view, params, (windows, given), blank, fresh, self.budget)

    def _review(self, state: DescentState, scores: Array, parent: Array) -> _Outcome:
        """Steps 1 and 2, without the models."""
        estimator, anchor, first = self.estimator, state.anchor, self._is_first(state)
        slots, (params, own) = jnp.arange(len(scores)), take((state.params, anchor.tracks), parent)
        key = key_for(state, jnp.int32(-1))
        batch = draw_batches(
            self.oracle, key, params, self.rows, self.batch_size, self.microbatch_size
        )
        view, scales = look(
            batch, params, anchor.seed, own.leaf_scales, estimator.alpha, fresh=first
        )
        listing = review(
            view.sketch, view.present, estimator.alpha, estimator.sigma, rare_first=True
        )

        sets, fresh = _admit(listing, state, scores, parent)
        has_candidates = estimator.needs_candidate or self.decode is not None
        if has_candidates:  # its memory is as old as its last review
            same, cost = heir(listing, own.window)
            lost = has(state.status[parent], Status.NO_MATCH, Status.NOISE_CHANGED)
            stale = own.window.is_a(Kind.CLUSTER) & (_change(state)[parent] > 1)
            renews = (slots == parent) & (cost <= MATCH) & (lost | stale) & ~own.window.explores
            sets, fresh = jnp.where(renews, same, sets), fresh | renews
        sets, fresh = once(
            optax.tree.where(
                first, first_sets(estimator, listing, slots, twin=False), (sets, fresh)
            )
        )
        windows = take(listing.windows, sets.astype(jnp.uint32))
        windows = for_slot(estimator, windows, slots) if self.lists_first else windows
        memory = optax.tree.zeros_like(anchor.tracks.memory)
        if has_candidates:
            started = functools.partial(self._memories, state, view, params, windows, fresh)
            memory = when(fresh.any(), started, memory)
        windows, more = with_one_sided_path(listing, view, windows, fresh | ~first)
        fresh |= first & more
        return _Outcome(Track(windows, memory, copies(scales, len(slots))), fresh, listing.status)

    def __call__(self, state: DescentState) -> DescentState:
        anchor, ledger, scores, step = state.anchor, state.ledger, scores_of(state), state.step
        parent, due = _next_to_review(state, scores, self.estimator.alpha)
        first, slots = self._is_first(state), jnp.arange(len(scores))
        known = anchor.version == FORMAT_VERSION
        old = anchor.tracks
        nothing = _Outcome(old, jnp.zeros_like(state.valid), anchor.status)
        new, fresh, status = when(
            (due | first) & known, lambda: self._review(state, scores, parent), nothing
        )

        stage = ends_a_stage(step)
        free = ~state.valid & (state.status != int(Status.DROPPED)) & ~fresh
        ends, starts, origins, jumps = search.restarts(
            state, scores, free, stage, self.estimator.alpha
        )
        ends, starts = ends & ~fresh & known, starts & ~fresh & known
        parents = once(
            jnp.where(fresh, parent, jnp.where(starts, origins, slots)).astype(jnp.uint32)
        )

        done = due & (slots == parent)
        reviewed = jnp.where(done, old.window.noise, ledger.reviewed_noise)
        params, opt_state, health, inherited, reviewed = take(
            (state.params, state.opt_state, state.health, old._replace(memory=None), reviewed),
            parents,
        )
        kinds = jnp.where(starts, int(Kind.SEARCH), inherited.window.kind)
        inherited = inherited._replace(window=inherited.window._replace(kind=kinds))
        tracks = jax.vmap(optax.tree.where)(fresh, new._replace(memory=None), inherited)
        memory = jax.vmap(optax.tree.where)(fresh, new.memory, old.memory)
        if not self.estimator.needs_candidate:  # a search path has no offset
            memory = jax.vmap(optax.tree.where)(starts, optax.tree.zeros_like(memory), memory)
        guard, status = anchor.guard, jnp.where(first, status, anchor.status)
        if self.estimator.follows_majority:
            begun = majority.start(take(tracks.window, 0), self.estimator.alpha)
            guard = guard._replace(majority=optax.tree.where(first, begun, guard.majority))

        valid, born = (
            (state.valid & ~ends) | fresh | starts,
            (fresh | starts) & (parents.astype(int) != slots),
        )
        statuses = jnp.where(
            born, int(Status.OK), jnp.where(ends, int(Status.UNUSED), state.status)
        )
        return state._replace(
            params=params,
            opt_state=opt_state,
            valid=valid,
            status=jnp.where(first, slot_statuses(valid, status, status), statuses),
            anchor=anchor._replace(
                valid=valid,
                status=status,
                tracks=tracks._replace(memory=memory),
                guard=guard,
            ),
            health=health,
            ledger=ledger._replace(
                reviewed_noise=jnp.where(fresh, tracks.window.noise, reviewed),
                reviewed_step=jnp.where(done | fresh | starts, step, ledger.reviewed_step),
                period_score=jnp.where(
                    fresh | starts, jnp.finfo(scores.dtype).max, jnp.where(state.valid, scores, 0)
                ),
                stage_score=jnp.where(
                    born | ~state.valid, 0, jnp.where(stage, scores, ledger.stage_score)
                ),
                jump=jnp.where(starts, jumps, 0),
            ),
        )
