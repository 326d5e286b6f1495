"""What the two coordinate-wise estimators share: the rows as rotated columns."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jax_oblivious._kernels.cloud import FARTHEST, row_sizes
from jax_oblivious._kernels.rotations import Rotation
from jax_oblivious._rows import Rows
from jax_oblivious._shift.result import ShiftEstimate


def rotated_columns(rotation: Rotation, matrix: Array, unit: Array) -> Array:
    """`(coordinates, rows)` in `unit`s. A broken row is infinite in every coordinate."""
    usable = (row_sizes(matrix) / FARTHEST < unit)[:, None]
    return jnp.where(usable, rotation.apply(jnp.where(usable, matrix, 0) / unit), jnp.inf).T


def usable_rows(columns: Array) -> Array:
    return jnp.isfinite(columns[0]).sum(dtype=columns.dtype)


def coordinate_sigma(sigma: Array, dim: int) -> Array:
    """A bound on one rotated coordinate's noise. The worst of `dim` exceeds the mean by a log."""
    return sigma * math.sqrt(min(1, (1 + math.log(dim)) / dim))


def counters_apart(
    estimate: Callable[[Rows, Rows], ShiftEstimate], moved: Rows, reference: Rows
) -> ShiftEstimate:
    """The float leaves' estimate, and the counters' by itself: a rotation would mix the two."""
    if not moved.counters:
        return estimate(moved, reference)

    def part(rows: Rows, counting: bool) -> Rows:
        chosen = [x for i, x in enumerate(rows.leaves) if (i in rows.counters) == counting]
        return Rows(chosen, jax.tree.structure(chosen))

    floats, counters = (estimate(part(moved, c), part(reference, c)) for c in (False, True))
    shifts = iter(floats.shift), iter(counters.shift)
    leaves = [
        next(shifts[i in moved.counters]).astype(moved.dtype) for i in range(len(moved.leaves))
    ]
    return floats._replace(
        shift=moved.treedef.unflatten(leaves),
        error=jnp.hypot(floats.error, counters.error.astype(moved.dtype)),
    )
