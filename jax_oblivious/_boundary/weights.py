"""Sample weights are self-reported: a faulty client can report a billion examples."""

import jax.numpy as jnp
from jax import Array

from jax_oblivious._jax.numerics import ratio
from jax_oblivious._jax.selection import quantile

LARGEST_WEIGHT = 1e30  # so that a sum of sample weights is finite in float32

# Both were chosen so that no row can outweigh the rest, while real sizes count almost in full.
_MOST_TIMES = 4.0  # a weight is believed up to this many times one that honest rows vouch for
_MOST_OF_THE_REST = 0.75  # and, among few rows, up to this much of what the others hold


def vouched_for(values: Array, present: Array, trusted: Array, alpha: float) -> Array:
    """A large value that faulty rows cannot raise above every honest row's.

    With a clean majority that is the `alpha` quantile of the values `present`. Otherwise the
    median of the `trusted` rows stands in.
    """
    among = present if alpha > 0.5 else trusted
    rows = among.sum(dtype=values.dtype)
    rank = jnp.ceil(max(alpha, 0.5) * rows - 1e-3) - 1
    return quantile(values, among, rank / (rows - 1).clip(1))


def extra_weight(sample_weights: Array, present: Array, trusted: Array, alpha: float) -> Array:
    """How many times the weight that is vouched for each row is believed to have; at least 1."""
    vouched = vouched_for(sample_weights, present, trusted, alpha)
    return ratio(sample_weights, vouched).clip(1, _MOST_TIMES)


def cap_weights(
    weights: Array, sample_weights: Array, present: Array, trusted: Array, alpha: float
) -> Array:
    """`weights` times `sample_weights`, in units of the one vouched for, and each capped."""
    vouched = vouched_for(sample_weights, present, trusted, alpha)
    rest = jnp.where(weights > 0, weights * jnp.minimum(sample_weights, vouched), 0).sum() - vouched
    cap = jnp.clip(_MOST_OF_THE_REST * rest, vouched, _MOST_TIMES * vouched)
    return jnp.where(weights > 0, weights * (jnp.minimum(sample_weights, cap) / vouched), 0)
