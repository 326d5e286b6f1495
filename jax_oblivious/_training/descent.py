"""The paper's NoisyGradDesc, as an `init` and a `step`."""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, cast

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.sharding import PartitionSpec

from jax_oblivious._boundary import checks
from jax_oblivious._boundary.oracle import (
    Oracle,
    anchor_size,
    check_params,
    draw_batch,
    optimizer_step,
)
from jax_oblivious._boundary.rows import PyTree, Rows
from jax_oblivious._boundary.sharding import compiled, explicit_mesh, in_mode_of, specs
from jax_oblivious._boundary.status import Status, is_blank, slot_statuses, worst_of
from jax_oblivious._jax.blocks import map_live, paths_at_once
from jax_oblivious._jax.loops import vary, varying_like
from jax_oblivious._jax.numerics import all_finite, total_norm
from jax_oblivious._mean.filtering import check_majority
from jax_oblivious._mean.list_decoding import Decoder, MeanList, as_candidates, check_list_size
from jax_oblivious._shift.result import ShiftEstimator
from jax_oblivious._tracking import whole_batch
from jax_oblivious._tracking.interface import (
    FORMAT_VERSION,
    Tracker,
    with_anchor_warning,
)
from jax_oblivious._tracking.joint_tracker import JointTracker
from jax_oblivious._tracking.paper_tracker import PaperTracker
from jax_oblivious._training.paths import DescentState

Estimator = Literal["joint", "coordinatewise", "paper", "robust_mean"] | ShiftEstimator

_BLOW_UP = 1e6  # a gradient this many times the first has lost its noise to rounding
_SURGE, _STRIKES = 10.0, 4  # after such growth, so many unusable batches in a row mean overflow
_FIRST_STEPS = 8  # the first gradient is the largest of so many, since one may be small by chance
_PATH_COPIES = 3  # a path's scratch memory, in batches: the oracle needs some too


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


class Descent(NamedTuple):
    """Two pure functions.

    Attributes:
        init: `init(key, params, candidates=None)` anchors at `params` and returns the state.
        step: `step(state)` advances every live path and returns `(state, StepInfo)`.
    """

    init: Callable[..., DescentState]
    step: Callable[[DescentState], tuple[DescentState, StepInfo]]


class _Path(NamedTuple):
    params: PyTree
    opt_state: Any
    track: Any
    key: Array
    first_norm: Array
    strikes: Array
    info: StepInfo


def _tracker(estimator: Estimator, alpha: float, sigma: checks.Scalar | None) -> Tracker:
    if estimator == "joint":
        return JointTracker(alpha, sigma)
    if estimator in ("paper", "coordinatewise"):
        return PaperTracker(alpha, sigma)
    if estimator == "robust_mean":
        return whole_batch.RobustMeanTracker(check_majority(alpha), sigma)
    if not callable(estimator):
        raise ValueError(
            f"estimator must be 'joint', 'paper', 'robust_mean' or a function, got {estimator!r}."
        )
    return whole_batch.TwoSampleTracker(alpha, sigma, estimator)


