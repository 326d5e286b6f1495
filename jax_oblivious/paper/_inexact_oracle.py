"""InexactOracle (Algorithm 3): the gradient at the anchor, plus the shift of the answers since."""

import dataclasses
import sys
from typing import Any, NamedTuple

import jax
from jax import Array

from jax_oblivious._boundary import checks
from jax_oblivious._boundary.oracle import Oracle, check_params, query
from jax_oblivious._boundary.rows import PyTree, Rows, as_two_samples, check_like
from jax_oblivious._boundary.status import Status, worst_of
from jax_oblivious._mean.list_decoding import as_candidates
from jax_oblivious._shift.result import ShiftEstimate, ShiftEstimator
from jax_oblivious.paper._bounds import inexact_oracle_rows
from jax_oblivious.paper._schedule import MAX_BINS, Schedule, check_limit, make_schedule
from jax_oblivious.paper._shift_high_d import (
    amplification_repeats,
    bytes_per_coordinate,
    printed_shift,
    shift_high_d,
)
from jax_oblivious.paper._small_batch_high_d import two_sample_shift

MAX_ROWS = 2**22
_BYTES_AN_ENTRY = 24  # of scratch memory, for each entry of a batch: about six float32 copies


class InexactGradients(NamedTuple):
    """Each candidate, moved to the point queried.

    Attributes:
        gradients: like the parameters, with a leading list axis.
        status: the shift estimator's `Status` code.
    """

    gradients: PyTree
    status: Array


@dataclasses.dataclass(frozen=True)
class InexactOracle:
    """The checked settings, and steps 2 to 4 for an estimator that sees both samples.

    The shift is a user's `estimator`, or else the printed `plan`, or else that for small batches.
    """

    alpha: float
    rows: int  # step 1: m'
    plan: Schedule | None
    repeats: int
    budget: int | None
    small_batches: bool

    def bytes_each(self, dim: int) -> int:
        """About the scratch memory of one query. A row's key and draws cost like a coordinate."""
        if self.plan is None:
            return _BYTES_AN_ENTRY * self.rows * (dim + 1)
        return bytes_per_coordinate(self.rows, self.plan, self.repeats) * (dim + 1)

    def shift(
        self,
        key: Array,
        oracle: Oracle,
        estimator: ShiftEstimator | None,
        params: PyTree,
        anchor: tuple[PyTree, PyTree | None],
        sigma: checks.Scalar | None,
        slot: Array | int = 0,
    ) -> ShiftEstimate:
        """How far the answers at `params` lie from those at the `anchor`: a point, and its rows.

        Only the query at `params` depends on `slot`, so a `vmap` over it shares the anchor's work.
        """
        here, there, key = jax.random.split(key, 3)
        anchor_params, s_star = anchor
        if s_star is None:  # Step 2: query at the anchor.
            s_star = draw(oracle, there, anchor_params, self.rows).tree
        s = draw(oracle, jax.random.fold_in(here, slot), params, self.rows).tree  # Step 3
        # Step 4: ShiftHighD.
        pair = as_two_samples(s, s_star)
        if self.small_batches:
            return two_sample_shift(key, *pair, self.alpha, pair[0].scalar(sigma))
        if self.plan is None:
            assert estimator is not None
            return estimator(key, s, s_star, alpha=self.alpha, sigma=sigma)
        affordable = min(rows.size for rows in pair) // self.plan.least_rows
        repeats = min(self.repeats, max(affordable - 1, 0) | 1)
        found = printed_shift(key, pair, sigma, self.plan, repeats, self.budget)
        status = worst_of((True, found.status), (repeats < self.repeats, Status.FEW_ROWS))
        return found._replace(status=status)


def draw(oracle: Oracle, key: Array, params: PyTree, rows: int) -> Rows:
    return query(oracle, jax.random.split(key, rows), params)


