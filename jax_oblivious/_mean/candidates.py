"""The list decoder's search in the sketch: which sets of rows could be the clean ones?

Each clump of the cloud proposes three sets around itself: the two balls that end at the
clearest gaps, and a core of just enough rows for when there is no gap. The whole sample is
always proposed too, because clean gradients are often clustered themselves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_oblivious._checks import FEW_ROWS, floor
from jax_oblivious._kernels.cloud import Cloud, fewest_clean, survey, thin
from jax_oblivious._kernels.numerics import (
    matmul,
    normalized,
    ratio,
    rounding,
    squared_norm,
    take,
)
from jax_oblivious._kernels.selection import kth_smallest, sort
from jax_oblivious._kernels.windows import WIDEST, centre_on
from jax_oblivious._status import Status, worst_of

_LEAST_GAP = 0.09  # in log distance; less is seen in the tail of any smooth law
_CLEAR_GAP = 1.5  # no row for this long, a factor of 4.5, sets a cluster apart beyond doubt
_CORE_REACH = 4.0  # a core is cut from the ball this many times wider than it must be
_APART_BONUS, _SNUG_BONUS = 3.0, 10.0  # fitted to heavy-tailed gradients under seven noises
_MOST_SPREAD = 3.0  # in sigmas: a set of rows wider than this is not the clean one


class Region(NamedTuple):
    """The rows `x` with `|x - centre|^2` within `ball`, and within `slab` once stretched."""

    centre: Array
    ball: Array
    stretch: Array  # `(stretch @ (x - centre))^2` is added to the squared distance
    slab: Array

    def stretched(self, cloud: Cloud) -> Array:
        seen = centre_on(cloud, self.centre)
        inside = seen.norms <= self.ball
        along = jnp.where(inside, matmul(seen.points, self.stretch), 0)
        return jnp.where(inside, seen.norms + along**2, jnp.inf)

    def members(self, cloud: Cloud) -> Array:
        return (self.stretched(cloud) <= self.slab).astype(cloud.points.dtype)


class _Proposals(NamedTuple):
    counts: Array
    means: Array
    spreads: Array
    is_core: Array
    apart: Array  # whether the ball ends at a wide and empty gap
    snug: Array  # whether it holds no more rows than the clean share can come to by chance


class Shortlist(NamedTuple):
    regions: Region  # best guess first
    valid: Array
    status: Array
    empty: Array  # whether the whole list has no candidate

    def entries(self, slots: Array) -> "Shortlist":
        """The list at these indices; those past its end are not valid."""
        valid = self.valid[slots] & (slots >= 0) & (slots < len(self.valid))
        return self._replace(regions=take(self.regions, slots), valid=valid)


def default_list_size(alpha: float) -> int:
    return floor(4 / alpha)


def _ball(centre: Array, squared_radius: Array) -> Region:
    return Region(
        centre, squared_radius, jnp.zeros_like(centre), jnp.full_like(squared_radius, 1e36)
    )


def _gaps(outward: Array, least: Array) -> tuple[Array, Array, Array]:
    """The two clearest gaps in sorted squared distances: where, how clear, and whether empty."""
    inside = jnp.arange(1, len(outward) + 1, dtype=jnp.int32)
    usable = jnp.isfinite(outward).sum(dtype=jnp.int32)
    logs = 0.5 * jnp.log(outward.clip(max=WIDEST))
    step = logs[jnp.minimum(inside, usable - 1)] - logs
    # Look past a few stragglers, except among the last rows, which any tail spreads out.
    stragglers = inside // 32 + 2
    leap = logs[jnp.minimum(inside + stragglers, usable - 1)] - logs
    leap = jnp.where(inside + 2 * stragglers < usable, leap, step)
    gap = jnp.where(
        (inside >= least.astype(jnp.int32)) & (inside < usable), 0.2 * step + 0.8 * leap, 0
    )
    # Past a point a gap is no better for being wider. The step then places it, and the nearer wins.
    clarity = jnp.minimum(gap, _CLEAR_GAP + jnp.minimum(step, _CLEAR_GAP) / 4)
    clarity *= (gap > _LEAST_GAP).astype(gap.dtype) * (
        1 - 0.2 * inside.astype(gap.dtype) / len(outward)
    )
    first = clarity.argmax()
    others = jnp.where(jnp.abs(inside - inside[first]) > inside[first] // 16 + 3, clarity, 0)
    chosen = jnp.stack([first, others.argmax()])
    radii = jnp.exp(2 * logs[chosen] + step[chosen])
    return radii, jnp.stack([clarity[first], others.max()]), step[chosen] > _CLEAR_GAP


def _core(cloud: Cloud, centre: Array, squared_radius: Array, rows: Array) -> Region:
    """The densest `rows` rows near `centre`, cut across the direction of the contamination.

    A plain ball would also drop the clean rows that are large in other directions, and in a
    gradient those carry the signal.
    """
    ball = (_CORE_REACH**2 * squared_radius).clip(max=WIDEST)
    seen = centre_on(cloud, centre)
    near = normalized((seen.norms <= ball).astype(ball.dtype))
    points = jnp.where(near[:, None] > 0, seen.points, 0) * lax.rsqrt(ball)
    scatter = matmul(points.T * near[None], points)

    def square(_: int, matrix: Array) -> Array:
        matrix = ratio(matrix, jnp.trace(matrix))
        return matmul(matrix, matrix)

    projector = lax.fori_loop(0, 4, square, scatter)
    direction = projector[jnp.diagonal(projector).argmax()]
    direction = ratio(direction, jnp.sqrt(squared_norm(direction)))
    top = matmul(direction, matmul(scatter, direction))
    rest = (jnp.trace(scatter) - top) / max(len(centre) - 1, 1)
    dominance = ratio(top, jnp.maximum(rest, top / 100))

    def settle(_: int, region: Region) -> Region:
        members = region.members(cloud)
        mean = matmul(normalized(members), cloud.points)
        region = region._replace(centre=jnp.where(members.any(), mean, region.centre))
        slab = kth_smallest(region.stretched(cloud), rows, exact=False)
        return region._replace(slab=(slab + 1e4 * rounding(region.centre)).clip(max=1e36))

    start = Region(centre, ball, direction * (dominance - 1).clip(0), -jnp.ones_like(ball))
    return lax.fori_loop(0, 5, settle, start)


def _describe(region: Region, cloud: Cloud) -> tuple[Array, Array, Array]:
    """The count, mean and spread of a region's rows."""
    members = region.members(cloud)
    mean = matmul(normalized(members), cloud.points)
    deviations = jnp.where(members > 0, centre_on(cloud, mean).norms, 0)
    return members.sum(), mean, matmul(normalized(members), deviations)


