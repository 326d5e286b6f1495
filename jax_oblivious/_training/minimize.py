"""The whole run: a compiled scan over periods, each of which is a review and some steps."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jax_oblivious._boundary import checks
from jax_oblivious._boundary.cache import cached
from jax_oblivious._boundary.dataset import examples_of_batch, join_oracle, split_oracle
from jax_oblivious._boundary.oracle import Loss, Oracle, check_oracle, check_params
from jax_oblivious._boundary.rows import PyTree
from jax_oblivious._boundary.sharding import compiled, explicit_mesh, in_mode_of, specs
from jax_oblivious._jax import loops
from jax_oblivious._jax.branches import when
from jax_oblivious._mean import choosing
from jax_oblivious._mean.list_decoding import Decoder, as_candidates
from jax_oblivious._mean.ties import rest_on_ties
from jax_oblivious._tracking.review import PERIOD
from jax_oblivious._training import search
from jax_oblivious._training.paths import (
    DescentState,
    flag_grown_noise,
    keep_lowest,
    key_for,
    prune,
    scores_of,
)
from jax_oblivious._training.progress import progress_bar
from jax_oblivious._training.run import Estimator, Run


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
    """A list of models, of which one should have followed the true gradient.

    Attributes:
        params: like the parameters, with a leading list axis; the best guess comes first.
        valid: False for unused slots and for paths that diverged or were dropped.
        status: each path's last `Status` code. It is `NOISE_CHANGED` if the noise has grown
            fourfold since the start, both on that path and on the one of lowest score.
        history: what happened at every step.
        state: the final state, from which `descent(...).step` can go on.
    """

    params: PyTree
    valid: Array
    status: Array
    history: History
    state: DescentState

    @property
    def scores(self) -> Array:
        """How tightly each entry's `alpha` share of the rows agrees at its end; lower is better.

        It is about the `0.75 * alpha` quantile of the lengths of the gradients there, over the
        last few steps. It is infinite for an entry that is not valid.
        """
        return scores_of(self.state)

    def best_index(self, trusted_loss: Loss | None = None) -> Array:
        """The slot of the valid path with the lowest `trusted_loss(params)`.

        Without one it is the slot of lowest score, unless another fits many more rows, or fits
        about as well and leaves none out. Outside `jit` it then warns if the choice is in doubt.
        """
        return choosing.best_index(self, trusted_loss, self.scores, self.state.ledger.verdict)

    def best(self, trusted_loss: Loss | None = None) -> PyTree:
        """The parameters in the slot `best_index(trusted_loss)`.

        If no path is valid this raises `StatusError`, or under `jit` returns NaN.
        """
        return choosing.best(self, self.best_index(trusted_loss))


def _periods(steps: int, prune_after: int | None) -> np.ndarray:
    """The number of steps in each round of the outer loop. Rounds end at reviews and at pruning."""
    ends = {*range(0, steps, PERIOD), steps, min(prune_after or 0, steps)}
    return np.diff(sorted(ends)).astype(np.int32)


def _verdicts(run: Run, state: DescentState, rows_used: Array, source: Oracle) -> Array:
    """Return each path's `Verdict`, without trusted data. `source` is the user's own oracle."""
    lengths = choosing.measurer(run.oracle, run.batch_size, run.microbatch_size)
    key, tied = key_for(state, jnp.int32(-2)), jnp.zeros_like(state.valid)
    if (examples := examples_of_batch(source, key, run.batch_size)) is not None:
        tied = rest_on_ties(lengths, key, state.params, scores_of(state), rows_used, examples)
    state = state._replace(valid=state.valid & ~tied)
    best, lead = search.tightest(state, run.alpha), (~tied).argmax()
    share = rows_used[lead] / run.batch_size
    found = choosing.judge(
        lengths, key, state.params, scores_of(state), best, run.alpha, share, lead
    )
    return jnp.where(tied, int(choosing.Verdict.RIVAL), found)


def _runner(
    function: Callable[..., Any],
    steps: int,
    pruning: tuple[Loss, int | None, int] | None,
    monitor: Callable[[PyTree], Any] | None,
    progress: bool,
    explicit: tuple[Any, PyTree],
    **settings: Any,
) -> Callable[..., Solution]:
    """The run as a jitted function. `explicit` is the caller's mesh and the parameters' specs."""
    monitor = monitor and in_mode_of(explicit[0], monitor, explicit[1])
    loss, after, keep = pruning or (None, None, 1)
    loss = loss and in_mode_of(explicit[0], loss, explicit[1])
    report = progress_bar(steps, "minimize") if progress else None

    def solve(key: Array, params: PyTree, candidates: Any, sigma: Any, data: Any) -> Solution:
        oracle = in_mode_of(explicit[0], join_oracle(function, data), explicit[1])
        run = Run(oracle, sigma=sigma, **settings)

        review = run.reviewer(params) if candidates is None else None
        periods = _periods(steps, after)

        def step(state: DescentState, active: Array) -> tuple[DescentState, History]:
            state, info = run.advance(state, review is not None, active)
            if report is not None:
                report(jnp.where(active, state.step, -1))
            seen = None if monitor is None else jax.vmap(monitor)(state.params)
            return state, History(*info, seen)

        def period(
            state: DescentState, length: Array
        ) -> tuple[DescentState, tuple[History, Array]]:
            if review is not None and after is not None:
                state = when(state.step % PERIOD == 0, functools.partial(review, state), state)
            elif review is not None:
                state = review(state)
            noise = jnp.where(state.valid, state.anchor.tracks.window.noise, 0)
            state, history = loops.scan(
                step, state, jnp.arange(PERIOD, dtype=length.dtype) < length
            )
            if loss is not None and after is not None:
                state = when(state.step == after, lambda: prune(state, loss, keep), state)
            return state, (history, noise)

        with loops.varying_like(key, params, results_of=lambda: oracle(key, params)):
            params = loops.vary(params)
            start = run.unreviewed(key, params, candidates)
            state, (outputs, noises) = loops.scan(period, start, periods)
            state = flag_grown_noise(state, noises[0])
            taken = np.flatnonzero(np.arange(PERIOD) < periods[:, None])
            history = jax.tree.map(lambda x: lax.collapse(x, 0, 2)[taken].swapaxes(0, 1), outputs)
            if loss is None:
                verdicts = _verdicts(
                    run, state, history.rows_used[:, -1], join_oracle(function, data)
                )
            else:
                losses = choosing.trusted_losses(state.params, state.valid, loss)
                state = keep_lowest(state, losses, keep)
                verdicts = choosing.only(losses.argmin(), len(losses))
        state = state._replace(ledger=state.ledger._replace(verdict=verdicts.astype(jnp.int32)))
        return Solution(state.params, state.valid, state.status, history, state)

    return compiled()(solve)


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
    reanchor: bool = True,
) -> Solution:
    """Train one model per candidate gradient, when as few as `alpha` of the gradients are clean.

    The gradient is list-decoded at `params`. Each path then runs `optimizer` on its candidate
    plus the shift of the sample of gradients. `descent` explains `oracle`, `optimizer`,
    `batch_size`, `estimator`, `decoder`, `list_size`, `anchor_batch_size`, `microbatch_size`,
    `parallel_paths`, `memory_budget` and `reanchor`.

    Args:
        key: a PRNG key.
        params: the starting point, any pytree of floating-point arrays.
        steps: how many steps to take.
        candidates: your own guesses of the gradient at `params`, stacked on axis 0, or a
            `MeanList`. They replace the list decoder.
        trusted_loss: a loss on clean data. At the end, the paths that it ranks worst are dropped.
        prune_after: a step after which they are dropped too, as by `prune`. That saves their
            queries, but a path that is still on its way may be lost.
        keep: how many paths are kept.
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
        after = None if prune_after is None else checks.check_count("prune_after", prune_after)
        pruning = trusted_loss, after, checks.check_count("keep", keep)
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
        "reanchor": checks.check_flag("reanchor", reanchor),
    }
    mesh, (function, data) = explicit_mesh(params), split_oracle(check_oracle(oracle))
    settings |= {"function": function, "steps": steps, "pruning": pruning, "monitor": monitor}
    settings |= {"progress": progress, "explicit": (mesh, mesh and specs(params))}
    run = cached(_runner, settings)
    return run(checks.check_key(key), params, candidates, checks.check_sigma(sigma), data)
