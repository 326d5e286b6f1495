"""Data that several test files share. Sharing shapes shares compilations."""

import socket

import jax
import numpy as np

KEY = jax.random.key(0)
PARAMS = {"w": np.zeros((6, 8), np.float32), "b": np.float32(0)}
DIM = 49


def keys(count, seed=0):
    return jax.random.split(jax.random.key(seed), count)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def contaminated(seed, rows, dim, alpha=0.25, sigma=1.0):
    """Rows around zero, the clean ones last, and far one-sided Cauchy noise on the rest."""
    rng = np.random.default_rng(seed)
    x = sigma * rng.normal(size=(rows, dim)) / np.sqrt(dim)
    bad = rows - round(alpha * rows)
    x[:bad] += 30 + 30 * np.abs(rng.standard_cauchy((bad, dim)))
    return x.astype(np.float32)


def as_tree(matrix):
    """Rows of `DIM` numbers as gradients of `PARAMS`."""
    return {"w": matrix[:, 1:].reshape(-1, 6, 8), "b": matrix[:, 0]}


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def norm(x, axis=None):
    return np.linalg.norm(np.asarray(x, np.float64), axis=axis)


def best_error(found, truth):
    return norm(np.asarray(found.means)[np.asarray(found.valid)] - truth, axis=-1).min()
