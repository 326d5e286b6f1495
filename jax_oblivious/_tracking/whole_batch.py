"""Trackers for a user's shift estimator, and for the robust mean. They need whole batches."""

import abc
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_oblivious._boundary.checks import Scalar, wrap_key
from jax_oblivious._boundary.rows import PyTree, Rows, one_row
from jax_oblivious._boundary.status import is_blank
from jax_oblivious._jax import hashing
from jax_oblivious._mean.filtering import filtered_mean
from jax_oblivious._mean.list_decoding import MeanList
from jax_oblivious._shift.result import ShiftEstimator
from jax_oblivious._tracking.interface import Anchor, Frame, Located, Reading, View, new_anchor


@dataclasses.dataclass(frozen=True)
class WholeBatchTracker(abc.ABC):
    """A `Tracker` whose step is one call. Its sketch serves only to score the path."""

    alpha: float
    sigma: Scalar | None

    @abc.abstractmethod
    def step(self, key: Array, shared: Any, track: Any, batch: Rows) -> tuple[Reading, Any]: ...

    def frame(self, shared: Any) -> Frame:
        return Frame(jnp.uint32(0), jnp.zeros((), jnp.float32))

    def locate(self, seed: Array, shared: Any, track: Any, view: View) -> Located:
        key = wrap_key(jnp.stack([seed, hashing.branch(seed, 0)]))
        reading, track = self.step(key, shared, track, view.batch)
        estimate = one_row(reading.gradient, view.sketch.dtype)
        return Located(estimate.sketch(self.frame(shared).seed)[0], (reading, track))

    def read(self, shared: Any, track: Any, found: Located, view: View) -> tuple[Reading, Any]:
        return found.details


@dataclasses.dataclass(frozen=True)
class TwoSampleTracker(WholeBatchTracker):
    """Any shift estimator, run against the stored rows of the anchor."""

    estimator: ShiftEstimator

    def adopt(self, key: Array, batch: Rows, candidates: MeanList) -> Anchor:
        return new_anchor(candidates, batch.tree, candidates.means, None, decoded=False)

    def step(self, key: Array, shared: PyTree, track: PyTree, batch: Rows) -> tuple[Reading, Any]:
        found = self.estimator(key, batch.tree, shared, alpha=self.alpha, sigma=self.sigma)
        status = jnp.asarray(found.status, jnp.int32)
        blank = is_blank(status)
        gradient = jax.tree.map(
            lambda a, b: jnp.where(blank, 0, a + b.astype(a.dtype)), track, found.shift
        )
        return Reading(gradient, jnp.where(blank, 0, batch.size).astype(batch.dtype), status), track


@dataclasses.dataclass(frozen=True)
class RobustMeanTracker(WholeBatchTracker):
    """A robust mean of each batch. It needs no anchor, so the corruption may be adversarial."""

    def adopt(self, key: Array, batch: Rows, candidates: MeanList) -> Anchor:
        return new_anchor(candidates, None, None, None, decoded=False)

    def step(self, key: Array, shared: None, track: None, batch: Rows) -> tuple[Reading, None]:
        found, rows_used = filtered_mean(key, batch, self.alpha, batch.scalar(self.sigma))
        return Reading(found.mean, rows_used, found.status), None
