"""The sets of rows that the decoder proposes, in a form that does not grow with the rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_oblivious._kernels import manual
from jax_oblivious._kernels.cloud import WIDEST, Cloud, centre_on
from jax_oblivious._kernels.numerics import matmul, normalized, ratio, rounding, squared_norm
from jax_oblivious._kernels.selection import kth_smallest

_CORE_REACH = 4.0  # a core is cut from the ball this many times wider than it must be


class Region(NamedTuple):
    """The rows `x` with `|x - centre|^2` within `ball`, and within `slab` once stretched."""

    centre: Array
    ball: Array
    stretch: Array  # `(stretch @ (x - centre))^2` is added to the squared distance
    slab: Array

    def stretched(self, cloud: Cloud) -> Array:
        seen = centre_on(cloud, self.centre)
        inside = seen.norms <= self.ball
        along = jnp.where(inside, matmul(seen.points, self.stretch), 0)
        return jnp.where(inside, seen.norms + along**2, jnp.inf)

    def members(self, cloud: Cloud) -> Array:
        return (self.stretched(cloud) <= self.slab).astype(cloud.points.dtype)


def ball(centre: Array, squared_radius: Array) -> Region:
    return Region(
        centre, squared_radius, jnp.zeros_like(centre), jnp.full_like(squared_radius, 1e36)
    )


def core(cloud: Cloud, centre: Array, rows: Array) -> Region:
    """The densest `rows` rows near `centre`, cut across the direction of the contamination.

    A plain ball would also drop the clean rows that are large in other directions, and in a
    gradient those carry the signal.
    """
    seen = centre_on(cloud, centre)
    reach = kth_smallest(seen.norms, rows, exact=False) + rounding(centre)
    ball = (_CORE_REACH**2 * reach).clip(max=WIDEST)
    near = normalized((seen.norms <= ball).astype(ball.dtype))
    points = jnp.where(near[:, None] > 0, seen.points, 0) * lax.rsqrt(ball)
    scatter = matmul(points.T * near[None], points)

    def square(_: int, matrix: Array) -> Array:
        matrix = ratio(matrix, jnp.trace(matrix))
        return matmul(matrix, matrix)

    projector = manual.fori_loop(0, 4, square, scatter)
    direction = projector[jnp.diagonal(projector).argmax()]
    direction = ratio(direction, jnp.sqrt(squared_norm(direction)))
    top = matmul(direction, matmul(scatter, direction))
    rest = (jnp.trace(scatter) - top) / max(len(centre) - 1, 1)
    dominance = ratio(top, jnp.maximum(rest, top / 100))

    def settle(_: int, region: Region) -> Region:
        members = region.members(cloud)
        mean = matmul(normalized(members), cloud.points)
        region = region._replace(centre=jnp.where(members.any(), mean, region.centre))
        slab = kth_smallest(region.stretched(cloud), rows, exact=False)
        return region._replace(slab=(slab + 1e4 * rounding(region.centre)).clip(max=1e36))

    start = Region(centre, ball, direction * (dominance - 1).clip(0), -jnp.ones_like(ball))
    return manual.fori_loop(0, 5, settle, start)
