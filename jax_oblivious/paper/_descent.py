"""InexactOracle, the inexact learner, and NoisyGradDesc, as the paper composes them."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_oblivious import _checks
from jax_oblivious._kernels.numerics import select, take, total_norm
from jax_oblivious._rows import PyTree, check_like
from jax_oblivious._shift.estimate import ShiftEstimator
from jax_oblivious._shift.schedule import check_limit
from jax_oblivious._shift.scheduled import shift_high_d
from jax_oblivious._status import Status, slot_statuses, worst_of
from jax_oblivious._tracking.interface import Decoder, is_blank
from jax_oblivious._training.descent import as_candidates
from jax_oblivious._training.queries import Oracle, check_params, query
from jax_oblivious.paper._bounds import inexact_oracle_rows, learner_steps
from jax_oblivious.paper._decoding import subsample_list_decode

MAX_ROWS = 2**22
MAX_STEPS = 10**7
_ENTRIES_AT_ONCE = 2**24  # over all paths; longer lists go through in blocks


class InexactGradients(NamedTuple):
    """Each candidate, moved to the point queried.

    Attributes:
        gradients: like the parameters, with a leading list axis.
        status: the shift estimator's `Status` code.
    """

    gradients: PyTree
    status: Array


class Iterates(NamedTuple):
    """The iterate of smallest estimated gradient norm; from `noisy_grad_desc`, one per path.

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


def _check_rows(rows: int | None, alpha: float, eta: float, max_rows: int) -> int:
    needed = inexact_oracle_rows(alpha, eta)
    if rows is not None:
        needed = _checks.check_count("rows", rows)
        _checks.check_enough_rows("rows", needed, alpha)
    check_limit("rows per query", needed, "max_rows", max_rows, "Pass a smaller rows")
    return int(needed)


def _draw(oracle: Oracle, key: Array, params: PyTree, rows: int) -> PyTree:
    return query(oracle, jax.random.split(key, rows), params).tree


def inexact_oracle(
    key: Array,
    oracle: Oracle,
    params: PyTree,
    anchor_params: PyTree,
    candidates: PyTree,
    alpha: float,
    sigma: _checks.Scalar | None = None,
    *,
    eta: float = 0.5,
    rows: int | None = None,
    anchor_rows: PyTree | None = None,
    estimator: ShiftEstimator | None = None,
    max_rows: int = MAX_ROWS,
) -> InexactGradients:
    """InexactOracle: candidates for the gradient at `anchor_params`, moved to `params`.

    Args:
        key: a PRNG key.
        oracle: the oblivious noise oracle.
        params: the point queried.
        anchor_params: the point at which the candidates were decoded.
        candidates: gradients there, stacked on axis 0.
        alpha: a lower bound on the fraction of clean answers.
        sigma: a bound on the observation noise.
        eta: the accuracy sought, in sigmas: the paper's `tau / sigma`.
        rows: queries at each point, by default `inexact_oracle_rows(alpha, eta)`.
        anchor_rows: cached answers at `anchor_params`. Without them fresh ones are drawn.
        estimator: replaces `shift_high_d`.
        max_rows: the largest `rows` allowed.

    >>> oracle = jo.problems.corrupt(lambda key, x: 2 * x, 0.5, jo.problems.atoms(1e4))
    >>> found = jo.paper.inexact_oracle(jax.random.key(0), oracle, jnp.ones(1), jnp.zeros(1),
    ...                                 jnp.array([[0.0], [5.0]]), 0.5, 0.1, rows=2000)
    >>> found.gradients.round(1).tolist()
    [[2.0], [7.0]]
    """
    rows, sigma = _check_rows(rows, alpha, eta, max_rows), _checks.check_sigma(sigma)
    params, anchor_params = check_params(params), check_params(anchor_params)
    check_like("anchor_params", anchor_params, "params", params)
    means = as_candidates(candidates, params).means
    here, there, shift_key = jax.random.split(_checks.check_key(key), 3)
    if anchor_rows is None:
        anchor_rows = _draw(oracle, there, anchor_params, rows)
    estimator = estimator or functools.partial(shift_high_d, eta=eta)
    found = estimator(
        shift_key, _draw(oracle, here, params, rows), anchor_rows, alpha=alpha, sigma=sigma
    )
    return InexactGradients(
        jax.tree.map(lambda g, v: g + v[None], means, found.shift), found.status
    )