def _redundant(taken: _Proposals, rest: _Proposals) -> Array:
    """Which of `rest` add nothing to a list that holds `taken`. Each would cost a whole model."""
    distances = squared_norm(rest.means - taken.means[None])
    variances = ratio(rest.spreads, rest.counts)
    tolerances = jnp.where(rest.is_core, 2 * variances + rest.spreads / 400, variances / 4)
    same = distances <= tolerances + 16 * rounding(rest.means)
    overlaps = taken.apart & (distances <= rest.spreads)
    # A cluster with no room for other rows is clean or not as a whole, so a core only adds bias.
    filled = taken.snug | (taken.counts <= 1.35 * rest.counts)
    trimmed = rest.is_core & filled & (taken.spreads <= 1.5 * rest.spreads)
    # The cluster plus a few strays, or part of a tail. The whole sample, which is first, stays.
    widening = jnp.where(rest.counts <= 1.05 * taken.counts, 9, 400).astype(rest.spreads.dtype)
    diluted = (~rest.apart & (rest.spreads > widening * taken.spreads)).at[0].set(False)
    return same | (overlaps & (trimmed | diluted))


def _distinct(proposals: _Proposals, priority: Array, size: int) -> tuple[Array, Array]:
    """Up to `size` proposals by priority, skipping the redundant ones."""

    def pick(priority: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        best = priority.argmax()
        left = jnp.where(_redundant(take(proposals, best), proposals), 0, priority)
        return left, (best, priority[best] > 0)

    return lax.scan(pick, priority, length=size)[1]


def _looseness(proposals: _Proposals, clarity: Array, cloud: Cloud) -> Array:
    """The best guess is tight for its mass, and better for ending at a gap.

    The middle of a heavy-tailed cluster is far tighter than the whole of it. So sets with empty
    space around them are favoured, and more so if one is no larger than the clean share.
    """
    counts, means, spreads, _, apart, snug = proposals
    small = snug & (counts >= 2) & (counts < cloud.present)
    apart = apart.at[0].set(small[0])  # all the usable rows, if the broken ones are the rest
    bonus = jnp.where((apart & small).any(), _SNUG_BONUS, _APART_BONUS).astype(counts.dtype)
    looseness = ratio(spreads + rounding(means), (counts / cloud.present.clip(1)) ** 2)
    return looseness * jnp.where(apart, 1 / bonus, 1 + 3 * (1 - clarity).clip(0))


def shortlist(seed: Array, cloud: Cloud, alpha: float, sigma: Array | None) -> Shortlist:
    """The `default_list_size(alpha)` most promising sets of rows."""
    size = default_list_size(alpha)
    cloud = thin(seed, cloud, alpha, at_least=4096)
    clumps, support, overstated = survey(seed, cloud, alpha, sigma, size // 2)
    least = jnp.round(support * cloud.present)

    def propose(centre: Array) -> tuple[Region, Array, Array]:
        outward = sort(centre_on(cloud, centre).norms) + rounding(centre)
        radii, clarity, apart = _gaps(outward, least)
        core = _core(cloud, centre, outward[least.astype(jnp.int32) - 1], least)
        regions = (_ball(centre, radii[0]), _ball(centre, radii[1]), core)
        return (
            jax.tree.map(lambda *x: jnp.stack(x), *regions),
            jnp.append(clarity, 0),
            jnp.append(apart, False),
        )

    proposed, clarity, apart = jax.vmap(propose)(clumps.centres)
    whole = _ball(clumps.centres[0], jnp.asarray(WIDEST, clarity.dtype))
    regions = jax.tree.map(
        lambda one, many: jnp.concatenate([one[None], lax.collapse(many, 0, 2)]), whole, proposed
    )
    counts, means, spreads = jax.vmap(_describe, (0, None))(regions, cloud)
    clarity = jnp.append(jnp.ones(1, clarity.dtype), clarity)
    is_core = np.array([False] + [False, False, True] * (size // 2))
    real = jnp.append(True, jnp.repeat(clumps.masses > 0, 3)) & (is_core | (clarity > 0))
    real &= counts >= 2
    if sigma is not None:
        real &= spreads <= (_MOST_SPREAD * sigma) ** 2 + 1e2 * rounding(means)

    # Cores keep half the slots against all but clear gaps: only they serve overlapping noise.
    priority = jnp.where(
        is_core, 0.6 - 1e-4 * jnp.arange(len(counts), dtype=counts.dtype) / size, clarity
    )
    snug = counts <= 2 * alpha * cloud.present - fewest_clean(alpha, cloud.present)
    proposals = _Proposals(
        counts, means, spreads, jnp.asarray(is_core), real & jnp.append(False, apart), snug
    )
    chosen, valid = _distinct(proposals, jnp.where(real, priority, 0), size)

    looseness = _looseness(proposals, clarity, cloud)
    order = jnp.argsort(jnp.where(valid, looseness[chosen], jnp.inf))
    status = worst_of(
        (cloud.usable_rows < 2, Status.NO_USABLE_ROWS),
        (overstated | ~valid[0], Status.ALPHA_TOO_LARGE),
        (jnp.minimum(alpha * cloud.present, cloud.usable_rows) < FEW_ROWS, Status.FEW_ROWS),
    )
    return Shortlist(take(regions, chosen[order]), valid[order], status, ~valid[0])
