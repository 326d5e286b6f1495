"""What happens to the list between steps: paths anchor, split, and start to search.

The theorem's error is a multiple of the noise at the anchor, so a new anchor where the noise is
smaller sees more. Anchors are reviewed in stages, at steps 8, 16, 32 and so on, which keeps their
cost a small part of a long run. The first anchor is the stage at step 0, so that the list decoder
is compiled once.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jax_oblivious._boundary import checks
from jax_oblivious._boundary.oracle import Oracle, draw_batch
from jax_oblivious._boundary.rows import PyTree
from jax_oblivious._boundary.status import Status, has, slot_statuses
from jax_oblivious._jax import loops
from jax_oblivious._jax.branches import max_over_vmap, when
from jax_oblivious._jax.fusion import once
from jax_oblivious._jax.numerics import squared_norm, take
from jax_oblivious._mean.choosing import ABOUT_AS_TIGHT, EXACT
from jax_oblivious._tracking import anchoring
from jax_oblivious._tracking.anchoring import NOISE_CHANGE, Decoded
from jax_oblivious._tracking.interface import FORMAT_VERSION, Anchor, Renewable, look
from jax_oblivious._training import search
from jax_oblivious._training.paths import (
    DescentState,
    Ledger,
    Role,
    ledger_of,
    scores_of,
    with_ledger,
)

_LONGEST_STAGE = 512  # steps
_LOOSER = 5.0  # clusters carry the same noise, so a set this much wider than one is a mixture
_SETTLED = 0.7  # a path has settled if its score has not fallen to this part in a stage


class _Roll(NamedTuple):
    """The list during a stage, without the models: each slot gets its `parents`' at the end."""

    anchor: Anchor
    table: Array  # the packed ledger
    valid: Array
    status: Array
    parents: Array
    due: Array

    @property
    def ledger(self) -> Ledger:
        return Ledger.unpack(self.table)


class _Standing(NamedTuple):
    """How the paths stand when a review begins."""

    stage: Array  # whether the anchors are reviewed too, and not just the search paths
    due: Array  # which paths need a new anchor
    grown: Array  # whose noise has grown since their last one
    settled: Array  # whether the best tracked path has stopped getting tighter
    beaten: Array  # whether a search path is far tighter than that one
    best_score: Array


def _unfollowed(decoded: Decoded, roll: _Roll) -> Array:
    """Which clusters of a new list no path follows yet.

    Oblivious noise gives a cluster the same mass everywhere. So one is new if the new list has more
    clusters of its mass than there are paths.
    """
    masses, clusters = decoded.found.masses, decoded.clusters
    following = roll.valid & roll.ledger.has_role(Role.CLUSTER) & ~has(roll.status, Status.NO_MATCH)
    following &= (np.arange(len(following)) > 0) | ~roll.anchor.bulk.in_use  # it has a twin
    seen = (anchoring.alike(masses[:, None], masses[None]) & clusters[None]).sum(axis=1)
    followed = anchoring.alike(masses[:, None], roll.anchor.mass[None]) & following[None]
    return clusters & (seen > followed.sum(axis=1))


def _assign(decoded: Decoded, roll: _Roll, slot: Array, centre: Array) -> Array:
    """The entry of the new list that each slot is to follow from now on, or -1.

    The path in `slot` stays on its own cluster. If it has lost its rows, it takes the nearest set.
    Its children get the free slots first, and then those of the worst search paths.
    """
    found, own = decoded.found, Ledger.unpack(roll.table[slot])
    slots, indices = (jnp.arange(len(x), dtype=jnp.int32) for x in (roll.valid, found.masses))
    distances = squared_norm(found.sets.means - centre[None] / decoded.frame.unit)
    nearest = jnp.where(found.looseness < jnp.inf, distances, jnp.inf).argmin().astype(jnp.int32)
    same, stays = anchoring.same_cluster(decoded, centre, roll.anchor.mass[slot])
    stays &= own.has_role(Role.CLUSTER)
    heir = jnp.where(stays, same, jnp.where(has(roll.status[slot], Status.NO_MATCH), nearest, -1))

    # A search path gets ahead of a path that has the right mass if that one's window is too wide.
    new = _unfollowed(decoded, roll) | (decoded.around(centre) & own.has_role(Role.SEARCH))
    spreads = jnp.where(decoded.clusters, found.sets.spreads, jnp.inf)
    new &= decoded.clusters & (spreads <= _LOOSER**2 * spreads.min())
    new &= found.masses < found.masses.max()  # the first anchor's path keeps every row
    new &= (indices != heir) & (own.may_split > 0)

    searching = roll.ledger.has_role(Role.SEARCH) & ~roll.due
    open_ = jnp.where(roll.valid, searching, roll.status != int(Status.DROPPED))
    worth = jnp.where(open_, jnp.where(roll.valid, -roll.ledger.score, -jnp.inf), jnp.inf)
    ranks = jnp.argsort(jnp.argsort(worth))
    children = (jnp.cumsum(new)[None] > ranks[:, None]).argmax(axis=1).astype(jnp.int32)
    return jnp.where(slots == slot, heir, jnp.where(open_ & (ranks < new.sum()), children, -1))


