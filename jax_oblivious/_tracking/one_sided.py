"""The one-sided path, for corruption that overlaps the clean rows and pushes them all one way.

Any ball around the clean rows then holds some corruption, and its mean is pulled towards the rest.
In a regression that feeds itself: the model moves the wrong way, the clean rows get noisier, and
the ball widens. But the farthest rows show which way the corruption pushes, and along that one
axis the clean rows are far less noisy than in all directions together. So this path averages the
rows that lie lowest along the axis. Its own bias is about the clean rows' spread along it, and
points away from the corruption. Once the noise has shrunk, a review here finds the clean cluster.

The axis is the bearing in the window's label, because the edge leaves out just the farthest rows.
"""

import jax.numpy as jnp
from jax import Array

from jax_oblivious._cluster.agreement import distances_from
from jax_oblivious._jax.numerics import matmul, ratio, total
from jax_oblivious._jax.selection import sort
from jax_oblivious._tracking.window import Kind, Window

# This share of the rows gives the axis. Among more of them, hard examples would turn it towards
# the gradient, and the path would then run uphill.
_FARTHEST = 1 / 32
MEMORY = 64  # batches over which the axis is averaged, since each has so few of those rows
# Only rows within this many times the path's noise count. Corruption in many directions at once
# can make a farther row look low along any axis.
_REACH = 2.5


def edge(outward: Array, usable_rows: Array) -> Array:
    """Return the radius that leaves out the farthest rows, given the ascending distances."""
    return outward[((1 - _FARTHEST) * usable_rows - 1).clip(0).astype(jnp.uint32)]


def first_window(mode: Window, sketch: Array) -> Window:
    """Return the window of a one-sided path that starts on this mode of the sketched rows."""
    distances = distances_from(sketch, mode.centre)
    usable, rows = distances < jnp.inf, jnp.full_like(mode.rows, len(sketch))
    far = usable & (distances > edge(sort(distances), total(usable, rows.dtype)))
    units = jnp.where(far[:, None], ratio(sketch - mode.centre[None], distances[:, None]), 0)
    label = mode.label._replace(bearing=total(units.T) / rows)
    return mode._replace(kind=jnp.int32(Kind.ONE_SIDED), label=label, rows=rows)


def weights(offsets: Array, distances: Array, bearing: Array, noise: Array, rank: Array) -> Array:
    """Return 1 for the near rows that lie lowest along `bearing`, up to the one of this `rank`."""
    heights = jnp.where(distances <= _REACH * noise, matmul(offsets, bearing), jnp.inf)
    return ((heights <= sort(heights)[rank]) & (heights < jnp.inf)).astype(offsets.dtype)