def check_oracle(
    alpha: float,
    eta: float,
    delta: float,
    rows: int | None,
    estimator: ShiftEstimator | None,
    max_rows: int,
    memory_budget: int | None,
) -> InexactOracle:
    alpha, repeats = checks.check_alpha(alpha), amplification_repeats(delta)
    if not (estimator is None or callable(estimator)):
        raise ValueError(
            "estimator must be None for the paper's steps, paper.shift_high_d for their printed "
            f"schedule, or another function like it, got {estimator!r}."
        )
    small_batches = estimator is None and rows is not None
    printed = estimator is shift_high_d or (estimator is None and rows is None)
    plan = make_schedule(alpha, eta, None, "ladder", sys.maxsize)
    piece = checks.ceil(max(4 * checks.FEW_ROWS / alpha, alpha**-4))
    needed = max(inexact_oracle_rows(alpha, eta), repeats * plan.rounds * piece)
    if rows is not None:
        needed = checks.check_count("rows", rows)
        checks.check_enough_rows("rows", needed, alpha)
    check_limit("rows per query", needed, "max_rows", max_rows, "Pass a smaller rows")
    if printed and plan.bins > MAX_BINS:
        raise ValueError(
            f"These settings need {plan.bins:,} bins in the shift, more than {MAX_BINS:,}. "
            "Use a larger eta, or pass an estimator of your own."
        )
    budget = checks.check_budget(memory_budget)
    return InexactOracle(
        alpha, int(needed), plan if printed else None, repeats, budget, small_batches
    )


def refuse_unused(inexact: InexactOracle, given: dict[str, Any], rows: int | None) -> None:
    """Once `rows` is given, only the printed schedule reads `eta` and `delta`."""
    names = [name for name, value in given.items() if value is not None]
    if names and rows is not None and inexact.plan is None:
        raise ValueError(
            f"{' and '.join(names)} would have no effect here: the accuracy depends on rows "
            "alone. Leave that out, or pass estimator=jo.paper.shift_high_d for the printed "
            "schedule."
        )


def inexact_oracle(
    key: Array,
    oracle: Oracle,
    params: PyTree,
    anchor_params: PyTree,
    candidates: PyTree,
    alpha: float,
    sigma: checks.Scalar | None = None,
    *,
    eta: float | None = None,
    delta: float | None = None,
    rows: int | None = None,
    anchor_rows: PyTree | None = None,
    estimator: ShiftEstimator | None = None,
    max_rows: int = MAX_ROWS,
    memory_budget: int | None = None,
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
        eta: the accuracy sought, in sigmas: the paper's `tau / sigma`; 0.5 by default.
        delta: the chance of failure, 0.5 by default, which sets `shift_high_d`'s repeats. If the
            rows are too few to split that often there are fewer, and the status is `FEW_ROWS`.
        rows: queries at each point. The shift then runs the paper's steps on all of them at once,
            and takes neither `eta` nor `delta`. By default the printed schedule runs, on
            `inexact_oracle_rows(alpha, eta)` rows, or what its rounds and repeats need if more.
        anchor_rows: cached answers at `anchor_params`. Without them fresh ones are drawn.
        estimator: replaces the shift. `shift_high_d` gives the printed schedule on any `rows`.
        max_rows: the largest `rows` allowed.
        memory_budget: as in `shift_high_d`.

    >>> oracle = jo.problems.corrupt(lambda key, x: 2 * x, 0.5, jo.problems.atoms(1e4))
    >>> found = jo.paper.inexact_oracle(jax.random.key(0), oracle, jnp.ones(1), jnp.zeros(1),
    ...                                 jnp.array([[0.0], [5.0]]), 0.5, 0.1, rows=2000)
    >>> found.gradients.round(1).tolist()
    [[2.0], [7.0]]
    """
    given = {"eta": eta, "delta": delta}
    eta, delta = (0.5 if value is None else value for value in given.values())
    inexact = check_oracle(alpha, eta, delta, rows, estimator, max_rows, memory_budget)
    refuse_unused(inexact, given, rows)
    params, anchor_params = check_params(params), check_params(anchor_params)
    check_like("anchor_params", anchor_params, "params", params)
    means, sigma = as_candidates(candidates, params).means, checks.check_sigma(sigma)
    key, anchor = checks.check_key(key), (anchor_params, anchor_rows)
    v = inexact.shift(key, oracle, estimator, params, anchor, sigma)
    # Step 5: the list, plus the shift.
    return InexactGradients(jax.tree.map(lambda g, v: g + v[None], means, v.shift), v.status)
