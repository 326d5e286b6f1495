"""A sketched sample, measured in a unit in which squares cannot overflow."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_oblivious._jax.fusion import once
from jax_oblivious._jax.hashing import uniform
from jax_oblivious._jax.numerics import (
    huge,
    squared_distances,
    squared_norm,
)
from jax_oblivious._jax.selection import (
    from_ordinal,
    kth_smallest,
    to_ordinal,
)

FARTHEST = 1e14  # in units; sums of squares of anything nearer stay inside float32
WIDEST = 1e33  # a squared radius, in units, that holds every usable row
_LAYOUT_ROWS, _CLEAN_ROWS = 2048, 128  # in all, and clean ones: enough to show a sample's layout
_BAD_LUCK = 3  # standard deviations: one batch in 700
ABOUT = 0.7  # a result with status OK rests on at least this much of alpha's share of the rows


class Sample(NamedTuple):
    points: Array  # (rows, columns), in units; zero where not usable
    usable: Array  # present, finite and not huge
    present: Array  # how many rows were given, usable or not
    usable_rows: Array
    at_rest: Array  # whether all finite rows are zero, as in a warm-up: a gradient, but no layout

    def distances(self, centres: Array) -> Array:
        """Squared distances from each centre to each row; infinite to rows that are not usable."""
        return jnp.where(self.usable[None], squared_distances(centres, self.points), jnp.inf)


class Centred(NamedTuple):
    """A sample measured from a centre, so that products of nearby points do not cancel."""

    points: Array  # zero where not usable
    norms: Array  # squared; infinite where not usable


def row_sizes(sketch: Array) -> Array:
    """Each row's largest entry; infinite for a row that is broken or simply huge."""
    return jnp.where(jnp.abs(sketch) < huge(sketch.dtype), jnp.abs(sketch), jnp.inf).max(axis=-1)


def norms(x: Array) -> Array:
    """Lengths along the last axis, without overflow; infinite for a row that is broken or huge."""
    top = row_sizes(x)
    known = (top >= jnp.finfo(top.dtype).tiny) & (top < jnp.inf)
    scaled = jnp.where(known[..., None], x * (1 / jnp.where(known, top, 1))[..., None], 0)
    return top * jnp.where(known, jnp.sqrt(squared_norm(scaled)), 1)


def find_unit(*sketches: Array, alpha: float, present: Array | None = None) -> Array:
    """A power of two near the size of the smaller rows, in which squares cannot overflow."""
    rows = max(len(sketch) for sketch in sketches)
    sizes = jnp.stack([jnp.pad(row_sizes(sketch), (0, rows - len(sketch))) for sketch in sketches])
    known = (sizes > 0) & (sizes < jnp.inf)
    if present is not None:
        known &= present[None]
    rank = jnp.ceil(known.sum(axis=1, dtype=sizes.dtype) * (alpha / 4))
    typical = kth_smallest(jnp.where(known, sizes, jnp.inf), rank, exact=False)
    typical = jnp.where(rank > 0, typical, 0).max()
    mantissa = jnp.finfo(sizes.dtype).nmant
    power = from_ordinal(to_ordinal(typical) >> mantissa << mantissa)
    return once(jnp.where(typical > 0, power, 1))


def as_sample(sketch: Array, unit: Array, present: Array | None = None) -> Sample:
    """Measure the sketch in `unit`s and set aside the rows that are plainly broken."""
    sizes = row_sizes(sketch) if present is None else jnp.where(present, row_sizes(sketch), jnp.inf)
    usable, largest = sizes / FARTHEST < unit, jnp.where(sizes < jnp.inf, sizes, -1).max()
    given = (
        jnp.full((), len(sketch), sketch.dtype)
        if present is None
        else present.sum(dtype=sketch.dtype)
    )
    points = jnp.where(usable[:, None], sketch, 0) / unit
    return Sample(points, usable, given, usable.sum(dtype=sketch.dtype), largest == 0)


def stack(*samples: Sample) -> Sample:
    """Samples along a new first axis, padded with rows that are not usable."""
    rows = max(len(sample.points) for sample in samples)
    padded = (
        sample._replace(
            points=jnp.pad(sample.points, ((0, rows - len(sample.points)), (0, 0))),
            usable=jnp.pad(sample.usable, (0, rows - len(sample.points))),
        )
        for sample in samples
    )
    return jax.tree.map(lambda *fields: jnp.stack(fields), *padded)


def thin(seed: Array, sample: Sample, alpha: float, at_least: int = _LAYOUT_ROWS) -> Sample:
    """At most enough rows to show the sample's layout, and no fewer than `at_least`."""
    rows, size = len(sample.points), max(at_least, math.ceil(_CLEAN_ROWS / alpha))
    if rows <= size:
        return sample
    edges = np.arange(size + 1) * rows // size
    jitter = uniform(seed, (size,)) * np.diff(edges).astype(np.float32)
    chosen = edges[:-1].astype(np.int32) + jitter.astype(jnp.int32)
    usable = sample.usable[chosen]
    count = usable.sum(dtype=sample.usable_rows.dtype)
    return Sample(
        sample.points[chosen], usable, sample.present * (size / rows), count, sample.at_rest
    )


def fewest_clean(alpha: float, rows: Array) -> Array:
    """A count that the clean rows fall below only by very bad luck."""
    expected = alpha * rows
    unlucky = expected - _BAD_LUCK * jnp.sqrt(expected * (1 - alpha))
    return jnp.floor(jnp.maximum(unlucky, expected / 2))


def centre_on(sample: Sample, centre: Array) -> Centred:
    points = jnp.where(sample.usable[:, None], sample.points - centre[None], 0)
    return Centred(points, jnp.where(sample.usable, squared_norm(points), jnp.inf))