def _check_steps(
    smoothness: float, steps: int | None, gap: float | None, epsilon: float | None, max_steps: int
) -> int:
    _checks.check_positive("smoothness", smoothness)
    if steps is None and gap is not None and epsilon is not None:
        steps = learner_steps(smoothness, gap, epsilon)
    elif steps is None or gap is not None or epsilon is not None:
        raise ValueError("Give either steps, or both gap and epsilon.")
    check_limit(
        "steps", _checks.check_count("steps", steps), "max_steps", max_steps, "Use a larger epsilon"
    )
    return steps


def _descend(
    key: Array,
    gradient: Callable[[Array, PyTree], tuple[PyTree, Array]],
    params: PyTree,
    smoothness: float,
    steps: int,
) -> Iterates:
    def step(index: Array, state: tuple[PyTree, Iterates]) -> tuple[PyTree, Iterates]:
        params, best = state
        estimate, status = gradient(jax.random.fold_in(key, index), params)
        norm = total_norm(jax.tree.leaves(estimate)).astype(float)
        usable = ~is_blank(status) & jnp.isfinite(norm)
        best = select(
            usable & (norm < best.gradient_norm), Iterates(params, norm, usable, status), best
        )
        moved = jax.tree.map(lambda x, g: x - (g / smoothness).astype(x.dtype), params, estimate)
        return select(usable, moved, params), best

    none = Iterates(
        params, jnp.array(jnp.inf, float), jnp.array(False), jnp.int32(Status.NO_USABLE_ROWS)
    )
    return lax.fori_loop(0, steps, step, (params, none))[1]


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
    steps, params = _check_steps(smoothness, steps, gap, epsilon, max_steps), check_params(params)
    return _descend(
        _checks.check_key(key), lambda k, x: (gradient(k, x), worst_of()), params, smoothness, steps
    )


def noisy_grad_desc(
    key: Array,
    oracle: Oracle,
    params: PyTree,
    alpha: float,
    sigma: _checks.Scalar | None = None,
    *,
    smoothness: float,
    steps: int | None = None,
    gap: float | None = None,
    epsilon: float | None = None,
    eta: float = 0.5,
    delta: float = 0.05,
    rows: int | None = None,
    cache_anchor: bool = False,
    decoder: Decoder | None = None,
    estimator: ShiftEstimator | None = None,
    max_rows: int = MAX_ROWS,
    max_steps: int = MAX_STEPS,
) -> Iterates:
    """NoisyGradDesc: list-decode at `params`, then run the inexact learner on each candidate.

    The parts are the paper's own (`subsample_list_decode`, `inexact_oracle` over `shift_high_d`,
    `inexact_learner`) and take their arguments from here. `delta` sizes the list. With
    `cache_anchor`, the rows that were decoded serve every query. `jo.minimize` is the practical
    form of the same algorithm.

    >>> oracle = jo.problems.corrupt(lambda key, x: x - 3, 0.5, jo.problems.atoms(1e4))
    >>> found = jo.paper.noisy_grad_desc(jax.random.key(0), oracle, jnp.zeros(1), 0.5, 0.1,
    ...                                  smoothness=1.0, steps=3, rows=1000)
    >>> bool(jnp.abs(found.params - 3).min() < 0.01)
    True
    """
    rows = _check_rows(rows, alpha, eta, max_rows)
    steps = _check_steps(smoothness, steps, gap, epsilon, max_steps)
    sigma, params = _checks.check_sigma(sigma), check_params(params)
    decode = decoder or functools.partial(
        subsample_list_decode, eta=eta, delta=_checks.check_fraction("delta", delta)
    )
    draw_key, decode_key, key = jax.random.split(_checks.check_key(key), 3)
    anchor_rows = _draw(oracle, draw_key, params, rows)
    candidates = as_candidates(decode(decode_key, anchor_rows, alpha=alpha, sigma=sigma), params)

    def follow(path: tuple[Array, PyTree]) -> Iterates:
        def gradient(key: Array, x: PyTree) -> tuple[PyTree, Array]:
            found = inexact_oracle(
                key,
                oracle,
                x,
                params,
                take(path[1], None),
                alpha,
                sigma,
                eta=eta,
                rows=rows,
                anchor_rows=anchor_rows if cache_anchor else None,
                estimator=estimator,
                max_rows=max_rows,
            )
            return take(found.gradients, 0), found.status

        return _descend(path[0], gradient, params, smoothness, steps)

    size, entries = len(candidates.valid), sum(leaf.size for leaf in jax.tree.leaves(anchor_rows))
    at_once = min(size, max(_ENTRIES_AT_ONCE // entries, 1))
    found = lax.map(follow, (jax.random.split(key, size), candidates.means), batch_size=at_once)
    status = slot_statuses(candidates.valid, found.status, candidates.status)
    return found._replace(valid=found.valid & candidates.valid, status=status)
