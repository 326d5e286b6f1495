"""Random regressions in the paper's model, with corruption about as long as the first gradients.

A row is one example's gradient, so the clean rows are noisy while the model is far off, and no gap
parts them from the corrupted ones. The clean share is exactly `alpha`. The corruption is one-sided
Cauchy noise, in every coordinate or along one ray. Only the width costs a compilation.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jax_oblivious as jo

SHAPES = {3: 0.25, 10: 0.3, 30: 0.2, 100: 0.3}  # each width's alpha
STEPS, ROWS, RATE = 60, 256, 0.2


class Draw(NamedTuple):
    truth: np.ndarray
    ray: np.ndarray  # a unit vector
    along_ray: bool
    reach: float  # the corruption's scale, over the length of the first gradients
    target_noise: float  # the standard deviation of the noise in a target...
    added_noise: float  # ...and of that in each entry of a gradient

    @property
    def first_length(self):
        """The root mean square length of a clean gradient at the start, which is zero."""
        width, variance = len(self.truth), self.target_noise**2 + self.added_noise**2
        return jnp.sqrt((width + 2) * jnp.sum(self.truth**2) + width * variance)


def draw(seed, width):
    rng = np.random.default_rng([seed, width])
    units = rng.normal(size=(2, width))
    units /= np.linalg.norm(units, axis=1, keepdims=True)
    size, in_targets = 10 ** rng.uniform(-1, 1), rng.random() < 0.5
    noise, reach = size * 10 ** rng.uniform(-1.5, -0.5), np.exp(rng.uniform(*np.log([1 / 3, 10])))
    along_ray = rng.random() < 0.5
    return Draw(
        size * units[0], units[1], along_ray, reach, noise * in_targets, noise * (not in_targets)
    )


def oracle(case):
    def gradient(key, w):
        normal = jax.random.normal(key, (2 * len(w) + 1,))
        x, added, target = normal[: len(w)], normal[len(w) : -1], normal[-1]
        return x * (x @ (w - case.truth) + case.target_noise * target) + case.added_noise * added

    def corruption(key, width):
        unit = jo.problems.cauchy()(key, width)
        ray = unit[0] * width**0.5 * case.ray
        return case.reach * case.first_length * jnp.where(case.along_ray, ray, unit)

    return jo.problems.corrupt(gradient, SHAPES[len(case.truth)], corruption)


def solve(key, case, **options):
    start, alpha = jnp.zeros_like(case.truth), SHAPES[len(case.truth)]
    return jo.minimize(key, oracle(case), start, alpha, optax.sgd(RATE), STEPS, ROWS, **options)


def errors(case, solution):
    """Return each entry's distance from the truth, over that at the start."""
    away = jnp.linalg.norm(solution.params - case.truth[None], axis=1)
    return jnp.where(solution.valid, away / jnp.linalg.norm(case.truth), jnp.inf)


@functools.partial(jax.jit, static_argnames=("estimator", "reanchor"))
def result(key, case, estimator, reanchor=True):
    """Return the least error in the list, that of `best()`, and the status of the latter."""
    solution = solve(key, case, estimator=estimator, reanchor=reanchor)
    found, best = errors(case, solution), solution.best_index()
    return found.min(), found[best], solution.status[best]
