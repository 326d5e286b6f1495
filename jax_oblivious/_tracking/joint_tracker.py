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

from jax_oblivious._checks import MIN_CLEAN_ROWS, Scalar
from jax_oblivious._kernels import gaps, hashing
from jax_oblivious._kernels.claims import honour
from jax_oblivious._kernels.cloud import ABOUT, FARTHEST, Cloud, as_cloud, fewest_clean, find_unit
from jax_oblivious._kernels.lanes import when
from jax_oblivious._kernels.numerics import normalized, ratio, select
from jax_oblivious._kernels.sketches import SKETCH_SIZE
from jax_oblivious._mean.candidates import Sets, Shortlist, shortlist
from jax_oblivious._mean.list_decoding import MeanList, map_valid
from jax_oblivious._rows import Batch, PyTree, Summable, one_row
from jax_oblivious._status import Status, worst_of
from jax_oblivious._tracking import following, majority, window
from jax_oblivious._tracking.following import Sighting
from jax_oblivious._tracking.interface import Anchor, Reading, new_anchor
from jax_oblivious._tracking.offsets import Recipe, offset_recipe, sharpened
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

    def decode(self, frame: Frame, cloud: Cloud) -> Shortlist:
        unit = frame.unit
        sigma = None if self.sigma is None else jnp.asarray(self.sigma, unit.dtype) / unit
        found = shortlist(frame.seed, cloud, self.alpha, sigma)
        empty = found.looseness[0] == jnp.inf
        return found._replace(status=worst_of((empty, Status.NO_MATCH), (True, found.status)))

    def start(self, cloud: Cloud, entry: Sets, slot: Array) -> tuple[Window, Recipe, Array]:
        """A decoded candidate's window, how to make its offset, and its mass.

        If its rows end at a gap the offset is zero: the gradient is the window's mean, and the
        anchor's sampling error drops out.
        """
        members = entry.balls.members(cloud)
        fitted, inside = window.fit(cloud, members, isolated=~entry.is_core)
        if self.guards:
            fitted = select(slot == 0, majority.start(fitted, self.alpha), fitted)
        inside = jnp.where(entry.is_core & ~fitted.guarded, normalized(inside), 0)
        recipe, lean = offset_recipe(cloud, inside, members)
        centre = jnp.where(inside.any(), gaps.mean_of(cloud, inside) - lean, fitted.centre)
        mass = ratio(members.sum(), cloud.present)
        return fitted._replace(centre=centre, lean=lean), recipe, mass

    def _adopt(self, batch: Batch, frame: Frame, cloud: Cloud, candidate: PyTree) -> Track:
        """The track of a user's candidate. Every cluster moves alike, so the nearest will do."""
        home = one_row(candidate, frame.unit.dtype).sketch(frame.seed)[0] / frame.unit
        home = jnp.nan_to_num(home).clip(-FARTHEST, FARTHEST)
        cluster = window.nearest_cluster(cloud, home, self.alpha, jnp.zeros_like(frame.unit))
        fitted, inside = window.fit(cloud, *cluster)
        offset = optax.tree.sub(batch.weighted_sum(normalized(inside)), candidate)
        lean = jnp.where(inside.any(), gaps.mean_of(cloud, inside) - fitted.centre, 0)
        return Track(offset, fitted._replace(lean=lean))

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
        cloud = as_cloud(sketch, frame.unit, present)
        if candidates is not None:
            adopt = functools.partial(self._adopt, batch, frame, cloud)
            return new_anchor(
                candidates, frame, map_valid(adopt, candidates.means, candidates.valid)
            )
        found, slots = self.decode(frame, cloud), jnp.arange(size)
        entries, valid = found.entries(self.place(slots))

        def begin(entry: tuple[Sets, Array]) -> tuple[Track, Array]:
            fitted, recipe, mass = self.start(cloud, *entry)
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

    def glance(self, last: Window, cloud: Cloud) -> tuple[Sighting, Array]:
        """The cheap first look, and whether a search must follow."""
        if self.guards:  # slot 0 needs neither, and the other slots pay for both at once
            nothing = jnp.zeros_like(cloud.points[:, 0])
            return Sighting(
                last, nothing, ~last.guarded, jnp.zeros_like(last.radius)
            ), ~last.guarded
        sighting = following.glance(last, cloud)
        return sighting, ~sighting.settled & (cloud.usable_rows > 0) & ~cloud.at_rest

    def decide(
        self, last: Window, sighting: Sighting, cloud: Cloud, present: Array, claims: Array | None
    ) -> tuple[Array, Window, Reading]:
        """The rows' weights, the next window, and a reading without its gradient."""
        moved, weights, found, surprise = sighting
        rows, short = weights.sum(), jnp.zeros((), bool)
        if claims is not None:
            weights = honour(weights, claims, present, weights > 0, self.alpha)
        if self.guards:
            own = majority.follow(last, cloud, self.alpha, present, claims)
            moved, weights, rows, short, found, surprise = select(
                last.guarded,
                (*own, own.rows > 0, 0),
                (moved, weights, rows, short, found, surprise),
            )
        resting = cloud.at_rest
        rows = jnp.where(resting, cloud.usable_rows, jnp.where(found, rows, 0))
        status = worst_of(
            (cloud.usable_rows < 1, Status.NO_USABLE_ROWS),
            (~found & ~resting, Status.NO_MATCH),
            ((surprise > 1) & ~resting, Status.NOISE_CHANGED),
            (short & ~resting, Status.ALPHA_TOO_LARGE),
            (
                (rows < fewest_clean(self.alpha, cloud.present)) & (surprise <= 1),
                Status.ALPHA_TOO_LARGE,
            ),
            (rows < (ABOUT * self.alpha * cloud.present).clip(MIN_CLEAN_ROWS), Status.FEW_ROWS),
        )
        found &= ~resting
        weights = jnp.where(found, normalized(weights), 0)
        return weights, select(found, moved, last), Reading(None, rows, status)

    def track(self, key: Array, shared: Frame, track: Track, batch: Batch) -> tuple[Reading, Track]:
        cloud = as_cloud(batch.sketch(shared.seed).astype(shared.unit.dtype), shared.unit)
        sighting, unsure = self.glance(track.window, cloud)
        search = functools.partial(
            following.search, hashing.seed_of(key), track.window, cloud, self.alpha
        )
        sighting = when(unsure, search, sighting)
        weights, moved, reading = self.decide(track.window, sighting, cloud, cloud.usable, None)
        # As a branch's operands the rows are computed once. Otherwise XLA fuses the oracle into
        # both passes, and runs it twice.
        summed = functools.partial(gradient, batch, weights, track.offset)
        found = when(weights.any(), summed, optax.tree.zeros_like(track.offset))
        return reading._replace(gradient=found), Track(track.offset, moved)


def gradient(batch: Summable, weights: Array, offset: PyTree) -> PyTree:
    """The window's mean less the offset, or zero if there are no weights."""
    used = weights.any()
    return jax.tree.map(lambda x, y: x - jnp.where(used, y, 0), batch.weighted_sum(weights), offset)
