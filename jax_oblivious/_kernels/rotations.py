"""Random orthogonal maps, which spread a vector's variance evenly over the coordinates."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.fft import dct, idct

from jax_oblivious._jax import hashing
from jax_oblivious._jax.fusion import once
from jax_oblivious._jax.numerics import matmul, working_dtype

_HAAR_LIMIT = 64  # above this the fast map spreads as evenly and costs less
_SHORT = 20  # a transform up to this length is written out on the CPU


class Rotation(NamedTuple):
    """An orthogonal map of the last axis.

    Attributes:
        factor: its matrix, or the vector of signs that come before a cosine transform.
    """

    factor: Array

    def _operands(self, x: Array) -> tuple[Array, Array]:
        x = jnp.asarray(x)
        if x.shape[-1:] != self.factor.shape[-1:]:
            raise ValueError(
                f"The last axis must have length {self.factor.shape[-1]}, got {x.shape}."
            )
        x = x.astype(working_dtype(x.dtype))
        factor = self.factor.astype(x.dtype)
        return x, factor if factor.ndim == 2 else jnp.broadcast_to(factor, x.shape)

    def apply(self, x: Array) -> Array:
        """Rotate."""
        x, factor = self._operands(x)
        return matmul(x, factor) if self.factor.ndim == 2 else dct(x * factor, norm="ortho")

    def invert(self, y: Array) -> Array:
        """Undo `apply`."""
        y, factor = self._operands(y)
        return matmul(y, factor.T) if self.factor.ndim == 2 else idct(y, norm="ortho") * factor


def haar(key: Array, dim: int, dtype: Any) -> Rotation:
    q, r = jnp.linalg.qr(jax.random.normal(key, (dim, dim), dtype))
    return Rotation(jnp.where(jnp.diagonal(r)[None] < 0, -q, q))


def fast(key: Array, dim: int, dtype: Any) -> Rotation:
    return Rotation(jax.random.rademacher(key, (dim,), dtype))


def random_rotation(key: Array, dim: int, dtype: Any) -> Rotation:
    return (haar if dim <= _HAAR_LIMIT else fast)(key, dim, dtype)


def _factors(dim: int) -> tuple[int, ...]:
    """Three lengths, as equal as they can be, whose product is at least `dim`."""
    if dim <= _HAAR_LIMIT:
        return (dim,)
    first = round(dim ** (1 / 3))
    second = math.ceil(math.sqrt(dim / first))
    return first, second, math.ceil(dim / (first * second))


def padded_size(dim: int) -> int:
    """How many coordinates `to_coordinates` makes of `dim`."""
    return math.prod(_factors(dim))


def batched(matrix: Array, x: Array) -> Array:
    """`matrix @ x[i]` for each `i`."""
    return matmul(jnp.broadcast_to(matrix, (len(x), *matrix.shape)), x)


def written_out(matrix: Array, x: Array) -> Array:
    """The same as a sum of terms. On the CPU each small product would cost more to set up."""
    terms = (matrix[None, :, j, None] * x[:, j, None] for j in range(len(matrix)))
    return once(functools.reduce(lax.add, terms))


def _cosines(length: int) -> np.ndarray:
    points = np.arange(length) + 0.5
    return math.sqrt(2 / length) * np.cos(np.pi / length * np.outer(points, points))


def _cosine_transforms(x: Array, lengths: tuple[int, ...], multiple: int = 1) -> Array:
    """Transform each axis of a row that is folded into an array of these `lengths`.

    The transform is the DCT-IV. It is its own inverse and has no zero entry, so a broken entry of
    a row spoils every coordinate of that row. No product moves an axis, so nothing is transposed.
    Each axis of `x` is padded to a `multiple`, and its matrix is padded likewise with zeros.
    """
    shape, after = x.shape, 1
    for length in reversed(lengths):
        matrix = jnp.asarray(np.pad(_cosines(length), (0, -length % multiple)), x.dtype)
        length = len(matrix)
        if after == 1:
            x = matmul(x.reshape(-1, length), matrix)
        else:
            cpu = written_out if length <= _SHORT and math.prod(shape[:-1]) > 1 else batched
            x = x.reshape(-1, length, after)
            x = lax.platform_dependent(matrix, x, cpu=cpu, default=batched)
        after *= length
    return x.reshape(shape)


def _signs(seed: Array, dim: int, dtype: Any) -> Array:
    return jnp.sign(hashing.rough_signs(seed, (dim,), dtype))


class Layout(NamedTuple):
    """How `dim` rotated coordinates are stored: each factor's axis is padded to a `multiple`.

    The padding changes no coordinate. It lets tensor cores read whole vectors.
    """

    dim: int
    multiple: int = 1

    def _shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        lengths = _factors(self.dim)
        return lengths, tuple(length + -length % self.multiple for length in lengths)

    def _resized(self, x: Array, old: tuple[int, ...], new: tuple[int, ...]) -> Array:
        if old == new:
            return x
        edges = [(0, 0, 0), *((0, to - length, 0) for length, to in zip(old, new, strict=True))]
        return lax.pad(x.reshape(-1, *old), np.zeros((), x.dtype), edges).reshape(*x.shape[:-1], -1)

    def padded(self, coordinates: Array) -> Array:
        """Return the coordinates on the last axis as they are stored."""
        return self._resized(coordinates, *self._shapes())

    def unpadded(self, stored: Array) -> Array:
        """Undo `padded`."""
        return self._resized(stored, *self._shapes()[::-1])

    def places(self, indices: np.ndarray) -> np.ndarray:
        """Return where the coordinates with these `indices` are stored."""
        plain, padded = self._shapes()
        return np.ravel_multi_index(np.unravel_index(indices, plain), padded).astype(np.int32)


def to_coordinates(seed: Array, rows: Array, multiple: int = 1) -> Array:
    """Rotate `(rows, dim)` to `(rows, padded_size(dim))`, by signs and a Kronecker product.

    Three small matrix products are faster than an FFT of an awkward length. Stored states depend
    on this map. With a `multiple`, the result is padded further, as `Layout` describes.
    """
    chex.assert_rank(rows, 2)
    dim = rows.shape[1]
    signed = rows * _signs(seed, dim, working_dtype(rows.dtype)).astype(rows.dtype)[None]
    folded = Layout(dim, multiple).padded(jnp.pad(signed, ((0, 0), (0, padded_size(dim) - dim))))
    return _cosine_transforms(folded, _factors(dim), multiple)


def first_coordinates(seed: Array, dim: int, dtype: Any) -> Callable[[Array], Array]:
    """`to_coordinates`, but only the coordinates whose index along the first factor is zero.

    They depend on every entry of a row, and cost one pass over it.
    """
    first, *others = _factors(dim)
    size = math.prod(others)
    factors = jnp.repeat(jnp.asarray(_cosines(first)[0], dtype), size)[:dim]
    factors = once(_signs(seed, dim, dtype) * factors)

    def rotate(rows: Array) -> Array:
        terms = [rows[:, i : i + size] * factors[None, i : i + size] for i in range(0, dim, size)]
        terms[-1] = once(jnp.pad(terms[-1], ((0, 0), (0, -dim % size))))
        return _cosine_transforms(once(functools.reduce(lax.add, terms)), tuple(others))

    return rotate


def from_coordinates(seed: Array, vector: Array, dim: int) -> Array:
    """Undo `to_coordinates` for one vector."""
    chex.assert_shape(vector, (padded_size(dim),))
    return _cosine_transforms(vector, _factors(dim))[:dim] * _signs(seed, dim, vector.dtype)
