"""The paper's InexactOracle as a tracker, for `aggregate`, `descent` and `minimize`."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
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
from jax_oblivious._tracking import packed_memory
from jax_oblivious._tracking.interface import Anchor, Frame, Located, Reading, View, new_anchor
from jax_oblivious.paper import _small_batch_high_d as small_batches
from jax_oblivious.paper._small_batch_1d import Reference
from jax_oblivious.paper._small_batch_high_d import Memory, Shifted


class PaperTrack(NamedTuple):
    """In version 1 it held the gradient at the anchor, and a `Memory` that was not packed."""

    candidate: PyTree  # one-byte zeros, which keep the shapes and the sharding of the parameters
    memory: Any


def packed_track(params: PyTree, memory: Memory) -> PaperTrack:
    return PaperTrack(optax.tree.zeros_like(params, jnp.int8), packed_memory.pack(memory))


def _in_the_form_of(stored: Any, memory: Memory) -> Any:
    """A state of version 1 that was not migrated cannot change its structure inside a loop."""
    if isinstance(stored, Mapping):  # as `flax.serialization` restores it into today's template
        return memory._replace(reference=memory.reference._asdict())._asdict()  # type: ignore[arg-type]
    return memory if isinstance(stored, Memory) else packed_memory.pack(memory)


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
    format_version = 2

    def _track(self, params: PyTree, memory: Memory) -> Any:
        return ravel_pytree(memory)[0] if self.in_loop else packed_track(params, memory)

    def _memory(self, track: Any, rows: Rows) -> Memory:
        if self.in_loop:
            return ravel_pytree(small_batches.blank_memory(rows.width, rows.dtype))[1](track)
        stored = track.memory
        if isinstance(stored, Mapping):
            return Memory(Reference(**stored["reference"]), stored["shift"])
        if isinstance(stored, Memory):
            return stored
        return packed_memory.unpack(stored, rows.width, rows.dtype)

    def _holding(self, track: Any, memory: Memory) -> Any:
        if self.in_loop:
            return ravel_pytree(memory)[0]
        return track._replace(memory=_in_the_form_of(track.memory, memory))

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
            at_anchor = small_batches.at_anchor(
                shared, view.batch, memory, plan.members, found.details
            )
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
        return new_anchor(candidates, seed, tracks)

    def located(self, seed: Array, found: Shifted, rows: Rows) -> Located:
        return Located(one_row(found.position, rows.dtype, rows.counters).sketch(seed)[0], found)

    def locate(self, seed: Array, shared: Array, track: Any, view: View) -> Located:
        rows, recall = view.batch, functools.partial(self._memory, track, view.batch)
        weighted = view.sample_weights is not None
        found = small_batches.find_shift(shared, rows, recall, self.alpha, view.present, weighted)
        return self.located(shared, found, rows)

    def glimpse(self, track: Any, found: Located, view: View) -> tuple[Array, Array]:
        """The rows and the position of a `track` that has been read, in a few coordinates."""
        points, memory = found.details.glimpse, self._memory(track, view.batch)
        return points, (memory.reference.centre + memory.shift)[: points.shape[1]]

    def read(self, shared: Array, track: Any, found: Located, view: View) -> tuple[Reading, Any]:
        rows, shifted = view.batch, found.details
        reading = Reading(
            *small_batches.estimate(shifted, rows, self.alpha, view.present, view.sample_weights)
        )
        memory = self._memory(track, rows)._replace(shift=shifted.shift)
        if self.in_loop or isinstance(track.memory, Mapping | Memory):
            return reading, self._holding(track, memory)
        position = memory.reference.centre + memory.shift
        return reading, track._replace(memory=packed_memory.moved_to(track.memory, position))
