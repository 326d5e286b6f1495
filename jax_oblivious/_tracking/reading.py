"""From a window's rows to the weights of a gradient, with its status.

Slot 0 has to be right by itself wherever one answer can be. So `guarded` gives it two more rules:
one follows a clean majority against any minority, and one takes back rare honest rows.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jax_oblivious._boundary.checks import MIN_CLEAN_ROWS
from jax_oblivious._boundary.status import Status, has, worst_of
from jax_oblivious._boundary.weights import cap_weights
from jax_oblivious._cluster import rare_rows
from jax_oblivious._cluster.sample import ABOUT, as_sample, fewest_clean
from jax_oblivious._jax.numerics import normalized, total
from jax_oblivious._tracking import majority
from jax_oblivious._tracking.estimators import Shift, View
from jax_oblivious._tracking.state import Guard
from jax_oblivious._tracking.step import Found
from jax_oblivious._tracking.window import MATCH, Kind


class Reading(NamedTuple):
    weights: Array  # they sum to one, or are all zero
    summed: Array  # whether they give the gradient, and not the estimator's own `Shift`
    rows_used: Array
    status: Array
    centre: Array


def _too_few(rows_used: Array, rows: Array, alpha: float, expected: Array | bool = True) -> Array:
    return worst_of(
        (expected & (rows_used < fewest_clean(alpha, rows)), Status.ALPHA_TOO_LARGE),
        (rows_used < (ABOUT * alpha * rows).clip(MIN_CLEAN_ROWS), Status.FEW_ROWS),
    )


def _weighted(weights: Array, view: View, alpha: float) -> Array:
    if view.sample_weights is not None:
        weights = cap_weights(weights, view.sample_weights, view.present, weights > 0, alpha)
    return normalized(weights)


def read(found: Found, shift: Shift | None, view: View, alpha: float, lost: Array) -> Reading:
    """A path that has `lost` its rows gives no gradient."""
    window, matches = found.window, found.mismatch <= MATCH
    rows_used = jnp.where(lost, 0, found.rows_used)
    status = worst_of(
        (found.usable_rows < 1, Status.NO_USABLE_ROWS),
        (lost, Status.NO_MATCH),
        (~matches, Status.NOISE_CHANGED),
        (True, _too_few(rows_used, window.rows, alpha, matches & window.is_a(Kind.CLUSTER))),
    )
    weights = jnp.where(lost, 0, _weighted(found.weights, view, alpha))
    reading = Reading(weights, jnp.ones((), bool), rows_used, status, window.centre)
    if shift is None:
        return reading
    own = Reading(weights, ~reading.summed, *shift.estimate[1:], shift.place)
    return optax.tree.where(window.explores, reading, own)


def with_majority(
    reading: Reading, guard: Guard, view: View, alpha: float, applies: Array, beside_zeros: bool
) -> tuple[Reading, Guard]:
    """Where this `applies`, the reading is that of a clean majority.

    In the paper's model exact zeros are the gradient at a minimum. Other data has them as padding,
    and needs `beside_zeros`.
    """
    old = guard.majority
    sample = as_sample(view.sketch, jnp.where(applies, old.unit, 1), view.present)
    follow = majority.follow_beside_zeros if beside_zeros else majority.follow
    own = follow(old, sample, alpha, view.present, view.sample_weights)
    found = (own.rows > 0) & ~sample.at_rest
    rows_used = jnp.where(sample.at_rest, sample.usable_rows, own.rows)
    status = worst_of(
        (sample.usable_rows < 1, Status.NO_USABLE_ROWS),
        (rows_used < 1, Status.NO_MATCH),
        (own.short & found, Status.ALPHA_TOO_LARGE),
        (own.doubtful, Status.AMBIGUOUS),
        (True, _too_few(rows_used, sample.present, alpha)),
    )
    state = optax.tree.where(applies & found, own.state, old)
    weights = jnp.where(found, normalized(own.weights), 0)
    new = Reading(weights, applies, rows_used, status, state.centre * state.unit)
    return optax.tree.where(applies, new, reading), guard._replace(majority=state)


def with_rare_rows(
    reading: Reading, guard: Guard, view: View, alpha: float, applies: Array, by_majority: Array
) -> tuple[Reading, Guard]:
    """Where this `applies`, the plain mean of the reading's rows and the rare ones around them."""
    kept, bulk = rare_rows.keep(
        guard.bulk, view.sketch, view.present, reading.centre, reading.rows_used
    )
    applies &= reading.rows_used > 0
    # A clean majority has its reasons for dropping near rows, where a window is merely narrow.
    own = reading.weights > 0
    judged = by_majority & (kept.rows & own & view.sketch.any(axis=1)).any()
    rows = (kept.rows & (kept.far | own | ~judged)).astype(reading.weights.dtype)
    enough = total(rows) >= (alpha * total(view.present, rows.dtype)).clip(MIN_CLEAN_ROWS)
    enough &= has(reading.status, Status.ALPHA_TOO_LARGE, Status.FEW_ROWS)
    status = jnp.where(enough, int(Status.OK), reading.status)
    wider = Reading(_weighted(rows, view, alpha), applies, total(rows), status, reading.centre)
    guard = guard._replace(bulk=optax.tree.where(applies, bulk, guard.bulk))
    return optax.tree.where(applies & kept.differs, wider, reading), guard
