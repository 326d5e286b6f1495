"""Whether the sources split into groups, of which more than one could be the honest ones."""

import jax.numpy as jnp
from jax import Array

from jax_oblivious._jax.numerics import matmul, ratio, squared_norm
from jax_oblivious._jax.selection import sort, spread_indices

_PROBES = 16
_CHANCE = 3.0  # times the squared distance that chance puts between two means
_GAP = 1.2  # the next source lies this many times farther from a probe
_SMALL = 0.15
_RARE = 14.0  # times the usual step outward, since in few dimensions gaps also occur by chance


def _agree(points: Array, members: Array, others: Array) -> Array:
    """Whether the `members` lie to one side of the `others`, by more than chance."""
    ones = jnp.stack([members, others]).astype(points.dtype)
    counts = ones.sum(axis=1)
    centres = matmul(ratio(ones, counts[:, None]), points)
    scatter = matmul(ones[0], squared_norm(points - centres[0][None]))
    chance = _CHANCE * (1 / counts.clip(1)).sum()
    return squared_norm(centres[0] - centres[1]) * (counts[0] - 1) > chance * scatter


def are_split(points: Array, given: Array, excluded: Array, promised: Array) -> Array:
    """Whether half of the `promised` number of honest sources stand apart from another group.

    Either so many are excluded and agree with each other, or a gap surrounds a group. `points` are
    the running means of the sources, of which those `given` have sent a usable row in this round.
    """
    dtype, usable = points.dtype, given.sum(dtype=points.dtype)
    least = jnp.maximum(promised / 2, 1)
    left_out = (excluded & given).sum(dtype=dtype) >= jnp.maximum(least, 2)
    left_out &= _agree(points, excluded & given, ~excluded & given)
    if len(points) < 3:
        return left_out

    probes = spread_indices(jnp.uint32(0), given, min(_PROBES, len(points)))
    lengths = squared_norm(points)
    sums = lengths[probes][:, None] + lengths[None]
    squares = jnp.maximum(sums - 2 * matmul(points[probes], points.T), 1e-5 * sums)  # of rounding
    outward = sort(jnp.where(given[None], squares, jnp.inf))[:, 1:]
    inside = jnp.arange(2, len(points), dtype=dtype)[None]
    steps = jnp.where(inside < usable, jnp.log(outward[:, 1:] / outward[:, :-1]) / 2, 0)
    # Among evenly scattered points, the step after the k-th is about 1 / k of the first.
    scaled = (inside - 1) * steps
    damped = jnp.log1p(scaled)  # in the usual step, a small one stands in for each probe's largest
    usual = ratio((damped.sum(axis=1) - damped.max(axis=1)).mean() + _SMALL, usable - 2)
    gap = (steps > jnp.log(_GAP)) & (scaled > _RARE * usual)
    gap &= (inside >= least) & (usable - inside >= least)
    return left_out | (gap.any(axis=1).mean(dtype=dtype) * usable >= jnp.maximum(least, 2))
