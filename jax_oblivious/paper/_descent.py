"""NoisyGradDesc, as the paper composes it, with all paths in one batch."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jax_oblivious import _checks
from jax_oblivious._kernels import manual
from jax_oblivious._kernels.blocks import within_budget
from jax_oblivious._kernels.numerics import take
from jax_oblivious._rows import PyTree
from jax_oblivious._sharding import compiled, explicit_mesh, in_mode_of, specs
from jax_oblivious._shift.estimate import ShiftEstimator
from jax_oblivious._status import slot_statuses, worst_of
from jax_oblivious._tracking.interface import Decoder
from jax_oblivious._training.cache import cached
from jax_oblivious._training.descent import as_candidates
from jax_oblivious._training.queries import Oracle, check_params
from jax_oblivious.paper import _decoding
from jax_oblivious.paper._bounds import subsample_list_size
from jax_oblivious.paper._learner import (
    MAX_STEPS,
    Iterates,
    Learner,
    check_steps,
    descend,
    run_black_box,
)
from jax_oblivious.paper._oracle import MAX_ROWS, Querying, check_querying


def _runner(
    oracle: Oracle,
    asking: Querying,
    estimator: ShiftEstimator | None,
    decoder: Decoder | dict[str, float],
    learner: Learner | optax.GradientTransformation | float,
    steps: int,
    cache_anchor: bool,
    explicit: tuple[Any, PyTree],
) -> Callable[..., Iterates]:
    """The run as a jitted function. The paper's own decoder and learner come as their settings."""
    oracle = in_mode_of(explicit[0], oracle, explicit[1])
    if isinstance(decoder, dict):
        decoder = functools.partial(_decoding.subsample_list_decode, **decoder)  # type: ignore[arg-type]
    if callable(learner):
        learn = functools.partial(run_black_box, learner=learner)
    else:
        optimizer = optax.sgd(1 / learner) if isinstance(learner, float) else learner
        learn = functools.partial(descend, optimizer=optimizer, steps=steps)

    def run(key: Array, params: PyTree, sigma: Array | None) -> Iterates:
        draw_key, decode_key, key = jax.random.split(key, 3)
        first_rows = asking.draw(oracle, draw_key, params)
        decoded = decoder(decode_key, first_rows, alpha=asking.alpha, sigma=sigma)
        candidates = as_candidates(decoded, params)

        def follow(slot: Array) -> Iterates:
            # All paths have one key, so `vmap` queries, rotates and sorts the anchor once.
            def gradient(key: Array, x: PyTree) -> tuple[PyTree, Array]:
                here, there, key = jax.random.split(key, 3)
                moved = asking.draw(oracle, jax.random.fold_in(here, slot), x)
                reference = first_rows if cache_anchor else asking.draw(oracle, there, params)
                found = asking.shift(estimator, key, moved, reference, sigma)
                return optax.tree.add(take(candidates.means, slot), found.shift), found.status

            return learn(key, gradient, manual.vary(params))

        slots, size = jnp.arange(len(candidates.valid)), asking.bytes_each(optax.tree.size(params))
        with manual.varying_like(key, params, sigma, first_rows):
            found = within_budget(jax.vmap(follow), size, asking.budget, slots)
        own = worst_of((True, found.status), (True, candidates.status))
        status = slot_statuses(candidates.valid, own, candidates.status)
        return found._replace(valid=found.valid & candidates.valid, status=status)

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
    sigma: _checks.Scalar | None = None,
    *,
    smoothness: float | None = None,
    steps: int | None = None,
    gap: float | None = None,
    epsilon: float | None = None,
    eta: float = 0.5,
    delta: float = 0.05,
    rows: int | None = None,
    cache_anchor: bool = False,
    decoder: Decoder | None = None,
    estimator: ShiftEstimator | None = None,
    learner: Learner | optax.GradientTransformation | None = None,
    max_rows: int = MAX_ROWS,
    max_steps: int = MAX_STEPS,
    memory_budget: int | None = None,
) -> Iterates:
    """NoisyGradDesc: list-decode at `params`, then run the inexact learner on each candidate.

    The parts are the paper's own (`subsample_list_decode`, `inexact_oracle` over `shift_high_d`,
    `inexact_learner`) and take their arguments from here. `jo.minimize` is the practical form of
    the same algorithm.

    Args:
        delta: sizes the list, and sets the repeats of the shift.
        cache_anchor: let the rows that were decoded serve every query.
        learner: replaces `inexact_learner`, and needs no `smoothness`. It is an optax optimiser,
            to be run for `steps`; or a function `learner(key, gradient, params)` that can be
            vmapped and returns parameters. A `gradient(key, params)` that fails is zero.
        memory_budget: as in `shift_high_d`, for all paths together.

    >>> oracle = jo.problems.corrupt(lambda key, x: x - 3, 0.5, jo.problems.atoms(1e4))
    >>> found = jo.paper.noisy_grad_desc(jax.random.key(0), oracle, jnp.zeros(1), 0.5, 0.1,
    ...                                  smoothness=1.0, steps=3, rows=1000)
    >>> bool(jnp.abs(found.params - 3).min() < 0.01)
    True
    """
    asking = check_querying(alpha, eta, delta, rows, estimator, max_rows, memory_budget)
    if smoothness is not None:
        smoothness = _checks.check_positive("smoothness", smoothness)
    if learner is None and smoothness is None:
        raise TypeError("Give smoothness, or a learner of your own.")
    if not (learner is None or callable(learner) or hasattr(learner, "update")):
        raise TypeError(f"learner must be an optax optimiser or a function, got {learner!r}.")
    if callable(learner) and not steps is gap is epsilon is None:
        raise ValueError("A learner that is a function counts its own steps: leave those out.")
    params = check_params(params)
    mesh = explicit_mesh(params)
    settings = {
        "oracle": oracle,
        "asking": asking,
        "estimator": estimator,
        "decoder": decoder or _own_decoder(alpha, eta, delta),
        "learner": smoothness if learner is None else learner,
        "steps": 0
        if callable(learner)
        else check_steps(smoothness, steps, gap, epsilon, max_steps),
        "cache_anchor": bool(cache_anchor),
        "explicit": (mesh, mesh and specs(params)),
    }
    return cached(_runner, settings)(_checks.check_key(key), params, _checks.check_sigma(sigma))
