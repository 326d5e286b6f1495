"""Random orthogonal maps, which spread a vector's variance evenly over the coordinates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.fft import dct, idct

from jax_oblivious._kernels.numerics import matmul, working_dtype

_HAAR_LIMIT = 64  # above this the fast map spreads as evenly and costs less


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
