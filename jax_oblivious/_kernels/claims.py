"""Row weights are claims: a faulty client can report a billion examples."""

import jax.numpy as jnp
from jax import Array

from jax_oblivious._kernels.selection import quantile

_MOST_TIMES = 4.0  # a claim is believed up to this many times one that honest rows vouch for
_MOST_OF_THE_REST = 0.75  # and, among few rows, up to this much of what the others hold


def honour(weights: Array, claims: Array, present: Array, trusted: Array, alpha: float) -> Array:
    """`weights` times `claims`, with a cap on each claim that faulty rows cannot raise.

    With a clean majority the `alpha` quantile of the claims `present` is no more than some honest
    claim. Otherwise the median claim of the `trusted` rows stands in.
    """
    if alpha == 1:
        vouched = cap = jnp.where(present, claims, 0).max()
    else:
        if alpha > 0.5:
            rows = present.sum(dtype=claims.dtype)
            level = (jnp.ceil(alpha * rows - 1e-3) - 1) / (rows - 1).clip(1)
            vouched = quantile(claims, present, level)
        else:
            rows = trusted.sum(dtype=claims.dtype)
            vouched = quantile(claims, trusted, jnp.floor((rows - 1) / 2) / (rows - 1).clip(1))
        rest = jnp.where(weights > 0, weights * jnp.minimum(claims, vouched), 0).sum() - vouched
        cap = jnp.clip(_MOST_OF_THE_REST * rest, vouched, _MOST_TIMES * vouched)
    return jnp.where(weights > 0, weights * (jnp.minimum(claims, cap) / vouched), 0)
