"""Trackers for a user's shift estimator, and for the robust mean. They need whole batches."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jax_oblivious._boundary.checks import Scalar
from jax_oblivious._boundary.rows import PyTree, Rows
from jax_oblivious._boundary.status import is_blank, worst_of
from jax_oblivious._mean.filtering import filtered_mean
from jax_oblivious._mean.list_decoding import MeanList, decode_rows
from jax_oblivious._shift.result import ShiftEstimator
from jax_oblivious._tracking.interface import Anchor, Reading, new_anchor


@dataclasses.dataclass(frozen=True)
class TwoSampleTracker:
    """Any shift estimator, run against the stored rows of the anchor."""

    alpha: float
    sigma: Scalar | None
    estimator: ShiftEstimator

    def anchor(self, key: Array, batch: Rows, candidates: MeanList | None, size: int) -> Anchor:
        if candidates is None:
            candidates = decode_rows(
                key, batch, self.alpha, batch.scalar(self.sigma), jnp.arange(size)
            )
        return new_anchor(candidates, batch.tree, candidates.means)

    def track(
        self, key: Array, shared: PyTree, track: PyTree, batch: Rows
    ) -> tuple[Reading, PyTree]:
        found = self.estimator(key, batch.tree, shared, alpha=self.alpha, sigma=self.sigma)
        status = jnp.asarray(found.status, jnp.int32)
        blank = is_blank(status)
        gradient = jax.tree.map(
            lambda a, b: jnp.where(blank, 0, a + b.astype(a.dtype)), track, found.shift
        )
        return Reading(gradient, jnp.where(blank, 0, batch.size).astype(batch.dtype), status), track


@dataclasses.dataclass(frozen=True)
class RobustMeanTracker:
    """A robust mean of each batch. It needs no anchor, so the corruption may be adversarial."""

    alpha: float
    sigma: Scalar | None

    def anchor(self, key: Array, batch: Rows, candidates: MeanList | None, size: int) -> Anchor:
        only = MeanList(None, jnp.ones(1, bool), jnp.full(1, self.alpha, batch.dtype), worst_of())
        return new_anchor(only, None, None)

    def track(self, key: Array, shared: None, track: None, batch: Rows) -> tuple[Reading, None]:
        found, rows_used = filtered_mean(key, batch, self.alpha, batch.scalar(self.sigma))
        return Reading(found.mean, rows_used, found.status), None
