"""The default tracker: sketch the batch, find the path's window in it, and sum the rows inside.

A path's gradient is `candidate + (window mean now - window mean at the anchor)`. The anchor's
part is one vector, the offset, so no anchor row is kept at full width.
"""

import dataclasses
import functools
from collections.abc import Callable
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
from jax_oblivious._jax.branches import when, when_packed
from jax_oblivious._jax.numerics import normalized
from jax_oblivious._mean.candidates import Sets
from jax_oblivious._mean.list_decoding import MeanList, map_valid
from jax_oblivious._mean.offsets import Recipe, offset_recipe, sharpened
from jax_oblivious._sketch.narrow import SKETCH_SIZE
from jax_oblivious._tracking import following, majority, window
from jax_oblivious._tracking.following import Match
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
from jax_oblivious._tracking.window import Window

_UNLUCKY = 0.9  # of alpha: one large anchor in several hundred has too few clean rows for all of it


class Track(NamedTuple):
    offset: PyTree  # the window's mean at the anchor, less the candidate
    window: Window


class Plan(NamedTuple):
    window: Window
    inside: Array  # the weights of the anchor's rows in it
    recipe: Recipe  # for the offset


def _sample(frame: Frame, view: View) -> Sample:
    return as_sample(view.sketch.astype(frame.unit.dtype), frame.unit, view.present)