def descent(
    oracle: Oracle,
    *,
    alpha: float,
    optimizer: optax.GradientTransformation,
    batch_size: int,
    sigma: checks.Scalar | None = None,
    estimator: Estimator = "joint",
    decoder: Decoder | None = None,
    list_size: int | None = None,
    anchor_batch_size: int | None = None,
    microbatch_size: int | None = None,
    parallel_paths: int | None = None,
    memory_budget: int | None = None,
) -> Descent:
    """The single step behind `minimize`, for a training loop of your own.

    Args:
        oracle: `oracle(key, params)` returns one noisy gradient, a pytree like `params`.
        alpha: a lower bound on the fraction of clean gradients; a static number.
        optimizer: any optax optimiser that needs only gradients; each path has its own state.
        batch_size: queries per path and step.
        sigma: an optional bound on the observation noise, `E|e|^2 <= sigma^2`.
        estimator: how to follow the gradient: one of `estimate_shift`'s estimators, or
            `"robust_mean"` for one model under an adversarial minority.
        decoder: replaces `list_decode_mean`; called as `decoder(key, rows, alpha=, sigma=)`.
        list_size: the default decoder's number of slots, by default `floor(4 / alpha)`.
        anchor_batch_size: queries at the starting point. By default 16 batches, or 64 for the
            paper's estimator, within 2^27 numbers.
        microbatch_size: hold only this many gradients at once. Each query is then made twice
            with the same key, so the oracle must give the same answer again.
        parallel_paths: how many live paths to vectorise at once: by default as many as fit in
            `memory_budget`. Use the list size to shard the list over devices.
        memory_budget: about how many bytes their batches may take. The default is 4 GiB on an
            accelerator; a CPU is fastest with one path at a time.

    >>> decoys, noise = jo.problems.atoms(20, 50), jo.problems.gaussian(0.3)
    >>> oracle = jo.problems.corrupt(lambda key, x: x - 3, 0.25, decoys, noise)
    >>> run = jo.descent(oracle, alpha=0.25, optimizer=optax.sgd(0.3), batch_size=96)
    >>> state, step = run.init(jax.random.key(0), jnp.zeros(4)), jax.jit(run.step)
    >>> for _ in range(20):
    ...     state, info = step(state)
    >>> state = jo.prune(state, lambda x: jnp.sum((x - 3) ** 2), keep=1)
    >>> state.params[state.valid].round().tolist()
    [[3.0, 3.0, 3.0, 3.0]]
    """
    alpha, sigma = checks.check_alpha(alpha), checks.check_sigma(sigma)
    tracker, size = _tracker(estimator, alpha, sigma), check_list_size(list_size, alpha)
    checks.check_enough_rows("batch_size", checks.check_count("batch_size", batch_size), alpha)
    if anchor_batch_size is not None:
        checks.check_count("anchor_batch_size", anchor_batch_size)
        checks.check_enough_rows("anchor_batch_size", anchor_batch_size, alpha)
    if microbatch_size is not None:
        checks.check_count("microbatch_size", microbatch_size)
        if estimator != "joint" or decoder is not None:
            raise ValueError(
                "microbatch_size needs the default estimator and decoder: others see whole batches."
            )
    if not callable(oracle):
        raise TypeError(f"oracle must be a function of (key, params), got {oracle!r}.")
    if not all(hasattr(optimizer, name) for name in ("init", "update")):
        raise TypeError(
            f"optimizer must be an optax optimiser, such as optax.adam(1e-2), got {optimizer!r}."
        )
    if parallel_paths is not None:
        checks.check_count("parallel_paths", parallel_paths)
    budget = checks.check_budget(memory_budget)

    def at_once(state: DescentState) -> int:
        slots, rows = len(state.valid), min(microbatch_size or batch_size, batch_size)
        row = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(state.params)) // slots
        return parallel_paths or paths_at_once(slots, _PATH_COPIES * rows * row, budget)

    def start(
        oracle: Oracle, key: Array, params: PyTree, candidates: MeanList | None
    ) -> DescentState:
        rows = anchor_batch_size or anchor_size(
            batch_size, params, isinstance(tracker, PaperTracker)
        )
        batch, (anchor_key, key) = draw_batch(oracle, key, params, rows, microbatch_size)
        if candidates is None and decoder is not None:
            decode_key, anchor_key = jax.random.split(anchor_key)
            candidates = as_candidates(
                decoder(decode_key, cast(Rows, batch).tree, alpha=alpha, sigma=sigma), params
            )
        anchor = tracker.anchor(anchor_key, batch, candidates, size)
        slots = len(anchor.valid)
        copies, opt_state = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (slots, *jnp.shape(x))), (params, optimizer.init(params))
        )
        status = slot_statuses(anchor.valid, anchor.status, anchor.status)
        keys = jax.random.key_data(jax.random.split(key, slots))
        state = DescentState(
            params=copies,
            opt_state=opt_state,
            valid=anchor.valid,
            status=status,
            step=jnp.int32(0),
            anchor=anchor,
            keys=keys,
            first_norms=jnp.zeros_like(anchor.mass),
            strikes=jnp.zeros(slots, jnp.int32),
        )
        return vary(state)

    @functools.cache
    def starter(mesh: Any, structure: Any, *spec: Any) -> Callable[..., DescentState]:
        placed = in_mode_of(mesh, oracle, structure.unflatten(spec))
        return compiled()(lambda key, params, candidates: start(placed, key, params, candidates))

    def init(key: Array, params: PyTree, candidates: Any = None) -> DescentState:
        params = check_params(params)
        if candidates is not None:
            candidates = as_candidates(candidates, params)
        if estimator == "robust_mean" and not (candidates is None and decoder is None):
            raise ValueError(
                "estimator='robust_mean' has no list, so it takes no candidates or decoder."
            )
        key, (spec, structure) = checks.check_key(key), jax.tree.flatten(specs(params))
        with varying_like(key, params, results_of=lambda: oracle(key, params)):
            params = vary(params)
        return starter(explicit_mesh(params), structure, *spec)(key, params, candidates)

    def advance(oracle: Oracle, path: _Path, state: DescentState) -> _Path:
        batch, (track_key, key) = draw_batch(
            oracle, checks.wrap_key(path.key), path.params, batch_size, microbatch_size
        )
        reading, track = tracker.track(track_key, state.anchor.shared, path.track, batch)
        later = state.anchor.version != FORMAT_VERSION
        reading = reading._replace(
            status=worst_of((True, reading.status), (later, Status.WRONG_STATE))
        )
        gradient = jax.tree.map(lambda g, p: g.astype(p.dtype), reading.gradient, path.params)
        updates, opt_state = optimizer_step(optimizer, gradient, path.opt_state, path.params)
        params = optax.apply_updates(path.params, updates)

        dtype = path.first_norm.dtype
        norm = total_norm(jax.tree.leaves(reading.gradient)).astype(dtype)
        first_norm = jnp.maximum(path.first_norm, jnp.where(state.step < _FIRST_STEPS, norm, 0))
        exploded = (norm > _BLOW_UP * path.first_norm) & (path.first_norm > 0)
        blank = is_blank(reading.status)
        # The first step counts as a surge, so a rate that overflows at once is caught too.
        suspect = jnp.where(blank, path.strikes > 0, norm > _SURGE * path.first_norm)
        strikes = jnp.where(suspect, jnp.where(blank, path.strikes, 0) + 1, 0)
        overflowed = exploded | ~all_finite(params) | ~jnp.isfinite(norm)
        diverged = jnp.where(blank, strikes > _STRIKES, overflowed)
        status = worst_of(
            (diverged, Status.DIVERGED),
            (True, with_anchor_warning(reading.status, state.anchor.status)),
        )
        info = StepInfo(jnp.where(diverged, 0, norm), reading.rows_used.astype(dtype), status)
        moved = path._replace(
            params=params, opt_state=opt_state, track=track, first_norm=first_norm
        )
        return optax.tree.where(blank | diverged, path, moved)._replace(
            key=jax.random.key_data(key), strikes=strikes, info=info
        )

    def advance_all(oracle: Oracle, state: DescentState) -> tuple[DescentState, StepInfo]:
        zeros = jnp.zeros_like(state.first_norms)
        paths = _Path(
            params=state.params,
            opt_state=state.opt_state,
            track=state.anchor.tracks,
            key=state.keys,
            first_norm=state.first_norms,
            strikes=state.strikes,
            info=StepInfo(zeros, zeros, state.status),
        )
        paths = map_live(
            lambda path: advance(oracle, path, state), paths, state.valid, at_once(state)
        )
        state = DescentState(
            params=paths.params,
            opt_state=paths.opt_state,
            valid=state.valid & (paths.info.status != int(Status.DIVERGED)),
            status=paths.info.status,
            step=state.step + 1,
            anchor=state.anchor._replace(tracks=paths.track),
            keys=paths.key,
            first_norms=paths.first_norm,
            strikes=paths.strikes,
        )
        return state, paths.info

    def step(state: DescentState) -> tuple[DescentState, StepInfo]:
        state = jax.tree.map(jnp.asarray, state)  # a restored checkpoint holds NumPy arrays
        if (mesh := explicit_mesh(state)) is not None:
            placed = in_mode_of(mesh, oracle, PartitionSpec())
            return compiled()(lambda state: advance_all(placed, state))(state)
        with varying_like(state):
            return advance_all(oracle, state)

    return Descent(init, step)
