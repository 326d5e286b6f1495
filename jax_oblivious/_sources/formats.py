"""The records of formats 1 and 2, converted to today's.

Both held 13 numbers a source and 5 for the run. Neither had running means, so these start at zero.
A source that was excluded stays so until its mean has been learnt and can clear it.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_oblivious._sources import records
from jax_oblivious._sources.records import Reason, Records
from jax_oblivious._sources.tuning import Tuning

OLD_WIDTH, OLD_GUIDANCE = 13, 5
_MOST_EVIDENCE = 6 * Tuning().reversal


def _format_2(table: Array) -> Array:
    """From format 1, which also excluded sources on evidence that is no longer kept."""
    reports, likeness, _, _, log_odds, reversed_, largest, suspicion, size = table[:9]
    consensus, _, path, reference = table[9:]
    excluded = (suspicion == 1) | (reversed_ > 0)
    reason = jnp.where(reversed_ > 0, int(Reason.REVERSED), int(Reason.OUTLIER))
    columns = [reports, likeness, path, size, largest]
    columns += [jnp.where(excluded, -_MOST_EVIDENCE, log_odds.clip(0)), excluded, suspicion]
    columns += [jnp.where(excluded, reason, 0), jnp.where(reports > 0, 1 - suspicion, 0)]
    return jnp.stack([*columns, path, consensus, reference], dtype=table.dtype)


def todays_records(table: Any, version: Any, columns: int) -> Array:
    """`table` has a column for each source; further axes after the first are kept."""
    if len(table) != OLD_WIDTH:
        return table
    table = jnp.where(jnp.asarray(version) == 1, _format_2(table), table)
    zeros = jnp.zeros_like(table[0])
    mean = jnp.zeros((columns, *zeros.shape), table.dtype)
    old = Records._make([*table[:10], zeros, zeros, table[10:], mean])
    return records.pack(old._replace(accusations=zeros))


def todays_guidance(guidance: Any, version: Any, columns: int) -> Array:
    """Format 1 had another alarm in its last two fields."""
    if len(guidance) != OLD_GUIDANCE:
        return guidance
    kept = np.arange(OLD_GUIDANCE) < jnp.where(jnp.asarray(version) == 1, 3, OLD_GUIDANCE)
    blank = records.first_guidance(jnp.asarray(guidance[0]), columns)
    return blank.at[:OLD_GUIDANCE].set(jnp.where(kept, guidance, 0))


def todays_strategy(stored: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The `state_dict()` of a Flower strategy, in today's format."""
    today = {"format": np.array(records.FORMAT_VERSION)}
    if "records" not in stored:  # format 1, before its first round
        return stored | today
    for name, convert in (("records", todays_records), ("guidance", todays_guidance)):
        old = jnp.asarray(stored[name])
        today[name] = np.asarray(convert(old, stored["format"], records.mean_columns(1)))
    return stored | today