def _standing(state: DescentState) -> _Standing:
    ledger, scores, step = ledger_of(state), scores_of(state), state.step
    stage = (step & (step - 1) == 0) | (step % _LONGEST_STAGE == 0)
    searching = ledger.has_role(Role.SEARCH)
    settled = (ledger.stage_score > 0) & (ledger.score > _SETTLED * ledger.stage_score)
    tracked = jnp.where(searching, jnp.inf, scores)

    shrunk = ledger.noise * NOISE_CHANGE < ledger.anchor_noise
    grown = ledger.noise > NOISE_CHANGE * ledger.anchor_noise
    beaten = ABOUT_AS_TIGHT * scores.min() < tracked.min()
    ahead = beaten & (scores == scores.min())
    lost = has(state.status, Status.NO_MATCH)
    due = jnp.where(searching, shrunk & ahead, shrunk | grown | lost)
    # A migrated path may need its anchor at once.
    stage |= (state.valid & lost & (ledger.stage_score == 0)).any()
    due &= stage & state.valid & ~ledger.has_role(Role.FIXED)
    due = jnp.where(step == 0, np.arange(len(due)) == 0, due)
    # An exact fit never stops getting tighter, and it may be a fit to stuck targets.
    loosest = jnp.where(tracked < jnp.inf, tracked, 0).argmax()
    judged = jnp.where(tracked.min() < EXACT * tracked[loosest], loosest, tracked.argmin())
    return _Standing(stage, due, grown, settled[judged], beaten, scores.min())


def _retire(state: DescentState, roll: _Roll, standing: _Standing) -> DescentState:
    """The state with the new anchors' ledger, and without the paths that no longer help."""
    ledger, stage = roll.ledger, standing.stage
    ledger = ledger._replace(stage_score=jnp.where(stage, ledger.score, ledger.stage_score))
    # While a tracked path gets tighter by itself, as a classifier does, a search adds nothing.
    idle = stage & ~standing.settled & ledger.has_role(Role.SEARCH) & ~standing.beaten
    # A core keeps its anchor, so it is given up once it no longer matches and has been beaten.
    stale = ledger.has_role(Role.CORE) & has(roll.status, Status.NOISE_CHANGED) & ~standing.grown
    stale &= (np.arange(len(idle)) > 0) & (ledger.score > ABOUT_AS_TIGHT * standing.best_score)
    idle |= stage & stale
    status = jnp.where(idle & roll.valid, int(Status.UNUSED), roll.status)
    table, valid, status = once((ledger.pack(), roll.valid & ~idle, status))
    return state._replace(first_norms=table, valid=valid, status=status)


def _start_searches(
    state: DescentState, roll: _Roll, starts: Array, parents: Array, born: Ledger
) -> DescentState:
    """Add the new search paths, and give every new path its parent's model."""
    slots, ledger = jnp.arange(len(starts), dtype=jnp.int32), ledger_of(state)
    ledger = jax.vmap(optax.tree.where)(starts, born, ledger._replace(round_score=ledger.score))
    parents = roll.parents[jnp.where(starts, parents.astype(jnp.int32), slots)]
    params, opt_state = take((state.params, state.opt_state), parents)
    return with_ledger(state, ledger)._replace(
        params=params,
        opt_state=opt_state,
        valid=state.valid | starts,
        status=jnp.where(starts, int(Status.OK), state.status),
        anchor=roll.anchor._replace(mass=jnp.where(starts, 0, roll.anchor.mass)),
        strikes=jnp.where(parents == slots, state.strikes, 0),
    )


