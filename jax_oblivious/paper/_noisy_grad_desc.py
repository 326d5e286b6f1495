"""NoisyGradDesc (Algorithm 2): list-decode the gradient once, and run a learner on each entry."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jax_oblivious._boundary import checks
from jax_oblivious._boundary.cache import cached
from jax_oblivious._boundary.dataset import join_oracle, split_oracle
from jax_oblivious._boundary.oracle import Loss, Oracle, anchor_size, check_params
from jax_oblivious._boundary.rows import PyTree
from jax_oblivious._boundary.sharding import compiled, explicit_mesh, in_mode_of, specs
from jax_oblivious._boundary.status import slot_statuses, worst_of
from jax_oblivious._cluster.agreement import tightness
from jax_oblivious._jax import hashing, loops
from jax_oblivious._jax.blocks import map_live_within
from jax_oblivious._jax.numerics import copies, take
from jax_oblivious._mean import choosing
from jax_oblivious._mean.list_decoding import Decoder, as_candidates
from jax_oblivious._shift.result import ShiftEstimator
from jax_oblivious.paper import _decoding
from jax_oblivious.paper import _small_batch_high_d as small_batches
from jax_oblivious.paper._bounds import subsample_list_size
from jax_oblivious.paper._inexact_oracle import (
    MAX_ROWS,
    InexactOracle,
    check_oracle,
    draw,
    refuse_unused,
)
from jax_oblivious.paper._learner import (
    MAX_STEPS,
    Iterates,
    Learner,
    check_steps,
    descend,
    no_iterate,
    run_black_box,
)

_ANCHOR_BATCHES = 64  # the anchor's sampling error, which biases every step, is an eighth of theirs
_SCORED_ROWS = 4096  # a quantile of so many is within a few percent
_NOISY_TOLERANCE = 4.0  # about the range of the estimated norms once they are mostly noise


@jax.tree_util.register_pytree_node_class
class Paths(Iterates):
    """`Iterates` that can choose among themselves. As a tuple they have the same four fields."""

    _scores: Any = None
    _verdicts: Any = None

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (*self, self._scores, self._verdicts), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "Paths":
        paths = cls(*children[:-2])
        paths._scores, paths._verdicts = children[-2:]
        return paths

    def _replace(self, **fields: Any) -> "Paths":
        changed = Iterates(*self)._replace(**fields)
        return self.tree_unflatten(None, (*changed, self._scores, self._verdicts))

    def best_index(self, trusted_loss: Loss | None = None) -> Array:
        """As in `Solution`."""
        return choosing.best_index(self, trusted_loss, self._scores, self._verdicts)

    def best(self, trusted_loss: Loss | None = None) -> PyTree:
        """As in `Solution`."""
        return choosing.best(self, self.best_index(trusted_loss))


def _runner(
    function: Callable[..., Any],
    inexact: InexactOracle,
    estimator: ShiftEstimator | None,
    decoder: Decoder | dict[str, float],
    learner: Learner | optax.GradientTransformation | float,
    steps: int,
    cache_anchor: bool,
    explicit: tuple[Any, PyTree],
) -> Callable[..., Paths]:
    """The run as a jitted function. The paper's own decoder and learner come as their settings."""
    if isinstance(decoder, dict):
        decoder = functools.partial(_decoding.subsample_list_decode, **decoder)  # type: ignore[arg-type]
    if callable(learner):
        learn = functools.partial(run_black_box, learner=learner)
    else:
        optimizer = optax.sgd(1 / learner) if isinstance(learner, float) else learner
        noisy = inexact.small_batches and not isinstance(learner, float)
        tolerance = _NOISY_TOLERANCE if noisy else 1.0
        learn = functools.partial(descend, optimizer=optimizer, steps=steps, tolerance=tolerance)

    def run(key: Array, params: PyTree, sigma: Array | None, data: Any) -> Paths:
        oracle = in_mode_of(explicit[0], join_oracle(function, data), explicit[1])
        draw_key, decode_key, key = jax.random.split(key, 3)
        # Steps 1 and 2: query at the anchor.
        rows = (
            anchor_size(inexact.rows, params, _ANCHOR_BATCHES)
            if inexact.small_batches
            else inexact.rows
        )
        s_star = draw(oracle, draw_key, params, rows)
        # Step 3: list-decode the gradient there.
        decoded = decoder(decode_key, s_star.tree, alpha=inexact.alpha, sigma=sigma)
        candidates, seed = as_candidates(decoded, params), hashing.seed_of(key)
        if inexact.small_batches:
            remember = small_batches.summariser(seed, s_star, inexact.alpha, s_star.scalar(sigma))

        def follow(slot: Array, _: Iterates) -> Iterates:
            candidate = take(candidates.means, slot)

            def from_summary(key: Array, x: PyTree, memory: Any) -> tuple[PyTree, Array, Any]:
                s = draw(oracle, jax.random.fold_in(key, slot), x, inexact.rows)
                found, memory = small_batches.query(
                    seed, s, memory, inexact.alpha, candidates.valid[slot]
                )
                return found.gradient, found.status, memory

            def from_rows(key: Array, x: PyTree, _: None) -> tuple[PyTree, Array, None]:
                anchor = params, s_star.tree if cache_anchor else None
                v = inexact.shift(key, oracle, estimator, x, anchor, sigma, slot)
                return optax.tree.add(candidate, v.shift), v.status, None

            # Steps 4 and 5: from the anchor, run the learner on this entry of InexactOracle.
            if inexact.small_batches:
                memory = remember(candidate, candidates.mass[slot])
                return learn(key, from_summary, loops.vary(params), memory)
            return learn(key, from_rows, loops.vary(params), None)

        slots = jnp.arange(len(candidates.valid))
        size = inexact.bytes_each(optax.tree.size(params))
        with loops.varying_like(key, params, sigma, s_star):
            unused = copies(no_iterate(params), len(slots))
            found = map_live_within(follow, unused, candidates.valid, size, inexact.budget)
            lengths = choosing.measurer(oracle, min(4 * inexact.rows, _SCORED_ROWS))
            several = found.valid & (found.valid.sum() > 1)
            own, other = jax.random.split(jax.random.fold_in(draw_key, 2**31))
            base, whole = found.valid.argmax(), np.ones(1, np.float32)
            ends = choosing.measure(lengths, own, found.params, base, whole, several[None])[0]
            scores = jnp.where(several, tightness(ends, inexact.alpha), jnp.inf).astype(
                s_star.dtype
            )
            verdicts = choosing.judge(
                lengths, other, found.params, scores, scores.argmin(), inexact.alpha, 0.0
            )
        # Step 6: return every path's result.
        own = worst_of((True, found.status), (True, candidates.status))
        found = found._replace(status=slot_statuses(candidates.valid, own, candidates.status))
        return Paths.tree_unflatten(None, (*found, scores, verdicts))

    return compiled()(run)


