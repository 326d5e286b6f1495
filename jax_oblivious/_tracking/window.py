"""A path's window in the sketch, and the label by which its rows are recognised.

Oblivious noise moves all rows alike, so three things about a cluster stay the same at any
parameters. They are its **label**: its share of the rows, and the mean direction and the mean log
distance of the other rows. The step and the review both tell clusters apart by `mismatch`.
"""

import enum
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_oblivious._cluster.agreement import biweights
from jax_oblivious._cluster.sample import Sample
from jax_oblivious._jax.fusion import totals
from jax_oblivious._jax.numerics import matmul, ratio, rough_log, squared_norm

MATCH = 16.0  # the largest mismatch that chance gives: four standard errors, squared
ALL = 0.005  # a window that leaves out a smaller share of the rows keeps them all
ROOM = 4.0  # an edge keeps this factor clear on either side, where the gap allows
_LEEWAY = 0.03, 0.05, 0.25  # of mass, bearing and spacing, since the observation noise may change
_ALIGNED = 0.7  # rows whose directions have this mean cosine with one line lie along it
_LOG_VARIANCE = 9.0  # that of a distance which may have any scale, as a few rows' may
_WIDTH = 1.5, 14.0  # of a soft window, in noises: the least, and its growth with the slope squared


class Kind(enum.IntEnum):
    """Which rows a window holds. The values are stored."""

    CLUSTER = 0  # those before a gap, or all of them
    MODE = 1  # those around a dense place that ends at no gap, with weights that fall off
    SEARCH = 2  # those around zero, with such weights
    MAJORITY = 3  # those that `majority.follow` keeps
    ONE_SIDED = 4  # those that lie lowest along the direction in which the corruption pushes


class Label(NamedTuple):
    """How the rows lie around a window.

    Attributes:
        mass: the share of the rows inside.
        outside: the share of the rows that are usable and outside.
        bearing: the sum of the unit vectors to those, over the number of rows.
        spacing: the mean logarithm of their distances.
        scatter: the variance of that logarithm.
    """

    mass: Array
    outside: Array
    bearing: Array
    spacing: Array
    scatter: Array


class Window(NamedTuple):
    """A ball in the sketch, and running means of what it has held.

    Attributes:
        kind: a `Kind`.
        centre: the mean of its rows in the latest batch.
        edge: its radius.
        gap: the logarithm of the ratio of the distances on either side of the edge.
        noise: the distance from the centre within which `0.75 * alpha` of the rows lie.
        spread: the root mean square distance of its rows.
        label: what tells its rows from others.
        rows: how many rows the label rests on; zero while it is unknown.
    """

    kind: Array
    centre: Array
    edge: Array
    gap: Array
    noise: Array
    spread: Array
    label: Label
    rows: Array

    def is_a(self, kind: Kind) -> Array:
        return self.kind == int(kind)

    @property
    def faces_a_ray(self) -> Array:
        """Whether it ends at no gap, and the rows outside it lie along one line."""
        coherent = squared_norm(self.label.bearing) > (_ALIGNED * self.label.outside) ** 2
        return coherent & ~self.is_a(Kind.CLUSTER)

    @property
    def explores(self) -> Array:
        """Whether its path picks rows by a rule of its own, and follows no set from a review."""
        return self.is_a(Kind.SEARCH) | self.is_a(Kind.ONE_SIDED)


def blank(columns: int, dtype: Any) -> Window:
    def zeros(*names: str) -> dict[str, Array]:
        return {x: jnp.zeros(columns if x in ("centre", "bearing") else (), dtype) for x in names}

    own = zeros("centre", "edge", "gap", "noise", "spread", "rows")
    return Window(kind=jnp.int32(0), label=Label(**zeros(*Label._fields)), **own)


