"""The inexact learner: anything that finds a small gradient, given nearly right ones."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jax_oblivious._boundary import checks
from jax_oblivious._boundary.oracle import Oracle, check_params, optimizer_step
from jax_oblivious._boundary.rows import PyTree, check_like
from jax_oblivious._boundary.status import Status, is_blank, worst_of
from jax_oblivious._jax import loops
from jax_oblivious._jax.numerics import total_norm
from jax_oblivious.paper._bounds import learner_steps
from jax_oblivious.paper._schedule import check_limit

MAX_STEPS = 10**7

Learner = Callable[[Array, Oracle, PyTree], PyTree]
"""`learner(key, gradient, params)` returns parameters, or `Iterates`."""

Gradient = Callable[[Array, PyTree, Any], tuple[PyTree, Array, Any]]
"""`gradient(key, params, memory)` returns an estimate, its status, and the next memory."""


class Iterates(NamedTuple):
    """The iterate of smallest estimated gradient norm; from `noisy_grad_desc`, one per path.

    On small batches that norm is mostly noise. There an optax learner gives its last iterate whose
    norm is within four times the smallest.

    Attributes:
        params: that iterate.
        gradient_norm: its estimated gradient norm.
        valid: whether the path had a candidate and any usable gradient.
        status: the `Status` code of that iterate's gradient.
    """

    params: PyTree
    gradient_norm: Array
    valid: Array
    status: Array


def check_steps(
    smoothness: float | None,
    steps: int | None,
    gap: float | None,
    epsilon: float | None,
    max_steps: int,
) -> int:
    if steps is None and smoothness is not None and gap is not None and epsilon is not None:
        steps = learner_steps(smoothness, gap, epsilon)
    elif steps is None or gap is not None or epsilon is not None:
        raise ValueError("Give either steps, or both gap and epsilon with smoothness.")
    steps = checks.check_count("steps", steps)
    check_limit("steps", steps, "max_steps", max_steps, "Use fewer steps or a larger epsilon")
    return steps


def no_iterate(params: PyTree) -> Iterates:
    return Iterates(params, jnp.array(jnp.inf, float), jnp.array(False), worst_of())


def _judge(params: PyTree, estimate: PyTree, status: Array) -> Iterates:
    norm = total_norm(jax.tree.leaves(estimate)).astype(float)
    status = worst_of((True, status), (~jnp.isfinite(norm), Status.NO_USABLE_ROWS))
    return Iterates(params, jnp.where(is_blank(status), jnp.inf, norm), ~is_blank(status), status)


def descend(
    key: Array,
    gradient: Gradient,
    params: PyTree,
    memory: Any,
    optimizer: optax.GradientTransformation,
    steps: int,
    tolerance: float = 1.0,
) -> Iterates:
    """The last iterate whose estimated gradient is below `tolerance` times the smallest so far.

    A step without an estimate is skipped.
    """

    def step(index: Array, state: tuple) -> tuple:
        (params, opt_state), best, smallest, memory = state
        estimate, status, memory = gradient(jax.random.fold_in(key, index), params, memory)
        now = _judge(params, estimate, status)
        estimate = jax.tree.map(lambda g, x: g.astype(x.dtype), estimate, params)
        updates, opt_state = optimizer_step(optimizer, estimate, opt_state, params)
        moved = optax.apply_updates(params, updates), opt_state
        better = (now.gradient_norm < tolerance * smallest) | ~best.valid
        smallest = jnp.minimum(smallest, now.gradient_norm)
        return (
            optax.tree.where(now.valid, moved, state[0]),
            optax.tree.where(better, now, best),
            smallest,
            memory,
        )

    none = no_iterate(params)
    start = (params, optimizer.init(params)), none, none.gradient_norm, memory
    return loops.fori_loop(0, steps, step, start)[1]


def run_black_box(
    key: Array, gradient: Gradient, params: PyTree, memory: Any, learner: Learner
) -> Iterates:
    """A user's learner sees no statuses, so one more query judges its result."""

    def plain(key: Array, x: PyTree) -> PyTree:
        estimate, status, _ = gradient(key, x, memory)
        return jax.tree.map(
            lambda g, x: jnp.where(is_blank(status), 0, g).astype(x.dtype), estimate, x
        )

    key, last = jax.random.split(key)
    found = learner(key, plain, params)
    found = found.params if isinstance(found, Iterates) else found
    check_like("the learner's result", found, "params", params)
    return _judge(found, *gradient(last, found, memory)[:2])


def inexact_learner(
    key: Array,
    gradient: Oracle,
    params: PyTree,
    smoothness: float,
    *,
    steps: int | None = None,
    gap: float | None = None,
    epsilon: float | None = None,
    max_steps: int = MAX_STEPS,
) -> Iterates:
    """Gradient descent with step `1 / smoothness`; the iterate of smallest estimated gradient.

    Give `steps`, or `gap` and `epsilon` for `learner_steps(smoothness, gap, epsilon)` of them. If
    `gradient(key, params)` errs by at most `beta`, the result's true gradient norm is at most
    `3 * beta + epsilon`: choosing by estimated norm costs `2 * beta`.

    >>> exact = lambda key, x: x - 3
    >>> found = jo.paper.inexact_learner(jax.random.key(0), exact, 0.0, smoothness=2, steps=40)
    >>> round(float(found.params), 3)
    3.0
    """
    optimizer = optax.sgd(1 / checks.check_positive("smoothness", smoothness))
    steps, params = check_steps(smoothness, steps, gap, epsilon, max_steps), check_params(params)
    key = checks.check_key(key)
    with loops.varying_like(key, params, results_of=lambda: gradient(key, params)):
        return descend(
            key, lambda k, x, _: (gradient(k, x), worst_of(), None), params, None, optimizer, steps
        )
