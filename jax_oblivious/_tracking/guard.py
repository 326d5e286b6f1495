"""A second line of defence when most rows are clean, against corruption that is not oblivious.

An adversary who watches the gradients can stay inside any window. If a window holds clearly more
than the clean share of the rows, the surplus is spent on the two ways of doing harm from there:
acting together, and being large.
"""

import jax.numpy as jnp
from jax import Array, lax

from jax_oblivious._kernels.cloud import Cloud, probe
from jax_oblivious._kernels.numerics import matmul, normalized, ratio, rounding
from jax_oblivious._kernels.selection import kth_smallest
from jax_oblivious._kernels.windows import centre_on

_TIGHT = 0.2  # colluders lie this close together, relative to their distance from the rest
_MOST_CLIPPED = 0.2  # clipping more than this share of the rows starves training of hard examples


def _median_point(cloud: Cloud, weights: Array) -> Array:
    """Near the geometric median, by Weiszfeld's iteration from the mean."""

    def improve(_: int, centre: Array) -> Array:
        norms = centre_on(cloud, centre).norms + rounding(centre)
        return matmul(normalized(weights * lax.rsqrt(norms)), cloud.points)

    return lax.fori_loop(0, 4, improve, matmul(normalized(weights), cloud.points))


def _colluders(seed: Array, cloud: Cloud, weights: Array, surplus: Array, alpha: float) -> Array:
    """The largest tight group with empty space around it, if it is about as big as the surplus."""
    probes = probe(seed, cloud._replace(usable=weights > 0), max(1 - alpha, 0.1) / 2)
    distances = jnp.where(weights[None] > 0, cloud.distances(probes), jnp.inf)
    reach = _TIGHT**2 * kth_smallest(distances, weights.sum() / 2, exact=False)[:, None]
    groups = distances < reach
    sizes, around = (x.sum(axis=1, dtype=weights.dtype) for x in (groups, distances < 9 * reach))
    suspect = (sizes >= jnp.maximum(surplus / 4, 3)) & (sizes <= 1.5 * surplus)
    suspect &= around <= 1.25 * sizes
    best = jnp.where(suspect, sizes, 0).argmax()
    return groups[best] & suspect[best]


def guard(seed: Array, cloud: Cloud, weights: Array, alpha: float) -> Array:
    """Normalised weights without the colluders, and with the largest rows clipped.

    `weights` are a window's, between 0 and 1.
    """
    surplus = weights.sum() - alpha * cloud.present
    weights = jnp.where(_colluders(seed, cloud, weights, surplus, alpha), 0, weights)
    count = weights.sum()
    norms = jnp.where(weights > 0, centre_on(cloud, _median_point(cloud, weights)).norms, jnp.inf)
    unclipped = jnp.maximum(alpha * cloud.present, (1 - _MOST_CLIPPED) * count)
    limit = kth_smallest(norms, unclipped, exact=False)
    clipped = (count > (1 + alpha) / 2 * cloud.present) & (norms > limit) & (weights > 0)
    return normalized(
        weights * jnp.sqrt(ratio(jnp.where(clipped, limit, 1), jnp.where(clipped, norms, 1)))
    )
