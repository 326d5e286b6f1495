"""What a path remembers from one batch to the next. All of it is part of the checkpoint format."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_oblivious._boundary.rows import PyTree
from jax_oblivious._cluster import rare_rows
from jax_oblivious._cluster.rare_rows import Bulk
from jax_oblivious._jax.numerics import entries
from jax_oblivious._kernels.sketch.narrow import SKETCH_SIZE
from jax_oblivious._tracking import majority, window
from jax_oblivious._tracking.majority import Majority
from jax_oblivious._tracking.window import Window

FORMAT_VERSION = 4  # of an `Anchor`, and of the `AggregateState` or `DescentState` that holds one


class Guard(NamedTuple):
    """What slot 0 needs to follow a clean majority, and to keep rare honest rows."""

    majority: Majority
    bulk: Bulk


class Track(NamedTuple):
    """How one path finds its gradient.

    Attributes:
        window: where its rows lie in the sketch.
        memory: the estimator's own.
        leaf_scales: the factors that put the leaves in like units.
    """

    window: Window
    memory: Any
    leaf_scales: Array


class Anchor(NamedTuple):
    """What was learnt from the gradients at one point, from which a path follows their shift.

    Attributes:
        valid: which slots of the list hold a candidate.
        status: a `Status` code.
        version: the format version.
        seed: internal; that of the sketch and of the rotation.
        tracks: internal; a `Track` for each slot.
        guard: internal; what slot 0 remembers besides.
        model: internal; for `aggregate`, one-byte zeros that are shaped like the parameters.
        gradients: internal; the first batch, if an estimator of the user's own needs it.
    """

    valid: Array
    status: Array
    version: Array
    seed: Array
    tracks: Track
    guard: Guard
    model: PyTree = None
    gradients: PyTree = None

    @property
    def mass(self) -> Array:
        """The fraction of the rows behind each candidate."""
        return jnp.where(self.valid, self.tracks.window.label.mass, 0)


def blank_anchor(seed: Array, params: PyTree, memory: Any, dtype: Any) -> Anchor:
    """That of one slot which has seen no batch."""
    columns = min(entries(params), SKETCH_SIZE)
    scales = jnp.ones(len(jax.tree.leaves(params)), dtype)
    return Anchor(
        valid=jnp.zeros((), bool),
        status=jnp.int32(0),
        version=jnp.int32(FORMAT_VERSION),
        seed=seed,
        tracks=Track(window.blank(columns, dtype), memory, scales),
        guard=Guard(majority.blank(columns, dtype), rare_rows.blank(dtype)),
    )
