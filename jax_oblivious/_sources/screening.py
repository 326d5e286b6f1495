"""The two tests that need only this round's rows.

Rows that nearly coincide share one source's weight, as in FoolsGold (Fung, Yoon and Beschastnikh,
arXiv 1808.04866). A long row is clipped and not excluded, because a model delta grows with the
number of local steps (Wang et al., arXiv 2007.07481).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_oblivious._jax import hashing
from jax_oblivious._jax.numerics import matmul, normalized, squared_norm
from jax_oblivious._jax.selection import quantile
from jax_oblivious._sources.directions import Directions
from jax_oblivious._sources.tuning import Tuning

# These bound the cost of comparing pairs: distances to 18%, and each row against so many others.
_COLUMNS, _MOST_PROBES = 64, 512
_MOST_STRETCH = 3.0


class Copies(NamedTuple):
    counts: Array  # how many rows coincide with each, itself included
    first: Array  # the index of the first of them
    distinct: Array  # whether a row is usable, and that first one


def find_copies(rows: Directions, seed: Array, alpha: float, tuning: Tuning) -> Copies:
    """Rows coincide if they are far closer than honest rows are to their nearest neighbours.

    At least `alpha` of the rows are honest, so the `1 - alpha / 2` quantile of those distances is
    no smaller than a typical honest one, however many copies there are.
    """
    count, columns = rows.units.shape
    points = rows.units
    if columns > _COLUMNS:
        points = matmul(points, hashing.rough_signs(seed, (columns, _COLUMNS), points.dtype))
    # Measured from their mean, so that the distances of nearly parallel rows do not cancel.
    points -= matmul(normalized(rows.usable.astype(points.dtype)), points)[None]
    everyone, norms = np.arange(count, dtype=np.int32), squared_norm(points)
    probes = np.linspace(0, count - 1, min(count, _MOST_PROBES)).astype(np.int32)
    distances = (norms[:, None] + norms[probes][None] - 2 * matmul(points, points[probes].T)).clip(
        0
    )
    pairs = rows.usable[:, None] & rows.usable[probes][None] & (everyone[:, None] != probes[None])
    nearest = jnp.where(pairs, distances, jnp.inf).min(axis=1)
    spacing = quantile(nearest, jnp.isfinite(nearest), 1 - alpha / 2)
    # In a few dimensions honest rows coincide by chance, and the test says nothing.
    close = pairs & (distances < tuning.copy_distance * spacing) & (columns > _COLUMNS / 4)
    counts = 1 + close.sum(axis=1, dtype=points.dtype) * (count / len(probes))
    first = jnp.where(close, probes[None], everyone[:, None]).min(axis=1).clip(max=everyone)
    return Copies(counts, first, rows.usable & (first == everyone))


def clipping(sizes: Array, usual: Array, jitter: Array, tuning: Tuning) -> Array:
    """The weight of rows with these log lengths, in typical rows. `usual` is their running mean.

    A row that is long now and then may hold a rare example, and is clipped to `tuning.length`.
    A source whose rows are usually longer than that is scaled to the typical length. Rows of
    very few examples differ in length by orders of magnitude, and the long ones hold all that is
    left to learn. So the limits grow with the `jitter` of the log lengths, though no source may
    usually be longer than `tuning.longest`.
    """
    stretch = (jitter / tuning.jitter).clip(1, _MOST_STRETCH)
    length, longest = stretch * jnp.log(tuning.length), stretch * jnp.log(tuning.longest)
    allowed = jnp.where(usual > length.clip(max=jnp.log(tuning.longest)), 0, length)
    return jnp.where(sizes < longest, jnp.exp(-(sizes - allowed).clip(0)), 0)
