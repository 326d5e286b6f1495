"""Where a cluster ends: the one test of a gap that the decoder and the trackers share.

Everything here looks at `outward`: the rows' squared distances from a centre, in ascending order,
positive, and infinite for rows that are not usable.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_oblivious._cluster.sample import WIDEST, Sample, centre_on
from jax_oblivious._jax import loops
from jax_oblivious._jax.numerics import matmul, normalized, ratio, rounding
from jax_oblivious._jax.selection import sort

CLEAR = 1.5  # in log distance: a factor of 4.5, past which a gap is no better for being wider
# These were chosen so that the rows of one cluster, light-tailed or heavy, seldom show a gap.
_STRAYS, _STRAYS_BEYOND = 32, 8  # a gap may hold one row for so many before it, and so many after
_LEAST_PART = 0.5, 6.0  # of the ball's width, a gap takes the first, plus the second over its rows
_LEAST_GAP = 0.1, 2.0  # in the same form, the least width of any gap
_STEP_WEIGHT, _NEARNESS = 0.25, 0.2  # small enough only to break ties between gaps
_CHANCE = 2.5  # a tail of bounded variance leaps this far before its last row once in 150 times
COMPACT = 3.0  # a compact set's last row is within this many times its median distance


class Ball(NamedTuple):
    """A set of rows, in a form that does not grow with them."""

    centre: Array
    squared_radius: Array

    def members(self, sample: Sample) -> Array:
        inside = centre_on(sample, self.centre).norms <= self.squared_radius
        return inside.astype(sample.points.dtype)


def outward_from(sample: Sample, centre: Array) -> Array:
    return sort(centre_on(sample, centre).norms) + rounding(centre)


def within(sample: Sample, centre: Array, outward: Array, count: Array) -> Array:
    """1 for the `count` rows nearest the centre, and for those tied with them."""
    reach = outward[count.astype(jnp.int32).clip(1) - 1] + rounding(centre)
    return (sample.usable & (centre_on(sample, centre).norms <= reach)).astype(outward.dtype)


def mean_of(sample: Sample, weights: Array) -> Array:
    return matmul(normalized(weights), sample.points)


def counts_of(outward: Array) -> Array:
    return jnp.asarray(np.arange(1, len(outward) + 1, dtype=outward.dtype))


def _at(x: Array, indices: Any) -> Array:
    """`x[indices]`, without the kernels that would wrap negative ones."""
    return x.at[indices].get(wrap_negative_indices=False)


def clarity(outward: Array, known: Array | None = None) -> Array:
    """How clear the gap after each row is: zero if chance explains it, and at most about `CLEAR`.

    In log distance, a gap must be half as wide as the outer three quarters of the ball before it,
    and wider still if few rows lie before it or after it. Heavy tails make that a high bar, so
    past a `known` edge, the squared distance of earlier batches' gap, a width of 1 is assumed.
    """
    # What depends on the rank alone is worked out in NumPy. In a loop each would be a kernel.
    inside = np.arange(1, len(outward) + 1, dtype=np.int32)
    usable = jnp.isfinite(outward).sum(dtype=jnp.int32)
    strays = jnp.minimum(inside // _STRAYS, (usable - inside).clip(0) // _STRAYS_BEYOND)
    logs = jnp.log(outward.clip(max=WIDEST)) / 2
    last = (usable - 1).clip(0)
    step, leap = (_at(logs, jnp.minimum(inside + skip, last)) - logs for skip in (0, strays))

    before, after = inside.astype(logs.dtype), (usable - inside).clip(1).astype(logs.dtype)
    width = (logs - _at(logs, (inside - 1) // 4)).clip(max=2 * CLEAR)
    part, floor = (constant + each / before for constant, each in (_LEAST_PART, _LEAST_GAP))
    least = jnp.maximum(width * part, floor)
    least = jnp.maximum(least, (_CHANCE + strays.astype(logs.dtype)) / after)
    if known is not None:
        least = jnp.where(logs + step > jnp.log(known) / 2, least.clip(max=part), least)
    # The single step places the gap among its strays; of equally clear gaps the nearer wins.
    score = leap.clip(max=CLEAR) + _STEP_WEIGHT * step.clip(max=CLEAR)
    score *= 1 - _NEARNESS * before / len(logs)
    return jnp.where((leap > least) & (inside < usable), score, 0)


def cluster_ends(outward: Array, skipped: Array | int = 0) -> tuple[Array, Array]:
    """After which rows a gap comes, or the last row; and how far out each is, in median distances.

    The first `skipped` rows do not count towards the medians.
    """
    inside = np.arange(1, len(outward) + 1, dtype=np.int32)
    last = inside == jnp.isfinite(outward).sum(dtype=jnp.int32)
    medians = _at(outward, jnp.minimum((skipped + inside) // 2, len(outward) - 1))
    tails = jnp.sqrt(ratio(outward.clip(max=WIDEST), medians))
    return (clarity(outward) > 0) | last, tails


def settle(
    sample: Sample, start: Array, merit: Callable[[Array, Array], Array], least: Array, moves: int
) -> tuple[Ball, Array, Array]:
    """Move a ball from `start` to its rows' mean, `moves` times; with its count and its merit.

    Each time it ends after the row of highest `merit(outward, its last count or 0)`. If no row has
    any, it holds `least` rows.
    """

    def move(_: int, state: tuple[Array, Ball, Array, Array]) -> tuple[Array, Ball, Array, Array]:
        centre, count = state[0], state[2]
        outward = outward_from(sample, centre)
        merits = merit(outward, count)
        best = merits.argmax()
        last = jnp.where(merits.max() > 0, best, least.astype(best.dtype).clip(1) - 1)
        edge = jnp.sqrt(jnp.append(outward, jnp.inf)[last + jnp.arange(2)].clip(max=WIDEST))
        ball = Ball(centre, 1.0001 * edge.prod())  # so that rounding splits no tie
        count = (last + 1).astype(count.dtype)
        return mean_of(sample, ball.members(sample)), ball, count, merits.max()

    zero = jnp.zeros((), start.dtype)
    return loops.fori_loop(0, moves, move, (start, Ball(start, zero), zero, zero))[1:]
