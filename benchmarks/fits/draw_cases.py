"""Random fits with many wrong targets, written as users write them: raw units and a rough start.

A draw is solved if the model predicts the noise-free targets within `allowed`: three times the
error of least squares on the right examples alone, plus half their noise, plus rounding.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

NOISES = "normal", "student", "exact"
WRONG = (
    "none",
    "uniform",
    "one-sided",
    "cauchy",
    "shuffled",
    "rival",
    "stuck",
    "leverage",
    "missing",
)


class Model(NamedTuple):
    predict: Callable  # (params, x, numpy or jax.numpy) -> the targets, for one example or many
    sample: Callable  # (rng, examples) -> x, the true parameters, and a user's start


def linear(unknowns):
    def sample(rng, n):
        units = 10 ** rng.uniform(-2, 2, unknowns - 1)
        x = units * (rng.normal(size=(n, unknowns - 1)) + rng.uniform(-5, 5, unknowns - 1))
        return x, rng.normal(size=unknowns) / np.r_[1, units], np.zeros(unknowns)

    return Model(lambda w, x, xp: (w[0] + x @ w[1:])[..., None], sample)


def decay(rng, n):
    truth = np.array([rng.uniform(200, 900), rng.uniform(10, 40), rng.uniform(0, 100)])
    return rng.uniform(0, 100, (n, 1)), truth, truth * 2 ** rng.uniform(-1, 1, 3)


def peak(rng, n):
    truth = np.array(
        [rng.uniform(1, 5), rng.uniform(640, 670), rng.uniform(8, 15), rng.uniform(0, 1)]
    )
    return (
        rng.uniform(620, 690, (n, 1)),
        truth,
        np.array([2.0, truth[1] + rng.uniform(-8, 8), 12.0, 0.0]),
    )


def beacons(rng, n):
    return rng.uniform(-1, 1, (n, 3)) * [60, 40, 30], rng.uniform(-15, 15, 4), np.zeros(4)


def turned(w, x, xp):
    """A rotation by its Gibbs vector, and a translation."""
    twist = xp.cross(w[:3], x)
    return x + 2 * (twist + xp.cross(w[:3], twist)) / (1 + w[:3] @ w[:3]) + w[3:]


def cloud(rng, n):
    return (
        rng.uniform(-1, 1, (n, 3)) * [2, 1, 0.5],
        np.r_[rng.uniform(-0.8, 0.8, 3), rng.normal(size=3)],
        np.zeros(6),
    )


def projected(w, x, xp):
    return (x @ w[:4].reshape(2, 2) + w[4:6]) / (1 + x @ w[6:])[..., None]


def pixels(rng, n):
    start = np.array([1.0, 0, 0, 1, 0, 0, 0, 0])
    return (
        rng.uniform(0, 1, (n, 2)) * [1280, 720],
        start + rng.uniform(-1, 1, 8) * [*[0.3] * 4, 200, 200, 2e-4, 2e-4],
        start,
    )


MODELS = {
    **{f"linear-{unknowns}": linear(unknowns) for unknowns in (2, 3, 5, 8, 12, 30)},
    "decay": Model(lambda w, x, xp: w[0] * xp.exp(-x / w[1]) + w[2], decay),
    "peak": Model(lambda w, x, xp: w[0] * xp.exp(-(((x - w[1]) / w[2]) ** 2) / 2) + w[3], peak),
    "ranging": Model(
        lambda w, x, xp: xp.linalg.norm(x - w[:3], axis=-1, keepdims=True) + w[3], beacons
    ),
    "rigid": Model(turned, cloud),
    "homography": Model(projected, pixels),
}
SHAPES = (  # model, examples, alpha
    ("linear-2", 40, 0.3),
    ("linear-3", 200, 0.2),
    ("linear-8", 600, 0.4),
    ("linear-30", 3000, 0.4),
    ("decay", 150, 0.3),
    ("peak", 300, 0.3),
    ("ranging", 60, 0.4),
    ("rigid", 500, 0.1),
    ("homography", 400, 0.2),
)


class Draw(NamedTuple):
    name: str
    residual: Callable  # (params, (x, y)) -> a vector
    start: np.ndarray
    data: tuple[np.ndarray, np.ndarray]
    alpha: float
    right: np.ndarray  # which examples are
    error: Callable  # of the parameters; it knows the truth
    allowed: float
    noise: float  # its standard deviation, or rounding if there is none
    predict: Callable


@functools.cache
def residual_of(model):
    return lambda w, example: MODELS[model].predict(w, example[0], jnp) - example[1]


def draw(seed, model, n, alpha):
    rng, (predict, sample) = np.random.default_rng([seed, n]), MODELS[model]
    (x, truth, start), noise, wrong = (
        sample(rng, n),
        rng.choice(NOISES, p=[0.6, 0.3, 0.1]),
        rng.choice(WRONG),
    )
    points, exact = x.copy(), predict(truth, x, np)
    spread = exact.std(0).mean()
    sigma = spread * 10 ** rng.uniform(-3, -1.5) * (noise != "exact")
    y = exact + sigma * (
        rng.standard_t(4, exact.shape) / 2**0.5
        if noise == "student"
        else rng.normal(size=exact.shape)
    )
    share = 1.0 if wrong == "none" else min(alpha * 2 ** rng.uniform(0.1, 1.6), 0.9)
    right = rng.permutation(n) < share * n
    reach = spread * 10 ** rng.uniform(0, 1)
    junk = exact.mean(0) + reach * rng.uniform(-2, 2, y.shape)
    # It has at most half as many examples as are right.
    smaller_group = ~right & (rng.random(n) * (1 - share) < 0.5 * share)
    if wrong == "leverage":
        x = np.where(smaller_group[:, None], x.mean(0) + 4 * (x - x.mean(0)), x)
    corrupted = {
        "one-sided": y + reach * rng.exponential(size=y.shape),
        "cauchy": y + reach * rng.standard_cauchy(y.shape),
        "shuffled": rng.permutation(y),
        "rival": np.where(
            smaller_group[:, None], y + reach * rng.choice([-1, 1], y.shape[1]), junk
        ),
        "stuck": np.where(
            smaller_group[:, None], exact.min(0) - reach + sigma * rng.normal(size=y.shape), junk
        ),
        "missing": np.where(
            rng.random((n, 1)) < 0.3, rng.choice([np.nan, np.inf, 9.97e36], (n, 1)), junk
        ),
    }.get(wrong, junk)
    y = np.where(right[:, None], y, corrupted)

    def error(w):
        return float(np.sqrt(np.mean((predict(np.asarray(w, float), points, np) - exact) ** 2)))

    clairvoyant = least_squares(
        lambda w: (predict(w, x[right], np) - y[right]).ravel(), truth, x_scale="jac"
    ).x
    allowed = 3 * error(clairvoyant) + 0.5 * sigma + 1e-4 * np.abs(exact).max()
    noise_level = sigma + 1e-6 * np.abs(exact).max()
    name = f"{model} n={n} seed={seed} {noise} {wrong} {share:.0%} right"
    return Draw(
        name,
        residual_of(model),
        start.astype("f"),
        (x.astype("f"), y.astype("f")),
        alpha,
        right,
        error,
        allowed,
        noise_level,
        predict,
    )
