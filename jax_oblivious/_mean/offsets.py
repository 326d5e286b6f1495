"""The offset of a decoded candidate whose window also holds contamination.

The plain offset is the window's mean less the candidate. But such a candidate is a mode of few
rows, and its error would bias every step. Where the contamination runs along one direction, only
that direction needs correcting, and on it the clean rows can be placed at full width, where the
other directions' noise no longer blurs them as it does in the sketch.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jax_oblivious._boundary.rows import Batch, PyTree
from jax_oblivious._cluster.sample import Sample
from jax_oblivious._jax import loops
from jax_oblivious._jax.numerics import (
    matmul,
    normalized,
    ratio,
    rounding,
    squared_norm,
    total_norm,
)
from jax_oblivious._jax.selection import kth_smallest

_DOMINANT = 0.5  # an axis with this much of the window's whole variance is contamination
_MOVES = 6  # of the mean shift to the mode, which starts from the candidate's own place


class Recipe(NamedTuple):
    weights: Array  # the rows times these sum to the offset
    window: Array  # the window's weights if the offset lies along one axis, and otherwise zeros
    rows: Array  # how many the candidate has


def _main_axis(points: Array, weights: Array, guess: Array) -> tuple[Array, Array]:
    """A unit vector near `guess` along which the centred points vary, and whether it dominates."""
    axis = matmul(weights * matmul(points, guess), points)
    axis = ratio(axis, jnp.sqrt(squared_norm(axis)))
    return axis, matmul(weights, matmul(points, axis) ** 2 - _DOMINANT * squared_norm(points)) > 0


def _tilt(points: Array, weights: Array, bias: Array) -> tuple[Array, Array]:
    """Row weights that give the part of `bias` along the main axis, and if that is the only one."""
    axis, dominant = _main_axis(points, weights, bias)
    along = matmul(points, axis)
    tilt = weights * along * ratio(matmul(bias, axis), matmul(weights, along**2))
    second = _main_axis(points - jnp.outer(along, axis), weights, bias)[1]
    return tilt, dominant & ~second


def offset_recipe(sample: Sample, window: Array, members: Array) -> tuple[Recipe, Array]:
    """How to make the offset, and that offset in the sketch. A `window` of zeros needs none."""
    own = normalized(members)
    mean, home = matmul(window, sample.points), matmul(own, sample.points)
    scale = lax.rsqrt(matmul(own, squared_norm(sample.points - home[None])) + rounding(home))
    points = jnp.where(window[:, None] > 0, sample.points - mean[None], 0)
    tilt, one_axis = _tilt(points * scale, window, (mean - home) * scale)
    weights = jnp.where(one_axis, tilt, jnp.where(window.any(), window - own, 0))
    bias = jnp.where(one_axis, matmul(tilt, points), jnp.where(window.any(), mean - home, 0))
    return Recipe(weights, jnp.where(one_axis, window, 0), members.sum()), bias


def sharpened(batch: Batch, recipe: Recipe) -> tuple[PyTree, Array]:
    """The offset, scaled so that it ends at the rows' mode along it; and that scale."""
    offset, inside = batch.weighted_sum(recipe.weights), recipe.window > 0
    length = total_norm(jax.tree.leaves(offset))
    along = batch.project(jax.tree.map(lambda leaf: ratio(leaf, length), offset))
    along = ratio(jnp.where(inside, along, 0), length)
    along -= matmul(recipe.window, along)  # now the candidate is near -1

    def move(_: int, centre: Array) -> Array:
        gaps = jnp.where(inside, jnp.abs(along - centre), jnp.inf)
        nearest = inside & (gaps <= kth_smallest(gaps, recipe.rows, exact=False))
        return matmul(normalized(nearest.astype(along.dtype)), along)

    scale = jnp.where(inside.any(), -loops.fori_loop(0, _MOVES, move, -jnp.ones_like(length)), 1)
    return optax.tree.scale(scale, offset), scale
