"""Named sources as an optax transformation."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jax_oblivious._boundary import checks
from jax_oblivious._boundary.complex_leaves import accepting_complex
from jax_oblivious._boundary.data_parallel import Devices, Spread
from jax_oblivious._boundary.rows import PyTree, Rows, check_like, one_row
from jax_oblivious._boundary.sharding import compiled
from jax_oblivious._boundary.status import Status, worst_of
from jax_oblivious._jax import hashing
from jax_oblivious._jax.numerics import working_dtype
from jax_oblivious._mean.candidates import default_list_size
from jax_oblivious._sources import records
from jax_oblivious._sources.records import Records, Reports
from jax_oblivious._sources.round import weigh_round
from jax_oblivious._sources.tuning import Tuning
from jax_oblivious._training import keywords
from jax_oblivious._training.keywords import RowOptions

_MOST_SOURCES = 2**24  # float32 holds their ids exactly


class SourcesState(NamedTuple):
    """The state of `aggregate_sources`, as plain arrays that can be checkpointed.

    Attributes:
        source_weights: each source's share of the latest update; zero if it was absent.
        status: the `Status` code of the latest update.
        rows_used: how many rows that update rests on.
        version: the format version.
        seed: internal; of the sketch.
        records: internal; a column of numbers for each source.
        path: internal; the displacement, which is the sum of all updates so far.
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

    def _records(self) -> Records:
        _check_format(self)
        return records.unpack(jnp.moveaxis(self.records, -2, 0))

    @property
    def source_scores(self) -> Array:
        """How fully each source has counted in its last 20 or so reports, from 0 to 1."""
        return 1 - self._records().suspicion

    @property
    def source_reasons(self) -> Array:
        """The `Reason` code of each source's latest row."""
        return self._records().reason.astype(jnp.int32)

    def faulty_leaves(self) -> dict[int, str]:
        """For each source whose fault lies in one leaf of the parameters, that leaf's name.

        This reads values on the host, so call it outside `jit` and `vmap`.
        """
        names = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(self.path)]
        numbers = self._records().leaf.astype(jnp.int32).tolist()
        return {source: names[number - 1] for source, number in enumerate(numbers) if number}


def _check_format(state: Any) -> None:
    checks.check_state("state", state, SourcesState)
    columns = records.mean_columns(state.records.shape[-1])
    if state.guidance.shape[-1] != records.guidance_size(columns):
        raise ValueError("This state is from an earlier release. Pass it to jo.migrate first.")


def _named_once(ids: Array, present: Array, sources: int) -> Array:
    """Which rows have an id that is in range, and that no other row present has."""
    ids = jnp.where(present & (ids >= 0) & (ids < sources), ids, sources)
    return (ids < sources) & (jnp.zeros(sources + 1, jnp.int32).at[ids].add(1)[ids] == 1)


def _specs(rows: Rows, state: SourcesState, *_: Any) -> Any:
    return keywords.result_specs(rows, state.path, state)


@compiled("alpha", "chosen", "devices", results=_specs)
def _update(
    rows: Rows,
    state: SourcesState,
    trusted: PyTree | None,
    options: RowOptions,
    alpha: float,
    chosen: bool,
    devices: Devices,
    tuning: Tuning | None,
) -> tuple[PyTree, SourcesState]:
    """Sketch the rows, weigh them, and sum them. Only the ablation gives a `tuning`."""
    marks = [state.path] if trusted is None else [state.path, trusted]
    marks = [one_row(mark, rows.dtype, rows.counters).wide_sketch(state.seed) for mark in marks]
    stacked = jax.tree.map(lambda *each: jnp.concatenate(each, axis=1), *marks)

    sources, options = len(state.source_weights), devices.gather(options)
    present, sample_weights, invalid = keywords.usable_weights(options, rows.size * devices.count)
    stored, guidance = state.records, state.guidance
    ids, table = jnp.arange(sources, dtype=jnp.int32), stored
    if options.ids is not None:
        named = _named_once(options.ids, present, sources)
        invalid, present = invalid | (present & ~named).any(), named
        ids = jnp.where(named, options.ids, sources)
        table = table.at[:, ids].get(mode="clip")
    later = state.version != records.FORMAT_VERSION
    candidate = records.unpack_guidance(guidance).candidate
    unused = (candidate < 0) | (candidate >= default_list_size(alpha))

    reports = Reports(present & ~later & ~unused, ids, sample_weights, table, sources)
    sketches, tuning = rows.wide_sketch(state.seed), tuning or Tuning()
    found = weigh_round(
        sketches, stacked, state.seed, reports, guidance, alpha, tuning, devices.gather, chosen
    )
    weights = found.weights
    update = Spread(rows, devices).weighted_sum(weights)

    table, shares = found.table, weights
    if options.ids is not None:
        table = stored.at[:, ids].set(table, mode="drop")
        shares = jnp.zeros_like(state.source_weights).at[ids].set(weights, mode="drop")
    return update, state._replace(
        source_weights=shares,
        status=worst_of(
            (True, found.status),
            (invalid, Status.BAD_ARGUMENT),
            (unused, Status.UNUSED),
            (later, Status.WRONG_STATE),
        ),
        rows_used=(weights > 0).sum(dtype=weights.dtype),
        records=table,
        path=optax.tree.add(state.path, update),
        guidance=jnp.where(later, guidance, found.guidance),
    )


