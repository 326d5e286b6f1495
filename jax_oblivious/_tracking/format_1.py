"""Going on from the states that releases up to 0.2.0 stored for the coordinate-wise estimators.

Those hold no summary of the anchor's rows, so they keep their structure and their own rule.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import keystr

from jax_oblivious._boundary.checks import MIN_CLEAN_ROWS, Scalar, wrap_key
from jax_oblivious._boundary.rows import PyTree, Rows
from jax_oblivious._boundary.status import Status, is_blank, worst_of
from jax_oblivious._kernels.intervals import conditional_mean
from jax_oblivious._kernels.rotations import random_rotation
from jax_oblivious._tracking.interface import Reading
from jax_oblivious._tracking.whole_batch import TwoSampleTracker
from jax_oblivious.paper._shift_high_d import rotated_columns, shift_high_d

_MOVES = 3


class Basis(NamedTuple):
    key: Array  # of the rotation
    unit: Array
    rows: Array


class Intervals(NamedTuple):
    """One fixed window for each rotated coordinate, as `estimator="coordinatewise"` stored them."""

    centre: Array  # the latest estimate of the gradient
    radius: Array
    lean: Array  # the bias: the window's mean at the anchor, less the candidate
    share: Array  # of the anchor's rows in the window


def _like(model: PyTree, stored: Any) -> PyTree:
    """Restored without their template, lists and tuples have become dictionaries."""

    def name(path: Any) -> str:
        return keystr(path, simple=True, separator="/")

    leaves = {name(path): leaf for path, leaf in jax.tree.leaves_with_path(stored)}
    return jax.tree.map_with_path(lambda path, _: leaves[name(path)], model)


def _follow(basis: Basis, windows: Intervals, batch: Rows) -> tuple[Reading, Array]:
    rotation = random_rotation(wrap_key(basis.key), batch.width, batch.dtype)
    sample, centre = rotated_columns(rotation, batch.matrix(), basis.unit), windows.centre
    for _ in range(_MOVES):
        inside = conditional_mean(sample, centre, windows.radius)
        centre += jnp.where(inside.rows > 0, inside.mean - windows.lean, 0)
    rows, expected = inside.rows.mean(), windows.share.mean() * batch.size
    status = worst_of(
        (~jnp.isfinite(sample[0]).any(), Status.NO_USABLE_ROWS),
        (rows < expected / 4, Status.NO_MATCH),
        (jnp.abs(rows - expected) > expected / 2, Status.NOISE_CHANGED),
        (rows < MIN_CLEAN_ROWS, Status.FEW_ROWS),
    )
    blank = is_blank(status)
    gradient = batch.unflatten(jnp.where(blank, 0, rotation.invert(centre) * basis.unit))
    reading = Reading(gradient, jnp.where(blank, 0, rows), status)
    return reading, jnp.where(blank, windows.centre, centre)


def track(
    key: Array, shared: Any, track: Any, batch: Rows, alpha: float, sigma: Scalar | None
) -> tuple[Reading, Any]:
    if isinstance(track, Intervals):
        reading, centre = _follow(shared, track, batch)
        return reading, track._replace(centre=centre)
    if isinstance(track, dict) and set(track) == set(Intervals._fields):
        reading, centre = _follow(Basis(**shared), Intervals(**track), batch)
        return reading, track | {"centre": centre}
    # `estimator="paper"` stored the anchor's rows and the candidates, for the printed schedule.
    rows, candidate = _like(batch.tree, shared), _like(batch.tree, track)
    return TwoSampleTracker(alpha, sigma, shift_high_d).track(key, rows, candidate, batch)[0], track
