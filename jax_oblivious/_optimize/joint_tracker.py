"""The default tracker: the joint estimator, with the anchor reduced to a few numbers.

A path's gradient is `candidate + (window mean now - window mean at the anchor)`. The anchor's
part is one vector, so no anchor row is kept at full width. The window starts each step where it
ended the last one; the clouds are matched afresh only if the rows do not lie around it as they
did at the anchor.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_oblivious._checks import MIN_CLEAN_ROWS
from jax_oblivious._kernels import hashing
from jax_oblivious._kernels.cloud import Cloud, Clumps, as_cloud, find_unit, survey
from jax_oblivious._kernels.numerics import replace_if, select, take
from jax_oblivious._kernels.passes import SKETCH_SIZE
from jax_oblivious._mean.candidates import shortlist
from jax_oblivious._mean.list_decoding import MeanList, average_regions, map_valid
from jax_oblivious._optimize import window
from jax_oblivious._optimize.tracking import Anchor, Reading, is_blank, new_anchor
from jax_oblivious._rows import Batch, PyTree, as_rows, one_row
from jax_oblivious._shift import matching
from jax_oblivious._status import Status, first_of


class Frame(NamedTuple):
    """The sketch that all paths use, and the anchor's cloud in it."""

    seed: Array
    unit: Array
    clumps: Clumps


class Track(NamedTuple):
    offset: PyTree  # the window's mean at the anchor, less the candidate
    window: window.Window


@dataclasses.dataclass(frozen=True)
class JointTracker:
    alpha: float
    sigma: Array | float | None

    def _clumps(self, seed: Array, cloud: Cloud) -> Clumps:
        return survey(seed, cloud, self.alpha, None, matching.clump_slots(self.alpha)).clumps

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
        unit = find_unit(sketch, alpha=self.alpha, present=present)
        cloud = as_cloud(sketch, unit, present)
        if candidates is None:
            sigma = None if self.sigma is None else jnp.asarray(self.sigma, unit.dtype) / unit
            found = shortlist(seed, cloud, self.alpha, sigma)
            slots = jnp.arange(size) if only is None else only[None]
            candidates = average_regions(found, batch, cloud, self.alpha, slots)
            # With no candidate at all there is nothing to anchor on.
            blank = ~found.valid.any() & ~is_blank(candidates.status)
            candidates = candidates._replace(status=first_of((blank, Status.NO_MATCH), (True, candidates.status)))
            clumps = take(found.clumps, slice(matching.clump_slots(self.alpha)))
        else:
            clumps = self._clumps(seed, cloud)

        def start(candidate: PyTree) -> Track:
            home = one_row(candidate, unit.dtype).sketch(seed)[0] / unit
            chosen, weights = window.choose(cloud, home, self.alpha)
            offset = jax.tree.map(
                lambda mean, own: jnp.where(weights.any(), mean - own.astype(mean.dtype), 0),
                batch.weighted_sum(weights),
                candidate,
            )
            return Track(offset, chosen)

        tracks = map_valid(start, candidates.means, candidates.valid)
        return new_anchor(candidates, Frame(seed, unit, clumps), tracks)

    def blank_anchor(self, params: PyTree, dtype: Any) -> Anchor:
        """Zeros in the shape of one slot's anchor."""
        columns = min(sum(leaf.size for leaf in jax.tree.leaves(params)), SKETCH_SIZE)
        slots = matching.clump_slots(self.alpha)
        zeros = functools.partial(jnp.zeros, dtype=dtype)
        clumps = Clumps(zeros((slots, columns)), zeros(slots), zeros(slots))
        track = Track(jax.tree.map(lambda leaf: zeros(leaf.shape), params), window.blank(columns, dtype))
        nothing = MeanList(None, jnp.zeros((), bool), zeros(()), first_of())
        return new_anchor(nothing, Frame(jnp.uint32(0), zeros(()), clumps), track)

    def track(
        self, key: Array, shared: Frame, track: Track, batch: Batch, present: Array | None = None
    ) -> tuple[Reading, Track]:
        cloud = as_cloud(batch.sketch(shared.seed).astype(shared.unit.dtype), shared.unit, present)
        empty = cloud.count() < 1
        expected = track.window.signature.means[0] * cloud.present

        def holds(sighting: window.Sighting) -> Array:
            return sighting.count >= jnp.maximum(expected / 4, 0.5)

        def search(_: Array) -> window.Sighting:
            matches = matching.match(self._clumps(hashing.seed_of(key), cloud), shared.clumps)
            start = track.window.home + matches.shifts[matches.costs.argmin()]
            far = window.settle(track.window, cloud, start)
            return select(holds(far) & (far.surprise <= jnp.where(holds(near), jnp.minimum(near.surprise / 2, 1), 1)), far, near)

        near = window.settle(track.window, cloud, track.window.centre)
        sighting = replace_if(((near.surprise > 0.7) | ~holds(near)) & ~empty, search, near)
        found = holds(sighting)
        gradient = jax.tree.map(
            lambda mean, offset: jnp.where(found, mean - offset, 0),
            batch.weighted_sum(sighting.weights),
            track.offset,
        )
        status = first_of(
            (empty, Status.NO_USABLE_ROWS),
            (~found, Status.NO_MATCH),
            (sighting.surprise > 1, Status.NOISE_CHANGED),
            (sighting.count < MIN_CLEAN_ROWS, Status.FEW_ROWS),
        )
        moved = select(found, window.advance(track.window, sighting), track.window)
        reading = Reading(gradient, jnp.where(found, sighting.count, 0), status)
        return reading, Track(track.offset, moved)
