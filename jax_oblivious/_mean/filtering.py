"""The robust mean: a spectral filter for when most rows are clean.

Outliers can move the mean far only by inflating the variance along the direction of the move.
So each round removes the rows that stick out most along the top principal directions. The
result is the earliest round whose top variance is nearly the lowest that any round reached,
which needs no bound on the covariance and leaves clean data almost whole.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_oblivious._boundary import checks
from jax_oblivious._boundary.rows import PyTree, Rows, as_rows
from jax_oblivious._boundary.sharding import compiled
from jax_oblivious._boundary.status import Status, worst_of
from jax_oblivious._cluster.sample import ABOUT, as_sample, centre_on, fewest_clean, find_unit
from jax_oblivious._cluster.survey import survey
from jax_oblivious._jax import hashing, loops
from jax_oblivious._jax.numerics import matmul, normalized, ratio, rounding
from jax_oblivious._jax.selection import kth_smallest

_DIRECTIONS = 8  # top ones at a time, so that several groups of outliers go together
_ROUNDS = 16  # each removes this part of the budget, which is also the most that clean data loses
_POWER_ITERATIONS = 3  # a round; the directions carry on from the last
_FOCUS = 4  # a direction counts by this power of its variance, over the top one's
_BUDGET = 1.5  # rows that may be removed, per corrupted row
_STABLE = 1.2  # a top variance within this factor of the lowest is sampling error
_REACH = 4.0  # rows this many times farther out than the clean share needs are dropped at once


class RobustMean(NamedTuple):
    """One estimate of the mean of the clean rows.

    Attributes:
        mean: shaped like one row.
        status: a `Status` code.
    """

    mean: PyTree
    status: Array


def _filter(seed: Array, points: Array, kept: Array, per_round: Array) -> tuple[Array, Array]:
    """The rows kept before each round, and their top variance."""

    def round_(
        state: tuple[Array, Array], _: None
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        kept, basis = state
        weights = normalized(kept)

        def project(basis: Array) -> Array:
            along = matmul(points, basis)
            return along - matmul(weights, along)[None]

        def iterate(_: int, basis: Array) -> Array:
            return jnp.linalg.qr(matmul((weights[:, None] * project(basis)).T, points).T)[0]

        basis = loops.fori_loop(0, _POWER_ITERATIONS, iterate, basis)
        along = project(basis)
        variances, axes = jnp.linalg.eigh(matmul(along.T * weights[None], along))
        along = matmul(along, axes).T
        middle = kth_smallest(jnp.where(kept[None] > 0, along, jnp.inf), (kept.sum() + 1) // 2)
        along -= jnp.where(kept.any(), middle, 0)[:, None]
        scores = jnp.where(
            kept > 0, matmul(ratio(variances, variances[-1]) ** _FOCUS, along**2), -1
        )
        order = jnp.argsort(-scores)  # ranks, because identical outliers tie
        spared = (jnp.arange(len(kept), dtype=kept.dtype) >= per_round).astype(kept.dtype)
        return (kept.at[order].multiply(spared, unique_indices=True), basis), (kept, variances[-1])

    columns = points.shape[1]
    basis = hashing.rough_signs(seed, (columns, min(_DIRECTIONS, columns)), points.dtype)
    return loops.scan(round_, (kept, basis), length=_ROUNDS + 1)[1]


@compiled("alpha")
def filtered_mean(
    key: Array, rows: Rows, alpha: float, sigma: Array | None
) -> tuple[RobustMean, Array]:
    """The robust mean, and how many rows it rests on."""
    seed = hashing.seed_of(key)
    sketch = rows.sketch(seed)
    unit = find_unit(sketch, alpha=alpha)
    sigma = None if sigma is None else sigma / unit
    sample = as_sample(sketch, unit)
    clusters, support, overstated = survey(seed, sample, alpha, sigma, 1)
    norms = centre_on(sample, clusters.centres[0]).norms + rounding(clusters.centres[0])
    radius = kth_smallest(norms, support * rows.size - 0.5, exact=False)
    near = (sample.usable & (norms <= _REACH**2 * radius)).astype(sketch.dtype)

    matrix = jnp.where(near[:, None] > 0, rows.deciding().matrix(), 0) / unit
    points = (matrix - matmul(normalized(near), matrix)[None]) * near[:, None]
    points *= lax.rsqrt(radius.clip(max=1e35))
    budget = _BUDGET * (rows.size - fewest_clean(alpha, sample.present))
    budget = jnp.minimum(
        budget, near.sum() - jnp.maximum(near.sum() / 2, ABOUT * alpha * rows.size)
    )
    budget = budget.clip(0)
    per_round = jnp.ceil(budget / _ROUNDS)
    history, variances = _filter(hashing.branch(seed, 2), points, near, per_round)
    affordable = near.sum() - history.sum(axis=1) <= budget
    stable = variances <= _STABLE * jnp.where(affordable, variances, jnp.inf).min() + 1e-12
    empty = sample.usable_rows < 2
    kept = jnp.where(empty, 0, history[stable.argmax()])
    status = worst_of(
        (empty, Status.NO_USABLE_ROWS),
        (overstated, Status.ALPHA_TOO_LARGE),
        (kept.sum() < max(checks.FEW_ROWS, ABOUT * alpha * rows.size), Status.FEW_ROWS),
    )
    return RobustMean(rows.weighted_sum(normalized(kept)), status), kept.sum()


def check_majority(alpha: float) -> float:
    alpha = checks.check_alpha(alpha)
    if alpha <= 0.5:
        raise ValueError(
            f"A single robust mean needs alpha > 1/2, got {alpha}: otherwise no single answer "
            "exists. Use list_decode_mean, or the default estimator of minimize."
        )
    return alpha


def robust_mean(
    key: Array, samples: PyTree, alpha: float, sigma: checks.Scalar | None = None
) -> RobustMean:
    """The mean of the clean rows when they are the majority; the rest may be adversarial.

    Args:
        key: a PRNG key.
        samples: an array or pytree with rows on axis 0.
        alpha: a lower bound on the fraction of clean rows, above 1/2; a static number.
        sigma: an optional bound on the clean rows' spread, used only to check `alpha`.

    >>> rows = jax.random.normal(jax.random.key(0), (200, 3)).at[:50].add(8.0)
    >>> found = jo.robust_mean(jax.random.key(1), rows, alpha=0.75)
    >>> bool(jnp.linalg.norm(found.mean) < 0.4 < 2 < jnp.linalg.norm(rows.mean(0)))
    True
    """
    alpha, sigma = check_majority(alpha), checks.check_sigma(sigma)
    rows = as_rows("samples", samples)
    checks.check_enough_rows("samples", rows.size, alpha)
    return filtered_mean(checks.check_key(key), rows, alpha, rows.scalar(sigma))[0]
