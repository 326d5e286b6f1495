"""What an aggregator's state has to tell a logger."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_oblivious._accumulation.step import AccumulateState
from jax_oblivious._sources import records
from jax_oblivious._training.aggregate_sources import SourcesState
from jax_oblivious._training.aggregate_step import AggregateState


def _is_ours(node: Any) -> bool:
    return isinstance(node, AccumulateState | AggregateState | SourcesState)


def _of_one(state: AccumulateState | AggregateState | SourcesState) -> dict[str, Array]:
    found = {"status": jnp.asarray(state.status), "rows_used": jnp.asarray(state.rows_used)}
    if isinstance(state, AccumulateState):
        found["rows_broken"] = jnp.asarray(state.rows_broken)
    if not isinstance(state, SourcesState):
        return found | {"share_kept": jnp.asarray(state.share_kept)}
    share = jnp.asarray(state.guidance)[..., records.Guidance._fields.index("share_kept")]
    return found | {
        "share_kept": share,
        "source_weights": jnp.asarray(state.source_weights),
        "source_scores": state.source_scores,
        "source_reasons": state.source_reasons,
    }


def metrics(state: Any) -> dict[str, Array]:
    """A flat dict of arrays that describe the latest update, for a logger. It works under `jit`.

    The keys are `status`, `rows_used`, and `share_kept`, which is the share of the rows present
    that counted. `accumulate` adds `rows_broken`. `aggregate_sources` adds `source_weights`,
    `source_scores` and `source_reasons`, with one entry for each source.

    Args:
        state: that of `accumulate`, `aggregate` or `aggregate_sources`, or any pytree that holds
            one, such as the state of an optax chain. If it holds several, each key starts with its
            state's path.

    >>> tx = optax.chain(jo.aggregate_sources(jax.random.key(0), 0.7, 4), optax.adam(0.1))
    >>> rows = jnp.eye(4).at[0].set(jnp.nan)
    >>> found = jo.metrics(tx.update(rows, tx.init(jnp.zeros(4)))[1])
    >>> float(found["share_kept"]), found["source_scores"].tolist()
    (0.75, [0.0, 1.0, 1.0, 1.0])
    """
    nodes = [pair for pair in jax.tree.leaves_with_path(state, _is_ours) if _is_ours(pair[1])]
    if not nodes:
        raise ValueError(
            "This state holds none of aggregate, aggregate_sources or accumulate. Pass the state "
            "that one of them returns, or that of the chain around it."
        )
    if len(nodes) == 1:
        return _of_one(nodes[0][1])
    return {
        f"{jax.tree_util.keystr(path, simple=True, separator='/')}/{name}": value
        for path, node in nodes
        for name, value in _of_one(node).items()
    }
