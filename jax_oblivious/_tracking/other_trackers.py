"""Trackers for the estimators other than the default. They hold whole rows in memory."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_oblivious._checks import MIN_CLEAN_ROWS, Scalar, wrap_key
from jax_oblivious._kernels.cloud import find_unit
from jax_oblivious._kernels.numerics import select
from jax_oblivious._kernels.rotations import Rotation, random_rotation
from jax_oblivious._kernels.selection import kth_smallest
from jax_oblivious._mean.filtering import filtered_mean
from jax_oblivious._mean.list_decoding import MeanList, decode_rows, map_valid
from jax_oblivious._rows import PyTree, Rows, one_row
from jax_oblivious._shift import calibrated, coordinates
from jax_oblivious._shift.estimate import ShiftEstimator
from jax_oblivious._status import Status, worst_of
from jax_oblivious._tracking.interface import Anchor, Reading, is_blank, new_anchor


class Basis(NamedTuple):
    key: Array  # of the rotation
    unit: Array
    rows: Array


class Intervals(NamedTuple):
    """One window per rotated coordinate."""

    centre: Array  # the latest estimate of the gradient
    radius: Array
    lean: Array  # the window's mean at the anchor, less the candidate
    share: Array  # of the anchor's rows in the window


@dataclasses.dataclass(frozen=True)
class CoordinateTracker:
    """The calibrated estimator, with its radii chosen once and each step started from the last."""

    alpha: float
    sigma: Scalar | None

    def _columns(self, basis: Basis, rows: Rows) -> tuple[Rotation, Array]:
        matrix = rows.matrix()
        rotation = random_rotation(wrap_key(basis.key), matrix.shape[1], rows.dtype)
        return rotation, coordinates.rotated_columns(rotation, matrix, basis.unit)

    def anchor(self, key: Array, batch: Rows, candidates: MeanList | None, size: int) -> Anchor:
        decode_key, key = jax.random.split(key)
        if candidates is None:
            candidates = decode_rows(decode_key, batch, self.alpha, batch.scalar(self.sigma), size)
        unit = find_unit(batch.matrix(), alpha=self.alpha)
        basis = Basis(jax.random.key_data(key), unit, jnp.asarray(batch.size, batch.dtype))
        rotation, columns = self._columns(basis, batch)
        sigma = None if self.sigma is None else jnp.asarray(self.sigma, batch.dtype) / unit

        def start(candidate: PyTree) -> Intervals:
            centre = rotation.apply(one_row(candidate, batch.dtype).matrix()[0] / unit)
            half = math.ceil(self.alpha * batch.size / 2)
            width = kth_smallest(jnp.abs(columns - centre[:, None]), half, exact=False)
            width = jnp.where(jnp.isfinite(width), width, 0) + 1e-6 * jnp.abs(centre).max()
            first = calibrated.first_radius(width, sigma, len(centre))
            radius, inside, _ = calibrated.choose_radius(columns, centre, first)
            return Intervals(centre, radius, inside.mean, inside.rows / batch.size)

        return new_anchor(candidates, basis, map_valid(start, candidates.means, candidates.valid))

    def track(
        self, key: Array, shared: Basis, track: Intervals, batch: Rows
    ) -> tuple[Reading, Intervals]:
        rotation, columns = self._columns(shared, batch)
        centre, inside = calibrated.follow(columns, track.centre, track.radius, track.lean, 3)
        changed = calibrated.mismatched(inside.rows, batch.size, track.share, shared.rows)
        rows_used = inside.rows.mean()
        status = worst_of(
            (coordinates.usable_rows(columns) < 1, Status.NO_USABLE_ROWS),
            (rows_used < track.share.mean() * batch.size / 4, Status.NO_MATCH),
            (changed.mean(dtype=batch.dtype) > 0.1, Status.NOISE_CHANGED),
            (rows_used < MIN_CLEAN_ROWS, Status.FEW_ROWS),
        )
        blank = is_blank(status)
        gradient = batch.unflatten(jnp.where(blank, 0, rotation.invert(centre) * shared.unit))
        reading = Reading(gradient, jnp.where(blank, 0, rows_used), status)
        return reading, select(blank, track, track._replace(centre=centre))


@dataclasses.dataclass(frozen=True)
class TwoSampleTracker:
    """Any shift estimator, run against the stored rows of the anchor."""

    alpha: float
    sigma: Scalar | None
    estimator: ShiftEstimator

    def anchor(self, key: Array, batch: Rows, candidates: MeanList | None, size: int) -> Anchor:
        if candidates is None:
            candidates = decode_rows(key, batch, self.alpha, batch.scalar(self.sigma), size)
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
