"""Compiled training runs on a task: ours, the clairvoyant one, and the usual defences."""

from collections.abc import Callable
from typing import Any

import jax
import optax
from jax import Array, lax

from jax_oblivious._demo.defences import DEFENCES
from jax_oblivious._demo.digits import OPTIMIZER, Task
from jax_oblivious._optimize.minimize import minimize
from jax_oblivious._optimize.progress import progress_bar
from jax_oblivious._optimize.queries import query
from jax_oblivious._rows import PyTree

Run = jax.stages.Wrapped
"""A jitted function from a key to the test accuracy after each step."""


def train(
    task: Task, estimate: Callable[[Array, PyTree], PyTree], steps: int, label: str | None = None
) -> Run:
    """Adam on `estimate(key, params)`, with a progress bar if there is a `label`."""
    report = progress_bar(steps, label) if label else lambda done: None

    def step(
        state: tuple[PyTree, Any, Array], key: Array
    ) -> tuple[tuple[PyTree, Any, Array], Array]:
        params, opt_state, done = state
        updates, opt_state = OPTIMIZER.update(estimate(key, params), opt_state)
        params = optax.apply_updates(params, updates)
        report(done + 1)
        return (params, opt_state, done + 1), task.accuracy(params)

    def run(key: Array) -> Array:
        start, key = jax.random.split(key)
        params = task.init(start)
        state = params, OPTIMIZER.init(params), jax.numpy.int32(0)
        return lax.scan(step, state, jax.random.split(key, steps))[1]

    return jax.jit(run)


def clairvoyant(task: Task, steps: int, batch_size: int, label: str | None = None) -> Run:
    """The mean of as many clean gradients as a batch holds, as if we knew which they were."""
    clean = max(round(task.alpha * batch_size), 1)

    def estimate(key: Array, params: PyTree) -> PyTree:
        rows = query(task.clean_oracle, jax.random.split(key, clean), params)
        return rows.weighted_sum(jax.numpy.full(clean, 1 / clean))

    return train(task, estimate, steps, label)


def defended(
    task: Task, defence: str, steps: int, batch_size: int, label: str | None = None
) -> Run:
    def estimate(key: Array, params: PyTree) -> PyTree:
        rows = query(task.oracle, jax.random.split(key, batch_size), params)
        return rows.unflatten(DEFENCES[defence](rows.matrix(), task.alpha))

    return train(task, estimate, steps, label)


def ours(task: Task, steps: int, batch_size: int, **options: Any) -> Run:
    """`minimize`, with the model chosen by the trusted images."""
    options = {"alpha": task.alpha, **options}

    def run(key: Array) -> Array:
        start, key = jax.random.split(key)
        solution = minimize(
            key,
            task.oracle,
            task.init(start),
            optimizer=OPTIMIZER,
            steps=steps,
            batch_size=batch_size,
            monitor=task.accuracy,
            **options,
        )
        return solution.history.monitored[solution.best_index(task.trusted_loss)]

    return jax.jit(run)