def _own_decoder(alpha: float, eta: float, delta: float) -> dict[str, float]:
    size, most = subsample_list_size(alpha, eta, delta), _decoding.MAX_LIST_SIZE
    if size > most and not _decoding.is_singleton(alpha, eta):
        raise ValueError(
            f"These settings need {size:.3g} list entries, more than {most:,}. "
            "Use a larger eta, or pass a decoder of your own, such as jo.list_decode_mean."
        )
    return {"eta": float(eta), "delta": float(delta)}


def noisy_grad_desc(
    key: Array,
    oracle: Oracle,
    params: PyTree,
    alpha: float,
    sigma: checks.Scalar | None = None,
    *,
    smoothness: float | None = None,
    steps: int | None = None,
    gap: float | None = None,
    epsilon: float | None = None,
    eta: float | None = None,
    delta: float | None = None,
    rows: int | None = None,
    cache_anchor: bool = False,
    decoder: Decoder | None = None,
    estimator: ShiftEstimator | None = None,
    learner: Learner | optax.GradientTransformation | None = None,
    max_rows: int = MAX_ROWS,
    max_steps: int = MAX_STEPS,
    memory_budget: int | None = None,
) -> Paths:
    """NoisyGradDesc: list-decode at `params`, then run the inexact learner on each candidate.

    The parts are the paper's own (`subsample_list_decode`, `inexact_oracle` over `shift_high_d`,
    `inexact_learner`) and take their arguments from here. To train a model, give `rows` of a few
    hundred, `decoder=jo.list_decode_mean` and an optax `learner`. `jo.minimize(estimator="paper")`
    runs the same steps, and adds anchoring again, pruning, monitoring and checkpoints.

    The result is `Iterates` that also have `best` and `best_index`, as a `Solution` does.

    Args:
        smoothness: with `steps`, or with `gap` and `epsilon`, as in `inexact_learner`.
        eta: sizes the list and the printed schedule; 0.5 by default.
        delta: sizes the list, and sets the printed schedule's repeats; 0.05 by default. Where
            neither of those runs, giving `eta` or `delta` is an error.
        rows: queries for each path and step, as in `inexact_oracle`. If it is given and there
            is no `estimator`, the anchor gets up to 64 times as many, once.
        cache_anchor: let the rows that were decoded serve every query. With `rows` and no
            `estimator` they always do.
        learner: replaces `inexact_learner`, and needs no `smoothness`. It is an optax optimiser,
            to be run for `steps`; or a function `learner(key, gradient, params)` that can be
            vmapped and returns parameters. A `gradient(key, params)` that fails is zero.
            Such a function cannot carry the last shift from one query to the next, so with `rows`
            each query starts again from the pairwise median, and misses more often.
        memory_budget: about how many bytes the paths that run at once may take. The default is
            4 GiB on an accelerator; a CPU is fastest with one path at a time.

    >>> oracle = jo.problems.corrupt(lambda key, x: x - 3, 0.5, jo.problems.atoms(1e4))
    >>> found = jo.paper.noisy_grad_desc(jax.random.key(0), oracle, jnp.zeros(1), 0.5, 0.1,
    ...                                  smoothness=1.0, steps=3, rows=1000)
    >>> bool(jnp.abs(found.params - 3).min() < 0.01)
    True
    """
    given = {"eta": eta, "delta": delta}
    eta, delta = 0.5 if eta is None else eta, 0.05 if delta is None else delta
    inexact = check_oracle(alpha, eta, delta, rows, estimator, max_rows, memory_budget)
    if decoder is not None:
        refuse_unused(inexact, given, rows)
    if smoothness is not None:
        smoothness = checks.check_positive("smoothness", smoothness)
    if learner is None and smoothness is None:
        raise TypeError("Give smoothness, or a learner of your own.")
    if not (learner is None or callable(learner) or hasattr(learner, "update")):
        raise TypeError(f"learner must be an optax optimiser or a function, got {learner!r}.")
    if callable(learner) and not steps is gap is epsilon is None:
        raise ValueError("A learner that is a function counts its own steps: leave those out.")
    params = check_params(params)
    mesh, (function, data) = explicit_mesh(params), split_oracle(oracle)
    settings = {
        "function": function,
        "inexact": inexact,
        "estimator": estimator,
        "decoder": decoder or _own_decoder(alpha, eta, delta),
        "learner": smoothness if learner is None else learner,
        "steps": 0
        if callable(learner)
        else check_steps(smoothness, steps, gap, epsilon, max_steps),
        "cache_anchor": bool(cache_anchor),
        "explicit": (mesh, mesh and specs(params)),
    }
    return cached(_runner, settings)(checks.check_key(key), params, checks.check_sigma(sigma), data)
