"""The one-sided path, for corruption that overlaps the clean rows and pushes them all one way.

Any ball around the clean rows then holds some corruption, and its mean is pulled towards the rest.
In a regression that feeds itself: the model moves the wrong way, the clean rows get noisier, and
the ball widens. But the farthest rows show which way the corruption pushes, and along that one
axis the clean rows are far less noisy than in all directions together. So this path averages the
rows that lie lowest along the axis. Its own bias is at most the clean rows' spread along it, and
points away from the corruption. Once the noise has shrunk, a review here finds the clean cluster.
"""

import jax.numpy as jnp
from jax import Array

from jax_oblivious._jax.numerics import matmul
from jax_oblivious._jax.selection import sort

# The window's edge holds this share of the rows, so its label's bearing is that of the others.
INSIDE = 0.75
# In noises. Corruption in many directions at once can make a far row look low along any axis.
_REACH = 3.0


def weights(offsets: Array, distances: Array, bearing: Array, noise: Array, rank: Array) -> Array:
    """Return 1 for the near rows that lie lowest along `bearing`, up to the one of this `rank`."""
    heights = jnp.where(distances <= _REACH * noise, matmul(offsets, bearing), jnp.inf)
    return ((heights <= sort(heights)[rank]) & (heights < jnp.inf)).astype(offsets.dtype)
