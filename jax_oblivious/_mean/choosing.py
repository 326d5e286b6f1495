"""Choosing one model from a list: by a trusted loss, or by how tightly its gradients agree."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_oblivious._boundary.checks import warn
from jax_oblivious._boundary.oracle import Loss, Oracle, draw_batch
from jax_oblivious._boundary.rows import PyTree
from jax_oblivious._boundary.status import check
from jax_oblivious._cluster.agreement import distances_from, tightness
from jax_oblivious._jax import hashing
from jax_oblivious._jax.blocks import map_live
from jax_oblivious._jax.numerics import take

ABOUT_AS_TIGHT = 2.0  # a decoy with twice the clean rows' share can score about this much better
_RIDGE = 2.0  # halfway between two solutions the rows are at least this much looser than at either
_EXACT = 1e-3  # two scores this far below that differ only in how far their paths have converged

Scorer = Callable[[Array, PyTree], Array]


def trusted_losses(params: PyTree, valid: Array, trusted_loss: Loss) -> Array:
    """Each path's loss; the largest float where it is NaN, and infinite for an invalid path."""
    losses = jax.vmap(trusted_loss)(params)
    if jnp.shape(losses) != valid.shape:
        raise ValueError(f"trusted_loss must return a scalar, got shape {jnp.shape(losses)[1:]}.")
    return _finite_where(valid, losses.astype(jnp.result_type(float)))


def _finite_where(valid: Array, values: Array) -> Array:
    worst = float(jnp.finfo(values.dtype).max)
    return jnp.where(valid, jnp.where(values < worst, values, worst), jnp.inf)


def scorer(oracle: Oracle, alpha: float, rows: int, microbatch_size: int | None = None) -> Scorer:
    """`score(key, params)`: how tightly `alpha` of a fresh batch there lies around zero."""

    def score(key: Array, params: PyTree) -> Array:
        batch, (own, _) = draw_batch(oracle, key, params, rows, microbatch_size)
        sketch = batch.sketch(hashing.seed_of(own))
        return tightness(distances_from(sketch, jnp.zeros_like(sketch[0])), alpha)

    return score


def score_each(score: Scorer, key: Array, params: PyTree, among: Array, dtype: Any) -> Array:
    """The scores of the models `among` a list, and infinity for the others."""

    def one(entry: tuple[Array, Array]) -> tuple[Array, Array]:
        slot = entry[0]
        return slot, score(jax.random.fold_in(key, slot), take(params, slot)).astype(dtype)

    unscored = jnp.arange(len(among)), jnp.full(len(among), jnp.inf, dtype)
    # A list of one needs no choosing, and `map_live` would query for it all the same.
    return (unscored if len(among) == 1 else map_live(one, unscored, among, 1))[1]


def rivals(score: Scorer, key: Array, params: PyTree, scores: Array) -> Array:
    """Which models are other solutions than the best, and score about as well.

    Two models are different solutions if the rows agree less halfway between them than at either.
    """
    best = scores.argmin()
    halfway = jax.tree.map(lambda x: x / 2 + x[best][None] / 2, params)
    others = (scores < jnp.inf) & (jnp.arange(len(scores)) != best)
    between = score_each(score, key, halfway, others, scores.dtype)
    close = scores <= jnp.maximum(ABOUT_AS_TIGHT * scores[best], _EXACT * between)
    return others & close & (between > _RIDGE * scores)


def best_index(result: Any, trusted_loss: Loss | None, scores: Array, rivalling: Array) -> Array:
    """The best slot of anything with `params`, `valid` and `status`."""
    if result.valid.ndim != 1:
        raise ValueError("This solution holds many trials: vmap this call over them.")
    known = not isinstance(result.valid, jax.core.Tracer)
    if known and not result.valid.any():
        check(result)
    if trusted_loss is not None:
        return trusted_losses(result.params, result.valid, trusted_loss).argmin()
    best, others = _finite_where(result.valid, scores).argmin(), rivalling & result.valid
    if not isinstance(others, jax.core.Tracer) and others.any():
        warn(
            f"Slot {best} has the best score, but slots {np.flatnonzero(others).tolist()} hold "
            "different models that score about as well. Only trusted data can decide between "
            "them: pass a trusted_loss."
        )
    return best


def best(result: Any, index: Array) -> PyTree:
    """The parameters in that slot; NaN if no path is valid."""
    chosen = take(result.params, index)
    return jax.tree.map(lambda leaf: jnp.where(result.valid.any(), leaf, jnp.nan), chosen)
