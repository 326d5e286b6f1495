"""Ways to fit a linear model when most targets are wrong: ours, and what people run today."""

import functools
import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import optimize
from sklearn import linear_model

import jax_oblivious as jo
from benchmarks.oblivious.fit_cases import ALPHA, least_squares

STEPS, ROWS = 600, 320


def loss(weights, example):
    return jnp.sum((example[0] @ weights - example[1]) ** 2) / 2


@functools.cache
def optimizer(unknowns, steps):
    return optax.sgd(optax.cosine_decay_schedule(min(1.0, 20 / unknowns), steps))


def solve(key, x, y, steps=STEPS, rows=ROWS, **options):
    start, oracle = jnp.zeros((x.shape[1], y.shape[1])), jo.dataset_oracle(loss, (x, y))
    return jo.minimize(
        key, oracle, start, ALPHA, optimizer(x.shape[1], steps), steps, rows, **options
    )


def ours(x, y, seed, **options):
    with warnings.catch_warnings(action="ignore"):  # several positions fit in Berlin
        return solve(jax.random.key(seed), x, y, **options).best()


def residual(weights, example):
    return example[0] @ weights - example[1]


def fit(x, y, seed):
    start = np.zeros((x.shape[1], y.shape[1]))
    return np.asarray(jo.fit(jax.random.key(seed), residual, start, (x, y), ALPHA).params[0])


def _each_output(model, x, y):
    with warnings.catch_warnings(action="ignore"):
        return np.stack([model.fit(x, column).coef_.copy() for column in y.T], axis=1)


def ransac(x, y, seed, threshold):
    model = linear_model.RANSACRegressor(
        linear_model.LinearRegression(fit_intercept=False),
        min_samples=x.shape[1],
        residual_threshold=threshold,
        max_trials=1000,
        random_state=seed,
    )
    with warnings.catch_warnings(action="ignore"):
        return model.fit(x, y).estimator_.coef_.T


def huber(x, y, seed, epsilon):
    model = linear_model.HuberRegressor(epsilon=epsilon, alpha=0, fit_intercept=False, max_iter=300)
    return _each_output(model, x, y)


def least_absolute_deviations(x, y, seed, _):
    model = linear_model.QuantileRegressor(alpha=0, fit_intercept=False, solver="highs-ipm")
    return _each_output(model, x, y)


def robust_loss(x, y, seed, setting):
    """SciPy's `least_squares` from the plain fit, with a loss and its scale."""
    start, (loss, scale) = least_squares(x, y), setting
    jacobian = np.kron(x, np.eye(y.shape[1]))

    def residuals(flat):
        return (x @ flat.reshape(start.shape) - y).ravel()

    found = optimize.least_squares(
        residuals, start.ravel(), lambda _: jacobian, loss=loss, f_scale=scale, max_nfev=100
    )
    return found.x.reshape(start.shape)


def graduated_non_convexity(x, y, seed, scale):
    """With the Geman-McClure loss, whose scale falls to `scale` (Yang et al., RA-L 2020)."""
    weights = least_squares(x, y)
    width = 2 * np.sum((x @ weights - y) ** 2, axis=1).max()
    widths = np.r_[
        np.exp(np.arange(np.log(width), 2 * np.log(scale), -np.log(1.4))), [scale**2] * 10
    ]
    for width in widths:
        trust = (width / (width + np.sum((x @ weights - y) ** 2, axis=1))) ** 2
        weights = np.linalg.solve((x.T * trust) @ x, (x.T * trust) @ y)
    return weights


PEERS = {  # each with the settings that it is tuned over
    "RANSAC": (ransac, (2.0, 5.0, 10.0, 20.0)),
    "Huber": (huber, (1.0, 1.1, 1.35)),
    "LAD": (least_absolute_deviations, (None,)),
    "SciPy": (robust_loss, list(itertools.product(("cauchy", "arctan"), (2.0, 5.0, 10.0)))),
    "GNC": (graduated_non_convexity, (2.0, 5.0, 10.0, 20.0, 40.0)),
}
