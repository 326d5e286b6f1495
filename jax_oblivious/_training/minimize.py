"""The whole run: one compiled scan over `descent`'s step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jax_oblivious._boundary import checks
from jax_oblivious._boundary.cache import cached
from jax_oblivious._boundary.oracle import Loss, Oracle, check_params
from jax_oblivious._boundary.rows import PyTree
from jax_oblivious._boundary.sharding import compiled, explicit_mesh, in_mode_of, specs
from jax_oblivious._boundary.status import check
from jax_oblivious._jax import loops
from jax_oblivious._jax.branches import when
from jax_oblivious._jax.numerics import take
from jax_oblivious._mean.list_decoding import Decoder, as_candidates
from jax_oblivious._training.descent import Estimator, descent
from jax_oblivious._training.paths import DescentState, prune, trusted_losses
from jax_oblivious._training.progress import progress_bar


class History(NamedTuple):
    """Arrays of shape `(paths, steps)`. The first three are the fields of `StepInfo`.

    Attributes:
        monitored: what `monitor(params)` returned after each step, or None.
    """

    gradient_norm: Array
    rows_used: Array
    status: Array
    monitored: Any


class Solution(NamedTuple):
    """A list of models, one of which followed the true gradient.

    Attributes:
        params: like the parameters, with a leading list axis; the best guess comes first.
        valid: False for unused slots and for paths that diverged or were dropped.
        status: each path's last `Status` code.
        history: what happened at every step.
        state: the final state, from which `descent(...).step` can go on.
    """

    params: PyTree
    valid: Array
    status: Array
    history: History
    state: DescentState

    def best_index(self, trusted_loss: Loss) -> Array:
        """The slot of the valid path with the lowest `trusted_loss(params)`."""
        if self.valid.ndim != 1:
            raise ValueError("This solution holds many trials: vmap this call over them.")
        if not isinstance(self.valid, jax.core.Tracer) and not self.valid.any():
            check(self)
        return trusted_losses(self.params, self.valid, trusted_loss).argmin()

    def best(self, trusted_loss: Loss) -> PyTree:
        """The valid parameters with the lowest `trusted_loss(params)`.

        If no path is valid this raises `StatusError`, or under `jit` returns NaN.
        """
        chosen = take(self.params, self.best_index(trusted_loss))
        return jax.tree.map(lambda leaf: jnp.where(self.valid.any(), leaf, jnp.nan), chosen)


def _runner(
    oracle: Oracle,
    steps: int,
    pruning: tuple[Loss, int, int] | None,
    monitor: Callable[[PyTree], Any] | None,
    progress: bool,
    explicit: tuple[Any, PyTree],
    **settings: Any,
) -> Callable[..., Solution]:
    """The run as a jitted function. `explicit` is the caller's mesh and the parameters' specs."""
    oracle = in_mode_of(explicit[0], oracle, explicit[1])
    monitor = monitor and in_mode_of(explicit[0], monitor, explicit[1])
    report = progress_bar(steps, "minimize") if progress else None

    def run(key: Array, params: PyTree, candidates: Any, sigma: Array | None) -> Solution:
        init, step = descent(oracle, sigma=sigma, **settings)

        def body(state: DescentState, done: Array) -> tuple[DescentState, History]:
            state, info = step(state)
            if pruning is not None:
                loss, after, keep = pruning

                def pruned() -> tuple[Array, Array]:
                    left = prune(state, in_mode_of(explicit[0], loss, explicit[1]), keep)
                    return left.valid, left.status

                valid, status = when(done == after, pruned, (state.valid, state.status))
                state = state._replace(valid=valid, status=status)
            if report is not None:
                report(done)
            return state, History(
                *info, None if monitor is None else jax.vmap(monitor)(state.params)
            )

        start = init(key, params, candidates)
        with loops.varying_like(start):
            state, history = loops.scan(body, start, jnp.arange(1, steps + 1))
        history = jax.tree.map(lambda x: x.swapaxes(0, 1), history)
        return Solution(state.params, state.valid, state.status, history, state)

    return compiled()(run)


def minimize(
    key: Array,
    oracle: Oracle,
    params: PyTree,
    alpha: float,
    optimizer: optax.GradientTransformation,
    steps: int,
    batch_size: int,
    *,
    sigma: checks.Scalar | None = None,
    estimator: Estimator = "joint",
    decoder: Decoder | None = None,
    candidates: PyTree | None = None,
    list_size: int | None = None,
    anchor_batch_size: int | None = None,
    microbatch_size: int | None = None,
    parallel_paths: int | None = None,
    memory_budget: int | None = None,
    trusted_loss: Loss | None = None,
    prune_after: int | None = None,
    keep: int = 1,
    monitor: Callable[[PyTree], Any] | None = None,
    progress: bool = False,
) -> Solution:
    """Train one model per candidate gradient, when as few as `alpha` of the gradients are clean.

    The gradient is list-decoded at `params`. Each path then runs `optimizer` on its candidate
    plus the shift of the sample of gradients. `descent` explains `oracle`, `optimizer`,
    `batch_size`, `estimator`, `decoder`, `list_size`, `anchor_batch_size`, `microbatch_size`,
    `parallel_paths` and `memory_budget`.

    Args:
        key: a PRNG key.
        params: the starting point, any pytree of floating-point arrays.
        steps: how many steps to take.
        candidates: your own guesses of the gradient at `params`, stacked on axis 0, or a
            `MeanList`. They replace the list decoder.
        trusted_loss: a loss on clean data, by which wrong paths are dropped early.
        prune_after: the step after which they are, by default a tenth of the way.
        keep: how many paths go on after it.
        monitor: a function of one path's parameters, recorded at every step.
        progress: show a progress bar; it needs the `progress` extra.

    >>> decoys, noise = jo.problems.atoms(20, 50), jo.problems.gaussian(0.3)
    >>> oracle = jo.problems.corrupt(lambda key, x: x - 3, 0.25, decoys, noise)
    >>> loss = lambda x: jnp.sum((x - 3) ** 2)
    >>> solution = jo.minimize(jax.random.key(0), oracle, jnp.zeros(4), alpha=0.25,
    ...                        optimizer=optax.sgd(0.3), steps=30, batch_size=96, monitor=loss)
    >>> solution.best(loss).round().tolist()
    [3.0, 3.0, 3.0, 3.0]
    """
    steps, params = checks.check_count("steps", steps), check_params(params)
    pruning = None
    if trusted_loss is not None:
        after = max(steps // 10, 1) if prune_after is None else prune_after
        pruning = (
            trusted_loss,
            checks.check_count("prune_after", after),
            checks.check_count("keep", keep),
        )
    elif prune_after is not None or keep != 1:
        raise ValueError("prune_after and keep need a trusted_loss to rank the paths by.")
    if candidates is not None:
        candidates = as_candidates(candidates, params)

    settings: dict[str, Any] = {
        "alpha": checks.check_alpha(alpha),
        "optimizer": optimizer,
        "batch_size": checks.check_count("batch_size", batch_size),
        "estimator": estimator,
        "decoder": decoder,
        "list_size": list_size,
        "anchor_batch_size": anchor_batch_size,
        "microbatch_size": microbatch_size,
        "parallel_paths": parallel_paths,
        "memory_budget": checks.check_budget(memory_budget),
    }
    mesh = explicit_mesh(params)
    settings |= {"oracle": oracle, "steps": steps, "pruning": pruning, "monitor": monitor}
    settings |= {"progress": progress, "explicit": (mesh, mesh and specs(params))}
    run = cached(_runner, settings)
    return run(checks.check_key(key), params, candidates, checks.check_sigma(sigma))
