"""How tightly the `alpha` share of a batch agrees, and the weights of the rows near zero."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jax_oblivious._cluster.sample import norms
from jax_oblivious._jax.numerics import ratio
from jax_oblivious._jax.selection import sort

SHARE = 0.75  # of `alpha`, so that a batch with fewer clean rows than usual still has that many


def distances_from(sketch: Array, centre: Array) -> Array:
    """Each row's distance from `centre`, without overflow; infinite for a broken row."""
    return norms(sketch - centre[None])


def tightness(distances: Array, alpha: Any, present: Array | None = None) -> Array:
    """The `0.75 * alpha` quantile of the distances along the last axis, for one or more alphas.

    If too few rows are usable for that, it is the largest of theirs; and zero if none is.
    """
    given = distances.shape[-1] if present is None else present.sum(dtype=distances.dtype)
    ordered = sort(distances if present is None else jnp.where(present, distances, jnp.inf))
    ranks = jnp.ceil(jnp.asarray(SHARE * alpha, distances.dtype) * given).astype(jnp.int32) - 1
    last = jnp.where(ordered < jnp.inf, ordered, 0).max(axis=-1)
    return jnp.minimum(ordered[..., ranks.clip(0)], last)


def biweights(distances: Array, radius: Array) -> Array:
    """Tukey's weights: 1 at distance zero, falling smoothly to 0 at `radius`."""
    inside = (1 - ratio(jnp.minimum(distances, radius), radius) ** 2) ** 2
    return jnp.where(distances <= radius, inside, 0)
