"""Random federations in which nobody is faulty. A defence should train them as the plain mean does.

A draw is *harmed* if its loss on the union of the sources' populations, above the least value, ends
over 1.25 times the plain mean's. Each trait is present in about a third of the draws. The model
is linear and has two leaves, and the task is one of these:

- `regression`, under SGD.
- `classifier`, under Adam.
- `rewards`: a policy gradient under Adam, whose baseline is the mean reward of a group of actions.
  A group of equal rewards has no gradient, so many rows are exactly zero.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jax_oblivious._training.aggregate_sources import with_tuning

TRAITS = (
    "unlike-goals",
    "unlike-scales",
    "fixed-data",
    "idle-rows",
    "late-features",
    "goal-moves",
    "restarts",
)
STEPS, WIDTH, LATE, BATCH, POOL = 1500, 60, 20, 16, 100
CLASSES, PROMPTS, GROUP, POPULATION = 4, 2, 4, 2000
HARM = 1.25


class Shape(NamedTuple):
    """What costs a compilation. The sources get a trusted gradient if `alpha` is below a half."""

    sources: int
    alpha: float
    task: str = "regression"
    sampled: int | None = None  # how many sources report in a round

    def __str__(self):
        sources = f"{self.sampled} of {self.sources}" if self.sampled else self.sources
        return f"{self.task}, {sources} sources, alpha {self.alpha}"


SHAPES = (
    Shape(4, 0.75),
    Shape(8, 0.75),
    Shape(20, 0.7),
    Shape(20, 0.3),
    Shape(40, 0.7, sampled=10),
    Shape(60, 0.3, sampled=20),
    Shape(8, 0.75, "classifier"),
    Shape(20, 0.3, "classifier"),
    Shape(8, 0.75, "rewards"),
    Shape(20, 0.7, "rewards"),
)


class Draw(NamedTuple):
    traits: dict
    goals: np.ndarray  # (2, sources, width, outputs): before and after the goal moves
    scales: np.ndarray
    idle: float  # the chance that a batch holds no labels, so that its gradient is zero
    change: int  # from this step a quarter of the sources fill the last columns, or the goal moves

    def __str__(self):
        return " ".join(name for name, present in self.traits.items() if present) or "plain"


def draw(seed, shape):
    rng, sources = np.random.default_rng([seed, shape.sources]), shape.sources
    row = WIDTH, 1 if shape.task == "regression" else CLASSES
    traits = {name: bool(rng.random() < 0.35) for name in TRAITS}
    common, own = rng.normal(size=(2, 1, *row)), rng.normal(size=(sources, *row))
    common[1] = common[int(traits["goal-moves"])]
    goals = common + traits["unlike-goals"] * rng.uniform(0.05, 0.5) * own
    scales = np.exp(traits["unlike-scales"] * 0.4 * rng.uniform(-1, 1, sources))
    idle = traits["idle-rows"] * rng.uniform(0.3, 0.85)
    return Draw(traits, goals, scales, idle, int(rng.integers(100, 700)))


def columns(case, step):
    """Each source's feature scales."""
    sources = len(case.scales)
    filled = (jnp.arange(sources) < sources // 4) & (step >= case.change)
    filled |= jnp.logical_not(case.traits["late-features"])
    return case.scales[:, None] * jnp.where(jnp.arange(WIDTH) < WIDTH - LATE, 1, filled[:, None])


def _errors(task, key, scores, right, noise):
    """The loss's derivative by each example's `scores`, when the `right` ones are these."""
    if task == "regression":
        return scores - right + 0.5 * noise
    if task == "classifier":  # an example's noise fixes its label
        below = jnp.cumsum(jax.nn.softmax(right / 2), -1) < jax.scipy.stats.norm.cdf(noise)
        return jax.nn.softmax(scores) - jax.nn.one_hot(below.sum(-1), CLASSES)
    actions = jax.random.categorical(key, scores, shape=(GROUP, *scores.shape[:-1]))
    rewards = jnp.float32(actions == right.argmax(-1))
    return jnp.mean((rewards.mean(0) - rewards)[..., None] * jax.nn.one_hot(actions, CLASSES), 0)


def gradients(task, case, pools, key, w, step):
    picks, fresh = jax.random.split(key)
    batch = PROMPTS if task == "rewards" else BATCH
    data = jnp.take_along_axis(pools, jax.random.randint(picks, (len(pools), batch, 1), 0, POOL), 1)
    data = jnp.where(case.traits["fixed-data"], data, jax.random.normal(fresh, data.shape))
    x = data[..., 1:] * columns(case, step)[:, None]
    right = x @ jnp.where(step < case.change, *case.goals)
    errors = _errors(task, jax.random.fold_in(key, 2), x @ w, right, data[..., :1])
    return jnp.einsum("snd,snc->sdc", x, errors) / batch


@functools.partial(jax.jit, static_argnums=0)
def excess_losses(task, case, models):
    """Each model's loss on the union of the populations, above the least value."""
    scales, goals = columns(case, STEPS), case.goals[1]
    if task == "regression":
        weights = scales[..., None] ** 2
        best = (weights * goals).sum(0) / weights.sum(0)
        return (weights.mean(0) * (models - best) ** 2).sum((1, 2))
    normal = jax.random.normal(jax.random.key(0), (len(goals), POPULATION // len(goals), WIDTH))
    x = normal * scales[:, None]

    def loss(w):
        if task == "classifier":
            return optax.softmax_cross_entropy(x @ w, jax.nn.softmax(x @ goals / 2)).mean()
        return -jnp.take_along_axis(
            jax.nn.softmax(x @ w), (x @ goals).argmax(-1, keepdims=True), -1
        ).mean()

    def descend(_, carry):
        update, state = adam.update(jax.grad(loss)(carry[0]), carry[1])
        return carry[0] + update, state

    adam, start = optax.adam(optax.cosine_decay_schedule(0.05, 100)), goals.mean(0) / 2
    best = jax.lax.fori_loop(0, 100, descend, (start, adam.init(start)))[0]
    losses = jax.vmap(loss)(models)
    # No policy earns more than the one that always takes its likeliest action.
    return losses - jnp.minimum(loss(1e3 * best if task == "rewards" else best), losses.min())


def as_tree(flat):
    return {"body": flat[..., : WIDTH - LATE, :], "head": flat[..., WIDTH - LATE :, :]}


class Outcome(NamedTuple):
    params: jax.Array
    kept: jax.Array  # the share of the rows that counted, in the last third
    fine: jax.Array  # whether that third's status was mostly OK
    scores: jax.Array  # (steps, sources)


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def train(key, case, shape, defended, steps=STEPS, tuning=None):
    pool_key, sketch_key, key = jax.random.split(key, 3)
    sources, adam = shape.sources, optax.scale_by_adam()
    pools = jax.random.normal(pool_key, (sources, POOL, WIDTH + 1))
    rule = with_tuning(sketch_key, shape.alpha, sources, 0, None, tuning)

    def step(carry, count):
        (w, state, moments), (a, b, c) = carry, jax.random.split(jax.random.fold_in(key, count), 3)
        busy, ids, extra = ~jax.random.bernoulli(b, case.idle, (sources,)), slice(None), {}
        if shape.sampled:
            ids = jax.random.permutation(jax.random.fold_in(b, 1), sources)[: shape.sampled]
            extra["source_ids"] = ids
        rows = (gradients(shape.task, case, pools, a, w, count) * busy[:, None, None])[ids]
        update, kept = rows.mean(0), 1.0
        if defended:
            if shape.alpha < 0.5:
                extra["trusted"] = as_tree(gradients(shape.task, case, pools, c, w, count).mean(0))
            tree, state = rule.update(as_tree(rows), state, **extra)
            update = jnp.concatenate([tree["body"], tree["head"]])
            kept = ((state.source_weights > 0) | ~busy)[ids].mean()
        period = jnp.where(case.traits["restarts"], STEPS // 3, STEPS)
        rate = 0.05 * (1 + jnp.cos(jnp.pi * (count % period) / period))
        if shape.task != "regression":
            update, moments = adam.update(update, moments)
            rate /= 4
        return (w - rate * update, state, moments), (kept, state.status == 0, state.source_scores)

    start = jnp.zeros(case.goals.shape[2:])
    carry = start, rule.init(as_tree(start)), adam.init(start)
    (w, *_), (kept, fine, scores) = jax.lax.scan(step, carry, jnp.arange(steps))
    return Outcome(w, kept[-steps // 3 :].mean(), fine[-steps // 3 :].mean() > 0.5, scores)


@functools.cache
def _plain_mean(seed, shape, steps):
    return train(jax.random.key(seed), draw(seed, shape), shape, False, steps).params


def result(seed, shape, steps=STEPS, tuning=None):
    """The draw, our excess loss over the plain mean's, and our outcome.

    A thousandth of the regression's label noise is added to both losses.
    """
    case = draw(seed, shape)
    outcome = train(jax.random.key(seed), case, shape, True, steps, tuning)
    models = jnp.stack([outcome.params, _plain_mean(seed, shape, steps)])
    ours, mean = excess_losses(shape.task, case, models) + 2.5e-4
    return case, float(ours / mean), outcome
