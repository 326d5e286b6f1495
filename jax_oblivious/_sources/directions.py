"""A round's rows as directions and lengths, with every leaf in comparable units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_oblivious._cluster.sample import norms
from jax_oblivious._jax.numerics import matmul, normalized, ratio, squared_norm
from jax_oblivious._jax.selection import quantile
from jax_oblivious._kernels.sketch.wide import LeafSketches, join
from jax_oblivious._sources.tuning import Tuning

_FULL_LEAF = 64  # entries from which a leaf has a full say; the length of a smaller one is noisy
_ODD = 1.8  # times the length of a row's other leaves, each measured against the other rows


class Directions(NamedTuple):
    """Sketched rows. The numbers are zero for a row that is not usable."""

    units: Array  # in which every leaf has an equal say
    spans: Array  # their lengths in those units, where a typical row has about 1
    sizes: Array  # the logarithms of their lengths as they were sent
    usable: Array  # present, finite, not huge and not zero
    zero: Array
    novel: Array  # whether it fills a leaf that most rows leave at zero
    odd_leaf: Array  # the number of a leaf that is far longer than the row's others, or -1


class Marks(NamedTuple):
    """The displacement, and then the trusted gradient if there is one, in the units of the rows."""

    units: Array
    spans: Array


def polar(x: Array) -> tuple[Array, Array]:
    """Unit vectors and lengths along the last axis, without overflow. A broken row is infinite."""
    lengths = norms(x)
    known = ((lengths >= jnp.finfo(x.dtype).tiny) & (lengths < jnp.inf))[..., None]
    return jnp.where(known, x * (1 / jnp.where(known, lengths[..., None], 1)), 0), lengths


def _row_lengths(lengths: Array, typical: Array, entries: np.ndarray, tuning: Tuning) -> Array:
    """Each row's length, from those of its leaves.

    A leaf whose entries are typically larger than the model's, such as BatchNorm's statistics, is
    shrunk so that it hides nothing. A leaf that most sources leave at zero gets extra room,
    because the few that fill it may be bringing new features or a new head.
    """
    if len(entries) == 1:
        return lengths[0]
    logs = jnp.log(jnp.where(typical > 0, typical / np.sqrt(entries), 1))
    usual = matmul(normalized(jnp.where(typical > 0, entries, 0)), logs)
    scales = jnp.where(typical > 0, jnp.exp((usual - logs).clip(max=0)), 1 / tuning.length)
    return norms(lengths.T * scales[None])


def _odd_leaf(relative: Array, numbers: tuple[int, ...]) -> Array:
    """For each row, the leaf that stands out both from other rows and from the row's others."""
    if len(numbers) == 1:
        return jnp.full(relative.shape[1], -1, relative.dtype)
    top = relative.max(axis=0)
    near = relative * _ODD > top[None]
    alone = (near.sum(axis=0) == 1) & (top > _ODD)
    return jnp.where(alone, matmul(jnp.array(numbers, top.dtype), near.astype(top.dtype)), -1)


def directions(
    rows: LeafSketches,
    marks: LeafSketches,
    present: Array,
    among: Array,
    seed: Array,
    tuning: Tuning,
    gather: Callable[[Any], Any],
) -> tuple[Directions, Marks]:
    """Divide each leaf by its median length `among` the rows, and join the leaves.

    A leaf of median zero has no say in the directions, since nobody can contradict it.
    """
    entries = np.array(rows.entries, rows.dtype)
    own = jnp.concatenate([norms(group) for group in rows.groups])
    lengths = gather(own.T).T
    finite = present & (lengths < jnp.inf).all(axis=0)
    zero = finite & (lengths < jnp.finfo(own.dtype).tiny).all(axis=0)
    among &= finite & ~zero
    typical = quantile(lengths, jnp.where(among.any(), among, finite & ~zero), 0.5)

    whole = _row_lengths(lengths, typical, entries, tuning)
    say = jnp.where(typical > 0, np.sqrt(entries.clip(max=_FULL_LEAF)), 0)
    say = ratio(say, jnp.sqrt(squared_norm(say)))[:, None]
    # The leaves' lengths are known, so each row is joined at about unit length, whatever its own.
    shares, rough = polar((own * ratio(say, jnp.maximum(typical[:, None], own / tuning.longest))).T)
    joined, rough = gather((join(rows, ratio(shares.T, own), seed), rough))
    rest = jnp.sqrt(squared_norm(joined))
    spans = rough * rest
    mark_rows = gather(join(marks, ratio(say, typical[:, None]), seed)[None]).mean(axis=0)
    mark_units, mark_spans = polar(mark_rows)

    usable = finite & ~zero & (whole < jnp.inf) & (spans < jnp.inf)
    found = Directions(
        units=jnp.where(usable[:, None], ratio(joined, rest[:, None]), 0),
        spans=jnp.where(usable, spans, 0),
        sizes=jnp.log(jnp.where(usable & (whole > 0), whole, 1)),
        usable=usable,
        zero=zero,
        novel=((typical == 0)[:, None] & (lengths > 0)).any(axis=0),
        odd_leaf=_odd_leaf(ratio(lengths, typical[:, None]), rows.numbers),
    )
    return found, Marks(mark_units, jnp.where(mark_spans < jnp.inf, mark_spans, 0))


def mean_cosines(units: Array, weights: Array, own: Array) -> Array:
    """Each row's weighted mean cosine with the others. `own` is its weight on itself."""
    others = jnp.abs(weights).sum() - jnp.abs(own)
    return (matmul(units, matmul(weights, units)) - own) / others.clip(1)
