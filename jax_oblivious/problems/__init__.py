"""Noise laws, and oracles built from them, to experiment with.

A law is a function `law(key, dim)` that draws one vector. Scales are Euclidean lengths, so they
mean the same in every dimension.

The submodules hold the tasks that the main job and the benchmarks share. They are not part of the
stable interface.

>>> jo.problems.gaussian(2.0)(jax.random.key(0), 3).shape
(3,)
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jax_oblivious._boundary.checks import Scalar, check_alpha, check_positive
from jax_oblivious._boundary.oracle import Oracle
from jax_oblivious._boundary.rows import PyTree
from jax_oblivious._jax import hashing

__all__ = [
    "atoms",
    "broken_floats",
    "cauchy",
    "corrupt",
    "direction",
    "exponential",
    "gaussian",
    "log_uniform_ray",
    "oblivious",
    "pareto_ray",
]

Law = Callable[[Array, int], Array]


def direction(dim: int, index: int = 0) -> Array:
    """The fixed unit vector number `index` in `dim` dimensions, along which rays and atoms lie.

    >>> round(float(jnp.linalg.norm(jo.problems.direction(5))), 3)
    1.0
    """
    with jax.ensure_compile_time_eval():
        vector = jax.random.normal(jax.random.key(1000 + index), (dim,))
        return vector / jnp.linalg.norm(vector)


def gaussian(sigma: float = 1.0) -> Law:
    """Isotropic normal noise with `E|e|^2 = sigma^2`."""
    return lambda key, dim: sigma / math.sqrt(dim) * jax.random.normal(key, (dim,))


def exponential(sigma: float = 1.0) -> Law:
    """Mean-zero noise skewed along one direction; a negative `sigma` mirrors it."""
    return lambda key, dim: sigma * (jax.random.exponential(key) - 1) * direction(dim)


def cauchy(scale: float = 1.0) -> Law:
    """One-sided Cauchy noise of size `scale / sqrt(dim)` in every coordinate. It has no mean."""

    def draw(key: Array, dim: int) -> Array:
        # tan(u pi / 2), from the tangent's continued fraction on [0, pi / 4]. That is exact to
        # 1e-8. With hashed uniforms it is ten times faster on a CPU than `jax.random.cauchy`.
        u = hashing.uniform(jax.random.bits(key, (), jnp.uint32), (dim,)).astype(float)
        x = jnp.minimum(u, 1 - u) * (math.pi / 2)
        odd, even = x * (945 - 105 * x**2 + x**4), 945 - 420 * x**2 + 15 * x**4
        tangent = jnp.where(u < 0.5, odd, even) / jnp.where(u < 0.5, even, odd)
        return scale / math.sqrt(dim) * tangent

    return draw


def atoms(*lengths: float) -> Law:
    """Decoys: one of a few fixed vectors of these lengths, each in a direction of its own."""
    if not lengths:
        raise ValueError("atoms needs at least one length.")

    def draw(key: Array, dim: int) -> Array:
        points = [length * direction(dim, i) for i, length in enumerate(lengths)]
        return jax.lax.select_n(jax.random.randint(key, (), 0, len(lengths)), *points)

    return draw


def pareto_ray(scale: float = 1.0, tail: float = 0.7) -> Law:
    """A power law of this `scale` and `tail` index along one direction.

    It starts at zero, so that it overlaps the clean rows.
    """
    tail = check_positive("tail", tail)
    return lambda key, dim: scale * (jax.random.pareto(key, tail) - 1) * direction(dim)


def log_uniform_ray(low: float, high: float) -> Law:
    """Equal mass at every scale from `low` to `high`, along one direction."""
    bounds = math.log(check_positive("low", low)), math.log(check_positive("high", high))
    return lambda key, dim: jnp.exp(jax.random.uniform(key, (), float, *bounds)) * direction(dim)


def broken_floats() -> Law:
    """One entry that is NaN, infinite or huge."""
    values = np.array([np.nan, np.inf, -np.inf, 3e38, -1e30, 1e12])

    def draw(key: Array, dim: int) -> Array:
        where, what = jax.random.split(key)
        value = jax.random.choice(what, jnp.asarray(values))
        return jnp.where(jnp.arange(dim) == jax.random.randint(where, (), 0, dim), value, 0)

    return draw


def oblivious(alpha: Scalar, noise: Law, observation: Law | None = None) -> Law:
    """The law of `xi + e`: `xi` is zero with probability `alpha`, and otherwise from `noise`.

    `e` is from `observation`, or zero without it. Unlike the `alpha` of an estimator, this one may
    be traced, so a sweep over the true clean share is one `vmap`.

    >>> draw = jo.problems.oblivious(0.25, jo.problems.atoms(9.0))
    >>> rows = jax.vmap(lambda key: draw(key, 1))(jax.random.split(jax.random.key(0), 9999))
    >>> round(float((rows == 0).mean()), 2)
    0.25
    """
    alpha = alpha if isinstance(alpha, jax.core.Tracer) else check_alpha(alpha)

    def draw(key: Array, dim: int) -> Array:
        coin, first, second = jax.random.split(key, 3)
        xi = jnp.where(jax.random.bernoulli(coin, alpha), 0, noise(first, dim))
        return xi if observation is None else xi + observation(second, dim)

    return draw


def corrupt(gradient: Oracle, alpha: Scalar, noise: Law, observation: Law | None = None) -> Oracle:
    """The oblivious noise oracle: `gradient(key, params)` plus a draw of noise.

    Its law is `oblivious(alpha, noise, observation)`. `jo.minimize` has an example.
    """
    law = oblivious(alpha, noise, observation)

    def oracle(key: Array, params: PyTree) -> PyTree:
        example, draw = jax.random.split(key)
        clean = gradient(example, params)
        flat, unravel = ravel_pytree(clean)
        # Adding leaf by leaf saves two copies of the batch.
        return jax.tree.map(jnp.add, clean, unravel(law(draw, flat.size).astype(flat.dtype)))

    return oracle
