"""The states that releases up to 0.2.0 stored for the coordinate-wise estimators.

`migrate` converts them. One that is restored straight into a loop cannot change its structure
there, and holds no summary of the anchor's rows, so `OldTracker` runs it by its own rule.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import keystr

from jax_oblivious._boundary.checks import MIN_CLEAN_ROWS, wrap_key
from jax_oblivious._boundary.rows import PyTree, Rows, as_rows, one_row
from jax_oblivious._boundary.status import Status, is_blank, worst_of
from jax_oblivious._kernels.intervals import conditional_mean
from jax_oblivious._kernels.rotations import random_rotation, to_coordinates
from jax_oblivious._mean.list_decoding import MeanList
from jax_oblivious._tracking.interface import Anchor, Reading
from jax_oblivious._tracking.paper_tracker import PaperTracker
from jax_oblivious._tracking.whole_batch import TwoSampleTracker
from jax_oblivious.paper._shift_high_d import rotated_columns
from jax_oblivious.paper._small_batch_high_d import blank_memory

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


def from_intervals(shared: Basis, tracks: Intervals, model: PyTree) -> tuple[Array, Array]:
    """Today's seed and tracks. They hold only the stored estimates, on which they anchor again."""
    like, seed = one_row(model, tracks.centre.dtype), jnp.uint32(shared.key[0])
    rotation = random_rotation(wrap_key(jnp.asarray(shared.key)), like.width, like.dtype)
    estimates = to_coordinates(seed, rotation.invert(tracks.centre) * shared.unit)
    blank = blank_memory(like.width, like.dtype)
    return seed, jax.vmap(lambda x: ravel_pytree(blank._replace(shift=x))[0])(estimates)


def from_rows(anchor: Anchor, shared: PyTree, tracks: PyTree) -> tuple[Array, Array]:
    """Today's seed and tracks, from the anchor's rows and the candidates.

    No state holds its alpha, so the smallest candidate's mass stands in for it.
    """
    masses = np.asarray(anchor.mass)[np.asarray(anchor.valid & (anchor.mass > 0))]
    alpha = float(masses.min()) if masses.size else 1 / len(anchor.valid)
    candidates = MeanList(tracks, anchor.valid, anchor.mass, anchor.status)
    rows, key = (
        as_rows("the anchor's rows", shared, known_layout=True),
        wrap_key(jnp.zeros(2, "u4")),
    )
    new = PaperTracker(alpha, None, in_loop=True).adopt(key, rows, candidates)
    return new.shared, new.tracks


def is_stored_in(shared: Any) -> bool:
    """Whether an anchor of the paper's estimator has one of these structures."""
    return not isinstance(shared, jax.Array) or shared.ndim > 0


class OldTracker(TwoSampleTracker):
    """It is made with `shift_high_d`, the printed schedule."""

    def step(self, key: Array, shared: Any, track: Any, batch: Rows) -> tuple[Reading, Any]:
        if isinstance(track, Intervals):
            reading, centre = _follow(shared, track, batch)
            return reading, track._replace(centre=centre)
        if isinstance(track, dict) and set(track) == set(Intervals._fields):
            reading, centre = _follow(Basis(**shared), Intervals(**track), batch)
            return reading, track | {"centre": centre}
        # `estimator="paper"` stored the anchor's rows and the candidates.
        rows, candidate = _like(batch.tree, shared), _like(batch.tree, track)
        return super().step(key, rows, candidate, batch)[0], track
