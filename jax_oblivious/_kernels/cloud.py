"""A sketched sample, and its summary as a few weighted clumps."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_oblivious._kernels.hashing import branch, uniform
from jax_oblivious._kernels.numerics import (
    matmul,
    normalized,
    ratio,
    rounding,
    squared_distances,
)
from jax_oblivious._kernels.selection import (
    from_ordinal,
    kth_smallest,
    sort,
    spread_indices,
    to_ordinal,
)

FARTHEST = 1e14  # in units; sums of squares of anything nearer stay inside float32
_HUGE_EXPONENT = 0.625  # beyond this power of the largest float (1e24 in float32) a row is broken
_PROBES = 10  # per 1 / alpha: all of them miss the clean rows with probability exp(-10)
_CLUMP_REACH = 1.3  # covers a high-dimensional cluster, but not a neighbour two sigma away
_CHEBYSHEV_REACH = 7.0  # sigmas from a typical clean row that hold nearly all the others


class Cloud(NamedTuple):
    points: Array  # (rows, columns), in units; zero where not usable
    usable: Array  # present, finite and not huge
    present: Array  # how many rows were given, usable or not
    usable_rows: Array

    def distances(self, centres: Array) -> Array:
        """Squared distances from each centre to each row; infinite to rows that are not usable."""
        return jnp.where(self.usable[None], squared_distances(centres, self.points), jnp.inf)


class Clumps(NamedTuple):
    centres: Array  # (clumps, columns)
    spreads: Array  # mean squared distance of a clump's rows from its centre
    masses: Array  # fractions of the rows present; zero for unused slots


class Survey(NamedTuple):
    clumps: Clumps
    support: Array  # the least fraction of the rows that the clean ones can be taken to make up
    overstated: Array  # whether alpha is larger than the rows bear out


def row_sizes(sketch: Array) -> Array:
    """Each row's largest entry; infinite for a row that is broken or simply huge."""
    huge = float(jnp.finfo(sketch.dtype).max) ** _HUGE_EXPONENT
    return jnp.where(jnp.abs(sketch) < huge, jnp.abs(sketch), jnp.inf).max(axis=1)


def find_unit(*sketches: Array, alpha: float, present: Array | None = None) -> Array:
    """A power of two near the size of the smaller rows, in which squares cannot overflow."""
    rows = max(len(sketch) for sketch in sketches)
    sizes = jnp.stack([jnp.pad(row_sizes(sketch), (0, rows - len(sketch))) for sketch in sketches])
    known = (sizes > 0) & (sizes < jnp.inf)
    if present is not None:
        known &= present[None]
    rank = jnp.ceil(known.sum(axis=1, dtype=sizes.dtype) * (alpha / 4))
    typical = kth_smallest(jnp.where(known, sizes, jnp.inf), rank, exact=False)
    typical = jnp.where(rank > 0, typical, 0).max()
    mantissa = jnp.finfo(sizes.dtype).nmant
    return jnp.where(typical > 0, from_ordinal(to_ordinal(typical) >> mantissa << mantissa), 1)


def as_cloud(sketch: Array, unit: Array, present: Array | None = None) -> Cloud:
    """Measure the sketch in `unit`s and set aside the rows that are plainly broken."""
    usable = row_sizes(sketch) / FARTHEST < unit
    if present is not None:
        usable &= present
    given = (
        jnp.full((), len(sketch), sketch.dtype)
        if present is None
        else present.sum(dtype=sketch.dtype)
    )
    points = jnp.where(usable[:, None], sketch, 0) / unit
    return Cloud(points, usable, given, usable.sum(dtype=sketch.dtype))


def stack(*clouds: Cloud) -> Cloud:
    """Clouds along a new first axis, padded with rows that are not usable."""
    rows = max(len(cloud.points) for cloud in clouds)
    padded = (
        Cloud(
            jnp.pad(cloud.points, ((0, rows - len(cloud.points)), (0, 0))),
            jnp.pad(cloud.usable, (0, rows - len(cloud.points))),
            cloud.present,
            cloud.usable_rows,
        )
        for cloud in clouds
    )
    return jax.tree.map(lambda *fields: jnp.stack(fields), *padded)


def thin(seed: Array, cloud: Cloud, alpha: float, at_least: int = 2048) -> Cloud:
    """At most enough rows to show the cloud's layout: 128 clean ones, and `at_least` in all."""
    rows, size = len(cloud.points), max(at_least, math.ceil(128 / alpha))
    if rows <= size:
        return cloud
    edges = np.arange(size + 1) * rows // size
    jitter = uniform(seed, (size,)) * np.diff(edges).astype(np.float32)
    chosen = edges[:-1].astype(np.int32) + jitter.astype(jnp.int32)
    usable = cloud.usable[chosen]
    count = usable.sum(dtype=cloud.usable_rows.dtype)
    return Cloud(cloud.points[chosen], usable, cloud.present * (size / rows), count)


