"""The core: the `alpha` share of this round's sources that has been most like the reference.

The core need not be pure. It only sets the standard for the tests, and those take its medians.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jax_oblivious._boundary.checks import floor
from jax_oblivious._jax.numerics import matmul
from jax_oblivious._jax.selection import quantile, sort
from jax_oblivious._sources.directions import Directions, mean_cosines
from jax_oblivious._sources.records import Guidance, Records, follow
from jax_oblivious._sources.tuning import Tuning


class Reference(NamedTuple):
    """What an honest source is like. One that is not `known` this round changes no record."""

    cosines: Array  # of each row with it; zeros for the median source, which has no direction
    path: Array  # its own cosine with the path
    known: Array


def slots(alpha: float) -> int:
    return floor(4 / alpha)


def untrusted_reference(
    guidance: Guidance, rows: Directions, distinct: Array, path: Array, ids: Array, alpha: float
) -> tuple[Reference, Guidance]:
    """The median source; or in the other slots of a list, a leader that is elected once.

    After a round with a trusted gradient neither is used, and the records carry on as they are.
    """
    unguided = guidance.trusted_rounds == 0
    median = Reference(jnp.zeros_like(path), quantile(path, distinct, 0.5), unguided)
    if alpha > 0.5:
        return median, guidance
    # Alike sources have alike cosines with the rest, so even steps in that order miss no group.
    ones = rows.usable.astype(path.dtype)
    cosines = mean_cosines(rows.units, ones, ones)
    rank = ((guidance.candidate - 0.5) / (slots(alpha) - 1) * ones.sum()).astype(jnp.int32)
    level = sort(jnp.where(rows.usable, cosines, jnp.inf))[rank]
    leads = jnp.where(guidance.leader < 0, cosines == level, ids == guidance.leader)
    named = jnp.where(rows.usable & leads, ids, -1)
    index = named.argmax()
    led = Reference(
        matmul(rows.units, rows.units[index]), path[index], unguided & (named[index] >= 0)
    )
    guidance = guidance._replace(leader=jnp.maximum(guidance.leader, named[index]))
    return optax.tree.where(guidance.candidate == 0, median, led), guidance


def _unlucky_count(alpha: float, present: Array, sources: Array | int) -> Array:
    """`alpha` of the rows, less one standard deviation if they are a sample of the sources."""
    expected = alpha * present
    return expected - jnp.sqrt(expected * (1 - alpha) * (1 - present / sources).clip(0))


def core_size(alpha: float, present: Array, sources: Array | int) -> Array:
    unlucky = _unlucky_count(alpha, present, sources)
    return jnp.round(jnp.maximum(unlucky, alpha * present / 2)).clip(1)


def may_lack_honest_rows(alpha: float, present: Array, sources: Array | int) -> Array:
    """Whether so few sources are sampled that a round often holds no honest one."""
    return (present < sources) & (_unlucky_count(alpha, present, sources) < 1)


def find_core(
    records: Records,
    distinct: Array,
    path: Array,
    reference: Reference,
    size: Array,
    tuning: Tuning,
) -> tuple[Array, Records]:
    """Which of the `distinct` rows form the core, and the records with this round added."""
    compared = records._replace(
        likeness=follow(records.likeness, reference.cosines, records.reports, tuning.memory),
        gap=follow(records.gap, path - reference.path, records.reports, tuning.memory),
    )
    records = optax.tree.where(reference.known, compared, records)
    cost = jnp.abs(records.gap) + tuning.exclusion_price * records.excluded
    cost = jnp.where(distinct, cost - records.likeness, jnp.inf)
    return distinct & (cost <= sort(cost)[size.astype(jnp.int32) - 1]), records
