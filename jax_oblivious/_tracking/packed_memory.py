"""The paper's `Memory` in 15 words a coordinate, as `aggregate` and `make_anchor` store it.

The latest position keeps all its bits. The summary of the anchor's rows is rounded:

- Quantiles and conditional means take 16 bits on an `asinh` scale, and err by 0.05% at most.
- Shares of the rows take 8 bits on a square-root scale. That errs no more than sampling does in a
  batch of 65,000 rows, and an empty shell stays empty.

A vector of `uint32` holds the position, then the summary, and then the reference's four scalars.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_oblivious._jax.bits import from_words, to_words
from jax_oblivious._jax.numerics import ratio
from jax_oblivious._kernels.rotations import padded_size
from jax_oblivious.paper._small_batch_1d import Reference, shells_of
from jax_oblivious.paper._small_batch_high_d import Memory

_QUANTILES, _MEANS, _SHELLS, _WORDS = 16, 7, 8, 14
_STEPS, _ZERO = 1024, 2**15  # codes for each unit of `asinh`, and the code of zero
_WHOLE = 255  # the code of a share of one


def _running_sums(steps: list[Array]) -> Array:
    return jnp.stack([functools.reduce(jnp.add, steps[: i + 1]) for i in range(len(steps))])


def _fields(rows: list[Array], bits: int) -> list[Array]:
    """The two fields of each row of words, as two rows."""
    return [field for words in rows for field in (words & 2**bits - 1, words >> bits)]


def pack(memory: Memory) -> Array:
    s2 = memory.reference
    offsets = jnp.arcsinh(ratio(jnp.concatenate([s2.quantiles, s2.means]), s2.width))
    offsets = (jnp.round(offsets * _STEPS).clip(-_ZERO, _ZERO - 1) + _ZERO).astype(jnp.uint32)
    shares = jnp.stack(shells_of(list(s2.masses)) + shells_of(list(s2.ranks))).clip(0, 1)
    shares = jnp.round(jnp.sqrt(shares) * _WHOLE).astype(jnp.uint32)
    halves = jnp.concatenate([offsets, shares[::2] | shares[1::2] << 8])
    summary = halves[::2] | halves[1::2] << 16
    scalars = jnp.stack([s2.width, s2.rows, s2.reach, s2.near])
    return jnp.concatenate([to_words(s2.centre + memory.shift), summary.ravel(), to_words(scalars)])


@functools.partial(jax.jit, static_argnums=(1, 2))
def unpack(words: Array, dim: int, dtype: Any) -> Memory:
    """Its centre is the latest position, so its shift is zero.

    Each row of a table is decoded by itself, so that XLA can do it in the kernel that reads it.
    """
    size, each = padded_size(dim), jnp.dtype(dtype).itemsize // 4
    position, *summary, scalars = jnp.split(words, size * np.arange(each, each + _WORDS + 1))
    centre, (width, *others) = from_words(position, dtype), from_words(scalars, dtype)
    halves, first = _fields(summary, 16), _QUANTILES + _MEANS

    def offsets(codes: Array) -> Array:
        grown = jnp.exp((codes.astype(jnp.int32).astype(dtype) - _ZERO) / _STEPS)
        return (grown - 1 / grown) / 2 * width  # XLA's own sinh is several times slower

    shares = [(x.astype(jnp.int32).astype(dtype) / _WHOLE) ** 2 for x in _fields(halves[first:], 8)]
    quantiles = offsets(jnp.stack(halves[:_QUANTILES]))
    means = jnp.stack([offsets(codes) for codes in halves[_QUANTILES:first]])
    masses, ranks = _running_sums(shares[:_SHELLS]), _running_sums(shares[_SHELLS:])
    reference = Reference(centre, quantiles, ranks, masses, means, width, *others)
    return Memory(reference, jnp.zeros_like(centre))


def moved_to(words: Array, position: Array) -> Array:
    first = to_words(position)
    return jnp.concatenate([first, words[len(first) :]])
