"""The list decoder's search in the sketch: which sets of rows could be the clean ones?

1. Propose the whole sample; and around each cluster, the two balls that end at the clearest gaps,
   and a mode of just enough rows for when there is no gap.
2. Drop the near-copies, since each entry costs a whole model.
3. Put first the sets that are tightest for their mass.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_oblivious._boundary.checks import FEW_ROWS, floor
from jax_oblivious._boundary.status import Status, worst_of
from jax_oblivious._cluster import gaps
from jax_oblivious._cluster.gaps import Ball
from jax_oblivious._cluster.sample import ABOUT, WIDEST, Sample, centre_on, thin
from jax_oblivious._cluster.survey import survey
from jax_oblivious._jax import loops
from jax_oblivious._jax.numerics import matmul, normalized, ratio, rounding, squared_norm, take

_IS_MODE = np.array([False, False, True])  # the proposals around one cluster
_MOVES = 3  # of a ball towards its rows' mean, from a start inside the cluster
_MOST_ROWS = 4096  # more would cost time and place the gaps no better
_MODE_PRIORITY = 0.01  # below that of any gap
_ALIKE = 0.15  # two balls in one place are one cluster if their counts differ by less
_STRAYS = 1 / 32  # but more than this part beyond a gap may be its rare, hard examples...
_ERRORS = 4.0  # ...and then the two means differ by more than so many standard errors
_MIDDLE = 0.65  # in a cluster's spreads: how far from its mean a mode of it comes to rest
_OWN_CLUSTER = 3.0  # a mode this many times narrower than the set around it is not just its middle
# Sets that end at no gap count as this much looser. The middle of a heavy-tailed cluster can be
# 25 times tighter than the whole of it.
_WHOLE_PENALTY, _MODE_PENALTY = 4.0, 100.0
_LIGHT_TAILS = 4.0  # a kurtosis of distances; a normal law's is at most 3
_MOST_SPREAD = 3.0  # in sigmas: a set of rows wider than this is not the clean one


class Sets(NamedTuple):
    balls: Ball
    is_mode: Array
    counts: Array
    means: Array
    spreads: Array  # mean squared distance from the mean
    light_tailed: Array


class Shortlist(NamedTuple):
    sets: Sets  # best guess first
    masses: Array
    looseness: Array  # what they are ordered by; infinite in unused slots
    status: Array

    def entries(self, slots: Array) -> tuple[Sets, Array]:
        """The sets at these indices, and which are valid; those past the list's end are not."""
        valid = (self.looseness[slots] < jnp.inf) & (slots >= 0) & (slots < len(self.looseness))
        return take(self.sets, slots), valid


def default_list_size(alpha: float) -> int:
    return floor(4 / alpha)


def _propose(sample: Sample, start: Array, least: Array, enough: Array) -> tuple[Ball, Array]:
    """Two balls and a mode, and their priorities: zero for a ball that ends at no gap."""
    inside = gaps.counts_of(sample.points[:, 0])

    def alike(count: Array) -> Array:
        return jnp.abs(inside - count) <= _ALIKE * count

    def propose(taken: Array, is_mode: Array) -> tuple[Array, tuple[Ball, Array]]:
        def merit(outward: Array, count: Array) -> Array:
            """From one side any cluster seems to end, so a gap must show from its mean too."""
            allowed = ((count == 0) | alike(count)) & ~taken & (inside >= least) & ~is_mode
            return jnp.where(allowed, gaps.clarity(outward), 0)

        ball, count, clarity = gaps.settle(sample, start, merit, enough, _MOVES)
        same = alike(count) & (inside <= (1 + _STRAYS) * count)
        return same, (ball, jnp.where(is_mode, _MODE_PRIORITY, clarity))

    return loops.scan(propose, inside < 0, _IS_MODE)[1]


def _describe(ball: Ball, is_mode: Array, sample: Sample) -> Sets:
    members = ball.members(sample)
    shares, mean = normalized(members), gaps.mean_of(sample, members)
    deviations = jnp.where(members > 0, centre_on(sample, mean).norms, 0)
    # Among identical rows the deviations are the rounding of the mean, which differs each time.
    spread = matmul(shares, deviations) + 1e2 * rounding(mean)
    kurtosis = matmul(shares, (deviations / spread) ** 2)
    return Sets(ball, is_mode, members.sum(), mean, spread, kurtosis <= _LIGHT_TAILS)


