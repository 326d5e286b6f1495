"""The ways to get a gradient from a batch. Each keeps a memory of its own in a path's `Track`."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from jax_oblivious._boundary.checks import Scalar, wrap_key
from jax_oblivious._boundary.rows import PyTree, Rows
from jax_oblivious._boundary.status import is_blank, worst_of
from jax_oblivious._cluster import leaf_units
from jax_oblivious._cluster.sample import as_sample
from jax_oblivious._jax import hashing
from jax_oblivious._jax.numerics import entries, normalized, ratio, squared_norm, total
from jax_oblivious._kernels.sketch import narrow
from jax_oblivious._mean.filtering import filtered_mean
from jax_oblivious._mean.list_decoding import MeanRecipe, mean_of
from jax_oblivious._mean.offsets import offset_recipe
from jax_oblivious._shift.result import ShiftEstimate, ShiftEstimator
from jax_oblivious._tracking import packed_memory
from jax_oblivious._tracking.state import Anchor, Track
from jax_oblivious._tracking.step import likely_rows
from jax_oblivious._tracking.window import Kind, Window
from jax_oblivious.paper import _small_batch_high_d as small_batches
from jax_oblivious.paper._small_batch_high_d import Estimate, Memory, Shifted

_CORRECTED = 12.0  # spreads: a ray within this distance of a mode is used to correct its mean


class View(NamedTuple):
    """One batch and its sketch, with the leaves in like units."""

    batch: Any
    sketch: Array
    present: Array
    sample_weights: Array | None = None

    def inside(self, window: Window) -> Array:
        """1 for the rows within a window's edge."""
        near = squared_norm(ratio(self.sketch - window.centre[None], window.edge)) <= 1
        return (near & self.present).astype(self.sketch.dtype)


class Shift(NamedTuple):
    """The result of an estimator that does not rely on the window."""

    estimate: Estimate
    place: Array  # the estimate in the sketch, also where it is blank


def look(
    batch: Any,
    model: PyTree,
    seed: Array,
    scales: Array,
    alpha: float,
    present: Array | None = None,
    fresh: Array | bool = False,
) -> tuple[View, Array]:
    """The view of a batch, and the leaves' `scales` for the next one.

    `model` is like one row. With `fresh` the scales are taken from this batch.
    """
    sketches = batch.sketch(seed) if len(scales) == 1 else batch.leaf_sketches(seed)
    sketches = jax.lax.stop_gradient(sketches)  # a derivative holds the choice of rows fixed
    present = jnp.ones(len(sketches), bool) if present is None else present
    if len(scales) == 1:
        return View(batch, sketches, present), scales
    sizes = tuple(leaf.size for leaf in jax.tree.leaves(model))
    measured = leaf_units.measure(sketches, sizes, alpha, present)
    scales = jnp.where(fresh, measured, scales)
    if isinstance(batch, Rows):
        batch = dataclasses.replace(batch, scales=scales)
    view = View(batch, narrow.joined(sketches, scales), present)
    return view, leaf_units.follow(scales, measured)


def _members(view: View, window: Window) -> Array:
    return view.inside(
        window._replace(edge=jnp.where(window.is_a(Kind.MODE), window.noise, window.edge))
    )


def _candidate(view: View, window: Window) -> PyTree:
    """The mean of a window's rows. Beside a ray, a mode's is measured again on the full rows.

    The noise of all other directions blurs the ray in the sketch, and its foot would be a bias.
    """
    mode = window.is_a(Kind.MODE)
    members = _members(view, window)
    if entries(view.batch.row_shape()) <= narrow.SKETCH_SIZE:
        return view.batch.weighted_sum(normalized(members))
    wide = view.inside(window._replace(edge=_CORRECTED * window.spread))
    sample = as_sample(view.sketch, window.edge, view.present)
    recipe = offset_recipe(sample, jnp.where(mode, normalized(wide), 0), members)[0]
    return mean_of(view.batch, MeanRecipe(members, recipe))


Starter = Callable[[Window, PyTree | None], Any]
"""A function from a window, and perhaps the user's candidate, to a path's first memory."""


@dataclasses.dataclass(frozen=True)
class Joint:
    """The default: the mean of the window's rows. The other estimators override its methods.

    `in_loop` says that the rows come from an oracle, as in `descent`. There the memory is an offset
    to subtract from that mean, which is zero unless the user gave the candidate.
    """

    alpha: float
    sigma: Scalar | None
    in_loop: bool = True
    needs_candidate: ClassVar[bool] = False  # whether its memory rests on one at full width

    @property
    def follows_majority(self) -> bool:
        """Whether slot 0 does."""
        return type(self) is Joint and 0.5 < self.alpha < 1

    def blank(self, params: PyTree, dtype: Any) -> Any:
        return optax.tree.zeros_like(params, dtype) if self.in_loop else None

    def starter(self, seed: Array, view: View, earlier: Anchor | None = None) -> Starter:
        """Return what starts memories on this batch. `earlier` is the run's anchor, if any."""

        def start(window: Window, candidate: PyTree) -> PyTree:
            return optax.tree.sub(
                view.batch.weighted_sum(normalized(view.inside(window))), candidate
            )

        return start

    def shift(
        self, seed: Array, anchor: Anchor, track: Track, view: View, wanted: Array
    ) -> tuple[Any, Any]:
        """Return a `Shift`, or None to leave that to the window; and the next memory.

        Unless they are `wanted`, both will be ignored, so no costly branch should run for them.
        """
        return None, track.memory


