"""The default tracker: the joint estimator, with the anchor reduced to a few numbers.

A path's gradient is `candidate + (window mean now - window mean at the anchor)`. The anchor's
part is one vector, so no anchor row is kept at full width.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jax_oblivious._checks import MIN_CLEAN_ROWS, Scalar
from jax_oblivious._kernels import hashing
from jax_oblivious._kernels.cloud import FARTHEST, Cloud, as_cloud, find_unit
from jax_oblivious._kernels.lanes import when
from jax_oblivious._kernels.numerics import matmul, normalized, ratio, select
from jax_oblivious._kernels.sketches import SKETCH_SIZE
from jax_oblivious._mean.candidates import Region, shortlist
from jax_oblivious._mean.list_decoding import MeanList, map_valid
from jax_oblivious._rows import Batch, PyTree, one_row
from jax_oblivious._status import Status, worst_of
from jax_oblivious._tracking import window
from jax_oblivious._tracking.guard import guard
from jax_oblivious._tracking.interface import Anchor, Reading, is_blank, new_anchor
from jax_oblivious._tracking.offsets import decoded_offset


class Frame(NamedTuple):
    """The sketch that all paths use."""

    seed: Array
    unit: Array


class Track(NamedTuple):
    offset: PyTree  # the window's mean at the anchor, less the candidate
    window: window.Window


@dataclasses.dataclass(frozen=True)
class JointTracker:
    alpha: float
    sigma: Scalar | None

    @property
    def _guards(self) -> bool:
        """With a clean majority, the best guess takes two slots: with and without the guard."""
        return 0.5 < self.alpha < 1

    def anchor(
        self,
        key: Array,
        batch: Batch,
        candidates: MeanList | None,
        size: int,
        present: Array | None = None,
        only: Array | None = None,
    ) -> Anchor:
        """With `only`, the list is cut down to that one slot before any full-width work."""
        seed = hashing.seed_of(key)
        sketch = batch.sketch(seed)
        frame = Frame(seed, find_unit(sketch, alpha=self.alpha, present=present))
        cloud = as_cloud(sketch, frame.unit, present)
        if candidates is None:
            return self._decode(
                frame, batch, cloud, jnp.arange(size) if only is None else only[None]
            )

        def start(candidate: PyTree) -> Track:
            home = one_row(candidate, sketch.dtype).sketch(seed)[0] / frame.unit
            home = jnp.nan_to_num(home).clip(-FARTHEST, FARTHEST)
            chosen, weights = window.choose(cloud, home, self.alpha, foreign=True)
            offset = optax.tree.sub(batch.weighted_sum(weights), candidate)
            return Track(jax.tree.map(lambda x: jnp.where(weights.any(), x, 0), offset), chosen)

        return new_anchor(candidates, frame, map_valid(start, candidates.means, candidates.valid))

    def _decode(self, frame: Frame, batch: Batch, cloud: Cloud, slots: Array) -> Anchor:
        """The default decoder's candidates are sets of rows, whose means need not be formed."""
        unit = frame.unit
        sigma = None if self.sigma is None else jnp.asarray(self.sigma, unit.dtype) / unit
        found = shortlist(frame.seed, cloud, self.alpha, sigma)
        found = found.entries(slots - (slots > 0).astype(slots.dtype) if self._guards else slots)

        def start(entry: tuple[Region, Array]) -> tuple[Track, Array]:
            region, slot = entry
            members = region.members(cloud)
            home = matmul(normalized(members), cloud.points)
            chosen, weights = window.choose(cloud, home, self.alpha, slot if self._guards else None)
            offset, lean = decoded_offset(batch, cloud, weights, members)
            chosen = chosen._replace(centre=home + chosen.lean - lean, lean=lean)
            return Track(offset, chosen), members.sum()

        tracks, counts = map_valid(start, (found.regions, slots), found.valid)
        status = worst_of(
            (found.empty & ~is_blank(found.status), Status.NO_MATCH), (True, found.status)
        )
        return new_anchor(
            MeanList(None, found.valid, ratio(counts, cloud.present), status), frame, tracks
        )

    def blank_anchor(self, params: PyTree, dtype: Any) -> Anchor:
        """Zeros in the shape of one slot's anchor."""
        columns = min(sum(leaf.size for leaf in jax.tree.leaves(params)), SKETCH_SIZE)
        zeros = functools.partial(jnp.zeros, dtype=dtype)
        track = Track(jax.tree.map(lambda x: zeros(x.shape), params), window.blank(columns, dtype))
        nothing = MeanList(None, jnp.zeros((), bool), zeros(()), worst_of())
        return new_anchor(nothing, Frame(jnp.uint32(0), zeros(())), track)

    def track(
        self, key: Array, shared: Frame, track: Track, batch: Batch, present: Array | None = None
    ) -> tuple[Reading, Track]:
        cloud = as_cloud(batch.sketch(shared.seed).astype(shared.unit.dtype), shared.unit, present)
        seed = hashing.seed_of(key)
        sighting = window.locate(seed, track.window, cloud, self.alpha)
        weights = normalized(sighting.weights)
        if self._guards:
            weights = jnp.where(
                track.window.guarded, guard(seed, cloud, sighting.weights, self.alpha), weights
            )
        # As a branch's operands the rows are computed once. Otherwise XLA fuses the oracle into
        # both passes, and runs it twice.
        gradient = when(
            sighting.found,
            lambda: optax.tree.sub(batch.weighted_sum(weights), track.offset),
            optax.tree.zeros_like(track.offset),
        )
        status = worst_of(
            (cloud.usable_rows < 1, Status.NO_USABLE_ROWS),
            (~sighting.found, Status.NO_MATCH),
            (sighting.surprise > 1, Status.NOISE_CHANGED),
            (sighting.rows < MIN_CLEAN_ROWS, Status.FEW_ROWS),
        )
        moved = select(sighting.found, window.advance(track.window, sighting), track.window)
        reading = Reading(gradient, jnp.where(sighting.found, sighting.rows, 0), status)
        return reading, Track(track.offset, moved)
