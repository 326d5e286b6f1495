"""What is remembered of each source: a few numbers, however many sources there are."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Traits(NamedTuple):
    """How a source behaves, less how the core does. All but `size` are cosines."""

    size: Array  # the logarithm of its row's length
    accord: Array  # with the other sources that are kept
    crowd: Array  # with all other sources
    path: Array  # with the sum of all updates so far, and times its size
    reference: Array


class Records(NamedTuple):
    """One entry per source in each field."""

    reports: Array
    likeness: Array  # the mean cosine with the reference
    crowd_gap: Array  # its cosine with the crowd, less the reference's
    size_gap: Array  # likewise
    credit: Array  # the log odds that it sends the common gradient rather than its reverse
    reversed: Array  # 1 while its credit shuts it out
    largest: Array  # its largest size since then
    doubt: Array  # 1 less the weight that its history last earned it
    traits: Array  # (traits, sources): running means of `Traits`


_SCALARS = len(Records._fields) - 1
WIDTH = _SCALARS + len(Traits._fields)


def pack(records: Records) -> Array:
    """One `(WIDTH, sources)` matrix, so that sampled sources cost one gather and one scatter."""
    return jnp.concatenate([jnp.stack(records[:_SCALARS]), records.traits])


def unpack(table: Array) -> Records:
    return Records(*table[:_SCALARS], table[_SCALARS:])  # type: ignore[call-arg]


def rate(reports: Array, memory: float | Array) -> Array:
    """The step of a running mean over the last `memory` reports, or over all if there are fewer."""
    return 1 / jnp.minimum(reports.clip(1), memory)
