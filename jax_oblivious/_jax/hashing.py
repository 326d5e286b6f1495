"""Random numbers by hashing an index with a 32-bit seed.

They cost a tenth of `jax.random` to draw and to compile, and cannot change with JAX's version,
which matters because a checkpoint holds a sketch's seed in place of its matrix.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_STRIDE = 0x632BE5AB


def seed_of(key: Array) -> Array:
    high, low = jax.random.key_data(key)
    return branch(branch(high, 0) ^ low, 1)


@jax.jit
def _mix(x: Array) -> Array:
    """A 32-bit avalanche, with the constants of MurmurHash3's finaliser."""
    x = (x ^ (x >> 16)) * jnp.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * jnp.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


def branch(seed: Array, number: int | np.ndarray | Array) -> Array:
    """An unrelated seed for each `number`."""
    if isinstance(number, jax.Array):
        return _mix(seed + (number.astype(jnp.uint32) + 1) * jnp.uint32(_STRIDE))
    steps = (np.asarray(number, np.uint64) + 1) * _STRIDE % 2**32
    return _mix(seed + steps.astype(np.uint32))


def split(key_data: Array, count: int) -> Array:
    """The data of so many different keys. Threefry's streams are unrelated for any two keys."""
    high, low = key_data
    words = high ^ branch(low, 0), branch(low ^ branch(high, 0), jnp.arange(1, count + 1))
    return jnp.where(np.array([[True, False]]), words[0], words[1][:, None])


def hidden_branch(seed: Array, number: int) -> Array:
    """`branch`, but XLA does not see the `number`, so it compiles alike kernels only once."""
    return _mix(seed + lax.optimization_barrier(np.uint32((number + 1) * _STRIDE % 2**32)))


def _indices(shape: tuple[int, ...]) -> Array:
    index = jnp.zeros(shape, jnp.uint32)
    for axis, length in enumerate(shape):
        index = index * jnp.uint32(length) + lax.broadcasted_iota(jnp.uint32, shape, axis)
    return index


def _bits(seed: Array, index: Array) -> Array:
    return _mix(index * jnp.uint32(0x9E3779B9) + seed)


def _fraction(bits: Array, dtype: Any) -> Array:
    return (bits >> 9).astype(jnp.int32).astype(dtype) * 2.0**-23


def uniform(seed: Array, shape: tuple[int, ...]) -> Array:
    """float32 in [0, 1)."""
    return _fraction(_bits(seed, _indices(shape)), jnp.float32)


def signs_at(seed: Array, index: Array, dtype: Any) -> Array:
    """Random signs times sizes in [0.875, 1.125), so that equal huge entries cannot cancel."""
    bits = _bits(seed, index)
    # The division is exact. XLA never repeats one, so the hash is not redone for every row.
    return (0.875 + _fraction(bits, dtype) / 4) / jnp.where(bits & 1 == 1, 1, -1).astype(dtype)


def rough_signs(seed: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    return signs_at(seed, _indices(shape), dtype)
