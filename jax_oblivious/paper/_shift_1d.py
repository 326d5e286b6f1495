"""Shift1D as it is printed (Algorithm 1), for every coordinate at once.

Samples have shape `(coordinates, rows)`, and a broken row is infinite. The comments give the
paper's step numbers, and `docs/paper.md` lists the corrections to its text.
"""

import math
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_oblivious._boundary.checks import FEW_ROWS
from jax_oblivious._boundary.status import Status, worst_of
from jax_oblivious._jax import loops
from jax_oblivious._jax.numerics import ratio, resolution
from jax_oblivious._jax.selection import quantile, sort
from jax_oblivious._kernels.intervals import (
    choose_k,
    conditional_mean,
    densest_interval,
    interval_masses,
    p_hat,
)
from jax_oblivious._kernels.pairwise_median import column_medians
from jax_oblivious._shift.result import ERROR_BAR
from jax_oblivious.paper._schedule import Schedule

_PARTNERS = 2  # of each row in the check of the median; more pairs barely lower its error


class _Round(NamedTuple):
    t: Array
    risk: Array  # the expected squared error of `t`
    rows: Array  # in the window
    radius: Array
    passed: Array  # whether every round so far found a k


def partition(sample: Array, pieces: int) -> Array:
    """Split the last axis into equal pieces along a new first axis."""
    size = sample.shape[-1] // pieces
    return jnp.moveaxis(sample[..., : pieces * size].reshape(*sample.shape[:-1], -1, size), -2, 0)


def shift_1d(s1: Array, s2: Array, sigma: Array | None, plan: Schedule) -> tuple[Array, ...]:
    """Each coordinate's shift from `s2` to `s1`, its expected squared error, and its status."""
    chex.assert_equal_shape_prefix([s1, s2], 1)
    # Step 1: partition each sample into T pieces.
    pieces_1, pieces_2 = partition(s1, plan.rounds), partition(s2, plan.rounds)
    # Steps 2 and 3: the median of the pairwise differences of the first pieces.
    firsts = [jnp.where(jnp.isfinite(s[0]), s[0], jnp.nan) for s in (pieces_1, pieces_2)]
    t = column_medians(*firsts)

    # The paper's windows lie around zero, and ours around the densest interval of `s2`.
    half = max(2, math.ceil(plan.alpha * pieces_2.shape[-1] / 2))
    centre, half_width = densest_interval(sort(pieces_2[0]), half)
    rounding = resolution(jnp.abs(centre) + jnp.abs(t))
    unit = (2 * half_width if sigma is None else sigma) + rounding

    def refine(last: _Round, inputs: tuple[Array, Array, Array]) -> tuple[_Round, None]:
        piece_1, piece_2, a = inputs
        # Step 6: subtract the estimate so far.
        z1, z2 = piece_1 - (last.t + centre)[:, None], piece_2 - centre[:, None]
        # Steps 7 and 8: P-hat is linear in the interval masses, so the samples' masses are added.
        masses = jnp.add(*(interval_masses(z.T, a * unit, plan.bins) for z in (z1, z2))).T
        # Step 9: the first k across which little mass can move.
        k, crossing = choose_k(p_hat(masses), plan.ks, plan.eta)
        # Step 10: add the difference of the conditional means.
        radius = a * unit * k.astype(unit.dtype)
        e1, e2 = (conditional_mean(z, jnp.zeros_like(radius), radius) for z in (z1, z2))
        rows = jnp.minimum(e1.rows, e2.rows)
        t = last.t + jnp.where(rows > 0, e1.mean - e2.mean, 0)

        variance = ratio(e1.variance, e1.rows) + ratio(e2.variance, e2.rows) + rounding**2
        risk = variance + (jnp.minimum(crossing, 1) * a * unit) ** 2
        return _Round(t, risk, rows, radius, last.passed & (crossing < plan.eta)), None

    # Steps 4, 5 and 11: one round on each further piece, while A shrinks by eta.
    usable = jnp.minimum(*(jnp.isfinite(s).sum(1, dtype=t.dtype) for s in firsts))
    bound = unit / math.sqrt(plan.alpha)
    rough = _Round(t, bound**2, usable, ERROR_BAR * bound, jnp.ones_like(t, bool))
    rounds = pieces_1[1:], pieces_2[1:], jnp.array(plan.scales, t.dtype)
    last = loops.scan(refine, rough, rounds)[0]
    # Step 12: return the last estimate.
    return last.t, *_assess(s1, s2, last, plan)


def _distance_to_median(s1: Array, s2: Array, t: Array) -> Array:
    """How far from `t` the median difference of all rows could lie, within one standard error."""
    rows = max(len(s1), len(s2))
    pairs = np.arange(_PARTNERS * rows)
    differences = s1[pairs % len(s1)] - s2[(pairs + pairs // rows) % len(s2)]
    error = jnp.sqrt(sum(1 / jnp.isfinite(s).sum(dtype=t.dtype).clip(1) for s in (s1, s2)) / 12)
    low, high = (quantile(differences, jnp.isfinite(differences), 0.5 + e) for e in (-error, error))
    return jnp.maximum(t - low, high - t)


def _assess(s1: Array, s2: Array, last: _Round, plan: Schedule) -> tuple[Array, Array]:
    """The risk and the status. The median saw one piece, and may have taken the wrong atom."""
    distance = jax.vmap(_distance_to_median)(s1, s2, last.t)
    ambiguous = distance > last.radius
    status = worst_of(
        (jnp.minimum(*(jnp.isfinite(s).sum(axis=1) for s in (s1, s2))) < 2, Status.NO_USABLE_ROWS),
        (min(s1.shape[1], s2.shape[1]) // plan.rounds < plan.alpha**-4, Status.FEW_ROWS),
        (last.rows < 1, Status.NO_MATCH),
        (last.rows < FEW_ROWS, Status.FEW_ROWS),
        (~last.passed, Status.NO_WINDOW),
        (ambiguous & last.passed, Status.AMBIGUOUS),
    )
    return last.risk + jnp.where(ambiguous, distance / ERROR_BAR, 0) ** 2, status
