"""The running mean of each source's sketched rows, and what is read from it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_oblivious._cluster.sample import norms
from jax_oblivious._jax.fusion import once
from jax_oblivious._jax.numerics import matmul, normalized, ratio
from jax_oblivious._kernels.sketch.wide import narrowed
from jax_oblivious._sources.directions import Directions, Marks, polar
from jax_oblivious._sources.records import Guidance, Records, follow
from jax_oblivious._sources.tuning import Tuning, in_reports

_HEADROOM = 1e4  # below the largest float, for the sums of a sketch


class Changes(NamedTuple):
    """The directions in which rows have left their running means; zero for a first row."""

    rows: Array
    trusted: Array
    model: Array  # that in which the model has left its own, if it moves against the updates
    fresh: Array  # how much of each row's change is new: a short row repeats minus its mean


def add_round(
    records: Records,
    guidance: Guidance,
    rows: Directions,
    marks: Marks,
    attendance: Array,
    seed: Array,
    tuning: Tuning,
) -> tuple[Changes, Records, Guidance]:
    """Add the rows and the trusted gradient, if there is one, to their running means."""
    spans = jnp.append(rows.spans, marks.spans[1:].sum()).clip(max=tuning.longest)
    units = rows.units, marks.units[1:].sum(axis=0, keepdims=True)
    news = jnp.concatenate([narrowed(x, seed, guidance.means.shape[1]) for x in units])
    news *= (spans * _length(guidance))[:, None]
    means = jnp.concatenate([records.mean.T, guidance.means[:1]])
    counts, seen = jnp.append(records.reports, guidance.trusted_rounds)[:, None], spans[:, None] > 0
    changes = jnp.where(seen & (counts > 1), news - means, 0)
    changes = polar(jnp.concatenate([changes, -guidance.means[1:2]]))[0]
    new = ratio(norms(news), jnp.maximum(norms(news), norms(means)))[:-1]
    rounds = 2 * tuning.long_memory
    memory = jnp.append(jnp.full_like(new, in_reports(rounds, attendance)), rounds)[:, None]
    means = once(jnp.where(seen, follow(means, news, counts, memory), means))
    return (
        Changes(changes[:-2], changes[-2], changes[-1], new),
        records._replace(mean=means[:-1].T),
        guidance._replace(means=guidance.means.at[0].set(means[-1])),
    )


def add_update(guidance: Guidance, update: Array, seed: Array, tuning: Tuning) -> Guidance:
    """Add the update, which is in the units of the rows' spans, to its running mean."""
    news = narrowed(update[None], seed, guidance.means.shape[1])[0] * _length(guidance)
    step = (news - guidance.means[1]) / (2 * tuning.long_memory)
    return guidance._replace(means=guidance.means.at[1].add(step))


def _length(guidance: Guidance) -> Array:
    return guidance.length.clip(max=float(jnp.finfo(guidance.length.dtype).max) / _HEADROOM)


def offsets(means: Array, core: Array) -> Array:
    """The distance of each row of `means` from the core's mean.

    A member of the core pulls that mean towards itself, which is corrected for.
    """
    shares = normalized(core.astype(means.dtype))
    lengths = norms(means - matmul(shares, means)[None])
    own = shares.max().clip(max=0.5)
    return lengths / jnp.sqrt(1 + jnp.where(core, -own, own))
