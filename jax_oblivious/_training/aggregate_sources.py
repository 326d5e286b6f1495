"""Named sources as an optax transformation."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jax_oblivious import _checks
from jax_oblivious._kernels import hashing
from jax_oblivious._kernels.claims import honour
from jax_oblivious._kernels.numerics import normalized, working_dtype
from jax_oblivious._rows import PyTree, Rows, check_like, one_row
from jax_oblivious._sharding import compiled
from jax_oblivious._sources import records
from jax_oblivious._sources.round import Guidance, slots, weigh_round
from jax_oblivious._status import Status, worst_of
from jax_oblivious._training import keywords
from jax_oblivious._training.data_parallel import Devices, Spread
from jax_oblivious._training.keywords import RowOptions

_FORMAT_VERSION = 1
_MOST_SOURCES = 2**24  # float32 holds their ids exactly


class SourcesState(NamedTuple):
    """The state of `aggregate_sources`, as plain arrays that can be checkpointed.

    Attributes:
        source_weights: each source's share of the latest update; zero if it was absent.
        status: the `Status` code of the latest update.
        rows_used: how many rows that update rests on.
        version: the format version.
        seed: internal; of the next sketch.
        records: internal; a column of numbers for each source.
        path: internal; the sum of all updates so far, like the parameters.
        guidance: internal; the slot, and where its reference comes from.
    """

    source_weights: Array
    status: Array
    rows_used: Array
    version: Array
    seed: Array
    records: Array
    path: PyTree
    guidance: Array


def _named_once(ids: Array, present: Array, sources: int) -> Array:
    """Which rows have an id that is in range, and that no other row present has."""
    ids = jnp.where(present & (ids >= 0) & (ids < sources), ids, sources)
    return (ids < sources) & (jnp.zeros(sources + 1, jnp.int32).at[ids].add(1)[ids] == 1)


def _specs(rows: Rows, state: SourcesState, *_: Any) -> Any:
    return keywords.result_specs(rows, state.path, state)


@compiled("alpha", "devices", results=_specs)
def _update(
    rows: Rows,
    state: SourcesState,
    trusted: PyTree | None,
    options: RowOptions,
    alpha: float,
    devices: Devices,
) -> tuple[PyTree, SourcesState]:
    marks = [state.path] if trusted is None else [state.path, trusted]
    marks = [one_row(mark, rows.dtype, rows.counters).wide_sketch(state.seed) for mark in marks]
    landmarks = devices.average(jnp.concatenate(marks))
    sketch, options = devices.gather((rows.wide_sketch(state.seed), options))

    sources, guidance = len(state.source_weights), Guidance(*state.guidance)
    present, claims, invalid = keywords.usable_claims(options, len(sketch))
    ids, table = jnp.arange(sources, dtype=jnp.int32), state.records
    if options.ids is not None:
        named = _named_once(options.ids, present, sources)
        invalid, present = invalid | (present & ~named).any(), named
        ids = jnp.where(named, options.ids, sources)
        table = table.at[:, ids].get(mode="clip")
    foreign = state.version != _FORMAT_VERSION
    unused = (guidance.candidate < 0) | (guidance.candidate >= slots(alpha))
    present &= ~foreign & ~unused

    found = weigh_round(sketch, landmarks, present, ids, table, guidance, alpha, sources)
    weights = found.weights
    if claims is not None:
        weights = honour(weights, claims, present, found.core, alpha)
    weights = normalized(weights)
    update = Spread(rows, devices).weighted_sum(weights)

    table, shares = found.table, weights
    if options.ids is not None:
        table = state.records.at[:, ids].set(table, mode="drop")
        shares = jnp.zeros_like(state.source_weights).at[ids].set(weights, mode="drop")
    return update, state._replace(
        source_weights=shares,
        status=worst_of(
            (True, found.status),
            (invalid, Status.BAD_ARGUMENT),
            (unused, Status.UNUSED),
            (foreign, Status.WRONG_STATE),
        ),
        rows_used=(weights > 0).sum(dtype=weights.dtype),
        seed=state.seed + jnp.uint32(0x9E3779B9),  # odd, so the seeds never repeat
        records=table,
        path=optax.tree.add(state.path, update),
        guidance=jnp.stack(found.guidance),
    )


def aggregate_sources(
    key: Array,
    alpha: float,
    num_sources: int,
    candidate: int | Array = 0,
    *,
    axis_name: Hashable | None = None,
) -> optax.GradientTransformationExtraArgs:
    """An optax transformation that averages the sources whose histories give no cause for doubt.

    Put it first in a chain. Its `update` takes one gradient or model delta per source (a client,
    a device, a data shard), stacked on axis 0, and these optional keywords:

    - `trusted`: the same quantity from a little trusted data, like the parameters. It chooses
      sources and never enters the update.
    - `source_ids`: whose row each is, from 0 to `num_sources - 1`. By default row i is source i.
    - `row_mask`: False for rows that are absent.
    - `row_weights`: such as each client's number of examples. Outsize claims are capped.

    Args:
        key: a PRNG key. Keep it from the sources.
        alpha: a lower bound on the fraction of honest sources; a static number.
        num_sources: how many sources there can be.
        candidate: without `trusted` and with `alpha <= 1/2` no single answer exists, and this is
            the slot to follow, below `floor(4 / alpha)`. It may be traced. Slot 0 follows the
            majority. In every other case all slots give the same answer.
        axis_name: inside `jax.shard_map` or `jax.pmap`, the axis over which the rows are spread.

    >>> tx = jo.aggregate_sources(jax.random.key(0), alpha=0.3, num_sources=10)
    >>> rows = 1 + 0.1 * jax.random.normal(jax.random.key(1), (10, 50))
    >>> rows = rows.at[3:].multiply(-1)
    >>> update, state = tx.update(rows, tx.init(jnp.zeros(50)), trusted=jnp.ones(50))
    >>> jnp.flatnonzero(state.source_weights).tolist()
    [0, 1, 2]
    """
    alpha, key = _checks.check_alpha(alpha), _checks.check_key(key)
    sources, devices = _checks.check_count("num_sources", num_sources), Devices(axis_name)
    if sources > _MOST_SOURCES:
        raise ValueError(f"num_sources must be at most {_MOST_SOURCES:,}, got {sources:,}.")
    _checks.check_candidate(candidate, slots(alpha))

    def init(params: PyTree) -> SourcesState:
        params = keywords.check_model(params)
        dtype = working_dtype(*(leaf.dtype for leaf in jax.tree.leaves(params)))
        guidance = Guidance(
            candidate=jnp.asarray(candidate).astype(dtype),
            leader=-jnp.ones((), dtype),
            trusted_rounds=jnp.zeros((), dtype),
            agreement=jnp.zeros((), dtype),
            confirmed=jnp.zeros((), dtype),
        )
        return SourcesState(
            source_weights=jnp.zeros(sources, dtype),
            status=jnp.int32(Status.OK),
            rows_used=jnp.zeros((), dtype),
            version=jnp.int32(_FORMAT_VERSION),
            seed=hashing.seed_of(key),
            records=jnp.zeros((records.WIDTH, sources), dtype),
            path=optax.tree.zeros_like(params, dtype),
            guidance=jnp.stack(guidance),
        )

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree | None = None,
        *,
        trusted: PyTree | None = None,
        source_ids: Any = None,
        row_mask: Any = None,
        row_weights: Any = None,
        **others: Any,
    ) -> tuple[PyTree, SourcesState]:
        keywords.warn_of_near_misses(others)
        if not jax.tree.leaves((updates, state.path)):
            return updates, state
        if len(state.source_weights) != sources:
            raise ValueError(
                f"This state has {len(state.source_weights)} sources, but num_sources is {sources}."
            )
        rows = keywords.stacked_rows("aggregate_sources", updates, state.path, state.records.dtype)
        if source_ids is None and (count := rows.size * devices.count) != sources:
            raise ValueError(
                f"There are {count} rows, but num_sources is {sources}. Pass source_ids to say "
                "whose rows they are, or pad them and pass row_mask."
            )
        if trusted is not None:
            advice = "trusted is one gradient, without an axis of rows."
            check_like("trusted", trusted, "params", state.path, advice=advice)
        options = keywords.check_options(rows, row_mask, row_weights, source_ids, sources)
        found, state = _update(rows, state, trusted, options, alpha, devices)
        return keywords.cast_like(found, updates if params is None else params), state

    return optax.GradientTransformationExtraArgs(init, update)
