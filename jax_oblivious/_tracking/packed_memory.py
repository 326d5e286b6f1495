"""The paper's `Memory` in 15 words a coordinate, as `aggregate` and `make_anchor` store it.

The latest position keeps all its bits. The summary of the anchor's rows is rounded:

- Quantiles and conditional means take 16 bits on an `asinh` scale, and err by 0.05% at most.
- Shares of the rows take 8 bits on a square-root scale. That errs no more than sampling does in a
  batch of 65,000 rows, and an empty shell stays empty.

A vector of `uint32` holds the position, then the summary, and then the reference's four scalars.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jax_oblivious._jax.numerics import ratio
from jax_oblivious._kernels.rotations import padded_size
from jax_oblivious.paper._small_batch_1d import Reference
from jax_oblivious.paper._small_batch_high_d import Memory

_QUANTILES, _MEANS, _SHELLS, _WORDS = 16, 7, 8, 14
_STEPS, _ZERO = 1024, 2**15  # codes for each unit of `asinh`, and the code of zero
_WHOLE = 255  # the code of a share of one


def _words(x: Array) -> Array:
    return lax.bitcast_convert_type(x, jnp.uint32).ravel()


def _floats(words: Array, dtype: Any) -> Array:
    wide = jnp.dtype(dtype).itemsize == 8
    return lax.bitcast_convert_type(words.reshape(-1, 2) if wide else words, dtype)


def _steps(shares: Array) -> Array:
    return jnp.diff(shares, axis=0, prepend=jnp.zeros_like(shares[:1])).clip(0, 1)


def _running_sums(steps: list[Array]) -> Array:
    return jnp.stack([functools.reduce(jnp.add, steps[: i + 1]) for i in range(len(steps))])


def pack(memory: Memory) -> Array:
    s2 = memory.reference
    offsets = jnp.arcsinh(ratio(jnp.concatenate([s2.quantiles, s2.means]), s2.width))
    offsets = (jnp.round(offsets * _STEPS).clip(-_ZERO, _ZERO - 1) + _ZERO).astype(jnp.uint32)
    shares = jnp.concatenate([_steps(s2.masses), _steps(s2.ranks)])
    shares = jnp.round(jnp.sqrt(shares) * _WHOLE).astype(jnp.uint32)
    halves = jnp.concatenate([offsets, shares[::2] | shares[1::2] << 8])
    summary = halves[::2] | halves[1::2] << 16
    scalars = jnp.stack([s2.width, s2.rows, s2.reach, s2.near])
    return jnp.concatenate([_words(s2.centre + memory.shift), summary.ravel(), _words(scalars)])


def unpack(words: Array, dim: int, dtype: Any) -> Memory:
    """Its centre is the latest position, so its shift is zero."""
    size, each = padded_size(dim), jnp.dtype(dtype).itemsize // 4
    position, summary, scalars = jnp.split(words, [each * size, (each + _WORDS) * size])
    centre, (width, *others) = _floats(position, dtype), _floats(scalars, dtype)
    halves = [word >> low & 0xFFFF for word in summary.reshape(_WORDS, size) for low in (0, 16)]

    def offsets(codes: list[Array]) -> Array:
        grown = jnp.exp((jnp.stack(codes).astype(dtype) - _ZERO) / _STEPS)
        return (grown - 1 / grown) / 2 * width  # XLA's own sinh is several times slower

    first = _QUANTILES + _MEANS
    shares = [half >> low & 0xFF for half in halves[first:] for low in (0, 8)]
    shares = [(code.astype(dtype) / _WHOLE) ** 2 for code in shares]
    quantiles, means = offsets(halves[:_QUANTILES]), offsets(halves[_QUANTILES:first])
    masses, ranks = _running_sums(shares[:_SHELLS]), _running_sums(shares[_SHELLS:])
    reference = Reference(centre, quantiles, ranks, masses, means, width, *others)
    return Memory(reference, jnp.zeros_like(centre))


def moved_to(words: Array, position: Array) -> Array:
    first = _words(position)
    return jnp.concatenate([first, words[len(first) :]])