@dataclasses.dataclass(frozen=True)
class Paper(Joint):
    """The paper's InexactOracle: a candidate plus ShiftHighD's estimate of the shift since.

    Its memory summarises the batch that gave the candidate, as one vector, or outside a loop
    packed in words.
    """

    needs_candidate: ClassVar[bool] = True

    def _stored(self, memory: Memory) -> Array:
        return packed_memory.pack(memory) if not self.in_loop else ravel_pytree(memory)[0]

    def _recalled(self, stored: Array, rows: Rows) -> Memory:
        if not self.in_loop:
            return packed_memory.unpack(stored, rows.width, rows.dtype)
        return ravel_pytree(small_batches.blank_memory(rows.width, rows.dtype))[1](stored)

    def blank(self, params: PyTree, dtype: Any) -> Array:
        return self._stored(small_batches.blank_memory(entries(params), dtype))

    def starter(self, seed: Array, view: View, earlier: Anchor | None = None) -> Starter:
        rows = view.batch
        summarise = small_batches.summariser(
            seed, rows, self.alpha, rows.scalar(self.sigma), view.present
        )

        def start(window: Window, candidate: PyTree) -> Array:
            mass = jnp.where(window.is_a(Kind.MODE), 0, window.label.mass)
            if candidate is not None:  # it may lie far from any rows
                return self._stored(summarise(candidate, jnp.maximum(mass, self.alpha)))
            return self._stored(
                summarise(_candidate(view, window), mass, _members(view, window) > 0)
            )

        return start

    def first_shift(self, view: View, window: Window) -> Shift:
        """That of the batch on which a memory starts: the candidate itself."""
        inside = view.inside(window)
        found = Shifted(inside[:0], _candidate(view, window), inside, total(inside), worst_of())
        own = small_batches.estimate(
            found, view.batch, self.alpha, view.present, view.sample_weights
        )
        return Shift(own, window.centre)

    def shift(
        self, seed: Array, anchor: Anchor, track: Track, view: View, wanted: Array
    ) -> tuple[Shift, Array]:
        rows, present, weights, memory = view.batch, view.present, view.sample_weights, track.memory

        def recall() -> Memory:
            return self._recalled(memory, rows)

        step = small_batches.Step(
            anchor.seed, rows, recall, self.alpha, present, weights is not None
        )
        found = step.find(
            wanted, lambda: likely_rows(track.window, view.sketch, present, self.alpha)
        )
        estimate = small_batches.estimate(found, rows, self.alpha, present, weights)
        shift = Shift(estimate, rows.like(found.position).sketch(anchor.seed)[0])
        if not self.in_loop:
            return shift, packed_memory.moved_to(memory, recall().reference.centre + found.shift)
        return shift, self._stored(recall()._replace(shift=found.shift))


@dataclasses.dataclass(frozen=True)
class TwoSample(Joint):
    """A user's shift estimator, run against the anchor's rows. Its memory is the candidate."""

    function: ShiftEstimator = dataclasses.field(kw_only=True)
    needs_candidate: ClassVar[bool] = True

    def starter(self, seed: Array, view: View, earlier: Anchor | None = None) -> Starter:
        """A later review takes its candidates back to the first anchor, whose rows are kept."""
        since = None if earlier is None else self._from_anchor(seed, earlier, view).shift

        def start(window: Window, given: PyTree | None) -> PyTree:
            here = _candidate(view, window) if given is None else given
            if since is None:
                return here
            return jax.tree.map(lambda a, b: a - b.astype(a.dtype), here, since)

        return start

    def _from_anchor(self, seed: Array, anchor: Anchor, view: View) -> ShiftEstimate:
        key, rows = wrap_key(jnp.stack([seed, hashing.branch(seed, 0)])), view.batch.tree
        return self.function(key, rows, anchor.gradients, alpha=self.alpha, sigma=self.sigma)

    def shift(
        self, seed: Array, anchor: Anchor, track: Track, view: View, wanted: Array
    ) -> tuple[Shift, Any]:
        rows, found = view.batch, self._from_anchor(seed, anchor, view)
        status = jnp.asarray(found.status, jnp.int32)
        blank = is_blank(status)
        gradient = jax.tree.map(
            lambda a, b: jnp.where(blank, 0, a + b.astype(a.dtype)), track.memory, found.shift
        )
        estimate = Estimate(gradient, jnp.where(blank, 0, rows.size).astype(rows.dtype), status)
        return Shift(estimate, rows.like(gradient).sketch(anchor.seed)[0]), track.memory


@dataclasses.dataclass(frozen=True)
class RobustMean(Joint):
    """A robust mean of each batch. It needs no memory, so the corruption may be adversarial."""

    def blank(self, params: PyTree, dtype: Any) -> None:
        return None

    def shift(
        self, seed: Array, anchor: Anchor, track: Track, view: View, wanted: Array
    ) -> tuple[Shift, None]:
        rows, key = view.batch, wrap_key(jnp.stack([seed, hashing.branch(seed, 0)]))
        unscaled = dataclasses.replace(rows, scales=None)
        found, rows_used = filtered_mean(key, unscaled, self.alpha, rows.scalar(self.sigma))
        estimate = Estimate(found.mean, rows_used, found.status)
        return Shift(estimate, rows.like(found.mean).sketch(anchor.seed)[0]), None
