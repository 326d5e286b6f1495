"""A softmax regression on made-up points, in NumPy. Each client favours two of the four classes."""

import numpy as np

CLASSES, FEATURES = 4, 30
CENTRES = np.random.default_rng(0).normal(size=(CLASSES, FEATURES)) / 2


def data(seed, size, favourites=()):
    rng, odds = np.random.default_rng(seed), 1 + 3 * np.isin(np.arange(CLASSES), favourites)
    labels = rng.choice(CLASSES, size, p=odds / odds.sum())
    return CENTRES[labels] + rng.normal(size=(size, FEATURES)), labels


def local_epoch(w, x, labels):
    for batch in np.array_split(np.arange(len(x)), len(x) // 20):
        odds = np.exp(x[batch] @ w)
        errors = odds / odds.sum(1, keepdims=True) - np.eye(CLASSES)[labels[batch]]
        w = w - 0.02 * x[batch].T @ errors / len(batch)
    return np.float32(w)
