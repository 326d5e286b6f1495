"""A training run in a world of sources, with any aggregator."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jax_oblivious._training.aggregate_sources import SourcesState
from jax_oblivious.problems.federation import OPTIMIZER, STEPS, World

Forgery = Callable[[Array, Array, Array, Array], Array]
"""`forge(key, rows, params, step)` gives the rows that are sent in place of `rows`."""


class Outcome(NamedTuple):
    params: Array
    accuracy: Array
    trusted_loss: Array
    curve: Array | None  # the test accuracy after each step
    source_weights: Array | None  # (steps, sources)
    statuses: Array | None


def clairvoyant(world: World) -> optax.GradientTransformation:
    """The mean of the honest rows, as if we knew which they were."""

    def update(rows: Array, state: Any, params: Any = None, **extra: Any) -> tuple[Array, Any]:
        honest = jnp.asarray(world.honest, rows.dtype)[extra.get("source_ids", slice(None))]
        return honest @ rows / honest.sum().clip(1), state

    return optax.GradientTransformationExtraArgs(lambda _: optax.EmptyState(), update)


def train(
    key: Array,
    world: World,
    aggregator: optax.GradientTransformation,
    fault: Array | int,
    *,
    trusted: bool,
    steps: int = STEPS,
    sampled: int | None = None,
    forge: Forgery | None = None,
    curve: bool = False,
    start: Array | None = None,
) -> Outcome:
    """Adam on what `aggregator` makes of all sources' rows, or of `sampled` of them a step."""
    tx = optax.chain(aggregator, OPTIMIZER)

    def step(carry: tuple[Array, Any], now: Array) -> tuple[tuple[Array, Any], Any]:
        (params, state), extra = carry, {}
        draw, sample, lie = jax.random.split(jax.random.fold_in(key, now), 3)
        if sampled is not None:
            extra["source_ids"] = jax.random.permutation(sample, len(world.honest))[:sampled]
        rows = world.rows(draw, params, now, fault, extra.get("source_ids"))
        if forge is not None:
            rows = forge(lie, rows, params, now)
        if trusted:
            extra["trusted"] = world.trusted(params)
        updates, state = tx.update(rows, state, params, **extra)
        params, own = params + updates, state[0]
        seen = (own.source_weights, own.status) if isinstance(own, SourcesState) else (None, None)
        return (params, state), (world.accuracy(params) if curve else None, *seen)

    start = world.start if start is None else start
    (params, _), history = lax.scan(step, (start, tx.init(start)), jnp.arange(steps))
    return Outcome(params, world.accuracy(params), world.trusted_loss(params), *history)
