"""Formats 1 to 3 of `SourcesState` and of a Flower strategy, converted to today's.

Formats 1 and 2 held 13 numbers a source and 5 for the run. Neither had running means, so these
start at zero. A source that was excluded stays so until its mean has been learnt and can clear it.
Format 3 counted a source's accusations where its conformity now stands, and pooled no evidence.
"""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_oblivious._migration.reading import Named, misfit
from jax_oblivious._sources import records
from jax_oblivious._sources.records import Reason, Records
from jax_oblivious._sources.tuning import Tuning

_WIDTH, _GUIDANCE, _GUIDANCE_3 = 13, 5, 10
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


def _records(table: Any, version: Any, columns: int) -> Array:
    """`table` has a column for each source."""
    if len(table) == _WIDTH:
        table = jnp.where(jnp.asarray(version) == 1, _format_2(table), table)
        zeros = jnp.zeros_like(table[0])
        mean = jnp.zeros((columns, *zeros.shape), table.dtype)
        table = records.pack(Records._make([*table[:10], zeros, zeros, table[10:], mean]))
    old = records.unpack(table)
    conformity = jnp.where(jnp.asarray(version) < 4, 0, old.conformity)
    return records.pack(old._replace(conformity=conformity))


def _guidance(guidance: Any, version: Any, columns: int) -> Array:
    """Format 1 had another alarm in its last two fields."""
    if len(guidance) == records.guidance_size(columns):
        return guidance
    blank = records.first_guidance(jnp.asarray(guidance[0]), columns)
    if len(guidance) == _GUIDANCE:
        kept = np.arange(_GUIDANCE) < jnp.where(jnp.asarray(version) == 1, 3, _GUIDANCE)
        return blank.at[:_GUIDANCE].set(jnp.where(kept, guidance, 0))
    scalars, means = guidance[:_GUIDANCE_3], guidance[_GUIDANCE_3:].reshape(2, columns)
    found = records.unpack_guidance(blank.at[:_GUIDANCE_3].set(scalars))
    return records.pack_guidance(found._replace(means=found.means.at[:2].set(means)))


def sources_state(old: Named, like: Named) -> Named:
    columns = records.mean_columns(old["source_weights"].shape[-1])

    def convert(table: Array, guidance: Array, version: Array) -> Named:
        return {
            "records": _records(table, version, columns),
            "guidance": _guidance(guidance, version, columns),
        }

    mapped = functools.reduce(
        lambda f, _: jax.vmap(f), old["version"].shape, convert
    )  # over trials
    version = np.full_like(old["version"], records.FORMAT_VERSION)
    return old | mapped(old["records"], old["guidance"], old["version"]) | {"version": version}


def state_dict_of(restored: Any) -> Named:
    """That of a Flower strategy, from itself or from the fields of the pickled strategy."""
    roster = restored.get("_roster") if isinstance(restored, Mapping) else None
    if roster is None:
        if not isinstance(restored, Mapping) or "format" not in restored:
            raise misfit("it is not the state_dict() of a Flower strategy")
        return {name: np.asarray(x) for name, x in restored.items()}
    if "sources" in roster:  # release 0.2.0 held a `SourcesState`, and the nodes' places in it
        nodes, fields, version = roster["sources"], roster["state"] or {"path": {}}, 1
    else:
        nodes, fields = roster["records"], dict(roster)
        sizes = {_GUIDANCE: 2, _GUIDANCE_3 + 2 * records.mean_columns(1): 3}
        version = sizes.get(len(roster["guidance"]), records.FORMAT_VERSION)
        fields["records"] = np.array(list(nodes.values()), np.float32).T
    stored = {name: fields[name] for name in ("seed", "guidance") if name in fields}
    if nodes:
        stored |= {"nodes": np.array(list(nodes), np.uint64), "records": fields["records"]}
    stored |= {f"path.{name}": x for name, x in fields["path"].items()} | {"format": version}
    return {name: np.asarray(x) for name, x in stored.items()}


def strategy(stored: Named, template: Mapping[str, Any]) -> Named:
    """Before its first round, format 1 had no seed. The template's is then as good as any."""
    kept = {x: stored[x] for x in stored if x in ("nodes", "seed") or x.startswith("path.")}
    for name, convert in (("records", _records), ("guidance", _guidance)):
        if name in stored:
            kept[name] = np.asarray(
                convert(jnp.asarray(stored[name]), stored["format"], records.mean_columns(1))
            )
    first = {name: template[name] for name in ("format", "seed", "guidance")}
    return first | {name: x for name, x in kept.items() if x.size}
