"""What is remembered of the sources: a column of numbers for each, and a few for the run."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_oblivious._jax.fusion import stack_in_one_kernel

FORMAT_VERSION = 4
SCALARS = 15  # numbers for each source, before those of its running mean
_POOLED = 2048  # no sketched row is wider


class Reason(enum.IntEnum):
    """Why a source's latest row was left out, or counted for less. The values are stable.

    Attributes:
        NONE: It counted in full, or the source has not yet reported.
        BROKEN: The row was NaN, infinite or huge.
        COPY: It nearly coincided with other rows, and they shared one source's weight.
        LONG: It was far longer than a typical row, and was clipped or dropped.
        OUTLIER: The source's rows keep pointing where those of the others do not.
        REVERSED: When the model moves, the source's rows change against the others'.
        ZERO: The row was exactly zero. It counted in full, as in the plain mean.

    >>> jo.Reason(5).name
    'REVERSED'
    """

    NONE = 0
    BROKEN = 1
    COPY = 2
    LONG = 3
    OUTLIER = 4
    REVERSED = 5
    ZERO = 6


class Records(NamedTuple):
    """One entry for each source in each field. The order is part of the stored format."""

    reports: Array  # how many usable rows it has sent
    likeness: Array  # the running mean of its cosine with the reference
    gap: Array  # that of its cosine with the displacement, less the reference's
    size: Array  # that of the logarithm of its length, in typical rows
    conformity: Array  # that of its cosine with the running mean of all rows
    log_odds: Array  # that its rows change with the others', and not against them
    excluded: Array  # 1 while it is an outlier, reversed or too long
    suspicion: Array  # 1 less its score
    reason: Array
    weight: Array  # of its latest row, from 0 to 1
    confirmed: Array  # 1 while its offset confirms an accusation
    leaf: Array  # 1 more than the number of the leaf that holds its fault, or 0
    profile: Array  # (3, sources): the mean cosines of `outliers.accuse`, less the core's
    mean: Array  # (columns, sources): the running mean of its sketched rows


class Guidance(NamedTuple):
    """What is remembered of the run, as floats. The order is part of the stored format."""

    candidate: Array
    leader: Array  # the source that is this slot's reference, or -1
    trusted_rounds: Array
    shortfall: Array  # the core's cosine with the trusted gradient, less the update's
    ascent: Array  # minus the cosine of the trusted gradient with the displacement
    length: Array  # of a typical row; zero before the first
    offset: Array  # the length of a typical offset, in typical rows
    response: Array  # the typical cosine between one source's change and the others'
    response_variance: Array
    share_kept: Array  # of the rows present in the latest round
    rounds: Array
    jitter: Array  # the typical change in the logarithm of a source's length
    outvoted: Array  # 1 while most sources are taken to be faulty
    mean_agreement: Array  # the cosine of the mean of all rows with the trusted gradient
    update_agreement: Array  # that of the update
    pooled_response: Array  # how the conforming rows change with it, and with the model
    share_excluded: Array
    evidence: Array  # the mean log odds of the core
    pooled: Array  # the running mean of all sketched rows
    means: Array  # (3, columns): those of the trusted gradient, the update and the conforming rows


class Reports(NamedTuple):
    """What a round knows of its rows, beside their sketches."""

    present: Array
    ids: Array
    sample_weights: Array | None
    table: Array  # their packed records
    sources: Array | int  # how many there are in all


def mean_columns(sources: int) -> int:
    """The width of the running means: 128, and down to 32 where sources are very many."""
    return min(max(2**24 // sources, 32), 128)


def guidance_size(columns: int) -> int:
    return len(Guidance._fields) - 2 + _POOLED + 3 * columns


def first_guidance(candidate: Array, columns: int) -> Array:
    blank = jnp.zeros(guidance_size(columns), candidate.dtype)
    return blank.at[0].set(candidate).at[1].set(-1)


def pack(records: Records) -> Array:
    """One matrix, so that sampled sources cost one gather and one scatter."""
    return jnp.concatenate([stack_in_one_kernel(records[:-2]), records.profile, records.mean])


def unpack(table: Any) -> Records:
    return Records._make([*table[: SCALARS - 3], table[SCALARS - 3 : SCALARS], table[SCALARS:]])


def pack_guidance(guidance: Guidance) -> Array:
    scalars = stack_in_one_kernel(guidance[:-2])
    return jnp.concatenate([scalars, guidance.pooled, guidance.means.ravel()])


def unpack_guidance(stored: Array) -> Guidance:
    count = len(Guidance._fields) - 2
    pooled, means = stored[count : count + _POOLED], stored[count + _POOLED :]
    return Guidance._make([*stored[:count], pooled, means.reshape(3, -1)])


def follow(mean: Array, value: Array, count: Array, memory: float | Array) -> Array:
    """A running mean over the last `memory` values, or over all `count` if there are fewer."""
    return mean + (value - mean) / jnp.minimum(count.clip(1), memory)
