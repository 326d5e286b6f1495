"""The offset of a decoded candidate whose window also holds contamination.

The plain offset is the window's mean less the candidate. But such a candidate is a core of few
rows, and its error would bias every step. Where the contamination runs along one direction, only
that direction needs correcting, and on it the clean rows can be placed at full width, where the
other directions' noise no longer blurs them as it does in the sketch.
"""

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jax_oblivious._kernels.cloud import Cloud
from jax_oblivious._kernels.lanes import when
from jax_oblivious._kernels.numerics import (
    matmul,
    normalized,
    ratio,
    rounding,
    squared_norm,
    total_norm,
)
from jax_oblivious._kernels.selection import kth_smallest
from jax_oblivious._rows import Batch, PyTree

_DOMINANT = 0.5  # an axis with this much of the clean rows' whole variance is contamination
_CORE_ERROR = 0.4  # in spreads: how far off a core can be in the other directions


def _tilt(points: Array, weights: Array, lean: Array) -> tuple[Array, Array]:
    """Row weights that give the part of `lean` along the main axis, and whether that is all of it.

    The points are measured from their weighted mean, in spreads of the clean rows.
    """
    axis = matmul(weights * matmul(points, lean), points)
    axis = ratio(axis, jnp.sqrt(squared_norm(axis)))
    along = matmul(points, axis)
    variance = matmul(weights, along**2)
    tilt = weights * along * ratio(matmul(lean, axis), variance)
    rest = squared_norm(matmul(tilt, points) - lean)
    return tilt, (variance > _DOMINANT) & (rest < _CORE_ERROR**2)


def _mode(values: Array, allowed: Array, start: Array, count: Array) -> Array:
    """Move from `start` to the mean of the `count` nearest values, a few times."""

    def move(_: int, centre: Array) -> Array:
        gaps = jnp.where(allowed, jnp.abs(values - centre), jnp.inf)
        nearest = allowed & (gaps <= kth_smallest(gaps, count, exact=False))
        return matmul(normalized(nearest.astype(values.dtype)), values)

    return lax.fori_loop(0, 6, move, start)


def decoded_offset(
    batch: Batch, cloud: Cloud, weights: Array, members: Array
) -> tuple[PyTree, Array]:
    """The offset at full width and in the sketch, from the window's weights and the core's rows."""
    own, inside = normalized(members), weights > 0
    mean, home = matmul(weights, cloud.points), matmul(own, cloud.points)
    spread = matmul(own, squared_norm(cloud.points - home[None])) + rounding(home)
    points = jnp.where(inside[:, None], cloud.points - mean[None], 0)
    tilt, one_axis = _tilt(points * lax.rsqrt(spread), weights, (mean - home) * lax.rsqrt(spread))
    offset = batch.weighted_sum(
        jnp.where(one_axis, tilt, jnp.where(inside.any(), weights - own, 0))
    )

    def sharpen() -> Array:
        length = total_norm(jax.tree.leaves(offset))
        direction = jax.tree.map(lambda leaf: ratio(leaf, length), offset)
        along = ratio(jnp.where(inside, batch.project(direction), 0), length)
        along -= matmul(weights, along)  # now the core is near -1
        return -_mode(along, inside, -jnp.ones_like(length), members.sum())

    scale = when(one_axis, sharpen, jnp.ones_like(spread))
    lean = jnp.where(
        one_axis, scale * matmul(tilt, points), jnp.where(inside.any(), mean - home, 0)
    )
    return optax.tree.scale(scale, offset), lean
