"""The paper's InexactOracle as a tracker, for `aggregate`, `descent` and `minimize`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from jax_oblivious._boundary.checks import Scalar
from jax_oblivious._boundary.rows import PyTree, Rows
from jax_oblivious._cluster.sample import Sample
from jax_oblivious._jax import hashing
from jax_oblivious._jax.branches import when
from jax_oblivious._mean.candidates import Sets
from jax_oblivious._mean.list_decoding import MeanList, MeanRecipe, map_valid, mean_of, mean_recipe
from jax_oblivious._tracking import packed_memory
from jax_oblivious._tracking.interface import (
    Anchor,
    Frame,
    Located,
    Reading,
    View,
    new_anchor,
    unit_scales,
    widened,
    with_rare_rows,
)
from jax_oblivious.paper import _small_batch_high_d as small_batches
from jax_oblivious.paper._small_batch_high_d import Memory, Shifted


class PaperTrack(NamedTuple):
    candidate: PyTree  # one-byte zeros, which keep the shapes and the sharding of the parameters
    memory: Any


def packed_track(params: PyTree, memory: Memory) -> PaperTrack:
    return PaperTrack(optax.tree.zeros_like(params, jnp.int8), packed_memory.pack(memory))


@dataclasses.dataclass(frozen=True)
class PaperTracker:
    """A `Renewable`. All its paths share one seed, of the rotation and the sketch.

    With `in_loop`, for `descent`, a track is its `Memory` as one vector.
    """

    alpha: float
    sigma: Scalar | None
    in_loop: bool = False
    guards = False

    def _track(self, params: PyTree, memory: Memory) -> Any:
        return ravel_pytree(memory)[0] if self.in_loop else packed_track(params, memory)

    def _memory(self, track: Any, rows: Rows) -> Memory:
        if self.in_loop:
            return ravel_pytree(small_batches.blank_memory(rows.width, rows.dtype))[1](track)
        return packed_memory.unpack(track.memory, rows.width, rows.dtype)

    def _holding(self, track: Any, memory: Memory) -> Any:
        if self.in_loop:
            return ravel_pytree(memory)[0]
        return track._replace(memory=packed_memory.pack(memory))

    def frame(self, shared: Array) -> Frame:
        return Frame(shared, jnp.zeros((), jnp.float32))

    def shared(self, frame: Frame) -> Array:
        return frame.seed

    def blank(self, params: PyTree, dtype: Any) -> Any:
        return self._track(params, small_batches.blank_memory(optax.tree.size(params), dtype))

    def fits(self, track: Any, slot: Array) -> Array:
        return jnp.ones((), bool)

    def plan(self, sample: Sample, entry: Sets, slot: Array) -> MeanRecipe:
        return mean_recipe(sample, entry)

    def _summariser(self, seed: Array, rows: Rows, present: Array | None) -> Callable[..., Memory]:
        return small_batches.summariser(seed, rows, self.alpha, rows.scalar(self.sigma), present)

    def _beginner(self, seed: Array, view: View) -> Callable[[MeanRecipe], tuple[PyTree, Memory]]:
        remember = self._summariser(seed, view.batch, view.present)

        def begin(plan: MeanRecipe) -> tuple[PyTree, Memory]:
            candidate = mean_of(view.batch, plan)
            mass = plan.members.sum() / view.batch.count(view.present)
            return candidate, remember(candidate, mass)

        return begin

    def starter(self, shared: Array, view: View) -> Callable[[MeanRecipe], Any]:
        begin = self._beginner(shared, view)
        return lambda plan: self._track(*begin(plan))

    def restart(
        self, shared: Array, track: Any, found: Located, view: View, plan: MeanRecipe, taken: Array
    ) -> tuple[Any, Located]:
        """At the anchor the shift is zero, so there is nothing to locate."""

        def fresh() -> tuple[Any, Located]:
            memory = self._beginner(shared, view)(plan)[1]
            at_anchor = small_batches.at_anchor(shared, view.batch, memory, plan.members)
            return self._holding(track, memory), self.located(shared, at_anchor, view.batch)

        return when(taken, fresh, (track, found))

    def adopt(self, key: Array, batch: Rows, candidates: MeanList) -> Anchor:
        seed = hashing.seed_of(key)
        remember = self._summariser(seed, batch, None)
        tracks = map_valid(
            lambda x: self._track(x[0], remember(*x)),
            (candidates.means, candidates.mass),
            candidates.valid,
        )
        scales = unit_scales(candidates.means, batch.dtype)
        return new_anchor(candidates, seed, tracks, scales, decoded=False)

    def located(self, seed: Array, found: Shifted, rows: Rows) -> Located:
        return Located(rows.like(found.position).sketch(seed)[0], found)

    def locate(self, seed: Array, shared: Array, track: Any, view: View) -> Located:
        rows, recall = view.batch, functools.partial(self._memory, track, view.batch)
        weighted = view.sample_weights is not None
        found = small_batches.find_shift(shared, rows, recall, self.alpha, view.present, weighted)
        return self.located(shared, found, rows)

    def _with_rare_rows(self, reading: Reading, found: Located, view: View) -> Reading:
        """The plain mean of the rows that are kept, if the windows leave some of them out."""
        kept, bulk = with_rare_rows(view, found.centre, reading.rows_used)
        reading, weights = widened(reading, kept, kept.rows, view, self.alpha)
        gradient = view.batch.rare_sum(weights, kept.differs, reading.gradient)
        return reading._replace(gradient=gradient, bulk=bulk)

    def read(self, shared: Array, track: Any, found: Located, view: View) -> tuple[Reading, Any]:
        rows, shifted = view.batch, found.details
        reading = Reading(
            *small_batches.estimate(shifted, rows, self.alpha, view.present, view.sample_weights)
        )
        if view.bulk is not None:
            reading = self._with_rare_rows(reading, found, view)
        memory = self._memory(track, rows)._replace(shift=shifted.shift)
        if self.in_loop:
            return reading, self._holding(track, memory)
        position = memory.reference.centre + memory.shift
        return reading, track._replace(memory=packed_memory.moved_to(track.memory, position))
