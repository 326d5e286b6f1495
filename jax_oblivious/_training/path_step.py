"""One step of one path: query the oracle, estimate the gradient, and run the optimiser."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jax_oblivious._boundary import checks
from jax_oblivious._boundary.oracle import Oracle, draw_batch, optimizer_step
from jax_oblivious._boundary.rows import PyTree
from jax_oblivious._boundary.status import Status, has, is_blank, worst_of
from jax_oblivious._cluster.agreement import distances_from, tightness
from jax_oblivious._cluster.rare_rows import Bulk
from jax_oblivious._jax import hashing
from jax_oblivious._jax.blocks import map_live
from jax_oblivious._jax.branches import when
from jax_oblivious._jax.fusion import once
from jax_oblivious._jax.numerics import all_finite, copies, take, total_norm, working_dtype
from jax_oblivious._sketch.narrow import SKETCH_SIZE
from jax_oblivious._tracking.interface import (
    FORMAT_VERSION,
    Reading,
    Tracker,
    View,
    look,
    with_anchor_warning,
)
from jax_oblivious._training import search
from jax_oblivious._training.paths import (
    DescentState,
    Ledger,
    Role,
    ledger_of,
    with_ledger,
)

_BLOW_UP = 1e6  # a gradient this many times the first has lost its noise to rounding
_SURGE, _STRIKES = 10.0, 4  # after such growth, so many unusable batches in a row mean overflow
_FIRST_STEPS = 8  # the first gradient is the largest of so many, since one may be small by chance
_RETRY = 8  # steps between its tries, on average
_MEMORY = 4  # steps over which a score is averaged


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
    track: Any
    key: Array
    ledger: Array
    strikes: Array
    centre: Array  # the latest estimate, in the sketch
    info: StepInfo
    leads: Array  # whether this is slot 0, whose values of the last two fields are kept
    leaf_scales: Any
    bulk: Bulk


def _measured(ledger: Ledger, view: View, centre: Array, alpha: float) -> tuple[Ledger, Array]:
    """The ledger with this batch's tightness added, and the rows' distances from zero."""
    distances = jax.vmap(distances_from, (None, 0))(view.sketch, jnp.stack([0 * centre, centre]))
    new = tightness(distances, alpha).astype(ledger.score.dtype)
    new = new.clip(float(jnp.finfo(new.dtype).tiny))
    old, seen = jnp.stack([ledger.score, ledger.noise]), (distances < jnp.inf).any()
    rate = 1 / jnp.minimum(ledger.age + 1, _MEMORY)
    score, noise = jnp.where(seen, old ** (1 - rate) * new**rate, old)
    anchor_noise = jnp.where(seen & (ledger.anchor_noise == 0), new[1], ledger.anchor_noise)
    age = ledger.age + seen.astype(rate.dtype)
    ledger = ledger._replace(age=age, score=score, noise=noise, anchor_noise=anchor_noise)
    return ledger, distances[0]


@dataclasses.dataclass(frozen=True)
class Stepper:
    oracle: Oracle
    optimizer: optax.GradientTransformation
    tracker: Tracker
    batch_size: int
    microbatch_size: int | None
    searches: bool

    def _read(
        self, seed: Array, path: _Path, state: DescentState, batch: Any
    ) -> tuple[Reading, _Path]:
        tracker, ledger, shared = self.tracker, Ledger.unpack(path.ledger), state.anchor.shared
        # A search is dear, so a path that the last one did not help tries again only now and then.
        thorough = ~has(path.info.status, Status.NOISE_CHANGED) | (seed % _RETRY == 0)
        own = tracker.frame(shared).seed
        view, scales = look(batch, path.params, own, path.leaf_scales, tracker.alpha)
        view = view._replace(thorough=thorough, bulk=path.bulk, keeps_rare=path.leads)
        if self.searches:
            path = path._replace(leaf_scales=jnp.where(path.bulk.in_use, scales, path.leaf_scales))

        def tracked() -> tuple[Reading, Any, Array]:
            found = tracker.locate(seed, shared, path.track, view)
            reading, track = tracker.read(shared, path.track, found, view)
            return reading, track, found.centre.astype(path.centre.dtype)

        if not self.searches:
            reading, track, centre = tracked()
            ledger = _measured(ledger, view, centre, tracker.alpha)[0]
        else:
            searching, zeros = ledger.has_role(Role.SEARCH), jnp.zeros_like(path.centre)
            gradient = optax.tree.zeros_like(path.params, view.sketch.dtype)
            nothing = Reading(gradient, zeros[0], worst_of(), path.bulk), path.track, zeros
            reading, track, centre = when(~searching, tracked, nothing)
            ledger, lengths = _measured(ledger, view, centre, tracker.alpha)
            jumps = ledger.jumps > 0
            step = state.step.astype(lengths.dtype)
            widest = search.widest_radius(optax.tree.size(path.params), step)
            reading = when(
                searching,
                lambda: search.read(seed, batch, lengths, jumps, widest, tracker.alpha)._replace(
                    bulk=path.bulk
                ),
                reading,
            )
            ledger = ledger._replace(age=jnp.where(jumps, 0, ledger.age), jumps=0 * ledger.jumps)
        bulk = reading.bulk or path.bulk
        return reading, path._replace(track=track, ledger=ledger.pack(), centre=centre, bulk=bulk)

    def _advance(self, path: _Path, state: DescentState) -> _Path:
        batch, (own, key) = draw_batch(
            self.oracle,
            checks.wrap_key(path.key),
            path.params,
            self.batch_size,
            self.microbatch_size,
        )
        reading, seen = self._read(hashing.seed_of(own), path, state, batch)
        later = state.anchor.version > FORMAT_VERSION
        status = worst_of((True, reading.status), (later, Status.WRONG_STATE))
        gradient = jax.tree.map(lambda g, p: g.astype(p.dtype), reading.gradient, path.params)
        updates, opt_state = optimizer_step(self.optimizer, gradient, path.opt_state, path.params)
        if self.searches:
            stretch = Ledger.unpack(path.ledger).jumps.clip(1)
            updates = jax.tree.map(lambda x: x * stretch.astype(x.dtype), updates)
        params = optax.apply_updates(path.params, updates)

        ledger, blank = Ledger.unpack(seen.ledger), is_blank(status)
        first, dtype = ledger.first_norm, path.ledger.dtype
        norm = total_norm(jax.tree.leaves(reading.gradient)).astype(dtype)
        # The first step counts as a surge, so a rate that overflows at once is caught too.
        overflows = has(status, Status.NO_USABLE_ROWS) | ledger.has_role(Role.FIXED)
        suspect = jnp.where(blank, (path.strikes > 0) & overflows, norm > _SURGE * first)
        strikes = jnp.where(suspect, jnp.where(blank, path.strikes, 0) + 1, 0)
        exploded = ((norm > _BLOW_UP * first) & (first > 0)) | ~jnp.isfinite(norm)
        diverged = jnp.where(blank, strikes > _STRIKES, exploded | ~all_finite(params))
        blank, diverged, status = once((blank, diverged, status))
        status = worst_of(
            (diverged, Status.DIVERGED), (True, with_anchor_warning(status, state.anchor.status))
        )
        early = (state.step < _FIRST_STEPS) & ~blank & ~diverged
        ledger = ledger._replace(first_norm=jnp.maximum(first, jnp.where(early, norm, 0)))
        moved = seen._replace(params=params, opt_state=opt_state)
        return optax.tree.where(blank | diverged, path, moved)._replace(
            key=jax.random.key_data(key),
            ledger=jnp.where(later, path.ledger, ledger.pack()),
            strikes=strikes,
            centre=seen.centre,
            info=StepInfo(jnp.where(diverged, 0, norm), reading.rows_used.astype(dtype), status),
        )

    def advance(self, state: DescentState, at_once: int) -> tuple[DescentState, StepInfo, Array]:
        """Step every live path. Also gives their estimates in the sketch."""
        ledger = ledger_of(state)
        zeros = jnp.zeros_like(ledger.first_norm)
        paths = _Path(
            params=state.params,
            opt_state=state.opt_state,
            track=state.anchor.tracks,
            key=state.keys,
            ledger=ledger.pack(),
            strikes=state.strikes,
            centre=blank_centres(state),
            info=StepInfo(zeros, zeros, state.status),
            leads=jnp.arange(len(zeros)) == 0,
            leaf_scales=copies(state.anchor.leaf_scales, len(zeros)),
            bulk=copies(state.anchor.bulk, len(zeros)),
        )
        paths = map_live(lambda path: self._advance(path, state), paths, state.valid, at_once)
        scales, bulk = take((paths.leaf_scales, paths.bulk), 0)
        state = with_ledger(state, Ledger.unpack(paths.ledger))._replace(
            params=paths.params,
            opt_state=paths.opt_state,
            valid=state.valid & (paths.info.status != int(Status.DIVERGED)),
            status=paths.info.status,
            step=state.step + 1,
            anchor=state.anchor._replace(tracks=paths.track, leaf_scales=scales, bulk=bulk),
            keys=paths.key,
            strikes=paths.strikes,
        )
        return state, paths.info, paths.centre


def blank_centres(state: DescentState) -> Array:
    slots, dtypes = len(state.valid), (x.dtype for x in jax.tree.leaves(state.params))
    columns = min(optax.tree.size(state.params) // slots, SKETCH_SIZE)
    return jnp.zeros((slots, columns), working_dtype(*dtypes))
