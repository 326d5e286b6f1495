"""What the two coordinate-wise estimators share: the rows as rotated columns."""

import math

import jax.numpy as jnp
from jax import Array

from jax_oblivious._kernels.cloud import FARTHEST, row_sizes
from jax_oblivious._kernels.rotations import Rotation


def rotated_columns(rotation: Rotation, matrix: Array, unit: Array) -> Array:
    """`(coordinates, rows)` in `unit`s. A broken row is infinite in every coordinate."""
    usable = (row_sizes(matrix) / FARTHEST < unit)[:, None]
    return jnp.where(usable, rotation.apply(jnp.where(usable, matrix, 0) / unit), jnp.inf).T


def usable_rows(columns: Array) -> Array:
    return jnp.isfinite(columns[0]).sum(dtype=columns.dtype)


def coordinate_sigma(sigma: Array, dim: int) -> Array:
    """A bound on one rotated coordinate's noise. The worst of `dim` exceeds the mean by a log."""
    return sigma * math.sqrt(min(1, (1 + math.log(dim)) / dim))
