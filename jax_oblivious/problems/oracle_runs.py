"""Compiled training runs on a task: ours, the clairvoyant one, and the usual defences."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jax_oblivious._boundary.oracle import query
from jax_oblivious._boundary.rows import PyTree
from jax_oblivious._training.minimize import minimize
from jax_oblivious._training.progress import progress_bar
from jax_oblivious.problems.defences import DEFENCES, defend
from jax_oblivious.problems.digits import OPTIMIZER, Task

Run = jax.stages.Wrapped
"""A jitted function from a key to the test accuracy after each step."""


def _train(
    key: Array,
    task: Task,
    estimate: Callable[[Array, PyTree], PyTree],
    steps: int,
    report: Callable[[Array], None] | None,
) -> Array:
    """Adam on `estimate(key, params)`."""

    def step(state: tuple[PyTree, Any], now: tuple[Array, Array]) -> tuple[Any, Array]:
        (params, opt_state), (key, done) = state, now
        updates, opt_state = OPTIMIZER.update(estimate(key, params), opt_state)
        params = optax.apply_updates(params, updates)
        if report is not None:
            report(done)
        return (params, opt_state), task.accuracy(params)

    start, key = jax.random.split(key)
    params, schedule = task.init(start), (jax.random.split(key, steps), jnp.arange(1, steps + 1))
    return lax.scan(step, (params, OPTIMIZER.init(params)), schedule)[1]


def clairvoyant(task: Task, steps: int, batch_size: int, progress: bool = False) -> Run:
    """The mean of as many clean gradients as a batch holds, as if we knew which they were."""
    clean = max(round(task.alpha * batch_size), 1)
    report = progress_bar(steps, "clairvoyant") if progress else None

    def estimate(key: Array, params: PyTree) -> PyTree:
        rows = query(task.clean_oracle, jax.random.split(key, clean), params)
        return rows.weighted_sum(jnp.full(clean, 1 / clean))

    return jax.jit(lambda key: _train(key, task, estimate, steps, report))


def defended(task: Task, steps: int, batch_size: int, progress: bool = False) -> Run:
    """Its second argument is an index into `DEFENCES`, so that they share one compilation."""

    def run(key: Array, index: Array) -> Array:
        def estimate(key: Array, params: PyTree) -> PyTree:
            rows = query(task.oracle, jax.random.split(key, batch_size), params)
            return rows.unflatten(defend(index, rows.matrix(), task.alpha))

        def report(done: Array) -> None:
            lax.switch(index, [progress_bar(steps, name) for name in DEFENCES], done)

        return _train(key, task, estimate, steps, report if progress else None)

    return jax.jit(run)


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
