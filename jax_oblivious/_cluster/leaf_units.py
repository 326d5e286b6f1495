"""Factors that put the leaves in like units, so that a fault in a leaf of small units shows.

A leaf's noise is the distance between two clean rows, for each of its entries. Unlike a length, it
stays the same while the gradient shifts. The factors keep the total noise, and so a bound `sigma`.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_oblivious._cluster.sample import norms
from jax_oblivious._jax.numerics import ratio
from jax_oblivious._jax.selection import sort

_SMALL = 8.0  # a leaf with this many times less noise than the others has units of its own
_CLEAN_PAIRS = 0.75  # of the pairs that should be clean, so that an unlucky batch has that many
_CONSTANT = 1e-4  # a leaf whose noise is this part of its length tells nothing of its units
_DRIFT, _STEP = 4.0, 1.1  # a factor that is this far out moves by one step a batch


def measure(sketches: Array, sizes: tuple[int, ...], alpha: float, present: Array) -> Array:
    """The factors, from `(rows, leaves, columns)` sketches of leaves with these `sizes`."""
    entries, lengths = np.array(sizes, sketches.dtype).clip(1), norms(sketches)
    given = present & (lengths > 0).any(axis=1)
    order = np.random.default_rng(0).permutation(len(given))
    partners = np.roll(order, 1)[order.argsort()]
    paired = given & given[partners]
    distances = jnp.where(paired[:, None], norms(sketches - sketches[partners]), jnp.inf)
    distances = sort(jnp.where(distances > _CONSTANT * lengths, distances, 0).T)
    level = _CLEAN_PAIRS * alpha**2
    noise = distances[:, jnp.floor(level * paired.sum(dtype=lengths.dtype)).astype(jnp.int32)]
    # A ball's volume grows as a power of its radius, so a low quantile understates a small leaf.
    noise = jnp.where(noise < jnp.inf, noise, 0) / level ** (1 / entries)

    total = norms(noise)
    usual = ratio(total, jnp.sqrt(jnp.where(noise > 0, entries, 0).sum()))
    smaller = ratio(usual * np.sqrt(entries), noise)
    factors = jnp.where(smaller > _SMALL, smaller, 1)
    return factors * jnp.where(total > 0, ratio(total, norms(factors * noise)), 1)


def follow(factors: Array, measured: Array) -> Array:
    """Slowly, so that a window sees the change as a shift and one odd batch does no harm."""
    rises, falls = measured > _DRIFT * factors, _DRIFT * measured < factors
    return jnp.where(rises, factors * _STEP, jnp.where(falls, factors / _STEP, factors))
