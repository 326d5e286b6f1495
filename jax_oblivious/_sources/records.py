"""What is remembered of the sources: a few numbers for each, and a few for the run."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_oblivious._sources.tuning import Tuning

FORMAT_VERSION = 2
WIDTH = 13  # numbers for each source, as in format 1, so that its checkpoints fit our templates


class Reason(enum.IntEnum):
    """Why a source's latest row was left out, or counted for less. The values are stable.

    Attributes:
        NONE: It counted in full, or the source has not yet reported.
        BROKEN: The row was NaN, infinite, huge or zero.
        COPY: It nearly coincided with other rows, and they shared one source's weight.
        LONG: It was far longer than a typical row, and was clipped or dropped.
        OUTLIER: The source's rows keep pointing where those of the core do not.
        REVERSED: The source has opposed what the others agreed on, or its rows kept growing.

    >>> jo.Reason(5).name
    'REVERSED'
    """

    NONE = 0
    BROKEN = 1
    COPY = 2
    LONG = 3
    OUTLIER = 4
    REVERSED = 5


class Records(NamedTuple):
    """One entry for each source in each field. The order is part of the stored format."""

    reports: Array
    likeness: Array  # the running mean of its cosine with the reference
    gap: Array  # that of its cosine with the path, less the reference's
    size: Array  # that of the logarithm of its length, in typical rows
    extreme_size: Array  # the least `size` so far, or the largest since it was found reversed
    log_odds: Array  # that it sends the consensus rather than its reverse
    excluded: Array  # 1 while it is an outlier, reversed or too long
    suspicion: Array  # 1 less its score
    reason: Array
    weight: Array  # of its latest row, from 0 to 1
    profile: Array  # (3, sources): mean cosines with path, core and reference, less the core's


class Guidance(NamedTuple):
    """Where the reference comes from, and the alarm's running means. They are stored as floats."""

    candidate: Array
    leader: Array  # the source that is this slot's reference, or -1
    trusted_rounds: Array
    shortfall: Array  # the core's cosine with the trusted gradient, less the update's
    ascent: Array  # minus the cosine of the trusted gradient with the path


def first_guidance(candidate: Array) -> Array:
    return jnp.zeros(len(Guidance._fields), candidate.dtype).at[0].set(candidate).at[1].set(-1)


def pack(records: Records) -> Array:
    """One `(WIDTH, sources)` matrix, so that sampled sources cost one gather and one scatter."""
    return jnp.concatenate([jnp.stack(records[:-1]), records.profile])


def unpack(table: Array) -> Records:
    scalars = len(Records._fields) - 1
    return Records._make([*table[:scalars], table[scalars:]])


def follow(mean: Array, value: Array, count: Array, memory: float | Array) -> Array:
    """A running mean over the last `memory` values, or over all `count` if there are fewer."""
    return mean + (value - mean) / jnp.minimum(count.clip(1), memory)


def migrate(table: Array, old: Array | bool) -> Array:
    """The records in today's format, if they are `old`: in format 1.

    Format 1 also excluded sources on evidence that is no longer kept, so every source that it had
    excluded starts with the most evidence against it.
    """
    (
        reports,
        likeness,
        _,
        _,
        log_odds,
        reversed_,
        largest,
        suspicion,
        size,
        consensus,
        _,
        path,
        reference,
    ) = table
    excluded = (suspicion == 1) | (reversed_ > 0)
    reason = jnp.where(reversed_ > 0, int(Reason.REVERSED), int(Reason.OUTLIER))
    records = Records(
        reports=reports,
        likeness=likeness,
        gap=path,
        size=size,
        extreme_size=largest,
        log_odds=jnp.where(excluded, -Tuning().most_evidence, log_odds.clip(0)),
        excluded=excluded.astype(table.dtype),
        suspicion=suspicion,
        reason=jnp.where(excluded, reason, 0).astype(table.dtype),
        weight=jnp.where(reports > 0, 1 - suspicion, 0),
        profile=jnp.stack([path, consensus, reference]),
    )
    return jnp.where(old, pack(records), table)


def migrate_guidance(guidance: Array, old: Array | bool) -> Array:
    """Format 1 had another alarm in the last two fields."""
    alarm = jnp.arange(len(guidance)) >= Guidance._fields.index("shortfall")
    return jnp.where(old & alarm, 0, guidance)


def migrate_strategy(stored: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The `state_dict()` of a Flower strategy, in today's format."""
    if "records" not in stored:  # format 1, before its first round
        return stored | {"format": np.array(FORMAT_VERSION)}
    old = bool(stored["format"] == 1)
    return stored | {
        "format": np.array(FORMAT_VERSION),
        "records": np.asarray(migrate(jnp.asarray(stored["records"]), old)),
        "guidance": np.asarray(migrate_guidance(jnp.asarray(stored["guidance"]), old)),
    }
