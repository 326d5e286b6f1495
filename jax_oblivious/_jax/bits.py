"""The bits of floats. A TPU cannot cast those of a 64-bit one, so there they are worked out."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_FRACTION, _INFINITE = 52, 2047  # float64's bits after the point, and its largest exponent
_POWERS = np.concatenate([[0], 2.0 ** np.arange(-1022, 1024), [np.inf]])  # for each exponent


def bits_by_arithmetic(x: Array) -> Array:
    """Those of float64 numbers. Zero loses its sign, and a subnormal number counts as zero."""
    exponent = jnp.searchsorted(_POWERS, jnp.abs(x), side="right").astype(jnp.int64) - 1
    ordinary = (exponent > 0) & (exponent < _INFINITE)
    fraction = jnp.where(ordinary, jnp.abs(x) / jnp.asarray(_POWERS)[exponent] - 1, 0)
    fraction = jnp.where(jnp.isnan(x), 0.5, fraction)
    size = exponent << _FRACTION | (fraction * 2.0**_FRACTION).astype(jnp.int64)
    return jnp.where(x < 0, size | jnp.iinfo(jnp.int64).min, size)


def floats_by_arithmetic(bits: Array) -> Array:
    exponent, fraction = bits >> _FRACTION & _INFINITE, bits & 2**_FRACTION - 1
    size = jnp.asarray(_POWERS)[exponent] * (1 + fraction.astype(jnp.float64) * 2.0**-_FRACTION)
    size = jnp.where((exponent == _INFINITE) & (fraction > 0), jnp.nan, size)
    return jnp.where(bits < 0, -size, size)


def to_bits(x: Array) -> Array:
    """Signed integers of the same size as the floats `x`."""

    def cast(x: Array) -> Array:
        return lax.bitcast_convert_type(x, jnp.dtype(f"int{8 * x.dtype.itemsize}"))

    if x.dtype.itemsize < 8:
        return cast(x)
    return lax.platform_dependent(lax.stop_gradient(x), tpu=bits_by_arithmetic, default=cast)


def from_bits(bits: Array) -> Array:
    """The inverse of `to_bits`."""

    def cast(bits: Array) -> Array:
        return lax.bitcast_convert_type(bits, jnp.dtype(f"float{8 * bits.dtype.itemsize}"))

    if bits.dtype.itemsize < 8:
        return cast(bits)
    return lax.platform_dependent(bits, tpu=floats_by_arithmetic, default=cast)


def to_words(x: Array) -> Array:
    """The bits of 32-bit or 64-bit floats, as a vector of `uint32` with the low words first."""
    bits = to_bits(x)
    words = jnp.stack([bits, bits >> 32], -1) if x.dtype.itemsize == 8 else bits
    return words.astype(jnp.uint32).ravel()


def from_words(words: Array, dtype: Any) -> Array:
    """The inverse of `to_words`, as a vector."""
    if jnp.dtype(dtype).itemsize < 8:
        return lax.bitcast_convert_type(words, dtype)
    low, high = words.astype(jnp.int64).reshape(-1, 2).T
    return from_bits(high << 32 | low)
