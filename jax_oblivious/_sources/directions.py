"""A round's rows as directions and lengths, with every leaf in comparable units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_oblivious._cluster.sample import row_sizes
from jax_oblivious._jax.numerics import matmul, normalized, ratio, squared_norm
from jax_oblivious._jax.selection import quantile
from jax_oblivious._sketch.wide import LeafSketches


class Directions(NamedTuple):
    """Sketched rows as unit vectors and log lengths; both zero for a row without a direction."""

    units: Array
    sizes: Array
    usable: Array  # present, finite, not huge and not zero
    zero: Array


def _polar(x: Array) -> tuple[Array, Array]:
    """Unit vectors and lengths along the last axis, without overflow. A broken row is infinite."""
    top = row_sizes(x)
    known = (top >= jnp.finfo(top.dtype).tiny) & (top < jnp.inf)
    scaled = jnp.where(known[..., None], x / jnp.where(known, top, 1)[..., None], 0)
    length = jnp.sqrt(squared_norm(scaled))
    return ratio(scaled, length[..., None]), top * jnp.where(known, length, 1)


def directions(sketch: Array, present: Array) -> Directions:
    units, lengths = _polar(sketch)
    usable = present & (lengths >= jnp.finfo(lengths.dtype).tiny) & (lengths < jnp.inf)
    sizes, zero = jnp.log(jnp.where(usable, lengths, 1)), present & ~usable & (lengths < jnp.inf)
    return Directions(jnp.where(usable[:, None], units, 0), sizes, usable, zero)


def leaf_scales(rows: LeafSketches, among: Array, gather: Callable[[Array], Any]) -> Array:
    """Factors that shrink each leaf whose entries are typically larger than the model's.

    Otherwise one leaf, such as BatchNorm's statistics, would decide every cosine. No leaf is
    enlarged, since a frozen one has no scale and a tiny one may hold only rounding errors.
    """
    entries = np.array(rows.entries, rows.dtype)
    if len(entries) == 1:
        return jnp.ones(1, rows.dtype)
    lengths = gather(jnp.concatenate([_polar(group)[1] for group in rows.groups]).T).T
    among &= (lengths < jnp.inf).all(axis=0) & (lengths > 0).any(axis=0)
    typical = quantile(lengths, among, 0.5) / np.sqrt(entries)
    logs = jnp.log(jnp.where(typical > 0, typical, 1))
    usual = matmul(normalized(jnp.where(typical > 0, entries, 0)), logs)
    return jnp.where(typical > 0, jnp.exp((usual - logs).clip(max=0)), 1)


def mean_cosines(units: Array, weights: Array, own: Array) -> Array:
    """Each row's weighted mean cosine with the others, for each row of `weights`.

    `own` is its weight on itself.
    """
    others = jnp.abs(weights).sum(axis=-1, keepdims=True) - jnp.abs(own)
    return (matmul(matmul(weights, units), units.T) - own) / others.clip(1)
