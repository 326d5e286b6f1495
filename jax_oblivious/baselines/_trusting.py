"""Defences that use a little trusted data, and so can survive a faulty majority."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jax_oblivious._boundary.checks import Scalar, check_count, check_positive, check_share
from jax_oblivious._boundary.oracle import Loss
from jax_oblivious._boundary.rows import PyTree
from jax_oblivious._jax.numerics import matmul, normalized, ratio
from jax_oblivious.baselines._rule import (
    Inputs,
    Transformation,
    lengths,
    remembering,
    setting,
    stateless,
)


def _against_trusted(seen: Inputs) -> tuple[Array, Array, Array]:
    """One over each row's length, its cosine with the trusted gradient, and that one's length."""
    trusted = seen.vector("trusted", seen.trusted)
    inverses, length = (
        ratio(jnp.ones((), trusted.dtype), lengths(seen.matrix)),
        lengths(trusted[None])[0],
    )
    cosines = matmul(seen.matrix, ratio(trusted, length)) * inverses
    return inverses, jnp.nan_to_num(cosines), jnp.where(jnp.isfinite(length), length, 0)


def _gains(seen: Inputs, trusted_loss: Loss, step: Scalar) -> Array:
    """How much a step along each row lowers the trusted loss."""
    here = seen.vector("params", seen.params)
    points = jnp.concatenate([here[None], here[None] - step * seen.matrix])
    losses = jax.vmap(trusted_loss)(seen.rows.unflatten(points))
    return jnp.where(seen.usable & jnp.isfinite(losses[1:]), losses[0] - losses[1:], -jnp.inf)


def _per_source(num_sources: int) -> Callable[[PyTree], Array]:
    sources = check_count("num_sources", num_sources)
    return lambda _: jnp.zeros(sources, jnp.float32)


def _blend(seen: Inputs, last: Array, news: Array, rate: Scalar) -> Array:
    if len(last) != len(news):
        raise ValueError(f"There are {len(news)} rows, but num_sources is {len(last)}.")
    return jnp.where(seen.usable, last + rate * (news.astype(last.dtype) - last), last)


def fltrust() -> Transformation:
    """Rows rescaled to the length of `trusted`, and weighted by their positive cosine with it.

    Cao, Fang, Liu and Gong, arXiv 2012.13995. `update` needs the keyword `trusted`.
    """

    def rule(seen: Inputs) -> Array:
        inverses, cosines, length = _against_trusted(seen)
        return matmul(normalized(cosines.clip(0)) * inverses * length, seen.matrix)

    return stateless(rule)


def zeno(trusted_loss: Loss, alpha: Scalar, step: Scalar, penalty: Scalar) -> Transformation:
    """The mean of the `alpha * n` rows of best `L(x) - L(x - step * row) - penalty * |row|^2`.

    L is `trusted_loss`. Xie, Koyejo and Gupta, arXiv 1805.10032. `update` needs `params`.
    """
    alpha, step = setting("alpha", alpha, check_share), setting("step", step, check_positive)
    penalty = setting("penalty", penalty, check_positive)

    def rule(seen: Inputs) -> Array:
        costs = penalty * lengths(seen.matrix) ** 2 - _gains(seen, trusted_loss, step)
        return seen.mean(seen.lowest(costs, seen.share(alpha)))

    return stateless(rule)


def bant(trusted_loss: Loss, num_sources: int, step: Scalar, rate: Scalar = 0.5) -> Transformation:
    """Weights that are running means of the normalised gains `max(L(x) - L(x - step * row), 0)`.

    L is `trusted_loss`, and a new gain has weight `rate`. Rows that gain nothing sit out; arXiv
    2505.07614. Row i is source i of `num_sources`, and `update` needs `params`.
    """
    step, rate = setting("step", step, check_positive), setting("rate", rate, check_share)

    def rule(seen: Inputs, last: Array) -> tuple[Array, Array]:
        gains = _gains(seen, trusted_loss, step).clip(0)
        scores = _blend(seen, last, normalized(gains), rate)
        return matmul(jnp.where(gains > 0, scores, 0).astype(gains.dtype), seen.matrix), scores

    return remembering(rule, _per_source(num_sources))


def bygars(num_sources: int, rate: Scalar) -> Transformation:
    """ByGARS++: unit rows, weighted by a signed running mean of their cosine with `trusted`.

    A new cosine has weight `rate`. Regatti, Chen and Gupta, arXiv 2006.13421. Row i is source i of
    `num_sources`, and `update` needs `trusted`.
    """
    rate = setting("rate", rate, check_share)

    def rule(seen: Inputs, last: Array) -> tuple[Array, Array]:
        inverses, cosines, _ = _against_trusted(seen)
        scores = _blend(seen, last, cosines, rate)
        return matmul(scores.astype(inverses.dtype) * inverses, seen.matrix), scores

    return remembering(rule, _per_source(num_sources))
