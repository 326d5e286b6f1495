"""Telling which models of a list owe their tight fit to ties in a data set.

A constant fits many counts, binary targets or rounded ones exactly, so it is tighter than least
squares although nothing is wrong with the data. It gives itself away: the examples that it fits
better than a looser model does all share one value of some column.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_oblivious._boundary.rows import PyTree
from jax_oblivious._jax.numerics import ratio
from jax_oblivious._mean.choosing import Measurer, measure

_EXACT = 100.0  # a fit to tied values has no noise, so it is at least this many times tighter
_GAINS = 3.0  # a model gains on an example if the gradient is this many times shorter there
_NEARLY_ALL = 0.9  # of those examples; the rest are gained by chance
_ERRORS = 5.0  # standard errors above the value's share of all examples, as there are many columns


def _share_a_value(leaf: Array, gains: Array, first: Array) -> Array:
    """Say for each model whether the examples that it `gains` on share a value with its `first`."""
    table = leaf.reshape(len(leaf), math.prod(leaf.shape[1:]))
    same, count = table[None] == table[first][:, None], gains.sum(1, dtype=jnp.float32)[:, None]
    among = ratio((same & gains[..., None]).sum(1, dtype=count.dtype), count)
    overall = same.mean(1, dtype=count.dtype)
    beyond_chance = count * (among - overall).clip(0) ** 2 > _ERRORS**2 * overall * (1 - overall)
    return ((among > _NEARLY_ALL) & beyond_chance & (count > _ERRORS**2)).any(axis=1)


def rest_on_ties(
    lengths: Measurer, key: Array, params: PyTree, scores: Array, kept: Array, examples: PyTree
) -> Array:
    """Say which models rest on ties. None does unless the tightest is about exact.

    `kept` is the number of rows that each model keeps. `examples` holds those behind the rows that
    `lengths` draws for this `key`.
    """
    loose = (scores < jnp.inf) & (scores > _EXACT * scores.min())
    wanted = (scores < jnp.inf) & loose.any()
    at = measure(lengths, key, params, scores.argmin(), np.ones(1, np.float32), wanted[None])[0]

    def beside(reference: Array) -> Array:
        gains = _GAINS * at < at[reference][None]
        first = jnp.where(gains, at, jnp.inf).argmin(axis=1)
        return jnp.stack([_share_a_value(x, gains, first) for x in jax.tree.leaves(examples)])

    # The plain fit keeps most rows. If far corruption has spoilt it, the first guess may serve.
    references = jnp.stack([jnp.where(loose, kept, -1).argmax(), loose.argmax()])
    return jax.vmap(beside)(references).any(axis=(0, 1))
