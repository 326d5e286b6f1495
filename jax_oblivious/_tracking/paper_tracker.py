"""The paper's InexactOracle as a tracker, for `aggregate`, `descent` and `minimize`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from jax_oblivious._boundary.checks import Scalar
from jax_oblivious._boundary.rows import PyTree, Rows
from jax_oblivious._boundary.status import worst_of
from jax_oblivious._jax import hashing
from jax_oblivious._mean.list_decoding import MeanList, decode_rows, map_valid
from jax_oblivious._tracking import format_1
from jax_oblivious._tracking.interface import Anchor, Reading, new_anchor
from jax_oblivious.paper import _small_batch_high_d as small_batches
from jax_oblivious.paper._small_batch_high_d import Memory


class PaperTrack(NamedTuple):
    candidate: PyTree  # the gradient at the anchor
    memory: Memory


def anchor_slots(
    key: Array,
    rows: Rows,
    alpha: float,
    sigma: Array | None,
    slots: Array,
    present: Array | None = None,
    candidates: MeanList | None = None,
) -> Anchor:
    """The anchor for `candidates`, or else for these `slots` of the rows' own list."""
    if candidates is None:
        candidates = decode_rows(key, rows, alpha, sigma, slots, present)
    seed = hashing.branch(hashing.seed_of(key), 0)
    remember = small_batches.summariser(seed, rows, alpha, sigma, present)
    memories = map_valid(remember, candidates.means, candidates.valid)
    return new_anchor(candidates, seed, PaperTrack(candidates.means, memories))


def blank_anchor(params: PyTree, dtype: Any) -> Anchor:
    """Zeros in the shape of one slot's anchor."""
    memory = small_batches.blank_memory(optax.tree.size(params), dtype)
    nothing = MeanList(None, jnp.zeros((), bool), jnp.zeros((), dtype), worst_of())
    return new_anchor(
        nothing, jnp.uint32(0), PaperTrack(optax.tree.zeros_like(params, dtype), memory)
    )


@dataclasses.dataclass(frozen=True)
class PaperTracker:
    """For `descent`. Its anchor holds the rotation's seed, and each `Memory` as one vector.

    Both are single arrays because `flax.serialization` restores anything into an array's place.
    So a checkpoint of format 1, which had other structures there, opens with today's template.
    """

    alpha: float
    sigma: Scalar | None

    def anchor(self, key: Array, batch: Rows, candidates: MeanList | None, size: int) -> Anchor:
        sigma, slots = batch.scalar(self.sigma), jnp.arange(size)
        anchor = anchor_slots(key, batch, self.alpha, sigma, slots, candidates=candidates)
        return anchor._replace(tracks=jax.vmap(lambda x: ravel_pytree(x)[0])(anchor.tracks.memory))

    def track(self, key: Array, shared: Array, track: Array, batch: Rows) -> tuple[Reading, Array]:
        if not isinstance(shared, jax.Array) or shared.ndim:
            return format_1.track(key, shared, track, batch, self.alpha, self.sigma)
        unravel = ravel_pytree(small_batches.blank_memory(batch.width, batch.dtype))[1]
        found, memory = small_batches.query(shared, batch, unravel(track), self.alpha)
        return Reading(*found), ravel_pytree(memory)[0]
