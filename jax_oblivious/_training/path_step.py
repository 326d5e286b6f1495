"""One step of one path: query the oracle, estimate the gradient, and run the optimiser."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jax_oblivious._boundary.oracle import Oracle, draw_batch, optimizer_step
from jax_oblivious._boundary.rows import PyTree
from jax_oblivious._boundary.status import Status, has, is_blank, worst_of
from jax_oblivious._jax import hashing
from jax_oblivious._jax.fusion import once
from jax_oblivious._jax.numerics import all_finite, copies, take, total_norm
from jax_oblivious._tracking import reading
from jax_oblivious._tracking.estimators import Joint, look
from jax_oblivious._tracking.state import FORMAT_VERSION, Guard, Track
from jax_oblivious._tracking.step import WIDEST_MODE, follow, remember
from jax_oblivious._tracking.window import Kind
from jax_oblivious._training import search
from jax_oblivious._training.paths import DescentState, Health, key_for

_BLOW_UP = 1e6  # a gradient this many times the first has lost its noise to rounding
_SURGE, _STRIKES = 10.0, 4  # after such growth, so many unusable batches in a row mean overflow
_FIRST_STEPS = 8  # the first gradient is the largest of so many, since one may be small by chance


class StepInfo(NamedTuple):
    """What one step saw on each path. The first two are zero on a path that did not move.

    Attributes:
        gradient_norm: the norm of the estimated gradient.
        rows_used: how many rows the estimate rests on.
        status: a `Status` code.
    """

    gradient_norm: Array
    rows_used: Array
    status: Array


class _Path(NamedTuple):
    params: PyTree
    opt_state: Any
    track: Track
    guard: Guard | None  # only that of slot 0 is kept
    health: Health
    info: StepInfo


def _diagnose(
    health: Health, status: Array, norm: Array, finite: Array, step: Array
) -> tuple[Health, Array]:
    """A path's health after a gradient of this `norm`, and whether it has diverged."""
    first, blank = health.first_norm, is_blank(status)
    # The first step counts as a surge, so a rate that overflows at once is caught too.
    suspect = jnp.where(blank, health.strikes > 0, norm > _SURGE * first)
    strikes = jnp.where(suspect, jnp.where(blank, health.strikes, 0) + 1, 0)
    exploded = ((norm > _BLOW_UP * first) & (first > 0)) | ~jnp.isfinite(norm) | ~finite
    overflows = (strikes > _STRIKES) & has(status, Status.NO_USABLE_ROWS)
    diverged = jnp.where(blank, overflows, exploded)
    early = (step < _FIRST_STEPS) & ~blank & ~diverged
    return Health(jnp.maximum(first, jnp.where(early, norm, 0)), strikes), diverged


@dataclasses.dataclass(frozen=True)
class Stepper:
    oracle: Oracle
    optimizer: optax.GradientTransformation
    estimator: Joint
    batch_size: int
    microbatch_size: int | None
    reviewed: bool  # whether reviews may have started search paths, and the leaves' units may drift

    def _gradient(
        self, seed: Array, path: _Path, state: DescentState, batch: Any, slot: Array
    ) -> tuple[PyTree, reading.Reading, _Path]:
        estimator, anchor, alpha = self.estimator, state.anchor, self.estimator.alpha
        (window, _, scales), jumps = path.track, state.ledger.jump[slot] > 0
        view, drifted = look(batch, path.params, anchor.seed, scales, alpha)
        wanted = state.valid[slot] & ~window.explores
        shift, memory = estimator.shift(seed, anchor, path.track, view, wanted)
        widest = search.widest(optax.tree.size(path.params), state.step).astype(window.edge.dtype)
        widest = jnp.where(window.is_a(Kind.SEARCH), widest, WIDEST_MODE)
        place = shift and shift.place
        found = follow(
            window, view.sketch, view.present, alpha, place, widest, may_be_one_sided=True
        )
        read, guard = reading.read(found, shift, view, alpha, found.usable_rows < 1), path.guard
        if guard is not None:
            leads = window.is_a(Kind.MAJORITY)
            read, guard = reading.with_majority(read, guard, view, alpha, leads, beside_zeros=False)
            read, guard = reading.with_rare_rows(read, guard, view, alpha, leads, leads)

        window = remember(window, found.window)
        if self.reviewed:
            weights = jnp.where(jumps, search.jump_weights(seed, read.weights), read.weights)
            read, scales = (
                read._replace(weights=weights),
                jnp.where(state.ledger.reviewed, drifted, scales),
            )
            window = window._replace(rows=jnp.where(jumps, 0, window.rows))
        if shift is None:
            gradient = optax.tree.sub(view.batch.weighted_sum(read.weights), memory)
        else:
            gradient = shift.estimate.gradient
            if self.reviewed:
                gradient = batch.rare_sum(read.weights, read.summed, gradient)
        return gradient, read, path._replace(track=Track(window, memory, scales), guard=guard)

    def _advance(self, slot: Array, path: _Path, state: DescentState) -> _Path:
        key, stretch = key_for(state, slot), state.ledger.jump[slot]
        batch, (own, _) = draw_batch(
            self.oracle, key, path.params, self.batch_size, self.microbatch_size
        )
        gradient, read, seen = self._gradient(hashing.seed_of(own), path, state, batch, slot)
        status = worst_of(
            (True, read.status), (state.anchor.version != FORMAT_VERSION, Status.WRONG_STATE)
        )
        norm = total_norm(jax.tree.leaves(gradient)).astype(stretch.dtype)
        gradient = jax.tree.map(lambda g, p: g.astype(p.dtype), gradient, path.params)
        updates, opt_state = optimizer_step(self.optimizer, gradient, path.opt_state, path.params)
        if self.reviewed:
            updates = jax.tree.map(lambda x: x * stretch.clip(1).astype(x.dtype), updates)
        params = optax.apply_updates(path.params, updates)

        health, diverged = _diagnose(path.health, status, norm, all_finite(params), state.step)
        stopped, diverged, status = once((is_blank(status) | diverged, diverged, status))
        status = worst_of((diverged, Status.DIVERGED), (True, status), (True, state.anchor.status))
        info = StepInfo(jnp.where(stopped, 0, norm), read.rows_used.astype(norm.dtype), status)
        moved = seen._replace(params=params, opt_state=opt_state)
        return optax.tree.where(stopped, path, moved)._replace(health=health, info=info)

    def advance(
        self, state: DescentState, map_live: Callable[..., Any], active: Array | bool = True
    ) -> tuple[DescentState, StepInfo]:
        """Step every live path, if this step is `active`."""
        anchor, zeros = state.anchor, jnp.zeros_like(state.ledger.jump)
        guards = copies(anchor.guard, len(zeros)) if self.estimator.follows_majority else None
        info = StepInfo(zeros, zeros, state.status)
        paths = _Path(state.params, state.opt_state, anchor.tracks, guards, state.health, info)
        paths = map_live(functools.partial(self._advance, state=state), paths, state.valid & active)
        guard = anchor.guard if guards is None else take(paths.guard, 0)
        return state._replace(
            params=paths.params,
            opt_state=paths.opt_state,
            valid=state.valid & (paths.info.status != int(Status.DIVERGED)),
            status=paths.info.status,
            step=state.step + jnp.int32(active),
            anchor=anchor._replace(tracks=paths.track, guard=guard),
            health=paths.health,
            ledger=state.ledger._replace(jump=jnp.where(active, 0, state.ledger.jump)),
        ), paths.info
