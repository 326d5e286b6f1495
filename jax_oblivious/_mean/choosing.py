"""Choosing one model from a list: by a trusted loss, or by how tightly its gradients agree."""

import enum
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jax_oblivious._boundary.checks import warn
from jax_oblivious._boundary.oracle import Loss, Oracle, draw_batch
from jax_oblivious._boundary.rows import PyTree
from jax_oblivious._boundary.status import check
from jax_oblivious._cluster.agreement import tightness
from jax_oblivious._cluster.sample import norms
from jax_oblivious._jax import hashing
from jax_oblivious._jax.blocks import map_live
from jax_oblivious._jax.numerics import take

ABOUT_AS_TIGHT = 2.0  # a decoy with twice the clean rows' share can score about this much better
_RIDGE = 2.0  # halfway between two solutions the rows are at least this much looser than at either
EXACT = 1e-3  # two scores this far below that differ only in how far their paths have converged
_TIGHTER, _FAR = 1.25, 10.0  # factors between two models' lengths
_MORE, _RARE = 0.1, 0.15  # shares of the rows: more than chance gives, and few enough to be honest

Measurer = Callable[[Array, PyTree], Array]


class Verdict(enum.IntEnum):
    """The values are stored. If no model is `CHOSEN`, the one of lowest score is."""

    NONE = 0
    RIVAL = 1  # another solution, which only trusted data can rule out
    CHOSEN = 2


def trusted_losses(params: PyTree, valid: Array, trusted_loss: Loss) -> Array:
    """Each path's loss; the largest float where it is NaN, and infinite for an invalid path."""
    losses = jax.vmap(trusted_loss)(params)
    if jnp.shape(losses) != valid.shape:
        raise ValueError(f"trusted_loss must return a scalar, got shape {jnp.shape(losses)[1:]}.")
    return _finite_where(valid, losses.astype(jnp.result_type(float)))


def _finite_where(valid: Array, values: Array) -> Array:
    worst = float(jnp.finfo(values.dtype).max)
    return jnp.where(valid, jnp.where(values < worst, values, worst), jnp.inf)


def measurer(oracle: Oracle, rows: int, microbatch_size: int | None = None) -> Measurer:
    """`lengths(key, params)`: those of a fresh batch of gradients there."""

    def lengths(key: Array, params: PyTree) -> Array:
        batch, (own, _) = draw_batch(oracle, key, params, rows, microbatch_size)
        return norms(batch.sketch(hashing.seed_of(own)))

    return lengths