def fewest_clean(alpha: float, rows: Array) -> Array:
    """A count that the clean rows fall below only by three standard deviations of bad luck."""
    expected = alpha * rows
    return jnp.floor(jnp.maximum(expected - 3 * jnp.sqrt(expected * (1 - alpha)), expected / 2))


def probe(seed: Array, cloud: Cloud, alpha: float) -> Array:
    """Enough random usable rows that some of them are clean."""
    count = min(len(cloud.points), math.ceil(_PROBES / alpha))
    return cloud.points[spread_indices(seed, cloud.usable, count)]


def _support(
    distances: Array, cloud: Cloud, alpha: float, sigma: Array | None
) -> tuple[Array, Array]:
    """How many rows to rely on, and whether that is fewer than alpha promises.

    Without sigma the only evidence against alpha is a dense group that ends, at a wide gap,
    before it has its share of the rows.
    """
    promised = fewest_clean(alpha, cloud.present)
    needed = jnp.minimum(promised, cloud.usable_rows).clip(1)
    densest = kth_smallest(distances, jnp.minimum(needed, 8 + needed / 32), exact=False).argmin()
    outward = sort(distances[densest])
    inside = jnp.arange(1, len(outward) + 1, dtype=outward.dtype)
    nearly_all = inside > 0.7 * needed
    further = jnp.minimum(1.25 * inside + 2, jnp.where(nearly_all, needed, 0.8 * needed))
    # Distances under one smooth law jump fivefold only among the first few rows. The last
    # few may be rare but clean, so only a hundredfold jump counts there.
    jump = jnp.where(nearly_all, 100.0**2, 5.0**2).astype(outward.dtype)
    ends = (outward[further.astype(jnp.int32) - 1] > jump * outward) & (outward > 0)
    ends &= (nearly_all | (inside >= 12 + needed / 32)) & (inside < needed)
    overstated = ends.any()
    if sigma is not None:
        tightest = kth_smallest(distances, jnp.ceil(0.9 * needed), exact=False).min()
        overstated = tightest > (_CHEBYSHEV_REACH * sigma) ** 2 + rounding(cloud.points).min()
    support = jnp.where(overstated & ends.any(), inside[ends.argmax()], needed)
    return support, overstated | (cloud.usable_rows < promised)


def _cover(balls: Array, radii: Array, least: Array, slots: int) -> tuple[Array, Array]:
    """Take the tightest ball that still has `least` unclaimed rows, `slots` times."""

    def claim(free: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        open_ = matmul(balls, free) >= least
        best = jnp.where(open_, radii, jnp.inf).argmin()
        members = jnp.where(open_.any(), balls[best] * free, 0)
        return free - members, (members, radii[best])

    return lax.scan(claim, jnp.ones(balls.shape[1], balls.dtype), length=slots)[1]


def survey(seed: Array, cloud: Cloud, alpha: float, sigma: Array | None, slots: int) -> Survey:
    """Summarise the cloud as up to `slots` clumps, the tightest first.

    A clump starts from a ball of about half the clean rows' share, so that wherever the clean
    rows are, some clump is among them. A large cluster may become several clumps.
    """
    cloud = thin(branch(seed, 0), cloud, alpha)
    dtype, probes = cloud.points.dtype, probe(branch(seed, 1), cloud, alpha)
    distances = cloud.distances(probes)
    support, overstated = _support(distances, cloud, alpha, sigma)

    size = jnp.minimum(jnp.ceil(0.7 * support).clip(2), cloud.usable_rows)
    radii = kth_smallest(distances, size, exact=False) + rounding(probes)
    balls = (distances <= _CLUMP_REACH**2 * radii[:, None]) & cloud.usable[None]
    members, radii = _cover(balls.astype(dtype), radii, jnp.maximum(0.75 * size, 1), slots)
    used = members.any(axis=1)
    centres = matmul(normalized(members), cloud.points)

    distances = jnp.where(used[:, None], cloud.distances(centres), jnp.inf)
    spreads = jnp.sum(normalized(members) * jnp.where(members > 0, distances, 0), axis=1)
    # The rows that no ball claimed join the nearest clump, so that masses are the clusters' own.
    # Among identical rows the spread is the centre's own rounding, which can exceed the radius.
    reach = jnp.where(used, jnp.maximum(16 * radii, 4 * spreads), -1)[:, None]
    near = jnp.where(distances <= reach, distances, jnp.inf)
    joined = (jnp.arange(slots)[:, None] == near.argmin(axis=0)[None]) & jnp.isfinite(near)
    masses = ratio(joined.sum(axis=1, dtype=dtype), cloud.present)
    clumps = Clumps(centres, spreads + rounding(centres), masses)
    return Survey(clumps, ratio(support, cloud.present), overstated)
