"""ShiftHighD as it is printed (Algorithm 5), and the public forms of it and of Shift1D."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_oblivious._boundary import checks
from jax_oblivious._boundary.rows import PyTree, Rows, as_two_samples
from jax_oblivious._boundary.sharding import compiled
from jax_oblivious._boundary.status import is_blank, worst_among
from jax_oblivious._cluster.sample import FARTHEST, find_unit, row_sizes
from jax_oblivious._jax.blocks import within_budget
from jax_oblivious._jax.numerics import entries, squared_distances, take
from jax_oblivious._jax.selection import sort
from jax_oblivious._kernels.rotations import Rotation, random_rotation
from jax_oblivious._shift.result import ERROR_BAR, ShiftEstimate
from jax_oblivious.paper import _shift_1d
from jax_oblivious.paper._schedule import MAX_BINS, Schedule, make_schedule


def rotated_columns(rotation: Rotation, matrix: Array, unit: Array) -> Array:
    """`(coordinates, rows)` in `unit`s. A broken row is infinite in every coordinate."""
    usable = (row_sizes(matrix) / FARTHEST < unit)[:, None]
    return jnp.where(usable, rotation.apply(jnp.where(usable, matrix, 0) / unit), jnp.inf).T


def bytes_per_coordinate(rows: int, plan: Schedule, repeats: int) -> int:
    """About the scratch memory of ShiftHighD in float32, for two samples of `rows` each."""
    return 64 * (rows + 2 * repeats * plan.bins)


def most_central(estimates: Array) -> Array:
    """The index of the estimate with the smallest median distance to the others."""
    return sort(squared_distances(estimates, estimates))[:, len(estimates) // 2].argmin()


@compiled("plan", "repeats", "budget")
def _shift_high_d(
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
    if sigma is not None:  # the noisiest coordinate exceeds sigma / sqrt(d) by a logarithm
        sigma = sigma / unit * math.sqrt(min(1, (1 + math.log(dim)) / dim))
    size = bytes_per_coordinate(max(moved.size, reference.size), plan, repeats)

    def once(key: Array | None, moved: Array, reference: Array) -> tuple[Array, Array, Array]:
        # Step 1: a random rotation.
        if key is None:
            rotation = Rotation(jnp.ones((1, 1), unit.dtype))
        else:
            rotation = random_rotation(key, dim, unit.dtype)
        # Step 2: both samples in its basis.
        s1 = rotated_columns(rotation, moved.T, wider) * (wider / unit)
        s2 = rotated_columns(rotation, reference.T, unit)
        # Step 3: Shift1D on every coordinate.
        shifts, risks, statuses = within_budget(
            lambda s1, s2: _shift_1d.shift_1d(s1, s2, sigma, plan), size, budget, s1, s2
        )
        status = worst_among(statuses)
        blank = is_blank(status)
        # Step 4: back to the standard basis.
        shift = rotation.invert(jnp.where(blank, 0, shifts))
        return shift, jnp.where(blank, jnp.inf, risks.sum()), status

    # Step 5: repeat on separate rows. A fixed shuffle makes them alike even if they came sorted.
    shuffled = (matrix[np.random.default_rng(0).permutation(len(matrix))] for matrix in matrices)
    keys = None if key is None else jax.random.split(key, repeats)
    results = jax.vmap(once)(keys, *(_shift_1d.partition(matrix.T, repeats) for matrix in shuffled))
    # Step 6: the estimate that lies nearest the others.
    shift, risk, status = take(results, most_central(results[0]))
    error = ERROR_BAR * jnp.sqrt(risk) * unit
    return ShiftEstimate(moved.unflatten(shift * unit), error, status)


def _counters_apart(
    estimate: Callable[[Rows, Rows], ShiftEstimate], moved: Rows, reference: Rows
) -> ShiftEstimate:
    """The float leaves' estimate, and the counters' by itself: a rotation would mix the two."""
    if not moved.counters:
        return estimate(moved, reference)

    def part(rows: Rows, counting: bool) -> Rows:
        chosen = [x for i, x in enumerate(rows.leaves) if (i in rows.counters) == counting]
        return Rows(chosen, jax.tree.structure(chosen))

    floats, counters = (estimate(part(moved, c), part(reference, c)) for c in (False, True))
    shifts = iter(floats.shift), iter(counters.shift)
    leaves = [
        next(shifts[i in moved.counters]).astype(moved.dtype) for i in range(len(moved.leaves))
    ]
    return floats._replace(
        shift=moved.treedef.unflatten(leaves),
        error=jnp.hypot(floats.error, counters.error.astype(moved.dtype)),
    )


def printed_shift(
    key: Array | None,
    pair: tuple[Rows, Rows],
    sigma: checks.Scalar | None,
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
    sigma = checks.check_sigma(sigma)
    return _counters_apart(
        lambda a, b: _shift_high_d(key, a, b, a.scalar(sigma), plan, repeats, budget), *pair
    )


def amplification_repeats(delta: float) -> int:
    """How often ShiftHighD repeats: the first odd number from `log(1 / delta)`.

    >>> jo.paper.amplification_repeats(0.05)
    3
    """
    return math.ceil(math.log(1 / checks.check_fraction("delta", delta))) | 1


def shift_1d(
    moved: PyTree,
    reference: PyTree,
    alpha: float,
    sigma: checks.Scalar | None = None,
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
    if entries(pair[0].leaves) != pair[0].size:
        raise ValueError("shift_1d takes one number per row. Use shift_high_d for more.")
    return printed_shift(None, pair, sigma, make_schedule(alpha, eta, rounds, ks, max_bins), 1)


def shift_high_d(
    key: Array,
    moved: PyTree,
    reference: PyTree,
    alpha: float,
    sigma: checks.Scalar | None = None,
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
    and 256 MiB on a CPU. `moved`, `reference`, `rounds` and `ks` are as in `shift_1d`.

    >>> x, y = jax.random.normal(jax.random.key(0), (2, 4000, 3))
    >>> found = jo.paper.shift_high_d(jax.random.key(1), x + 7, y, 0.5, 2.0, delta=0.05)
    >>> found.shift.round().tolist()
    [7.0, 7.0, 7.0]
    """
    plan, repeats = make_schedule(alpha, eta, rounds, ks, max_bins), amplification_repeats(delta)
    key, budget = checks.check_key(key), checks.check_budget(memory_budget)
    return printed_shift(key, as_two_samples(moved, reference), sigma, plan, repeats, budget)