def _near_copies(sets: Sets, taken: Array) -> Array:
    """Which sets add nothing to a list that holds the one at `taken`. The first is the whole."""
    distances, spread = squared_norm(sets.means - sets.means[taken][None]), sets.spreads[taken]
    twin = (jnp.abs(sets.counts - sets.counts[taken]) <= _ALIKE * sets.counts) & (taken > 0)
    twin &= distances <= _ERRORS**2 * jnp.maximum(spread, sets.spreads) / sets.counts[taken]
    middle = (distances <= _MIDDLE**2 * spread) & (spread <= _OWN_CLUSTER**2 * sets.spreads)
    inside = distances <= sets.spreads
    return jnp.where(sets.is_mode, middle | (inside & sets.is_mode[taken]), twin & inside)


def _distinct(sets: Sets, priority: Array, size: int) -> tuple[Array, Array]:
    """Up to `size` sets by priority, skipping the near-copies; and which slots are filled."""

    def pick(priority: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        best = priority.argmax()
        left = jnp.where(_near_copies(sets, best), 0, priority).at[best].set(0)
        return left, (best, priority[best] > 0)

    return loops.scan(pick, priority, length=size)[1]


def shortlist(seed: Array, sample: Sample, alpha: float, sigma: Array | None) -> Shortlist:
    """The `default_list_size(alpha)` most promising sets of rows."""
    size = default_list_size(alpha)
    sample = thin(seed, sample, alpha, at_least=_MOST_ROWS)
    clusters, support, overstated = survey(seed, sample, alpha, sigma, size // 2)
    least, about = jnp.round(support * sample.present), ABOUT * alpha * sample.present
    enough = jnp.clip(jnp.ceil(about), least, jnp.where(overstated, least, sample.usable_rows))

    propose = functools.partial(_propose, sample, least=least, enough=enough)
    balls, priority = jax.vmap(propose)(clusters.centres)
    whole = Ball(clusters.centres[0], jnp.asarray(WIDEST, least.dtype))
    balls = jax.tree.map(
        lambda x, y: jnp.concatenate([x[None], lax.collapse(y, 0, 2)]), whole, balls
    )
    is_mode = jnp.append(False, np.tile(_IS_MODE, size // 2))
    sets = jax.vmap(_describe, (0, 0, None))(balls, is_mode, sample)
    priority = jnp.where(clusters.masses[:, None] > 0, priority, 0)  # of modes, the tightest first
    priority = jnp.append(jnp.full_like(least, 2 * gaps.CLEAR), priority)
    real = sets.counts >= 2
    if sigma is not None:
        real &= sets.spreads <= (_MOST_SPREAD * sigma) ** 2 + 2e2 * rounding(sets.means)
    chosen, valid = _distinct(sets, jnp.where(real, priority, 0), size)

    sets = take(sets, chosen)
    masses, small = ratio(sets.counts, sample.present), valid & (sets.counts < about)
    looseness = jnp.log(sets.spreads) - 2 * jnp.log(masses.clip(1e-9))
    penalty = jnp.where(sets.is_mode, _MODE_PENALTY, jnp.where(chosen == 0, _WHOLE_PENALTY, 1))
    looseness += jnp.log(penalty).astype(looseness.dtype)
    # A set that only bad luck could make the clean one yields to any plausible cluster.
    yields = small & (valid & ~small & ~sets.is_mode & sets.light_tailed).any()
    looseness = jnp.where(valid, jnp.where(yields, looseness + 1e3, looseness), jnp.inf)
    few = jnp.minimum(alpha * sample.present, sample.usable_rows) < FEW_ROWS
    status = worst_of(
        (sample.usable_rows < 2, Status.NO_USABLE_ROWS),
        (overstated | ~valid[0], Status.ALPHA_TOO_LARGE),
        (few | small.any(), Status.FEW_ROWS),
    )
    order = jnp.argsort(looseness)
    return Shortlist(take(sets, order), masses[order], looseness[order], status)