@dataclasses.dataclass(frozen=True)
class JointTracker:
    """A `Renewable`. With `in_loop` its rows come from an oracle in the same program."""

    alpha: float
    sigma: Scalar | None
    in_loop: bool = False

    @property
    def guards(self) -> bool:
        return 0.5 < self.alpha < 1

    def frame(self, shared: Frame) -> Frame:
        return shared

    def shared(self, frame: Frame) -> Frame:
        return frame

    def blank(self, params: PyTree, dtype: Any) -> Track:
        columns = min(optax.tree.size(params), SKETCH_SIZE)
        return Track(optax.tree.zeros_like(params, dtype), window.blank(columns, dtype))

    def fits(self, track: Track, slot: Array) -> Array:
        """Whether the anchor was taken with an `alpha` on the same side of one half."""
        if self.guards:  # release 0.1.0 also had an unguarded slot 0, but never around a gap
            return (slot > 0) | track.window.guarded | (track.window.growth == 0)
        return ~track.window.guarded

    def plan(self, sample: Sample, entry: Sets, slot: Array) -> Plan:
        """A decoded candidate's window, and how to make its offset.

        If its rows end at a gap the offset is zero: the gradient is the window's mean, and the
        anchor's sampling error drops out.
        """
        members = entry.balls.members(sample)
        fitted, inside = window.fit(sample, members, isolated=~entry.is_core)
        if self.guards:
            fitted = optax.tree.where(slot == 0, majority.start(fitted, self.alpha), fitted)
        biased = jnp.where(entry.is_core & ~fitted.guarded, normalized(inside), 0)
        recipe, bias = offset_recipe(sample, biased, members)
        centre = jnp.where(biased.any(), gaps.mean_of(sample, biased) - bias, fitted.centre)
        return Plan(fitted._replace(centre=centre, lean=bias), inside, recipe)

    def starter(self, shared: Frame, view: View) -> Callable[[Plan], Track]:
        def finish(plan: Plan) -> Track:
            (offset, scale), fitted = sharpened(view.batch, plan.recipe), plan.window
            centre = fitted.centre + (1 - scale) * fitted.lean
            return Track(offset, fitted._replace(centre=centre, lean=scale * fitted.lean))

        return finish

    def restart(
        self, shared: Frame, track: Track, found: Located, view: View, plan: Plan, taken: Array
    ) -> tuple[Track, Located]:
        """One batch has too few rows to sharpen an offset."""
        offset = view.batch.rare_sum(plan.recipe.weights, taken, track.offset)
        fresh = Match(plan.window, plan.inside, taken, jnp.zeros_like(shared.unit), ~taken)
        fitted, found = optax.tree.where(
            taken,
            (plan.window, Located(plan.window.centre * shared.unit, fresh)),
            (track.window, found),
        )
        return Track(offset, fitted), found

    def adopt(self, key: Array, batch: Batch, candidates: MeanList) -> Anchor:
        """Every cluster moves alike, so the one nearest to a user's candidate will do."""
        seed = hashing.seed_of(key)
        sketch = batch.sketch(seed)
        unit = find_unit(sketch, alpha=self.alpha)
        sample = as_sample(sketch, unit)

        def begin(candidate: PyTree) -> Track:
            home = one_row(candidate, unit.dtype).sketch(seed)[0] / unit
            home = jnp.nan_to_num(home).clip(-FARTHEST, FARTHEST)
            cluster = window.nearest_cluster(
                sample, home, _UNLUCKY * self.alpha, jnp.zeros_like(unit)
            )
            fitted, inside = window.fit(sample, *cluster)
            offset = optax.tree.sub(batch.weighted_sum(normalized(inside)), candidate)
            bias = jnp.where(inside.any(), gaps.mean_of(sample, inside) - fitted.centre, 0)
            return Track(offset, fitted._replace(lean=bias))

        tracks = map_valid(begin, candidates.means, candidates.valid)
        scales = unit_scales(candidates.means, unit.dtype)
        return new_anchor(candidates, Frame(seed, unit), tracks, scales, decoded=False)

    def locate(self, seed: Array, shared: Frame, track: Track, view: View) -> Located:
        """A cheap first look, and a search if that leaves doubt."""
        last, sample = track.window, _sample(shared, view)
        if self.guards:  # slot 0 needs neither, and the other slots pay for both at once
            nothing, unsure = jnp.zeros_like(sample.points[:, 0]), ~last.guarded
            match = Match(last, nothing, unsure, jnp.zeros_like(last.radius), unsure)
        else:
            match = following.update_locally(last, sample)
            unsure = ~match.settled & (sample.usable_rows > 0) & ~sample.at_rest
        search = functools.partial(following.search, seed, last, sample, self.alpha)
        match = when_packed(
            unsure & (last.radius > 0) & (view.thorough | ~match.found), search, match
        )
        return Located(match.window.centre * shared.unit, match)

    def read(
        self, shared: Frame, track: Track, found: Located, view: View
    ) -> tuple[Reading, Track]:
        sample = _sample(shared, view)
        present = sample.usable if view.present is None else view.present
        weights, moved, reading = self._decide(
            track.window, found.details, sample, present, view.sample_weights
        )
        offset = weights.any()
        if view.bulk is not None:
            kept, bulk = with_rare_rows(view, moved.centre * shared.unit, reading.rows_used)
            # A clean majority has its reasons for dropping near rows; a window is merely narrow.
            judged = moved.guarded & (kept.rows & (weights > 0) & sample.points.any(axis=1)).any()
            rows = kept.rows & (kept.far | (weights > 0) | ~judged)
            reading, wider = widened(reading._replace(bulk=bulk), kept, rows, view, self.alpha)
            weights = jnp.where(kept.differs, wider, weights)
            offset &= ~kept.differs
        summed = functools.partial(gradient, view.batch, weights, track.offset, offset)
        # As a branch's operands the rows are computed once. Otherwise XLA fuses the oracle into
        # both passes, and runs it twice.
        zeros = optax.tree.zeros_like(track.offset)
        estimate = when(weights.any(), summed, zeros) if self.in_loop else summed()
        return reading._replace(gradient=estimate), Track(track.offset, moved)

    def _decide(
        self,
        last: Window,
        match: Match,
        sample: Sample,
        present: Array,
        sample_weights: Array | None,
    ) -> tuple[Array, Window, Reading]:
        """The rows' weights, the next window, and a reading without its gradient."""
        moved, weights, found, surprise, _ = match
        rows = weights.sum()
        short = doubtful = jnp.zeros((), bool)
        if sample_weights is not None:
            weights = cap_weights(weights, sample_weights, present, weights > 0, self.alpha)
        if self.guards:
            # In the paper's model exact zeros are the gradient at a minimum, and nothing else is.
            follow = majority.follow if self.in_loop else majority.follow_beside_zeros
            own = follow(last, sample, self.alpha, present, sample_weights)
            moved, weights, rows, short, doubtful, found, surprise = optax.tree.where(
                last.guarded,
                (*own, own.rows > 0, 0),
                (moved, weights, rows, short, doubtful, found, surprise),
            )
        resting = sample.at_rest
        rows = jnp.where(resting, sample.usable_rows, jnp.where(found, rows, 0))
        status = worst_of(
            (sample.usable_rows < 1, Status.NO_USABLE_ROWS),
            (~found & ~resting, Status.NO_MATCH),
            ((surprise > 1) & ~resting, Status.NOISE_CHANGED),
            (short & ~resting, Status.ALPHA_TOO_LARGE),
            (doubtful, Status.AMBIGUOUS),
            (
                (rows < fewest_clean(self.alpha, sample.present)) & (surprise <= 1),
                Status.ALPHA_TOO_LARGE,
            ),
            (rows < (ABOUT * self.alpha * sample.present).clip(MIN_CLEAN_ROWS), Status.FEW_ROWS),
        )
        found &= ~resting
        weights = jnp.where(found, normalized(weights), 0)
        return weights, optax.tree.where(found, moved, last), Reading(None, rows, status)


def gradient(batch: Summable, weights: Array, offset: PyTree, used: Array) -> PyTree:
    """The rows' mean, less the offset if that is `used`."""
    return jax.tree.map(lambda x, y: x - jnp.where(used, y, 0), batch.weighted_sum(weights), offset)
