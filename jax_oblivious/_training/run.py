"""The checked settings of `descent` and `minimize`, and the pure functions behind both."""

import dataclasses
from typing import Literal, cast

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jax_oblivious._boundary import checks
from jax_oblivious._boundary.oracle import Oracle, anchor_size, check_oracle, draw_batch
from jax_oblivious._boundary.rows import PyTree, Rows
from jax_oblivious._boundary.status import slot_statuses, worst_of
from jax_oblivious._jax import hashing
from jax_oblivious._jax.blocks import paths_at_once
from jax_oblivious._jax.loops import vary
from jax_oblivious._jax.numerics import copies, take, working_dtype
from jax_oblivious._mean.filtering import check_majority
from jax_oblivious._mean.list_decoding import (
    Decoder,
    MeanList,
    as_candidates,
    check_list_size,
    decode_rows,
)
from jax_oblivious._shift.result import ShiftEstimator
from jax_oblivious._tracking import anchoring, whole_batch
from jax_oblivious._tracking.interface import Anchor, Frame, Renewable, Tracker
from jax_oblivious._tracking.joint_tracker import JointTracker
from jax_oblivious._tracking.paper_tracker import PaperTracker
from jax_oblivious._training.path_step import StepInfo, Stepper, blank_centres
from jax_oblivious._training.paths import DescentState, Ledger
from jax_oblivious._training.stages import Stages

Estimator = Literal["joint", "coordinatewise", "paper", "robust_mean"] | ShiftEstimator

_PATH_COPIES = 3  # a path's scratch memory, in batches: the oracle needs some too


def _tracker(estimator: Estimator, alpha: float, sigma: checks.Scalar | None) -> Tracker:
    if estimator == "joint":
        return JointTracker(alpha, sigma, in_loop=True)
    if estimator in ("paper", "coordinatewise"):
        return PaperTracker(alpha, sigma, in_loop=True)
    if estimator == "robust_mean":
        return whole_batch.RobustMeanTracker(check_majority(alpha), sigma)
    if not callable(estimator):
        raise ValueError(
            f"estimator must be 'joint', 'paper', 'robust_mean' or a function, got {estimator!r}."
        )
    return whole_batch.TwoSampleTracker(alpha, sigma, estimator)


