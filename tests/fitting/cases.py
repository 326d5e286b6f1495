"""One line and one program, which most tests of `fit` share."""

import jax.numpy as jnp
import numpy as np

import jax_oblivious as jo
from tests.helpers import KEY

SIZE, ALPHA = 200, 0.25


def straight(w, example):
    return w[0] + jnp.dot(example[0], w[1:]) - example[1]


def line(seed, right, size=SIZE, noise=0.3):
    """The first `right` points lie on `5 + 2 x`."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 20, (size, 1))
    y = 5 + 2 * x[:, 0] + noise * rng.normal(size=size)
    return x, np.where(np.arange(size) < right, y, rng.uniform(-30, 80, size))


def fit_line(x, y, start=(0.0, 0.0), **options):
    """Fewer points are padded with zeros, and hidden."""
    options.setdefault("row_mask", np.arange(SIZE) < len(x))
    x, y = (np.concatenate([a, np.zeros((SIZE - len(a), *a.shape[1:]))]) for a in (x, y))
    return jo.fit(KEY, straight, np.array(start), (x, y), ALPHA, **options)


def design(x):
    return np.c_[np.ones(len(x)), x]


def least_squares(x, y):
    return np.linalg.lstsq(design(x), y)[0]


def is_the_line(w):
    return np.allclose([w[0], w[0] + 20 * w[1]], [5, 45], atol=0.6)
