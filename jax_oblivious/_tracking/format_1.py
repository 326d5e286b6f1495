"""The states that releases up to 0.2.0 stored for the coordinate-wise estimators.

`migrate` converts them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jax_oblivious._boundary.checks import wrap_key
from jax_oblivious._boundary.rows import PyTree, as_rows, one_row
from jax_oblivious._kernels.rotations import random_rotation, to_coordinates
from jax_oblivious._mean.list_decoding import MeanList
from jax_oblivious._tracking.interface import Anchor
from jax_oblivious._tracking.paper_tracker import PaperTracker
from jax_oblivious.paper._small_batch_high_d import blank_memory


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
