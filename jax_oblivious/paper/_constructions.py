"""The paper's hard instances."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_oblivious._boundary.arrays import as_array
from jax_oblivious._boundary.checks import check_alpha, check_count, check_key
from jax_oblivious._boundary.oracle import Oracle


def indistinguishable_oracles() -> tuple[Oracle, Oracle]:
    """Oracles for `x^2` and for `(x - 1)^2`, at alpha = 1/3, whose answers have the same law.

    The noise is uniform on {-2, 0, 2} for the first and on {0, 2, 4} for the second.

    >>> first, second = jo.paper.indistinguishable_oracles()
    >>> float(first(jax.random.key(0), 5.0)) in (8, 10, 12)
    True
    """

    def oracle(minimiser: float, *noise: float) -> Oracle:
        return lambda key, x: 2 * (x - minimiser) + jax.random.choice(key, jnp.array(noise))

    return oracle(0.0, -2.0, 0.0, 2.0), oracle(1.0, 0.0, 2.0, 4.0)


def hard_instance(key: Array, signs: Any, rows: int) -> tuple[Array, Array]:
    """Clean rows from `D_s`, and oblivious noise from `-D_s`, for `s = signs`.

    Each coordinate of `D_s` is `s_i` with probability `1 / d`, and otherwise zero. The clean mean
    is `s / d`, sigma is below 1 and alpha is `(1 - 1/d)^d`; yet the law of the sum of the two
    results does not depend on `s`.

    >>> clean, noise = jo.paper.hard_instance(jax.random.key(0), [1, -1], rows=20000)
    >>> clean.mean(0).round(1).tolist()
    [0.5, -0.5]
    """
    concrete = not isinstance(signs, jax.core.Tracer)
    if (
        np.ndim(signs) != 1
        or not len(signs)
        or (concrete and (np.abs(np.asarray(signs)) != 1).any())
    ):
        raise ValueError("signs must be a vector of +1 and -1.")
    signs = as_array("signs", signs).astype(float)
    shape = 2, check_count("rows", rows), len(signs)
    hits = jax.random.bernoulli(check_key(key), 1 / len(signs), shape)
    return jnp.where(hits[0], signs[None], 0), jnp.where(hits[1], -signs[None], 0)


def median_tightness(key: Array, alpha: float, rows: int) -> tuple[Array, Array]:
    """A symmetric `x` with an atom `alpha` at zero, and a `y` of mean 0 and variance 1.

    The median of `x + y` is `(1/2 - 2 alpha) / sqrt(2 alpha (1 - 2 alpha))`. That tends to
    `0.35 / sqrt(alpha)` as alpha falls, so the rough estimate's bound is tight.
    `y` takes two values, the rare one with probability `2 * alpha`, and the outer atoms of `x`
    are at half their gap. `alpha` must be below 1/4.

    >>> x, y = jo.paper.median_tightness(jax.random.key(0), 0.01, rows=1_000_000)
    >>> round(float(jnp.median(x + y)), 1)
    3.4
    """
    if check_alpha(alpha) >= 0.25:
        raise ValueError(f"alpha must be below 1/4 for this construction, got {alpha}.")
    rare = 2 * alpha
    gap = 1 / math.sqrt(rare * (1 - rare))
    first, second = jax.random.uniform(check_key(key), (2, check_count("rows", rows)))
    x = jnp.where(first < alpha, 0, jnp.where(first < (1 + alpha) / 2, -gap / 2, gap / 2))
    return x.astype(float), gap * ((second < rare).astype(float) - rare)
