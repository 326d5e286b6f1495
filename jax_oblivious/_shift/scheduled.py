"""The coordinate-wise estimator on the paper's schedule: Shift1D and ShiftHighD."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_oblivious import _checks
from jax_oblivious._kernels import intervals, manual
from jax_oblivious._kernels.blocks import within_budget
from jax_oblivious._kernels.cloud import find_unit
from jax_oblivious._kernels.numerics import ratio, squared_distances, take
from jax_oblivious._kernels.pairwise import column_medians
from jax_oblivious._kernels.rotations import Rotation, random_rotation
from jax_oblivious._kernels.selection import quantile, sort
from jax_oblivious._rows import PyTree, Rows, as_two_samples
from jax_oblivious._sharding import compiled
from jax_oblivious._shift import coordinates
from jax_oblivious._shift.result import ERROR_BAR, ShiftEstimate
from jax_oblivious._shift.schedule import MAX_BINS, Schedule, make_schedule
from jax_oblivious._status import Status, has, worst_among, worst_of

_PAIRINGS = 2  # partners of each row, in the check of the median
_MARGIN = 1.0  # standard errors by which a rival must lose in that check


class _Round(NamedTuple):
    shift: Array
    risk: Array
    rows: Array
    radius: Array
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
        return _Round(shift, risk, count, radius, last.passed & (edge < plan.eta)), None

    usable = jnp.minimum(*(jnp.isfinite(v[0]).sum(dtype=x.dtype) for v in (x, y)))
    bound = sigma / math.sqrt(plan.alpha)
    start = _Round(rough, bound**2, usable, ERROR_BAR * bound, jnp.ones((), bool))
    return manual.scan(refine, start, (x[1:], y[1:], jnp.array(plan.scales, x.dtype)))[0]


def _doubt(x: Array, y: Array, shift: Array) -> Array:
    """How far from `shift` the median difference of all the rows could lie.

    The rough estimate saw one piece of them, and no window can tell that it took the wrong atom.
    """
    pairs = np.arange(_PAIRINGS * (rows := max(len(x), len(y))))
    differences = x[pairs % len(x)] - y[(pairs + pairs // rows) % len(y)]
    known = jnp.isfinite(differences)
    error = jnp.sqrt(sum(1 / jnp.isfinite(v).sum(dtype=x.dtype).clip(1) for v in (x, y)) / 12)
    # XLA sorts once for both ends.
    ends = (quantile(differences, known, 0.5 + side * _MARGIN * error) for side in (-1, 1))
    return jnp.maximum(shift - next(ends), next(ends) - shift)


def _shift_columns(x: Array, y: Array, sigma: Array | None, plan: Schedule) -> tuple[Array, ...]:
    """Shift1D on every coordinate: the shifts, their risks, and their statuses."""
    xs, ys = (_pieces(v, plan.rounds).swapaxes(0, 1) for v in (x, y))
    rough = column_medians(*(jnp.where(jnp.isfinite(v[:, 0]), v[:, 0], jnp.nan) for v in (xs, ys)))
    last = jax.vmap(lambda x, y, rough: _refine(x, y, rough, sigma, plan))(xs, ys, rough)
    doubt = jax.vmap(_doubt)(x, y, last.shift)
    doubtful = doubt > last.radius
    status = worst_of(
        (jnp.minimum(*(jnp.isfinite(v).sum(axis=1) for v in (x, y))) < 2, Status.NO_USABLE_ROWS),
        (min(xs.shape[2], ys.shape[2]) < plan.alpha**-4, Status.FEW_ROWS),
        (last.rows < 1, Status.NO_MATCH),
        (last.rows < _checks.FEW_ROWS, Status.FEW_ROWS),
        (~last.passed, Status.NO_WINDOW),
        (doubtful & last.passed, Status.AMBIGUOUS),
    )
    return last.shift, last.risk + jnp.where(doubtful, doubt / ERROR_BAR, 0) ** 2, status


def bytes_per_coordinate(rows: int, plan: Schedule, repeats: int) -> int:
    """About the scratch memory of ShiftHighD in float32, for two samples of `rows` each."""
    return 64 * (rows + 2 * repeats * plan.bins)


def most_central(estimates: Array) -> Array:
    """The index of the estimate with the smallest median distance to the others."""
    return sort(squared_distances(estimates, estimates))[:, len(estimates) // 2].argmin()


@compiled("plan", "repeats", "budget")
def _scheduled_shift(
    key: Array | None,
    moved: Rows,
    reference: Rows,
    sigma: Array | None,
    plan: Schedule,
    repeats: int,
    budget: int | None,
) -> ShiftEstimate:
    matrices = moved.matrix(), reference.matrix()
    # The unit is the reference's own, so that a `vmap` over moved samples shares its work.
    dim, unit = matrices[0].shape[1], find_unit(matrices[1], alpha=plan.alpha)
    wider = jnp.maximum(unit, find_unit(matrices[0], alpha=plan.alpha))
    sigma = None if sigma is None else coordinates.coordinate_sigma(sigma / unit, dim)
    size = bytes_per_coordinate(max(moved.size, reference.size), plan, repeats)

    def once(key: Array | None, moved: Array, reference: Array) -> tuple[Array, Array, Array]:
        if key is None:
            rotation = Rotation(jnp.ones((1, 1), unit.dtype))
        else:
            rotation = random_rotation(key, dim, unit.dtype)
        x = coordinates.rotated_columns(rotation, moved.T, wider) * (wider / unit)
        y = coordinates.rotated_columns(rotation, reference.T, unit)
        shifts, risks, statuses = within_budget(
            lambda x, y: _shift_columns(x, y, sigma, plan), size, budget, x, y
        )
        status = worst_among(statuses)
        blank = has(status, Status.NO_MATCH, Status.NO_USABLE_ROWS)
        shift = rotation.invert(jnp.where(blank, 0, shifts))
        return shift, jnp.where(blank, jnp.inf, risks.sum()), status

    # A fixed shuffle, so that the pieces are alike even if the rows came sorted.
    shuffled = (matrix[np.random.default_rng(0).permutation(len(matrix))] for matrix in matrices)
    keys = None if key is None else jax.random.split(key, repeats)
    results = jax.vmap(once)(keys, *(_pieces(matrix.T, repeats) for matrix in shuffled))
    shift, risk, status = take(results, most_central(results[0]))
    error = ERROR_BAR * jnp.sqrt(risk) * unit
    return ShiftEstimate(moved.unflatten(shift * unit), error, status)


def scheduled_shift(
    key: Array | None,
    pair: tuple[Rows, Rows],
    sigma: _checks.Scalar | None,
    plan: Schedule,
    repeats: int,
    budget: int | None = None,
) -> ShiftEstimate:
    needed = repeats * plan.least_rows
    if (rows := min(pair[0].size, pair[1].size)) < needed:
        raise ValueError(
            f"{rows} rows are too few for alpha={plan.alpha}: the paper's schedule splits them "
            f"over {repeats} repeats of {plan.rounds} rounds. Use at least {needed} rows."
        )
    sigma = _checks.check_sigma(sigma)
    return coordinates.counters_apart(
        lambda a, b: _scheduled_shift(key, a, b, a.scalar(sigma), plan, repeats, budget), *pair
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
        ks: the windows to try, in bins of `A * sigma`. `"ladder"` is up to seven geometric
            steps within `k_range`, `"all"` is the whole range, and `"bounded-variance"` is the
            whole of its polynomial variant.
        max_bins: the largest histogram allowed.

    >>> x, y = jax.random.normal(jax.random.key(0), (2, 4000))
    >>> round(float(jo.paper.shift_1d(x + 7, y, alpha=0.5, sigma=1.0).shift))
    7
    """
    pair = as_two_samples(moved, reference)
    if sum(leaf.size for leaf in pair[0].leaves) != pair[0].size:
        raise ValueError("shift_1d takes one number per row. Use shift_high_d for more.")
    return scheduled_shift(None, pair, sigma, make_schedule(alpha, eta, rounds, ks, max_bins), 1)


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
    memory_budget: int | None = None,
) -> ShiftEstimate:
    """ShiftHighD: Shift1D on every coordinate of a random basis, with amplification.

    The rows are split over `amplification_repeats(delta)` independent runs (one by default),
    and the estimate nearest the others is returned. All coordinates are worked on at once, or in
    blocks if they need more than about `memory_budget` bytes: by default 4 GiB on an accelerator
    and 256 MiB on a CPU. The other arguments are `shift_1d`'s.

    >>> x, y = jax.random.normal(jax.random.key(0), (2, 4000, 3))
    >>> found = jo.paper.shift_high_d(jax.random.key(1), x + 7, y, 0.5, 2.0, delta=0.05)
    >>> found.shift.round().tolist()
    [7.0, 7.0, 7.0]
    """
    plan, repeats = make_schedule(alpha, eta, rounds, ks, max_bins), amplification_repeats(delta)
    key, budget = _checks.check_key(key), _checks.check_budget(memory_budget)
    return scheduled_shift(key, as_two_samples(moved, reference), sigma, plan, repeats, budget)