@dataclasses.dataclass(frozen=True)
class Stages:
    oracle: Oracle
    tracker: Renewable
    rows: int
    microbatch_size: int | None

    def _anchor_next(self, roll: _Roll, state: DescentState, at: PyTree, centres: Array) -> _Roll:
        """Anchor the first path that is due."""
        tracker, first, old = self.tracker, state.step == 0, roll.anchor
        slot, slots = (
            roll.due.argmax().astype(jnp.int32),
            jnp.arange(len(roll.due), dtype=jnp.int32),
        )
        key = jax.random.fold_in(checks.wrap_key(state.keys[slot]), 2**31)
        params, frame = take(at, slot), tracker.frame(old.shared)
        batch = draw_batch(self.oracle, key, params, self.rows, self.microbatch_size)[0]
        view, scales = look(batch, params, frame.seed, old.leaf_scales, tracker.alpha, fresh=first)
        scales = jnp.where(first, scales, old.leaf_scales)
        decoded = anchoring.decode(tracker, frame, view)
        entries = _assign(decoded, roll, slot, centres[slot])
        entries = once(jnp.where(first, anchoring.entry_of(tracker, decoded, slots), entries))
        new = anchoring.start(
            tracker, decoded, view, scales, jnp.where(roll.due.any(), entries, -1)
        )

        roles = jnp.where(decoded.found.sets.is_core[entries], int(Role.CORE), int(Role.CLUSTER))
        if tracker.guards:
            roles = roles.at[0].set(int(Role.FIXED))
        zeros = jnp.zeros_like(roll.ledger.age)
        measured = jnp.where(roll.due & (slots == slot), 0, roll.ledger.anchor_noise)
        ledger = Ledger.unpack(jnp.broadcast_to(roll.table[slot], roll.table.shape))
        ledger = ledger._replace(role=roles.astype(zeros.dtype), anchor_noise=zeros, jumps=zeros)
        fresh = new.mass, new.tracks, ledger.pack(), jnp.full_like(slots, roll.parents[slot])
        table = roll.ledger._replace(anchor_noise=measured).pack()
        kept = old.mass, old.tracks, table, roll.parents
        mass, tracks, table, parents = jax.vmap(optax.tree.where)(new.valid, fresh, kept)

        shared, status = optax.tree.where(first, (new.shared, new.status), (old.shared, old.status))
        statuses = jnp.where(new.valid & (slots != slot), int(Status.OK), roll.status)
        return _Roll(
            Anchor(
                old.valid | new.valid, mass, status, old.version, shared, tracks, scales, old.bulk
            ),
            table,
            roll.valid | new.valid,
            jnp.where(first, slot_statuses(new.valid, status, status), statuses),
            parents,
            roll.due & (slots != slot),
        )

    def _anchor_all(self, state: DescentState, at: PyTree, centres: Array, due: Array) -> _Roll:
        slots = jnp.arange(len(due), dtype=jnp.int32)
        return loops.fori_loop(
            0,
            max_over_vmap(due.sum(dtype=jnp.int32)),
            lambda _, roll: self._anchor_next(roll, state, at, centres),
            _Roll(state.anchor, state.first_norms, state.valid, state.status, slots, due),
        )

    def _review(self, state: DescentState, at: PyTree, centres: Array) -> DescentState:
        standing = once(_standing(state))
        roll = self._anchor_all(state, at, centres, standing.due)
        state = _retire(state, roll, standing)
        starts, parents, born = search.review(state, standing.stage & standing.settled)
        return _start_searches(state, roll, starts, parents, born)

    def review(self, state: DescentState, at: PyTree, centres: Array) -> DescentState:
        """Review the list if it is time. `centres` are the last estimates, made `at` those models.

        A child gets its parent's parameters and optimiser state, so schedules run on undisturbed.
        """
        due = (state.step % search.ROUND == 0) & (state.anchor.version == FORMAT_VERSION)
        return when(due, lambda: self._review(state, at, centres), state)