@dataclasses.dataclass
class Run:
    """The fields are the arguments of `descent`."""

    oracle: Oracle
    alpha: float
    optimizer: optax.GradientTransformation
    batch_size: int
    sigma: checks.Scalar | None
    estimator: Estimator
    decoder: Decoder | None
    list_size: int | None
    anchor_batch_size: int | None
    microbatch_size: int | None
    parallel_paths: int | None
    memory_budget: int | None
    reanchor: bool

    def __post_init__(self) -> None:
        self.alpha, self.sigma = checks.check_alpha(self.alpha), checks.check_sigma(self.sigma)
        self.tracker = _tracker(self.estimator, self.alpha, self.sigma)
        self.slots = check_list_size(self.list_size, self.alpha)
        for name in ("batch_size", "anchor_batch_size"):
            if name == "batch_size" or self.anchor_batch_size is not None:
                rows = checks.check_count(name, getattr(self, name))
                checks.check_enough_rows(name, rows, self.alpha)
        if self.microbatch_size is not None:
            checks.check_count("microbatch_size", self.microbatch_size)
            if self.estimator != "joint" or self.decoder is not None:
                raise ValueError(
                    "microbatch_size needs the default estimator and decoder: others see whole "
                    "batches."
                )
        check_oracle(self.oracle)
        if not all(hasattr(self.optimizer, name) for name in ("init", "update")):
            raise TypeError(
                "optimizer must be an optax optimiser, such as optax.adam(1e-2), "
                f"got {self.optimizer!r}."
            )
        if self.parallel_paths is not None:
            checks.check_count("parallel_paths", self.parallel_paths)
        self.memory_budget = checks.check_budget(self.memory_budget)
        checks.check_flag("reanchor", self.reanchor)

    def _anchor_rows(self, params: PyTree) -> int:
        paper = isinstance(self.tracker, PaperTracker)
        return self.anchor_batch_size or anchor_size(self.batch_size, params, paper)

    def stages(self, params: PyTree) -> Stages | None:
        """None if the run keeps its first anchor."""
        if not (self.reanchor and self.decoder is None and isinstance(self.tracker, Renewable)):
            return None
        return Stages(self.oracle, self.tracker, self._anchor_rows(params), self.microbatch_size)

    def _state(self, key: Array, params: PyTree, anchor: Anchor, splits: bool) -> DescentState:
        slots, zeros = len(anchor.valid), jnp.zeros_like(anchor.mass)
        ledger = Ledger(*[zeros] * len(Ledger._fields))._replace(may_split=zeros + int(splits))
        state = DescentState(
            params=copies(params, slots),
            opt_state=copies(self.optimizer.init(params), slots),
            valid=anchor.valid,
            status=slot_statuses(anchor.valid, anchor.status, anchor.status),
            step=jnp.int32(0),
            anchor=anchor,
            keys=jax.random.key_data(jax.random.split(key, slots)),
            first_norms=ledger.pack(),
            strikes=jnp.zeros(slots, jnp.int32),
        )
        return vary(state)

    def unanchored(self, key: Array, params: PyTree) -> DescentState:
        """A state without paths, whose next step takes the first anchor."""
        tracker, (own, key) = cast(Renewable, self.tracker), jax.random.split(key)
        dtype = working_dtype(*(leaf.dtype for leaf in jax.tree.leaves(params)))
        blank = anchoring.blank_anchor(tracker, params, dtype)
        valid, mass, tracks = copies((blank.valid, blank.mass, blank.tracks), self.slots)
        shared = tracker.shared(Frame(hashing.seed_of(own), jnp.zeros((), dtype)))
        anchor = blank._replace(valid=valid, mass=mass, shared=shared, tracks=tracks)
        return self._state(key, params, anchor, True)._replace(step=vary(jnp.int32(-1)))

    def _only_anchor(self, key: Array, params: PyTree, candidates: MeanList | None) -> Anchor:
        tracker, rows = self.tracker, self._anchor_rows(params)
        batch, (own, decode_key) = draw_batch(self.oracle, key, params, rows, self.microbatch_size)
        if candidates is None and self.decoder is None and isinstance(tracker, Renewable):
            return anchoring.first_anchor(tracker, own, batch, params, self.slots)
        whole = cast(Rows, batch)
        if self.estimator == "robust_mean":
            mass = jnp.full(1, self.alpha, whole.dtype)
            candidates = MeanList(None, jnp.ones(1, bool), mass, worst_of())
        elif candidates is None and self.decoder is None:
            sigma, slots = whole.scalar(self.sigma), jnp.arange(self.slots)
            candidates = decode_rows(decode_key, whole, self.alpha, sigma, slots)
        elif candidates is None and self.decoder is not None:
            found = self.decoder(decode_key, whole.tree, alpha=self.alpha, sigma=self.sigma)
            candidates = as_candidates(found, params)
        return tracker.adopt(own, batch, cast(MeanList, candidates))

    def init(self, key: Array, params: PyTree, candidates: MeanList | None) -> DescentState:
        if self.estimator == "robust_mean" and not (candidates is None and self.decoder is None):
            raise ValueError(
                "estimator='robust_mean' has no list, so it takes no candidates or decoder."
            )
        if candidates is None and (stages := self.stages(params)) is not None:
            state = self.unanchored(key, params)
            state = state._replace(step=state.step + 1)
            return stages.review(state, state.params, blank_centres(state))
        own, key = jax.random.split(key)
        return self._state(key, params, self._only_anchor(own, params, candidates), False)

    def _at_once(self, state: DescentState) -> int:
        slots = len(state.valid)
        rows = min(self.microbatch_size or self.batch_size, self.batch_size)
        row = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(state.params)) // slots
        need = _PATH_COPIES * rows * row
        return self.parallel_paths or paths_at_once(slots, need, self.memory_budget)

    def step(self, state: DescentState, splits: bool = True) -> tuple[DescentState, StepInfo]:
        """Without `splits` the state is known to keep its anchor, so less is compiled."""
        stages = self.stages(take(state.params, 0)) if splits else None
        stepper = Stepper(
            self.oracle,
            self.optimizer,
            self.tracker,
            self.batch_size,
            self.microbatch_size,
            searches=stages is not None,
        )
        after, info, centres = stepper.advance(state, self._at_once(state))
        return after if stages is None else stages.review(after, state.params, centres), info
