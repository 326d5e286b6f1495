"""InexactOracle: the gradient at the anchor, plus the shift of the answers since."""

import dataclasses
import sys
from typing import NamedTuple

import jax
from jax import Array

from jax_oblivious import _checks
from jax_oblivious._rows import PyTree, as_two_samples, check_like
from jax_oblivious._shift.estimate import ShiftEstimator
from jax_oblivious._shift.result import ShiftEstimate
from jax_oblivious._shift.schedule import MAX_BINS, Schedule, check_limit, make_schedule
from jax_oblivious._shift.scheduled import (
    amplification_repeats,
    bytes_per_coordinate,
    scheduled_shift,
)
from jax_oblivious._status import Status, worst_of
from jax_oblivious._training.descent import as_candidates
from jax_oblivious._training.queries import Oracle, check_params, query
from jax_oblivious.paper._bounds import inexact_oracle_rows

MAX_ROWS = 2**22


class InexactGradients(NamedTuple):
    """Each candidate, moved to the point queried.

    Attributes:
        gradients: like the parameters, with a leading list axis.
        status: the shift estimator's `Status` code.
    """

    gradients: PyTree
    status: Array


@dataclasses.dataclass(frozen=True)
class Querying:
    """The checked settings of InexactOracle. With a user's estimator there is no `plan`."""

    alpha: float
    rows: int
    plan: Schedule | None
    repeats: int
    budget: int | None

    def draw(self, oracle: Oracle, key: Array, params: PyTree) -> PyTree:
        return query(oracle, jax.random.split(key, self.rows), params).tree

    def bytes_each(self, dim: int) -> int:
        """About the scratch memory of one query. A row's key and draws cost like a coordinate."""
        if self.plan is None:
            return 64 * self.rows * (dim + 1)
        return bytes_per_coordinate(self.rows, self.plan, self.repeats) * (dim + 1)

    def shift(
        self,
        estimator: ShiftEstimator | None,
        key: Array,
        moved: PyTree,
        reference: PyTree,
        sigma: _checks.Scalar | None,
    ) -> ShiftEstimate:
        if self.plan is None:
            assert estimator is not None
            return estimator(key, moved, reference, alpha=self.alpha, sigma=sigma)
        pair = as_two_samples(moved, reference)
        affordable = min(rows.size for rows in pair) // self.plan.least_rows
        repeats = min(self.repeats, max(affordable - 1, 0) | 1)
        found = scheduled_shift(key, pair, sigma, self.plan, repeats, self.budget)
        status = worst_of((True, found.status), (repeats < self.repeats, Status.FEW_ROWS))
        return found._replace(status=status)


def check_querying(
    alpha: float,
    eta: float,
    delta: float,
    rows: int | None,
    estimator: ShiftEstimator | None,
    max_rows: int,
    memory_budget: int | None,
) -> Querying:
    alpha, repeats = _checks.check_alpha(alpha), amplification_repeats(delta)
    plan = make_schedule(alpha, eta, None, "ladder", sys.maxsize)
    piece = _checks.ceil(max(4 * _checks.FEW_ROWS / alpha, alpha**-4))
    needed = max(inexact_oracle_rows(alpha, eta), repeats * plan.rounds * piece)
    if rows is not None:
        needed = _checks.check_count("rows", rows)
        _checks.check_enough_rows("rows", needed, alpha)
    check_limit("rows per query", needed, "max_rows", max_rows, "Pass a smaller rows")
    if estimator is None and plan.bins > MAX_BINS:
        raise ValueError(
            f"These settings need {plan.bins:,} bins in the shift, more than {MAX_BINS:,}. "
            "Use a larger eta, or pass an estimator of your own."
        )
    budget = _checks.check_budget(memory_budget)
    return Querying(alpha, int(needed), plan if estimator is None else None, repeats, budget)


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
    delta: float = 0.5,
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
        eta: the accuracy sought, in sigmas: the paper's `tau / sigma`.
        delta: the chance of failure, which sets `shift_high_d`'s repeats. If the rows are too few
            to split that often there are fewer repeats, and the status is `FEW_ROWS`.
        rows: queries at each point: by default `inexact_oracle_rows(alpha, eta)`, or what the
            rounds and repeats of the shift need if that is more.
        anchor_rows: cached answers at `anchor_params`. Without them fresh ones are drawn.
        estimator: replaces `shift_high_d`.
        max_rows: the largest `rows` allowed.
        memory_budget: as in `shift_high_d`.

    >>> oracle = jo.problems.corrupt(lambda key, x: 2 * x, 0.5, jo.problems.atoms(1e4))
    >>> found = jo.paper.inexact_oracle(jax.random.key(0), oracle, jnp.ones(1), jnp.zeros(1),
    ...                                 jnp.array([[0.0], [5.0]]), 0.5, 0.1, rows=2000)
    >>> found.gradients.round(1).tolist()
    [[2.0], [7.0]]
    """
    asking = check_querying(alpha, eta, delta, rows, estimator, max_rows, memory_budget)
    params, anchor_params = check_params(params), check_params(anchor_params)
    check_like("anchor_params", anchor_params, "params", params)
    means, sigma = as_candidates(candidates, params).means, _checks.check_sigma(sigma)
    here, there, key = jax.random.split(_checks.check_key(key), 3)
    if anchor_rows is None:
        anchor_rows = asking.draw(oracle, there, anchor_params)
    found = asking.shift(estimator, key, asking.draw(oracle, here, params), anchor_rows, sigma)
    return InexactGradients(
        jax.tree.map(lambda g, v: g + v[None], means, found.shift), found.status
    )