def measure(
    lengths: Measurer, key: Array, params: PyTree, base: Array, ways: np.ndarray, among: Array
) -> Array:
    """The lengths on one batch, at each of `ways` from the model in slot `base` to every model.

    `among` has a row for each way, and says which are wanted. The others are infinite.
    """

    slots = among.shape[1]

    def one(index: Array, _: Array) -> Array:
        way, near, far = (
            jnp.asarray(ways)[index // slots],
            take(params, base),
            take(params, index % slots),
        )
        point = jax.tree.map(lambda a, b: a + way.astype(a.dtype) * (b - a), near, far)
        return lengths(key, optax.tree.where(way == 1, far, point))

    like = jax.eval_shape(lengths, key, take(params, 0))
    found = jnp.full((among.size, *like.shape), jnp.inf, like.dtype)
    if slots > 1:  # a list of one needs no choosing
        found = map_live(one, found, among.ravel(), 1)
    return found.reshape(*among.shape, -1)


def judge(
    lengths: Measurer,
    key: Array,
    params: PyTree,
    scores: Array,
    best: Array,
    alpha: float,
    share: Array | float,
    lead: Array | int = 0,
) -> Array:
    """Return each model's `Verdict`.

    The slot `lead` holds the first guess, and `share` is the part of the rows that it keeps.
    The `best` model has the tightest fit, or about that. Two others may come before it.

    1. One that fits many more rows, as the right three quarters do beside a stuck quarter.
    2. The first guess, if it keeps most rows and leaving some out gains little. Or if the gain is
       no sign of a fit: a fit also shortens the shortest rows, and loses its gain beyond the model.
       Or if the first guess fits many more rows, as beside a classifier that ignores some classes.
    """
    slots = jnp.arange(len(scores))
    others = (scores < jnp.inf) & (slots != best)
    plain = others & (slots == lead) & (share > 0.5)
    among = jnp.stack([(scores < jnp.inf) & others.any(), others, plain])
    found = measure(lengths, key, params, best, np.float32([1, 0.5, -1]), among)
    at, (fresh, between, beyond) = found[0], tightness(found, alpha)

    # Two models are different solutions if the rows agree less halfway between them than at either.
    close = scores <= jnp.maximum(ABOUT_AS_TIGHT * scores[best], EXACT * between)
    rivals = others & close & (between > _RIDGE * scores)

    # A row votes for one of two models if it is far shorter there.
    ayes, noes = (x.mean(axis=1) for x in (_FAR * at < at[best][None], at > _FAR * at[best][None]))
    distinct = others & (between > _RIDGE * jnp.maximum(fresh, fresh[best]))
    rivals |= distinct & (ayes > noes)
    wider = (distinct | plain) & (ayes > noes + _MORE)
    chosen = jnp.where(wider.any(), jnp.where(wider, scores, jnp.inf).argmin(), best)

    def looser(factor: float) -> Array:
        return (
            plain[lead]
            & (scores[lead] > factor * scores[best])
            & (fresh[lead] > factor * fresh[best])
        )

    inner = tightness(at, alpha / 4)
    fits = looser(_TIGHTER) & (beyond[lead] > _TIGHTER * fresh[best]) & (inner[best] < inner[lead])
    chosen = jnp.where(plain[lead] & ~fits & ~wider.any(), lead, chosen)
    # A skewed tail or a few far rows may be noise or corruption.
    shorter = (ABOUT_AS_TIGHT * at[best] < at[lead]).mean(dtype=at.dtype)
    doubt = ~looser(_FAR) | (shorter > share - _RARE)
    rivals |= (slots == lead) & fits & doubt & ~wider.any()
    rivals |= (slots == best) & (wider.any() | (looser(ABOUT_AS_TIGHT) & ~fits))
    return jnp.where(rivals & (slots != chosen), int(Verdict.RIVAL), only(chosen, len(slots)))


def only(chosen: Array, size: int) -> Array:
    """The verdicts on a list in which one model is chosen, and has no rival."""
    return jnp.where(jnp.arange(size) == chosen, int(Verdict.CHOSEN), int(Verdict.NONE))


@jax.jit
def _choice(valid: Array, scores: Array, verdicts: Array) -> tuple[Array, Array, Array, Array]:
    """The best slot, its rivals, and whether there are any valid slots and any rivals."""
    chosen, rivals = (valid & (verdicts == int(v)) for v in (Verdict.CHOSEN, Verdict.RIVAL))
    best = jnp.where(chosen, -jnp.inf, _finite_where(valid, scores)).argmin()
    return best, rivals, valid.any(), rivals.any()


def best_index(result: Any, trusted_loss: Loss | None, scores: Array, verdicts: Array) -> Array:
    """The best slot of anything with `params`, `valid` and `status`."""
    if result.valid.ndim != 1:
        raise ValueError("This solution holds many trials: vmap this call over them.")
    best, rivals, found, doubt = _choice(result.valid, scores, verdicts)
    known = not isinstance(found, jax.core.Tracer)
    if known and not found:
        check(result)
    if trusted_loss is not None:
        return trusted_losses(result.params, result.valid, trusted_loss).argmin()
    if known and doubt:
        warn(
            f"Slot {best} is the best guess, but slots {np.flatnonzero(rivals).tolist()} hold "
            "different models that also fit the data. Only trusted data can decide between "
            "them: pass a trusted_loss."
        )
    return best


@jax.jit
def _in_slot(params: PyTree, valid: Array, index: Array) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.where(valid.any(), leaf, jnp.nan), take(params, index))


def best(result: Any, index: Array) -> PyTree:
    """The parameters in that slot; NaN if no path is valid."""
    return _in_slot(result.params, result.valid, index)
