"""The coordinate-wise estimator on the paper's schedule: Shift1D and ShiftHighD."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_oblivious import _checks
from jax_oblivious._kernels import intervals
from jax_oblivious._kernels.cloud import find_unit
from jax_oblivious._kernels.numerics import ratio, squared_distances, take
from jax_oblivious._kernels.pairwise import column_medians
from jax_oblivious._kernels.rotations import Rotation, random_rotation
from jax_oblivious._kernels.selection import sort
from jax_oblivious._rows import PyTree, Rows, as_two_samples
from jax_oblivious._sharding import compiled
from jax_oblivious._shift import coordinates
from jax_oblivious._shift.result import ERROR_BAR, ShiftEstimate
from jax_oblivious._shift.schedule import MAX_BINS, Schedule, make_schedule
from jax_oblivious._status import Status, worst_of

_BINS_AT_ONCE = 2**22  # over all coordinates; wider problems go through in blocks


class _Round(NamedTuple):
    shift: Array
    risk: Array
    rows: Array
    passed: Array


def _pieces(x: Array, count: int) -> Array:
    """Split the last axis into `count` equal pieces along a new first axis."""
    size = x.shape[-1] // count
    return jnp.moveaxis(x[..., : count * size].reshape(*x.shape[:-1], count, size), -2, 0)


def _refine(x: Array, y: Array, rough: Array, sigma: Array | None, plan: Schedule) -> _Round:
    """Steps 5 to 11 for one coordinate; `x` and `y` have one piece per round."""
    centre, width = intervals.densest_interval(
        sort(y[0]), max(2, math.ceil(plan.alpha * y.shape[1] / 2))
    )
    resolution = 4 * float(jnp.finfo(x.dtype).eps) * (jnp.abs(centre) + jnp.abs(rough)) + 1e-18
    sigma = (2 * width if sigma is None else sigma) + resolution

    def refine(last: _Round, inputs: tuple[Array, Array, Array]) -> tuple[_Round, None]:
        moved, reference, scale = inputs
        pair = moved - last.shift - centre, reference - centre
        masses = [intervals.interval_masses(v, scale * sigma, plan.bins) for v in pair]
        k, edge = intervals.choose_k(
            intervals.crossing_bound(masses[0] + masses[1]), plan.ks, plan.eta
        )
        radius = scale * sigma * k.astype(x.dtype)
        a, b = (intervals.window_moments(v, jnp.zeros_like(radius), radius) for v in pair)
        count = jnp.minimum(a.rows, b.rows)
        risk = ratio(a.variance, a.rows) + ratio(b.variance, b.rows) + resolution**2
        risk += (jnp.minimum(edge, 1) * scale * sigma) ** 2
        shift = last.shift + jnp.where(count > 0, a.mean - b.mean, 0)
        return _Round(shift, risk, count, last.passed & (edge < plan.eta)), None

    usable = jnp.minimum(*(jnp.isfinite(v[0]).sum(dtype=x.dtype) for v in (x, y)))
    start = _Round(rough, sigma**2 / plan.alpha, usable, jnp.ones((), bool))
    return lax.scan(refine, start, (x[1:], y[1:], jnp.array(plan.scales, x.dtype)))[0]


def _shift_columns(
    x: Array, y: Array, sigma: Array | None, plan: Schedule
) -> tuple[Array, Array, Array]:
    """Shift1D on every coordinate: the shifts, their total risk, and a status."""
    x, y = _pieces(x, plan.rounds), _pieces(y, plan.rounds)
    rough = column_medians(*(jnp.where(jnp.isfinite(v[0]), v[0], jnp.nan) for v in (x, y)))
    last = lax.map(
        lambda column: _refine(column[0], column[1], column[2], sigma, plan),
        (x.swapaxes(0, 1), y.swapaxes(0, 1), rough),
        batch_size=min(len(rough), max(_BINS_AT_ONCE // plan.bins, 1)),
    )
    empty = jnp.minimum(*(jnp.isfinite(v[:, 0]).sum() for v in (x, y))) < 2
    status = worst_of(
        (empty, Status.NO_USABLE_ROWS),
        (min(x.shape[2], y.shape[2]) < plan.alpha**-4, Status.FEW_ROWS),
        (last.rows.min() < 1, Status.NO_MATCH),
        (last.rows.min() < _checks.FEW_ROWS, Status.FEW_ROWS),
        (~last.passed.all(), Status.NO_WINDOW),
    )
    blank = empty | (status == int(Status.NO_MATCH))
    return jnp.where(blank, 0, last.shift), jnp.where(blank, jnp.inf, last.risk.sum()), status


def most_central(estimates: Array) -> Array:
    """The index of the estimate with the smallest median distance to the others."""
    return sort(squared_distances(estimates, estimates))[:, len(estimates) // 2].argmin()


@compiled("plan", "repeats")
def _scheduled_shift(
    key: Array | None,
    moved: Rows,
    reference: Rows,
    sigma: Array | None,
    plan: Schedule,
    repeats: int,
) -> ShiftEstimate:
    matrices = moved.matrix(), reference.matrix()
    dim, unit = matrices[0].shape[1], find_unit(*matrices, alpha=plan.alpha)
    sigma = None if sigma is None else coordinates.coordinate_sigma(sigma / unit, dim)

    def once(key: Array | None, *parts: Array) -> tuple[Array, Array, Array]:
        if key is None:
            rotation = Rotation(jnp.ones((1, 1), moved.dtype))
        else:
            rotation = random_rotation(key, dim, moved.dtype)
        x, y = (coordinates.rotated_columns(rotation, part.T, unit) for part in parts)
        shifts, risk, status = _shift_columns(x, y, sigma, plan)
        return rotation.invert(shifts), risk, status

    # A fixed shuffle, so that the pieces are alike even if the rows came sorted.
    shuffled = (matrix[np.random.default_rng(0).permutation(len(matrix))] for matrix in matrices)
    keys = None if key is None else jax.random.split(key, repeats)
    results = jax.vmap(once)(keys, *(_pieces(matrix.T, repeats) for matrix in shuffled))
    shift, risk, status = take(results, most_central(results[0]))
    error = ERROR_BAR * jnp.sqrt(risk) * unit
    return ShiftEstimate(moved.unflatten(shift * unit), error, status)


def _run(
    key: Array | None,
    pair: tuple[Rows, Rows],
    sigma: _checks.Scalar | None,
    plan: Schedule,
    repeats: int,
) -> ShiftEstimate:
    needed = repeats * plan.rounds * _checks.ceil(_checks.MIN_CLEAN_ROWS / plan.alpha)
    if (rows := min(pair[0].size, pair[1].size)) < needed:
        raise ValueError(
            f"{rows} rows are too few for alpha={plan.alpha}: the paper's schedule splits them "
            f"over {repeats} repeats of {plan.rounds} rounds. Use at least {needed} rows."
        )
    sigma = _checks.check_sigma(sigma)
    return coordinates.counters_apart(
        lambda *rows: _scheduled_shift(key, *rows, rows[0].scalar(sigma), plan, repeats), *pair
    )


def amplification_repeats(delta: float) -> int:
    """How often ShiftHighD repeats: the first odd number from `log(1 / delta)`.

    >>> jo.paper.amplification_repeats(0.05)
    3
    """
    return math.ceil(math.log(1 / _checks.check_fraction("delta", delta))) | 1


def shift_1d(
    moved: PyTree,
    reference: PyTree,
    alpha: float,
    sigma: _checks.Scalar | None = None,
    *,
    eta: float = 0.5,
    rounds: int | None = None,
    ks: Sequence[int] | str = "ladder",
    max_bins: int = MAX_BINS,
) -> ShiftEstimate:
    """Shift1D: the pairwise median, refined by conditional means in a window with a light edge.

    Args:
        moved: the shifted sample, of shape `(m,)`.
        reference: the other sample, of shape `(n,)`.
        alpha: a lower bound on the fraction of clean rows.
        sigma: a bound on the observation noise. Without it, the width of the reference's
            densest interval is used.
        eta: the accuracy sought, in sigmas.
        rounds: T, by default `shift_rounds(alpha, eta)`. One round is the median alone.
        ks: the windows to try, in bins of `A * sigma`. `"ladder"` is seven geometric steps from
            the start of `k_range`, `"all"` is the whole range, and `"bounded-variance"` is the
            whole of its polynomial variant.
        max_bins: the largest histogram allowed.

    >>> x, y = jax.random.normal(jax.random.key(0), (2, 4000))
    >>> round(float(jo.paper.shift_1d(x + 7, y, alpha=0.5, sigma=1.0).shift))
    7
    """
    pair = as_two_samples(moved, reference)
    if sum(leaf.size for leaf in pair[0].leaves) != pair[0].size:
        raise ValueError("shift_1d takes one number per row. Use shift_high_d for more.")
    return _run(None, pair, sigma, make_schedule(alpha, eta, rounds, ks, max_bins), 1)


def shift_high_d(
    key: Array,
    moved: PyTree,
    reference: PyTree,
    alpha: float,
    sigma: _checks.Scalar | None = None,
    *,
    eta: float = 0.5,
    delta: float = 0.5,
    rounds: int | None = None,
    ks: Sequence[int] | str = "ladder",
    max_bins: int = MAX_BINS,
) -> ShiftEstimate:
    """ShiftHighD: Shift1D on every coordinate of a random basis, with amplification.

    The rows are split over `amplification_repeats(delta)` independent runs (one by default),
    and the estimate nearest the others is returned. The other arguments are `shift_1d`'s.

    >>> x, y = jax.random.normal(jax.random.key(0), (2, 4000, 3))
    >>> found = jo.paper.shift_high_d(jax.random.key(1), x + 7, y, 0.5, 2.0, delta=0.05)
    >>> found.shift.round().tolist()
    [7.0, 7.0, 7.0]
    """
    plan, repeats = make_schedule(alpha, eta, rounds, ks, max_bins), amplification_repeats(delta)
    return _run(_checks.check_key(key), as_two_samples(moved, reference), sigma, plan, repeats)