def labels(sample: Sample, centres: Array, squares: Array, inside: Array, unit: Array) -> Label:
    """Of windows that hold the rows `inside`, which lie at these squared distances from them."""
    outside = sample.usable[None] & ~inside
    squares, rows = jnp.where(outside, squares, 1), sample.present.clip(1)
    pulls, logs = jnp.where(outside, lax.rsqrt(squares), 0), rough_log(squares) / 2
    mass, others, pull, *moments = totals(rows.dtype, inside, outside, pulls, logs, logs**2)
    bearing = matmul(pulls, sample.points) - pull[:, None] * centres
    spacing, second = (ratio(moment, others) for moment in moments)
    scatter = (second - spacing**2).clip(0)
    return Label(mass / rows, others / rows, bearing / rows, spacing + jnp.log(unit), scatter)


def mass_mismatch(mass: Array, expected: Array, rows: Array) -> Array:
    """In squared standard errors of a share of so many rows."""
    middle = (mass + expected) / 2
    change = (jnp.abs(mass - expected) - _LEEWAY[0] * jnp.sqrt(middle)).clip(0)
    return rows * change**2 / (middle * (1 - middle) + 1 / rows.clip(1))


def in_step(stretch: Array, zoom: Array | float) -> Array:
    """The part of a change in the spacing that the noise's `zoom` shares, as under a loss scale."""
    return stretch.clip(jnp.minimum(zoom, 0), jnp.maximum(zoom, 0))


def label_mismatch(old: Window, new: Label, rows: Array, zoom: Array | float = 0.0) -> Array:
    """In squared standard errors. The spacing may have changed by up to `zoom`, a logarithm."""
    rows = ratio(rows * old.rows, rows + old.rows)
    turn = (jnp.sqrt(squared_norm(new.bearing - old.label.bearing)) - _LEEWAY[1]).clip(0)
    variance = (new.outside + old.label.outside) / 2 - squared_norm(
        new.bearing + old.label.bearing
    ) / 4
    turn = rows * turn**2 / (variance.clip(0) + 1 / rows.clip(1))
    stretch = new.spacing - old.label.spacing
    stretch -= in_step(stretch, zoom)
    others = rows * jnp.minimum(new.outside, old.label.outside)
    variance = jnp.maximum(new.scatter, old.label.scatter) + _LOG_VARIANCE / others.clip(1)
    stretch = others * stretch**2 / (others * _LEEWAY[2] ** 2 + variance)
    return jnp.maximum(mass_mismatch(new.mass, old.label.mass, rows), turn) + stretch


def mismatch(old: Window, new: Window) -> Array:
    """How unlike the `old` window's rows those of a `new` one are. Up to `MATCH` it is chance.

    Any batch has some rows of the right mass. So noise that has outgrown the old edge must be
    explained: the other rows have moved away as far, or a wide gap still parts them. Where there
    are no other rows, the spread must have grown alike.
    """
    zoom = rough_log(ratio(new.noise, old.noise))
    parted = jnp.maximum(new.label.spacing - old.label.spacing, 2 * new.gap)
    shape = rough_log(ratio(new.spread, old.spread)) - zoom
    excess = jnp.where(new.label.outside > 0, zoom - parted, 2 * shape) - math.log(ROOM)
    outgrown = (new.noise > old.edge) & (old.noise > 0) & (excess > 0)
    return label_mismatch(old, new.label, new.rows, zoom) + jnp.where(outgrown, 2 * MATCH, 0)


def soft_edge(inner: Array, noise: Array, widest: Array | float) -> Array:
    """The radius of a window without a gap. A quarter as many rows lie within `inner` as `noise`.

    Noise in many dimensions puts all rows of a cluster at much the same distance, so there the
    window can be narrow. The slope of log distance against log rank is one over that dimension.
    """
    slope = rough_log(ratio(noise, inner).clip(1)) / math.log(4)
    return noise * jnp.minimum(_WIDTH[0] + _WIDTH[1] * slope**2, widest)


def weights_at(window: Window, distances: Array) -> Array:
    """Between 0 and 1, for rows at these distances from the centre."""
    inside = (distances <= window.edge).astype(distances.dtype)
    return jnp.where(window.is_a(Kind.CLUSTER), inside, biweights(distances, window.edge))
