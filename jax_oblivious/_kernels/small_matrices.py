"""Linear algebra on a few unknowns, for many fits at once.

The CPU calls LAPACK. On a GPU, cuSOLVER's batched routines are slow on tiny matrices: its SVD of a
3 x 3 matrix alone took half of the time of mapped fits. So up to `_FEW` unknowns an accelerator
runs the textbook algorithms, unrolled, which XLA fuses with the work around them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jax_oblivious._jax import loops
from jax_oblivious._jax.numerics import matmul, ratio

_FEW = 32  # unknowns; with more, unrolling would take long to compile
_FEW_ON_A_CPU = 8  # up to so many unknowns, a call of LAPACK costs more than the elimination
_NULL = 16.0  # a singular value under this many roundings of the largest one counts as zero
_INVOLVED = 1e-3  # a smaller entry of a null vector is taken for rounding


class Basis(NamedTuple):
    """Directions in which the weighted residuals change by one, and at right angles."""

    directions: Array  # one in each row; zero if the residuals do not depend on it
    # How much the residuals change for a unit step along each, if the Jacobian's columns are of
    # like size; 1 for a zero direction. An SVD makes these the singular values.
    gains: Array
    unfixed: Array  # for each parameter, whether it can change while the residuals do not


def _by_platform(unknowns: int, cpu: Callable, unrolled: Callable, *args: Array) -> Any:
    if unknowns > _FEW:
        return cpu(*args)
    return lax.platform_dependent(*args, cpu=cpu, default=unrolled)


def _basis(turn: Array, gains: Array, fixed: Array, units: Array) -> Basis:
    """`turn` has rows of length one, in the `units` of the Jacobian's columns."""
    directions = jnp.where(fixed[:, None], ratio(ratio(turn, gains[:, None]), units[None]), 0)
    unfixed = (~fixed[:, None] & (jnp.abs(turn) > _INVOLVED)).any(0)
    return Basis(directions, jnp.where(fixed, gains, 1), unfixed)


def whiten_by_svd(columns: Array) -> Basis:
    upper = jnp.linalg.qr(columns.T, mode="r")
    upper = jnp.pad(upper, ((0, len(columns) - len(upper)), (0, 0)))
    units = jnp.abs(upper).max(0)
    _, values, turn = jnp.linalg.svd(ratio(upper, units[None]))
    fixed = values > _NULL * float(jnp.finfo(values.dtype).eps) * values[0]
    return _basis(turn, values, fixed, units)


@jax.jit  # so that it is traced once for each shape
def whiten_by_gram_schmidt(columns: Array) -> Basis:
    """This is the modified process. A column that depends on earlier ones gets no direction."""
    size, largest = len(columns), jnp.abs(columns).max(1)
    units = largest * jnp.sqrt((ratio(columns, largest[:, None]) ** 2).sum(1))
    columns, turn = ratio(columns, units[:, None]), jnp.eye(size, dtype=columns.dtype)
    # Columns that depend on each other have a singular value of at least the root of two.
    least, squares, fixed = 2 * (_NULL * float(jnp.finfo(columns.dtype).eps)) ** 2, [], []
    for i in range(size):
        dots = (columns * columns[i : i + 1]).sum(1)
        squares.append(dots[i])
        # The rounding error of what is left of a column grows with the multiples taken off it.
        fixed.append(dots[i] > least * (turn[i] ** 2).sum())
        shares = jnp.where((np.arange(size) > i) & fixed[i], ratio(dots, dots[i]), 0)[:, None]
        columns, turn = columns - shares * columns[i : i + 1], turn - shares * turn[i : i + 1]
    lengths = jnp.sqrt((turn**2).sum(1))
    gains = jnp.sqrt(jnp.stack(squares)) / lengths
    return _basis(turn / lengths[:, None], gains, jnp.stack(fixed), units)


def whiten(columns: Array) -> Basis:
    """Return the basis in which a Jacobian's `(unknowns, residuals)` columns are orthonormal.

    It factors the Jacobian itself, since the normal equations would lose half of the digits.
    """
    return _by_platform(len(columns), whiten_by_svd, whiten_by_gram_schmidt, columns)


def _eliminate(table: Array, pivot: Any) -> Array:
    """Return the table after one step of Gauss-Jordan elimination."""
    column = lax.dynamic_slice_in_dim(table, pivot, 1, 1)
    row = lax.dynamic_slice_in_dim(table, pivot, 1) / column[pivot][None]
    is_pivot = np.arange(len(table), dtype=np.uint32) == pivot
    return jnp.where(is_pivot[:, None], row, table - column * row)


def solve_on_a_cpu(matrix: Array, sides: Array) -> Array:
    if len(matrix) > _FEW_ON_A_CPU:
        return cho_solve((lax.linalg.cholesky(matrix, symmetrize_input=False), True), sides)
    table, pivots = jnp.concatenate([matrix, sides], 1), jnp.arange(len(matrix), dtype=jnp.uint32)
    table = loops.scan(lambda table, pivot: (_eliminate(table, pivot), None), table, pivots)[0]
    return table[:, len(matrix) :]


@jax.jit
def solve_unrolled(matrix: Array, sides: Array) -> Array:
    """As a loop, the elimination is far slower on a GPU."""
    table = jnp.concatenate([matrix, sides], 1)
    for pivot in range(len(matrix)):
        table = _eliminate(table, pivot)
    return table[:, len(matrix) :]


def solve(matrix: Array, vector: Array) -> Array:
    """Return `x` with `matrix @ x = vector`, for a positive definite matrix."""
    return _by_platform(len(matrix), solve_on_a_cpu, solve_unrolled, matrix, vector[:, None])[:, 0]


def invert(matrix: Array) -> Array:
    """Return the inverse of a symmetric matrix, which is usually positive definite."""

    def unrolled(matrix: Array) -> Array:
        return solve_unrolled(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))

    return _by_platform(len(matrix), jnp.linalg.inv, unrolled, matrix)


def product_fused(a: Array, b: Array) -> Array:
    """This fuses with its neighbours, where a batch of tiny matrix products would not."""
    return (a[:, None] * b.T[None]).sum(2)


def product(a: Array, b: Array) -> Array:
    """Return `a @ b` at full precision, where `a` has a row for each unknown."""
    return _by_platform(len(a), matmul, product_fused, a, b)
