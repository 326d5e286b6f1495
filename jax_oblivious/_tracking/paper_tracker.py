"""The paper's InexactOracle as a tracker, for `aggregate`, `descent` and `minimize`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from jax_oblivious._boundary.checks import Scalar
from jax_oblivious._boundary.rows import PyTree, Rows, one_row
from jax_oblivious._cluster.sample import Sample
from jax_oblivious._jax import hashing
from jax_oblivious._jax.branches import when
from jax_oblivious._mean.candidates import Sets
from jax_oblivious._mean.list_decoding import MeanList, MeanRecipe, map_valid, mean_of, mean_recipe
from jax_oblivious._tracking.interface import Anchor, Frame, Located, Reading, View, new_anchor
from jax_oblivious.paper import _small_batch_high_d as small_batches
from jax_oblivious.paper._small_batch_high_d import Memory


class PaperTrack(NamedTuple):
    candidate: PyTree  # the gradient at the anchor
    memory: Memory


@dataclasses.dataclass(frozen=True)
class PaperTracker:
    """A `Renewable`. All its paths share one seed, of the rotation and the sketch.

    With `in_loop`, for `descent`, a track is its `Memory` as one vector. `flax.serialization`
    restores anything into an array's place, so the checkpoints of releases that had other
    structures there open with today's template.
    """

    alpha: float
    sigma: Scalar | None
    in_loop: bool = False
    guards = False

    def _track(self, candidate: PyTree, memory: Memory) -> Any:
        return ravel_pytree(memory)[0] if self.in_loop else PaperTrack(candidate, memory)

    def _memory(self, track: Any, rows: Rows) -> Memory:
        if not self.in_loop:
            return track.memory
        return ravel_pytree(small_batches.blank_memory(rows.width, rows.dtype))[1](track)

    def frame(self, shared: Array) -> Frame:
        return Frame(shared, jnp.zeros((), jnp.float32))

    def shared(self, frame: Frame) -> Array:
        return frame.seed

    def blank(self, params: PyTree, dtype: Any) -> Any:
        memory = small_batches.blank_memory(optax.tree.size(params), dtype)
        return self._track(optax.tree.zeros_like(params, dtype), memory)

    def fits(self, track: Any, slot: Array) -> Array:
        return jnp.ones((), bool)

    def plan(self, sample: Sample, entry: Sets, slot: Array) -> MeanRecipe:
        return mean_recipe(sample, entry)

    def _summariser(self, seed: Array, rows: Rows, present: Array | None) -> Callable[..., Any]:
        remember = small_batches.summariser(
            seed, rows, self.alpha, rows.scalar(self.sigma), present
        )
        return lambda candidate, mass: self._track(candidate, remember(candidate, mass))

    def starter(self, shared: Array, view: View) -> Callable[[MeanRecipe], Any]:
        begin = self._summariser(shared, view.batch, view.present)
        given = view.batch.count(view.present)
        return lambda plan: begin(mean_of(view.batch, plan), plan.members.sum() / given)

    def restart(
        self, shared: Array, track: Any, found: Located, view: View, plan: MeanRecipe, taken: Array
    ) -> tuple[Any, Located]:
        """At the anchor the shift is zero, so there is nothing to locate."""

        def fresh() -> tuple[Any, Located]:
            new = self.starter(shared, view)(plan)
            memory = self._memory(new, view.batch)
            at_anchor = small_batches.at_anchor(shared, view.batch, memory, plan.members)
            return new, self._located(shared, at_anchor, view.batch)

        return when(taken, fresh, (track, found))

    def adopt(self, key: Array, batch: Rows, candidates: MeanList) -> Anchor:
        seed = hashing.seed_of(key)
        begin = self._summariser(seed, batch, None)
        tracks = map_valid(
            lambda x: begin(*x), (candidates.means, candidates.mass), candidates.valid
        )
        return new_anchor(candidates, seed, tracks)

    def _located(self, seed: Array, found: small_batches.Shifted, rows: Rows) -> Located:
        return Located(one_row(found.position, rows.dtype, rows.counters).sketch(seed)[0], found)

    def locate(self, seed: Array, shared: Array, track: Any, view: View) -> Located:
        rows, memory = view.batch, self._memory(track, view.batch)
        weighted = view.sample_weights is not None
        found = small_batches.find_shift(shared, rows, memory, self.alpha, view.present, weighted)
        return self._located(shared, found, rows)

    def read(self, shared: Array, track: Any, found: Located, view: View) -> tuple[Reading, Any]:
        rows, shifted = view.batch, found.details
        estimate = small_batches.estimate(
            shifted, rows, self.alpha, view.present, view.sample_weights
        )
        memory = self._memory(track, rows)._replace(shift=shifted.shift)
        return Reading(*estimate), self._track(None if self.in_loop else track.candidate, memory)