def aggregate_sources(
    key: Array,
    alpha: float,
    num_sources: int,
    candidate: int | Array | None = None,
    *,
    axis_name: Hashable | None = None,
) -> optax.GradientTransformationExtraArgs:
    """An optax transformation that averages named sources, and leaves out the Byzantine ones.

    Put it first in a chain. Its `update` takes one gradient or model delta per source (a client,
    a device, a data shard), stacked on axis 0, and these optional keywords:

    - `trusted`: the same quantity from a little trusted data, like the parameters. It chooses
      sources and never enters the update.
    - `source_ids`: whose row each is, from 0 to `num_sources - 1`. By default row i is source i.
    - `row_mask`: False for rows that are absent.
    - `row_weights`: such as each client's number of examples. Outsize ones are capped.

    Args:
        key: a PRNG key. Keep it from the sources.
        alpha: a lower bound on the fraction of honest sources; a static number.
        num_sources: how many sources there can be.
        candidate: without `trusted` and with `alpha <= 1/2` no single answer exists, and this is
            the slot to follow, below `floor(4 / alpha)`. It may be traced. Slot 0 follows the
            majority. So does None, but its status is `AMBIGUOUS` while the sources split into
            groups. In every other case all slots give the same answer.
        axis_name: inside `jax.shard_map` or `jax.pmap`, the axis over which the rows are spread.

    >>> tx = jo.aggregate_sources(jax.random.key(0), alpha=0.3, num_sources=10)
    >>> rows = 1 + 0.1 * jax.random.normal(jax.random.key(1), (10, 50))
    >>> rows = rows.at[3:].multiply(-1)
    >>> update, state = tx.update(rows, tx.init(jnp.zeros(50)), trusted=jnp.ones(50))
    >>> jnp.flatnonzero(state.source_weights).tolist()
    [0, 1, 2]
    """
    return with_tuning(key, alpha, num_sources, candidate, axis_name, None)


def with_tuning(
    key: Array,
    alpha: float,
    num_sources: int,
    candidate: int | Array | None,
    axis_name: Hashable | None,
    tuning: Tuning | None,
) -> optax.GradientTransformationExtraArgs:
    """`aggregate_sources` with other tuned numbers, for the ablation."""
    alpha, key = checks.check_alpha(alpha), checks.check_key(key)
    sources = checks.check_count("num_sources", num_sources, most=_MOST_SOURCES)
    devices, chosen = Devices(axis_name), candidate is not None
    candidate = 0 if candidate is None else candidate
    checks.check_candidate(candidate, default_list_size(alpha))
    columns = records.mean_columns(sources)

    def init(params: PyTree) -> SourcesState:
        params = keywords.check_model(params)
        dtype = working_dtype(*(leaf.dtype for leaf in jax.tree.leaves(params)))
        return SourcesState(
            source_weights=jnp.zeros(sources, dtype),
            status=jnp.int32(Status.OK),
            rows_used=jnp.zeros((), dtype),
            version=jnp.int32(records.FORMAT_VERSION),
            seed=hashing.seed_of(key),
            records=jnp.zeros((records.SCALARS + columns, sources), dtype),
            path=optax.tree.zeros_like(params, dtype),
            guidance=records.first_guidance(jnp.asarray(candidate).astype(dtype), columns),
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
        _check_format(state)
        if not jax.tree.leaves((updates, state.path)):
            return updates, state
        if len(state.source_weights) != sources:
            raise ValueError(
                f"This state has {len(state.source_weights)} sources, but num_sources is {sources}."
            )
        rows = keywords.stacked_rows("aggregate_sources", updates, state.path, state.records.dtype)
        devices.check_unsummed(rows.tree)
        if source_ids is None and (count := rows.size * devices.count) != sources:
            raise ValueError(
                f"There are {count} rows, but num_sources is {sources}. Pass source_ids to say "
                "whose rows they are, or pad them and pass row_mask."
            )
        if trusted is not None:
            advice = "trusted is one gradient, without an axis of rows."
            check_like("trusted", trusted, "params", state.path, advice=advice)
        options = keywords.check_options(rows, row_mask, row_weights, source_ids, sources)
        found, state = _update(rows, state, trusted, options, alpha, chosen, devices, tuning)
        return keywords.cast_like(found, updates if params is None else params), state

    return accepting_complex(optax.GradientTransformationExtraArgs(init, update))
