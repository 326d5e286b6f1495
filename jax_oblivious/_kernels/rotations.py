"""Random orthogonal maps, which spread a vector's variance evenly over the coordinates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.fft import dct, idct

from jax_oblivious._kernels.numerics import matmul

_HAAR_LIMIT = 64  # above this the fast map spreads as evenly and costs less


class HaarRotation(NamedTuple):
    """A uniformly random orthogonal matrix, applied along the last axis."""

    matrix: Array

    def apply(self, x: Array) -> Array:
        return matmul(x, self.matrix)

    def invert(self, y: Array) -> Array:
        return matmul(y, self.matrix.T)


class FastRotation(NamedTuple):
    """Random signs and then an orthonormal cosine transform, in O(d log d) for any d."""

    signs: Array

    def apply(self, x: Array) -> Array:
        return dct(x * jnp.broadcast_to(self.signs, x.shape), norm="ortho")

    def invert(self, y: Array) -> Array:
        return idct(y, norm="ortho") * jnp.broadcast_to(self.signs, y.shape)


def haar(key: Array, dim: int, dtype: Any) -> HaarRotation:
    q, r = jnp.linalg.qr(jax.random.normal(key, (dim, dim), dtype))
    return HaarRotation(jnp.where(jnp.diagonal(r)[None] < 0, -q, q))


def fast(key: Array, dim: int, dtype: Any) -> FastRotation:
    return FastRotation(jax.random.rademacher(key, (dim,), dtype))


def random_rotation(key: Array, dim: int, dtype: Any) -> HaarRotation | FastRotation:
    return (haar if dim <= _HAAR_LIMIT else fast)(key, dim, dtype)
