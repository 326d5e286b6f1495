"""Data and calls that several test files share. Sharing shapes shares compilations."""

import functools
import socket

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jax_oblivious as jo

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


def aggregate_once(key, rows, alpha=0.25):
    tx = jo.aggregate(key, alpha)
    return tx.update(rows, tx.init(jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), rows)))


def _oracle(rows):
    return lambda key, x: x + jax.random.choice(key, rows)


def _minimize(key, rows, **options):
    options = {"alpha": 0.25, "optimizer": optax.sgd(0.1), "steps": 2, "batch_size": 64, **options}
    return jo.minimize(key, _oracle(rows), jnp.zeros_like(rows[0]), **options)


def _noisy_grad_desc(key, rows):
    start = jnp.zeros_like(rows[0])
    return jo.paper.noisy_grad_desc(key, _oracle(rows), start, 0.5, smoothness=1, steps=2, rows=64)


def _paper_steps(key, rows):
    bound = jo.paper.p_hat(jo.paper.interval_masses(rows, 1.0, 20))
    turns = jo.paper.haar_rotation(key, rows.shape[1]), jo.paper.fast_rotation(key, rows.shape[1])
    turned = [turn.invert(turn.apply(rows)) for turn in turns]
    return jo.paper.choose_k(bound, [3, 9], 0.5), jo.paper.conditional_mean(rows, 2.0), turned


def _constructions(key, rows):
    laws = jo.problems.exponential(), jo.problems.pareto_ray(), jo.problems.log_uniform_ray(1, 9)
    laws += jo.problems.atoms(1.0), jo.problems.broken_floats(), jo.problems.cauchy()
    return (
        jo.paper.hard_instance(key, [1, -1], 5),
        jo.paper.median_tightness(key, 0.1, 5),
        [jo.problems.oblivious(0.5, law, jo.problems.gaussian())(key, 3) for law in laws],
    )


# Every public function that computes on a device, as `call(key, rows)`.
CALLS = {
    "joint": lambda key, rows: jo.estimate_shift(key, rows, rows[:50], 0.25, 1.0),
    "coordinatewise": lambda key, rows: jo.estimate_shift(
        key, rows, rows, 0.25, estimator="coordinatewise"
    ),
    "shift_high_d": lambda key, rows: jo.paper.shift_high_d(key, rows, rows, 0.9, 1.0, delta=0.05),
    "shift_1d": lambda key, rows: jo.paper.shift_1d(rows[:, 0], rows[:, 1], 0.5),
    "pairwise_median": lambda key, rows: jo.pairwise_median(rows, rows[:9]),
    "list_decode_mean": lambda key, rows: jo.list_decode_mean(key, rows, 0.25, 1.0),
    "robust_mean": lambda key, rows: jo.robust_mean(key, rows, 0.8),
    "aggregate": functools.partial(aggregate_once, alpha=0.8),
    "make_anchor": lambda key, rows: jo.make_anchor(key, rows, 0.25),
    "minimize": functools.partial(
        _minimize, microbatch_size=24, parallel_paths=4, trusted_loss=jnp.sum
    ),
    "minimize coordinatewise": functools.partial(_minimize, estimator="coordinatewise"),
    "noisy_grad_desc": _noisy_grad_desc,
    "paper steps": _paper_steps,
    "constructions": _constructions,
}
