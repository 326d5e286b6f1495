"""One-sample problems: clean rows of mean zero and sigma 1, among others. NumPy only."""

import numpy as np

from benchmarks.estimators.shift_cases import direction, gaussian, gradient_like


def _directions(rng, count, dim):
    vectors = rng.normal(size=(count, dim))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def clustered(rng, rows, dim):
    """Four tight classes."""
    classes = np.stack([direction(dim, index) for index in range(4)])
    classes -= classes.mean(0)
    classes *= 0.97 / np.sqrt(np.mean(np.sum(classes**2, axis=1)))
    return classes[rng.integers(4, size=rows)] + gaussian(0.24)(rng, rows, dim)


def decoys(share, spread):
    """Clusters, each `share` times as heavy as the clean one, from 10 sigma outwards."""

    def draw(rng, rows, dim, alpha):
        count = max(round((1 - alpha) / alpha / share), 1)
        centres = _directions(rng, count, dim) * (10 + 3 * np.arange(count))[:, None]
        return centres[rng.integers(count, size=rows)] + gaussian(spread)(rng, rows, dim)

    return draw


def continuum(rng, rows, dim, alpha):
    return _directions(rng, rows, dim) * 10 * (1 + rng.pareto(1.0, (rows, 1)))


def ray(rng, rows, dim, alpha):
    return 2 * rng.pareto(0.7, (rows, 1)) * direction(dim) + gaussian()(rng, rows, dim)


def fog(rng, rows, dim, alpha):
    """One wide sample, with the clean rows inside it."""
    return 4 * direction(dim) + gaussian(6.0)(rng, rows, dim)


def near_decoys(rng, rows, dim, alpha):
    centres = _directions(rng, 3, dim) * np.array([[1.5], [2.5], [4.0]])
    return centres[rng.integers(3, size=rows)] + gaussian(0.3)(rng, rows, dim)


# name: (the clean rows, the others, whether the others are 10 sigma away)
CASES = {
    "heavier decoys": (gaussian(), decoys(2.5, 1.0), True),
    "equal, tighter decoys": (gaussian(), decoys(1.0, 0.05), True),
    "continuum": (gaussian(), continuum, True),
    "clustered clean rows": (clustered, decoys(1.5, 0.3), True),
    "heavy-tailed clean rows": (gradient_like, continuum, True),
    "overlapping ray": (gaussian(), ray, False),
    "fog": (gradient_like, fog, False),
    "near decoys": (clustered, near_decoys, False),
}


def draw_trial(rng, name, alpha, dim, clean_rows=50):
    """Shuffled rows around a random origin, that origin, and the mean of the clean rows."""
    clean_law, other_law, _ = CASES[name]
    others = round(clean_rows * (1 - alpha) / alpha)
    clean, origin = clean_law(rng, clean_rows, dim), gaussian(30)(rng, 1, dim)[0]
    rows = rng.permutation(np.concatenate([clean, other_law(rng, others, dim, alpha)])) + origin
    return rows.astype(np.float32), origin, origin + clean.mean(0)
