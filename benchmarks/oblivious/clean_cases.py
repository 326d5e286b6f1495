"""Ordinary training jobs on per-example gradients, which should train as under the plain mean.

Each is a generalised linear model under Adam, whose rare examples carry most of the signal. It runs
as it is, and again with far corruption in some rows. A run is *harmed* if it loses over a tenth of
what the mean of the clean rows gains on the test loss, counted from the best constant model.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jax_oblivious as jo

SHAPES = {64: (0.9, "joint"), 8: (0.7, "joint"), 200: (0.25, "joint"), 40: (0.4, "paper")}
CLASSIFIERS = "balanced", "rare-class", "weighted-class", "prior-bias"
JOBS = *CLASSIFIERS, "skewed-targets", "rare-claims", "loud-group", "rare-features"
STEPS, ROWS, EXAMPLES, HARM = 400, 256, 20_000, 0.1
ADAM = optax.adam(optax.cosine_decay_schedule(0.03, STEPS))


class Draw(NamedTuple):
    x: np.ndarray  # the first half trains and the second tests
    y: np.ndarray
    weights: np.ndarray
    classify: bool
    bias: float  # at the start
    constant: float  # the bias of the best model that ignores `x`
    reach: float  # of the corruption, in root mean square lengths of a clean row
    atom: bool  # one fixed vector, or else scattered to one side


def draw(seed, width):
    rng, count = np.random.default_rng([seed, width]), 2 * EXAMPLES
    job, share = JOBS[seed % len(JOBS)], 10 ** rng.uniform(-1.8, -1)
    x, goal = rng.normal(size=(count, width)), rng.normal(size=width)
    goal, rare, weights = goal / np.linalg.norm(goal), rng.random(count) < share, np.ones(count)
    if job in CLASSIFIERS:
        y = 1.0 * (rng.random(count) < 0.5 if job == "balanced" else rare)
        x += 2.5 * y[:, None] * goal
        weights = np.where(rare & (job == "weighted-class"), (1 - share) / share, 1)
    elif job == "skewed-targets":
        y = 2 * x @ goal + 2 * rng.lognormal(size=count) - 3.3
    elif job == "rare-claims":
        claims = rng.random(count) < share * np.exp(x @ goal - 0.5)
        y = claims * rng.gamma(4, 0.25, count) / share**0.5
    else:
        if job == "loud-group":
            x *= np.where(rare, 1, 0.05)[:, None]
        else:
            x[:, width // 2 :] *= 3 * rare[:, None]
        other = np.where(rare & (job == "loud-group"), x @ np.roll(goal, 1), 0)
        y = 2 * (x @ goal + other) + 0.02 * rng.normal(size=count)
    level = np.average(y, weights=weights)
    constant = np.log(level / (1 - level)) if job in CLASSIFIERS else level
    arrays, start = (np.float32(a) for a in (x, y, weights)), constant * (job == "prior-bias")
    corruption = 10 ** rng.uniform(2, 4), rng.random() < 0.5
    return job, Draw(*arrays, job in CLASSIFIERS, start, constant, *corruption)


def loss(case, params, index):
    out, y = case.x[index] @ params["w"] + params["b"], case.y[index]
    logistic = optax.sigmoid_binary_cross_entropy(out, y)
    return case.weights[index] * jnp.where(case.classify, logistic, (out - y) ** 2 / 2)


def held_out_loss(case, params):
    return loss(case, params, jnp.arange(EXAMPLES, 2 * EXAMPLES)).mean()


def _model(case, bias):
    return {"w": jnp.zeros(case.x.shape[1]), "b": jnp.float32(bias)}


def _gradients(case, params, indices):
    return jax.vmap(jax.grad(functools.partial(loss, case)), (None, 0))(params, indices)


def _batches(case, corrupted, rows):
    """A function from a key and a model to a batch, and which of its rows are corrupted."""
    width, first = case.x.shape[1], _gradients(case, _model(case, case.bias), jnp.arange(4096))
    size = case.reach * optax.tree.norm(first) / (4096 * width) ** 0.5

    def batch(key, params):
        picks, coins, noise = jax.random.split(key, 3)
        found = _gradients(case, params, jax.random.randint(picks, (rows,), 0, EXAMPLES))
        bad = jax.random.bernoulli(coins, corrupted, (rows,))
        scattered = jax.random.exponential(noise, (rows * width,)).reshape(rows, width)
        found["w"] += bad[:, None] * size * jnp.where(case.atom, 1, scattered)
        return found, bad

    return batch


def train(case, key, first, corrupted):
    """The test loss. Without a `first` link in the chain, the clean rows are averaged."""
    tx, batch = optax.chain(first or optax.identity(), ADAM), _batches(case, corrupted, ROWS)

    def step(carry, key):
        rows, bad = batch(key, carry[0])
        if first is None:
            rows = jax.tree.map(lambda leaf: ~bad @ leaf / (~bad).sum(), rows)
        updates, state = tx.update(rows, carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    start = _model(case, case.bias)
    end = jax.lax.scan(step, (start, tx.init(start)), jax.random.split(key, STEPS))[0][0]
    return held_out_loss(case, end)


def _by_minimize(case, key, corrupted, alpha, estimator):
    """The test loss of the list's best entry, and that of `best()`."""
    batch, judge = _batches(case, corrupted, 1), functools.partial(held_out_loss, case)

    def oracle(key, params):
        return jax.tree.map(lambda leaf: leaf[0], batch(key, params)[0])

    start = _model(case, case.bias)
    found = jo.minimize(key, oracle, start, alpha, ADAM, STEPS, ROWS, estimator=estimator)
    return jnp.stack([judge(found.best(judge)), judge(found.best())])


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def lost(case, key, corrupted, alpha, estimator, function="aggregate"):
    """The part of the clean mean's gain that `aggregate` or `minimize` loses."""
    if function == "aggregate":
        ours = train(case, key, jo.aggregate(key, alpha, estimator=estimator), corrupted)
    else:
        ours = _by_minimize(case, key, corrupted, alpha, estimator)
    plain = train(case, key, None, corrupted)
    return (ours - plain) / abs(held_out_loss(case, _model(case, case.constant)) - plain)


def results(seeds, width, alpha, estimator, function="aggregate"):
    """Each run's seed, job, corrupted share and loss. Only a minority is ever corrupted."""
    for seed in seeds:
        job, case = draw(seed, width)
        for corrupted in 0.0, min(0.7 * (1 - alpha), 0.25):
            part = lost(case, jax.random.key(seed), corrupted, alpha, estimator, function)
            yield seed, job, corrupted, np.asarray(part)
