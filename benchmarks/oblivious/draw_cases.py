"""Random instances of the paper's model. The theorem covers all, so none needs a rule of its own.

A draw is *solved* if some valid entry of the list has a true gradient within `allowed`. That is
measured against the observation noise at the minimum, not at the start. Only the width and alpha
cost a compilation.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jax_oblivious as jo

SHAPES = {1: 0.25, 5: 0.25, 16: 0.1, 31: 0.25, 33: 0.8, 300: 0.25}  # each width's alpha
NOISES = "normal", "skewed", "student", "rare-large"
SIZES = "constant", "absent", "shrinking", "vanishing", "growing"
APART = "none", "decoys", "lattice", "one-coordinate"
CORRUPTIONS = *APART, "cauchy", "ray", "every-scale"
STEPS = 300


class Draw(NamedTuple):
    minimum: np.ndarray
    curvature: np.ndarray
    directions: np.ndarray  # two unit vectors
    noise: int
    size: int
    corruption: int
    sigma: float  # at the minimum, unless the noise is absent or vanishing
    slope: float  # shrinking noise is this multiple of the true gradient
    reach: float  # the scale of the corruption
    clean: float
    wavy: bool = False  # whether the loss is non-convex
    adam: bool = False

    def __str__(self):
        names = NOISES[self.noise], SIZES[self.size], CORRUPTIONS[self.corruption]
        return " ".join([*names, *["non-convex"] * self.wavy, *["Adam"] * self.adam])


def draw(seed, width, widened=False):
    """A `widened` draw has a non-convex loss, or Adam, or both."""
    rng = np.random.default_rng([seed, width])
    units = rng.normal(size=(3, width))
    units /= np.linalg.norm(units, axis=1, keepdims=True)
    sigma = 10 ** rng.uniform(-3, 3)
    kinds = (int(rng.integers(len(names))) for names in (NOISES, SIZES, CORRUPTIONS))
    minimum, curvature = sigma * 10 ** rng.uniform(0.5, 3) * units[2], rng.uniform(0.5, 1, width)
    reach = sigma * 10 ** rng.uniform(1.3, 3)
    clean = min(SHAPES[width] * rng.uniform(1.05, 1.5), 0.95)
    case = Draw(minimum, curvature, units[:2], *kinds, sigma, rng.uniform(0.2, 1), reach, clean)
    traits = int(rng.integers(1, 4)) * widened
    return case._replace(wavy=bool(traits & 1), adam=bool(traits & 2))


def _typical_entry(case):
    return jnp.sqrt(jnp.mean(case.minimum**2))


def true_gradient(case, w):
    """The waves make the curvature negative in places, but add no stationary point."""
    away, length = w - case.minimum, _typical_entry(case) / 4
    return case.curvature * (away + case.wavy * 1.5 * length * jnp.sin(away / length))


def optimizer(case):
    """SGD, or Adam at a rate that suits the distance to the minimum. Both decay by a cosine."""
    adam = optax.scale_by_adam(b2=0.9, eps=1e-8 * case.sigma)

    def update(gradient, state, params=None):
        direction, state = adam.update(gradient, state)
        return jnp.where(case.adam, 0.2 * _typical_entry(case) * direction, gradient), state

    either = optax.GradientTransformation(adam.init, update)
    return optax.chain(either, optax.sgd(optax.cosine_decay_schedule(0.5, STEPS)))


def clean_gradient(case, key, w):
    a, b, c = jax.random.split(key, 3)
    normal, rare = jax.random.normal(a, w.shape) / len(w) ** 0.5, jax.random.bernoulli(b, 0.05)
    skewed = (jax.random.exponential(a, w.shape) - 1) / len(w) ** 0.5
    student = normal * jnp.sqrt(2 / jnp.sum(jax.random.normal(c, (4,)) ** 2))
    hard_examples = 0.3 * normal + 0.95 * (rare - 0.05) / 0.218 * case.directions[1]
    gradient = true_gradient(case, w)
    far, start = jnp.linalg.norm(gradient), jnp.linalg.norm(true_gradient(case, 0 * w))
    growing = case.sigma * (1 - 0.99 * jnp.minimum(far / start, 1))
    sizes = jnp.stack([case.sigma, 0, case.sigma + case.slope * far, case.slope * far, growing])
    noises = jnp.stack([normal, skewed, student, hard_examples])
    return gradient + sizes[case.size] * noises[case.noise]


def oracle(case, key, w):
    own, coin, a, b = jax.random.split(key, 4)
    u, normal = jax.random.uniform(a), jax.random.normal(b, w.shape)
    first, second = case.directions
    anywhere = normal / jnp.linalg.norm(normal)
    corruptions = [
        0 * w,
        jnp.where(u < 0.6, first, 2.3 * second),
        (jnp.floor(3 * u) + 1) * first,
        jnp.zeros_like(w).at[jax.random.randint(b, (), 0, len(w))].set(1 + u),
        jnp.tan(1.57 * u) * anywhere,
        (1 / (1 - 0.9999 * u) - 1) * first,
        10 ** (6 * u - 3) * anywhere,
    ]
    xi = case.reach * jnp.stack(corruptions)[case.corruption]
    return clean_gradient(case, own, w) + jnp.where(jax.random.bernoulli(coin, case.clean), 0, xi)


@jax.jit
def allowed(key, case):
    """Three times the error of 64 clean rows a step, a part of sigma, and rounding.

    The part of sigma is larger where the corruption overlaps the clean rows.
    """
    rule, start = optimizer(case), jnp.zeros_like(case.minimum)

    def step(carry, key):
        rows = jax.vmap(clean_gradient, (None, 0, None))(case, jax.random.split(key, 64), carry[0])
        update, state = rule.update(rows.mean(0), carry[1])
        return (carry[0] + update, state), None

    end = jax.lax.scan(step, (start, rule.init(start)), jax.random.split(key, STEPS))[0][0]
    part = jnp.where(case.corruption < len(APART), 0.1, 0.5)
    part *= jnp.array([1, 0.1, 1, 0.1, 1])[case.size]
    rounding = 1e-5 * jnp.linalg.norm(case.minimum)
    return 3 * jnp.linalg.norm(true_gradient(case, end)) + part * case.sigma + rounding


def least_error(key, case, estimator):
    """The least true gradient in the list, and that entry's status."""
    start, alpha = jnp.zeros_like(case.minimum), SHAPES[len(case.minimum)]
    settings = alpha, optimizer(case), STEPS, round(64 / alpha)
    found = jo.minimize(key, functools.partial(oracle, case), start, *settings, estimator=estimator)
    errors = jnp.linalg.norm(jax.vmap(true_gradient, (None, 0))(case, found.params), axis=1)
    errors = jnp.where(found.valid, errors, jnp.inf)
    return errors.min(), found.status[errors.argmin()]


_least_error = jax.jit(least_error, static_argnums=2)


def result(estimator, seed, width, widened=False):
    """The draw, our error over the one allowed, and our status."""
    case, key = draw(seed, width, widened), jax.random.key(seed)
    error, status = _least_error(key, case, estimator)
    return case, float(error / allowed(key, case)), jo.Status(int(status))
