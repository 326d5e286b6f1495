"""The soft ball around a set of rows, within which later batches are averaged."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_oblivious._cluster import gaps
from jax_oblivious._cluster.choice import choose_window
from jax_oblivious._cluster.sample import WIDEST, Sample, centre_on
from jax_oblivious._cluster.windows import soft_weights
from jax_oblivious._jax.numerics import matmul, ratio, rounding, take

# In root-mean-square distances of the cluster's rows. It is generous because late in training a few
# hard examples carry the signal, and grow to several times the size of any gradient at the anchor.
MAX_REACH = 12.0
_GAP_TAPER, _OVERLAP_TAPER = 1.1, 1.5  # a hard edge fits a narrow gap; a soft one is steadier
_RUNGS = 8  # radii that are tried; the risk is flat near its least
_USUAL_ROWS = 32  # clean ones in a batch, for which a window's variance is reckoned


class Enclosure(NamedTuple):
    centre: Array
    squared_radius: Array
    taper: Array
    spread: Array  # the members' mean squared distance from the centre
    weights: Array  # of the rows, between 0 and 1


def enclose(sample: Sample, members: Array, isolated: Array) -> Enclosure:
    """The ball of least risk that holds all `members`, and reaches at most `MAX_REACH`.

    If they are `isolated`, it also stops halfway across their gap.
    """
    centre, count = gaps.mean_of(sample, members), members.sum()
    seen = centre_on(sample, centre)
    own = jnp.where(members > 0, seen.norms, 0) + rounding(centre)
    spread, last = ratio(matmul(members, own), count).clip(rounding(centre)), own.max()
    beyond = jnp.where(isolated & (members == 0), seen.norms, jnp.inf).min().clip(last)
    noiseless = (spread < 1e2 * rounding(centre)) & (beyond < jnp.inf)
    spread = jnp.where(noiseless, beyond / MAX_REACH**2, spread)  # the gap sets the scale
    taper = jnp.where(isolated, _GAP_TAPER, _OVERLAP_TAPER).astype(spread.dtype)
    halfway = (jnp.sqrt(last) + jnp.sqrt(beyond)) ** 2 / 4
    widest = jnp.minimum(halfway / taper, jnp.maximum(MAX_REACH**2 * spread, 4 * last))
    rungs = jnp.linspace(0, 1, _RUNGS, dtype=spread.dtype)
    radii = jnp.exp(jnp.log(last) * (1 - rungs) + jnp.log(widest.clip(last, WIDEST)) * rungs)
    radius = choose_window(
        take(seen, None), radii, taper, jnp.sqrt(spread), thinning=count / _USUAL_ROWS
    ).squared_radius
    weights = soft_weights(seen.norms, radius[None], taper)[0]
    return Enclosure(centre, radius, taper, spread, weights)
