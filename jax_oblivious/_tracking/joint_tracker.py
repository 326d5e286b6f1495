"""The default tracker: sketch the batch, find the path's window in it, and sum the rows inside.

A path's gradient is `candidate + (window mean now - window mean at the anchor)`. The anchor's
part is one vector, the offset, so no anchor row is kept at full width.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jax_oblivious._boundary.checks import MIN_CLEAN_ROWS, Scalar
from jax_oblivious._boundary.rows import Batch, PyTree, Summable, one_row
from jax_oblivious._boundary.status import Status, worst_of
from jax_oblivious._boundary.weights import cap_weights
from jax_oblivious._cluster import gaps
from jax_oblivious._cluster.sample import (
    ABOUT,
    FARTHEST,
    Sample,
    as_sample,
    fewest_clean,
    find_unit,
)
from jax_oblivious._jax import hashing
from jax_oblivious._jax.branches import when
from jax_oblivious._jax.numerics import normalized, ratio
from jax_oblivious._mean.candidates import Sets, Shortlist, shortlist
from jax_oblivious._mean.list_decoding import MeanList, map_valid
from jax_oblivious._mean.offsets import Recipe, offset_recipe, sharpened
from jax_oblivious._sketch.narrow import SKETCH_SIZE
from jax_oblivious._tracking import following, majority, window
from jax_oblivious._tracking.following import Match
from jax_oblivious._tracking.interface import Anchor, Reading, new_anchor
from jax_oblivious._tracking.window import Window


class Frame(NamedTuple):
    """The sketch that all paths use."""

    seed: Array
    unit: Array


class Track(NamedTuple):
    offset: PyTree  # the window's mean at the anchor, less the candidate
    window: Window


@dataclasses.dataclass(frozen=True)
class JointTracker:
    alpha: float
    sigma: Scalar | None

    @property
    def guards(self) -> bool:
        """With a clean majority, slot 0 follows it, and the list proper starts at slot 1."""
        return 0.5 < self.alpha < 1

    def place(self, slot: Array) -> Array:
        """The entry of the shortlist behind a slot."""
        return slot - (slot > 0).astype(slot.dtype) if self.guards else slot

    def decode(self, frame: Frame, sample: Sample) -> Shortlist:
        unit = frame.unit
        sigma = None if self.sigma is None else jnp.asarray(self.sigma, unit.dtype) / unit
        found = shortlist(frame.seed, sample, self.alpha, sigma)
        empty = found.looseness[0] == jnp.inf
        return found._replace(status=worst_of((empty, Status.NO_MATCH), (True, found.status)))

    def start(self, sample: Sample, entry: Sets, slot: Array) -> tuple[Window, Recipe, Array]:
        """A decoded candidate's window, how to make its offset, and its mass.

        If its rows end at a gap the offset is zero: the gradient is the window's mean, and the
        anchor's sampling error drops out.
        """
        members = entry.balls.members(sample)
        fitted, inside = window.fit(sample, members, isolated=~entry.is_core)
        if self.guards:
            fitted = optax.tree.where(slot == 0, majority.start(fitted, self.alpha), fitted)
        inside = jnp.where(entry.is_core & ~fitted.guarded, normalized(inside), 0)
        recipe, bias = offset_recipe(sample, inside, members)
        centre = jnp.where(inside.any(), gaps.mean_of(sample, inside) - bias, fitted.centre)
        mass = ratio(members.sum(), sample.present)
        return fitted._replace(centre=centre, lean=bias), recipe, mass

    def _adopt(self, batch: Batch, frame: Frame, sample: Sample, candidate: PyTree) -> Track:
        """The track of a user's candidate. Every cluster moves alike, so the nearest will do."""
        home = one_row(candidate, frame.unit.dtype).sketch(frame.seed)[0] / frame.unit
        home = jnp.nan_to_num(home).clip(-FARTHEST, FARTHEST)
        cluster = window.nearest_cluster(sample, home, self.alpha, jnp.zeros_like(frame.unit))
        fitted, inside = window.fit(sample, *cluster)
        offset = optax.tree.sub(batch.weighted_sum(normalized(inside)), candidate)
        bias = jnp.where(inside.any(), gaps.mean_of(sample, inside) - fitted.centre, 0)
        return Track(offset, fitted._replace(lean=bias))

    def anchor(
        self,
        key: Array,
        batch: Batch,
        candidates: MeanList | None,
        size: int,
        present: Array | None = None,
    ) -> Anchor:
        seed = hashing.seed_of(key)
        sketch = batch.sketch(seed)
        frame = Frame(seed, find_unit(sketch, alpha=self.alpha, present=present))
        sample = as_sample(sketch, frame.unit, present)
        if candidates is not None:
            adopt = functools.partial(self._adopt, batch, frame, sample)
            return new_anchor(
                candidates, frame, map_valid(adopt, candidates.means, candidates.valid)
            )
        found, slots = self.decode(frame, sample), jnp.arange(size)
        entries, valid = found.entries(self.place(slots))

        def begin(entry: tuple[Sets, Array]) -> tuple[Track, Array]:
            fitted, recipe, mass = self.start(sample, *entry)
            offset, scale = sharpened(batch, recipe)
            centre = fitted.centre + (1 - scale) * fitted.lean
            return Track(offset, fitted._replace(centre=centre, lean=scale * fitted.lean)), mass

        tracks, mass = map_valid(begin, (entries, slots), valid)
        return new_anchor(MeanList(None, valid, mass, found.status), frame, tracks)

    def blank_anchor(self, params: PyTree, dtype: Any) -> Anchor:
        """Zeros in the shape of one slot's anchor."""
        columns = min(sum(leaf.size for leaf in jax.tree.leaves(params)), SKETCH_SIZE)
        zeros = functools.partial(jnp.zeros, dtype=dtype)
        track = Track(optax.tree.zeros_like(params, dtype), window.blank(columns, dtype))
        nothing = MeanList(None, jnp.zeros((), bool), zeros(()), worst_of())
        return new_anchor(nothing, Frame(jnp.uint32(0), zeros(())), track)

    def update_locally(self, last: Window, sample: Sample) -> tuple[Match, Array]:
        """The cheap first look, and whether a search must follow."""
        if self.guards:  # slot 0 needs neither, and the other slots pay for both at once
            nothing, searches = jnp.zeros_like(sample.points[:, 0]), ~last.guarded
            return Match(last, nothing, searches, jnp.zeros_like(last.radius), searches), searches
        match = following.update_locally(last, sample)
        return match, ~match.settled & (sample.usable_rows > 0) & ~sample.at_rest

    def decide(
        self,
        last: Window,
        match: Match,
        sample: Sample,
        present: Array,
        sample_weights: Array | None,
    ) -> tuple[Array, Window, Reading]:
        """The rows' weights, the next window, and a reading without its gradient."""
        moved, weights, found, surprise, _ = match
        rows, short = weights.sum(), jnp.zeros((), bool)
        if sample_weights is not None:
            weights = cap_weights(weights, sample_weights, present, weights > 0, self.alpha)
        if self.guards:
            own = majority.follow(last, sample, self.alpha, present, sample_weights)
            moved, weights, rows, short, found, surprise = optax.tree.where(
                last.guarded,
                (*own, own.rows > 0, 0),
                (moved, weights, rows, short, found, surprise),
            )
        resting = sample.at_rest
        rows = jnp.where(resting, sample.usable_rows, jnp.where(found, rows, 0))
        status = worst_of(
            (sample.usable_rows < 1, Status.NO_USABLE_ROWS),
            (~found & ~resting, Status.NO_MATCH),
            ((surprise > 1) & ~resting, Status.NOISE_CHANGED),
            (short & ~resting, Status.ALPHA_TOO_LARGE),
            (
                (rows < fewest_clean(self.alpha, sample.present)) & (surprise <= 1),
                Status.ALPHA_TOO_LARGE,
            ),
            (rows < (ABOUT * self.alpha * sample.present).clip(MIN_CLEAN_ROWS), Status.FEW_ROWS),
        )
        found &= ~resting
        weights = jnp.where(found, normalized(weights), 0)
        return weights, optax.tree.where(found, moved, last), Reading(None, rows, status)

    def track(self, key: Array, shared: Frame, track: Track, batch: Batch) -> tuple[Reading, Track]:
        sample = as_sample(batch.sketch(shared.seed).astype(shared.unit.dtype), shared.unit)
        match, unsure = self.update_locally(track.window, sample)
        search = functools.partial(
            following.search, hashing.seed_of(key), track.window, sample, self.alpha
        )
        match = when(unsure, search, match)
        weights, moved, reading = self.decide(track.window, match, sample, sample.usable, None)
        # As a branch's operands the rows are computed once. Otherwise XLA fuses the oracle into
        # both passes, and runs it twice.
        summed = functools.partial(gradient, batch, weights, track.offset)
        found = when(weights.any(), summed, optax.tree.zeros_like(track.offset))
        return reading._replace(gradient=found), Track(track.offset, moved)


def gradient(batch: Summable, weights: Array, offset: PyTree) -> PyTree:
    """The window's mean less the offset, or zero if there are no weights."""
    used = weights.any()
    return jax.tree.map(lambda x, y: x - jnp.where(used, y, 0), batch.weighted_sum(weights), offset)
