"""The checked settings of `descent` and `minimize`, and the pure functions behind both."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jax_oblivious._boundary import checks
from jax_oblivious._boundary.oracle import Oracle, anchor_size, check_oracle, draw_batch
from jax_oblivious._boundary.rows import PyTree
from jax_oblivious._boundary.status import slot_statuses
from jax_oblivious._jax import hashing
from jax_oblivious._jax.blocks import map_live, map_live_within
from jax_oblivious._jax.branches import when
from jax_oblivious._jax.loops import vary
from jax_oblivious._jax.numerics import copies, take, working_dtype
from jax_oblivious._mean.filtering import check_majority
from jax_oblivious._mean.list_decoding import (
    Decoder,
    MeanList,
    as_candidates,
    check_list_size,
)
from jax_oblivious._shift.result import ShiftEstimator
from jax_oblivious._tracking import estimators
from jax_oblivious._tracking.anchoring import first_anchor
from jax_oblivious._tracking.review import PERIOD
from jax_oblivious._tracking.state import Anchor, blank_anchor
from jax_oblivious._training.list_review import Reviewer
from jax_oblivious._training.path_step import StepInfo, Stepper
from jax_oblivious._training.paths import DescentState, Health, Ledger

Estimator = Literal["joint", "paper", "robust_mean"] | ShiftEstimator

# A review needs only enough rows to place the gaps, unless its sampling error biases every step.
_REVIEW_BATCHES = {False: 4, True: 16}
_PATH_COPIES = 3  # a path's scratch memory, in batches: the oracle needs some too


def _method(estimator: Estimator, alpha: float, sigma: checks.Scalar | None) -> estimators.Joint:
    if estimator == "joint":
        return estimators.Joint(alpha, sigma)
    if estimator == "paper":
        return estimators.Paper(alpha, sigma)
    if estimator == "robust_mean":
        return estimators.RobustMean(check_majority(alpha), sigma)
    if not callable(estimator):
        raise ValueError(
            f"estimator must be 'joint', 'paper', 'robust_mean' or a function, got {estimator!r}."
        )
    return estimators.TwoSample(alpha, sigma, function=estimator)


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
        self.method = _method(self.estimator, self.alpha, self.sigma)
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
        batches = _REVIEW_BATCHES[self.method.needs_candidate or self.decoder is not None]
        return self.anchor_batch_size or anchor_size(self.batch_size, params, batches)

    def _decode(self, key: Array, batch: Any, params: PyTree) -> MeanList:
        assert self.decoder is not None
        found = self.decoder(key, batch.tree, alpha=self.alpha, sigma=self.sigma)
        return as_candidates(found, params)

    def reviewer(self, params: PyTree) -> Reviewer | None:
        """None if the run keeps its first anchor."""
        if not self.reanchor or self.estimator == "robust_mean":
            return None
        return Reviewer(
            self.oracle,
            self.method,
            self._anchor_rows(params),
            self.batch_size,
            self.microbatch_size,
            self.memory_budget,
            decode=None if self.decoder is None else self._decode,
            lists_first=self.decoder is None and not callable(self.estimator),
        )

    def _state(self, key: Array, params: PyTree, anchor: Anchor, splits: bool) -> DescentState:
        slots, zeros = len(anchor.valid), jnp.zeros_like(anchor.mass)
        counts, noise = jnp.zeros(slots, jnp.int32), anchor.tracks.window.noise
        state = DescentState(
            params=copies(params, slots),
            opt_state=copies(self.optimizer.init(params), slots),
            valid=anchor.valid,
            status=slot_statuses(anchor.valid, anchor.status, anchor.status),
            step=jnp.int32(0),
            anchor=anchor,
            key_data=jax.random.key_data(key),
            health=Health(zeros, counts),
            ledger=Ledger(
                noise, counts, zeros, zeros, zeros, counts, jnp.array(splits), jnp.array(splits)
            ),
        )
        return vary(state)

    def _blank_anchor(self, key: Array, params: PyTree, slots: int) -> Anchor:
        dtype = working_dtype(*(leaf.dtype for leaf in jax.tree.leaves(params)))
        blank = blank_anchor(hashing.seed_of(key), params, self.method.blank(params, dtype), dtype)
        return blank._replace(valid=jnp.zeros(slots, bool), tracks=copies(blank.tracks, slots))

    def _only_anchor(
        self, key: Array, params: PyTree, candidates: MeanList | None, reviewed: bool
    ) -> Anchor:
        if self.estimator == "robust_mean":
            return self._blank_anchor(key, params, 1)._replace(valid=jnp.ones(1, bool))
        # Without reviews, the list holds only the user's candidates, or the paper's own paths.
        explores = reviewed or (candidates is self.decoder is None and self.estimator == "joint")
        rows = self._anchor_rows(params)
        batch, (own, decode_key) = draw_batch(self.oracle, key, params, rows, self.microbatch_size)
        if candidates is None and self.decoder is not None:
            candidates = self._decode(decode_key, batch, params)
        seed, budget = hashing.seed_of(own), self.memory_budget
        return first_anchor(
            self.method, seed, batch, params, self.slots, None, candidates, budget, explores
        )

    def unreviewed(self, key: Array, params: PyTree, candidates: MeanList | None) -> DescentState:
        """Return the first state, before the review at step 0. That may have no paths yet."""
        if self.estimator == "robust_mean" and not (candidates is None and self.decoder is None):
            raise ValueError(
                "estimator='robust_mean' has no list, so it takes no candidates or decoder."
            )
        review = self.reviewer(params) if candidates is None else None
        if review is not None and review.lists_first:
            anchor = self._blank_anchor(key, params, self.slots)
        else:
            anchor = self._only_anchor(key, params, candidates, review is not None)
        return self._state(key, params, anchor, review is not None)

    def init(self, key: Array, params: PyTree, candidates: MeanList | None) -> DescentState:
        state, review = self.unreviewed(key, params, candidates), self.reviewer(params)
        return review(state) if candidates is None and review is not None else state

    def _mapper(self, state: DescentState) -> Callable[..., Any]:
        """`map_live`, with as many paths at once as the settings allow."""
        if self.parallel_paths is not None:
            return functools.partial(map_live, at_once=self.parallel_paths)
        rows = min(self.microbatch_size or self.batch_size, self.batch_size)
        every = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(state.params))
        need = _PATH_COPIES * rows * every // len(state.valid)
        return functools.partial(map_live_within, bytes_each=need, budget=self.memory_budget)

    def advance(
        self, state: DescentState, reviewed: bool, active: Array | bool = True
    ) -> tuple[DescentState, StepInfo]:
        """A step without a review. Less is compiled for a state that is never `reviewed`."""
        stepper = Stepper(
            self.oracle,
            self.optimizer,
            self.method,
            self.batch_size,
            self.microbatch_size,
            reviewed,
        )
        return stepper.advance(state, self._mapper(state), active)

    def step(self, state: DescentState) -> tuple[DescentState, StepInfo]:
        """A step, after the review if one is due."""
        if (review := self.reviewer(take(state.params, 0))) is not None:
            due = (state.step % PERIOD == 0) & (state.step > 0) & state.ledger.reviewed
            state = when(due, lambda: review(state), state)
        return self.advance(state, review is not None)
