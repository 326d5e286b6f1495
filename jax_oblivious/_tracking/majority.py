"""Following a clean majority, against a minority that may do anything.

A majority needs no anchor. In each batch:

1. Cut the rows at the clearest gap that leaves a majority.
2. Drop the few rows that act together: those that nearly coincide, or lie along one ray.
3. Clip what lies beyond the nearest `alpha` share, so far as it would move their mean by more than
   a part of their own spread.

The running mean and variance of the cluster's share tell whether a share below `alpha`, or even
below a half, is chance.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jax_oblivious._boundary.weights import cap_weights
from jax_oblivious._cluster import gaps
from jax_oblivious._cluster.sample import WIDEST, Sample, centre_on, fewest_clean
from jax_oblivious._jax.numerics import matmul, normalized, ratio, rounding, squared_norm
from jax_oblivious._jax.selection import quantile
from jax_oblivious._tracking.window import Window

_TIGHT = 0.2  # rows lie together if their distance is this small beside the usual ones
_FEWEST_TOGETHER = 3  # two honest rows lie together, or line up, by chance
_MOST_ALIGNED = 0.75  # if more of the rows lie along a ray, the honest rows vary only along it
_ALIGNED = 0.7  # a cosine that is four times what chance gives in the sketch
_STRETCHED = 10.0  # reaches of the least majority; honest groups lie well within
_MOST_PROBES = 64  # rows that the others are compared with, to find them
_MOST_PULL = 0.6  # in spreads; it leaves room for the error of the sketch
_NEAR = 10.0  # reaches within which a share that is short of `alpha` takes in scattered rows
_LUCK = 3, 6  # deviations of the share: a long run sees the first, but not the second
_INWARD, _OUTWARD = 1.5, 1.1  # the edge's steps: it rests where one batch in five has a nearer gap
_MEMORY = 64  # batches over which the share is averaged; `alpha` starts as worth so many rows
_ERRORS = 4.0  # standard errors below `alpha` that a long run does not reach by chance
_ROOM = 2.0  # a cluster's surroundings reach this many times as far as its last row
_FEWEST_NEAREST = 5  # fewer rows have too noisy a spread to clip by, unless `alpha` demands it
_SUDDEN = 1e3  # a few rows among zeros are not believed if they are this much longer than before
_SPARE = 1.5  # rows that may be dropped as colluders, for each beyond the `alpha` share


class Majority(NamedTuple):
    """What is remembered of the majority. Its place is in `unit`s, and its radii are squared.

    Attributes:
        unit: a length in which no square overflows.
        centre: where it lay in the latest batch.
        radius: how far its surroundings reached.
        edge: the place of recent batches' gaps, beyond which less evidence of one will do.
        share: the running mean of its share of the rows.
        variance: that of the share, times the rows of a batch.
        rows: how many rows those two rest on.
    """

    unit: Array
    centre: Array
    radius: Array
    edge: Array
    share: Array
    variance: Array
    rows: Array


class Followed(NamedTuple):
    state: Majority
    weights: Array  # between 0 and 1, times the sample weights
    rows: Array
    short: Array  # whether the cluster keeps holding less than `alpha` of the rows
    doubtful: Array  # whether the rows that count beside zeros are so few that all could be faulty


def blank(columns: int, dtype: Any) -> Majority:
    shapes = (columns if name == "centre" else () for name in Majority._fields)
    return Majority._make(jnp.zeros(shape, dtype) for shape in shapes)


def start(window: Window, alpha: float) -> Majority:
    """One that lies in this window, and whose share is only what `alpha` promises."""
    unit = jnp.exp2(jnp.round(jnp.log2(jnp.maximum(window.noise, jnp.abs(window.centre).max()))))
    edge, zero = ((window.edge / unit) ** 2).clip(max=WIDEST), jnp.zeros_like(unit)
    rows = window.rows.clip(max=_MEMORY)
    return Majority(unit, window.centre / unit, edge, edge, zero + alpha, zero, rows)


def _to_probes(sample: Sample, centre: Array) -> tuple[Array, Array]:
    """Each row's squared distance to some of the rows, and to the nearest of those but itself."""
    points, norms = centre_on(sample, centre)
    probes = np.linspace(0, len(norms) - 1, min(len(norms), _MOST_PROBES)).astype(np.int32)
    products = matmul(points, points[probes].T)
    distances = (norms[:, None] + norms[probes][None] - 2 * products).clip(0)
    others = np.arange(len(norms))[:, None] != probes[None]
    return distances, jnp.where(others, distances, jnp.inf).min(axis=1)


def _colluders(distances: Array, spacing: Array, kept: Array, norms: Array, spare: Array) -> Array:
    """Rows in small groups that are far tighter than rows are on average.

    Honest rows repeat too, so if there are more than can be spared, only the group that pulls most.
    """
    tight = _TIGHT**2 * matmul(normalized(kept.astype(spare.dtype)), spacing)
    groups = kept[:, None] & (distances < tight)
    sizes = groups.sum(axis=0, dtype=spare.dtype)
    groups &= ((sizes >= _FEWEST_TOGETHER) & (sizes <= spare))[None]
    pulls = matmul(jnp.sqrt(jnp.where(kept, norms, 0)), groups.astype(spare.dtype))
    every = groups.any(axis=1)
    return jnp.where(every.sum(dtype=spare.dtype) <= spare, every, groups[:, pulls.argmax()])


def _on_a_ray(sample: Sample, centre: Array, reach: Array) -> Array:
    """The rows that line up with those beyond `reach`, if those stretch far out along one ray."""
    seen = centre_on(sample, centre)
    norms = jnp.where(sample.usable, seen.norms, 0) + rounding(centre)
    units, outer = seen.points * lax.rsqrt(norms)[:, None], (norms > 2 * reach).astype(reach.dtype)
    direction = matmul(normalized(outer), units)
    cosines = matmul(units, direction) * lax.rsqrt(squared_norm(direction).clip(1e-9))
    aligned = cosines > _ALIGNED
    stretched = jnp.where(aligned, norms, 0).max() > _STRETCHED**2 * reach
    narrow = (jnp.abs(cosines) > _ALIGNED).sum(
        dtype=reach.dtype
    ) < _MOST_ALIGNED * sample.usable_rows
    return aligned & stretched & narrow & (jnp.where(aligned, outer, 0).sum() >= _FEWEST_TOGETHER)


def _limit(sample: Sample, nearest: Array, shares: Array) -> Array:
    """The `shares`, clipped beyond the `nearest` rows so far as they would move their mean.

    Those keep their tight groups, since honest rows can form one by chance.
    """
    centre = gaps.mean_of(sample, nearest)
    seen = centre_on(sample, centre)
    norms = jnp.where(sample.usable, seen.norms, 0)
    reach = (nearest * norms).max() + rounding(centre)
    clipped = reach / jnp.maximum(norms, reach)
    pulls = matmul(jnp.stack([shares * clipped, shares * (1 - clipped)]), seen.points)
    inner, outer = jnp.sqrt(squared_norm(pulls))
    room = _MOST_PULL * jnp.sqrt(matmul(normalized(nearest), norms)) - inner
    return shares * (clipped + ratio(room, outer).clip(0, 1) * (1 - clipped))


def _shortfall_lasts(state: Majority, rows: Array, alpha: float) -> Array:
    """Whether the cluster's mean share so far is below `alpha` by more than chance."""
    seen = state.rows.clip(1)
    error = jnp.sqrt((state.variance + alpha * (1 - alpha) * rows / seen) / seen)
    return state.share < alpha - _ERRORS * error


def _locate(state: Majority, sample: Sample, alpha: float, lasting: Array) -> tuple[Array, Array]:
    """The majority's centre, and the fewest rows that it can have in this batch.

    Where the share is known to vary, the cluster is kept through a batch in which it is outvoted.
    If that takes very bad luck, it must still hold more rows than the minority should.
    """
    share, variance = state.share, state.variance
    rows, former = sample.present.clip(1), centre_on(sample, state.centre).norms <= state.radius
    left = former.sum(dtype=rows.dtype)
    unlucky, unluckiest = (share * rows - k * jnp.sqrt(variance * rows) for k in _LUCK)
    outvoted = (left <= rows / 2) & (left > jnp.clip((1 - alpha) * rows, unluckiest, unlucky))
    outvoted &= (share > 0.5) & ~lasting
    least = jnp.maximum(jnp.minimum(fewest_clean(alpha, rows), unluckiest // 1), rows // 2 + 1)
    least = jnp.minimum(jnp.where(outvoted, left, least), sample.usable_rows)
    median = quantile(sample.points.T, jnp.where(outvoted, former, sample.usable), 0.5)
    nearest = gaps.within(sample, median, gaps.outward_from(sample, median), least)
    return gaps.mean_of(sample, nearest), least


def _reach(outward: Array, count: Array) -> Array:
    """The squared distance that holds `count` rows."""
    return outward[count.astype(jnp.int32).clip(1) - 1].clip(max=WIDEST)


def _remember(
    state: Majority, sample: Sample, centre: Array, outward: Array, count: Array
) -> Majority:
    """The state after a batch whose cluster had `count` rows."""
    rows, seen = sample.present.clip(1), state.rows.clip(1)
    step, news = rows / (seen + rows), count / rows - state.share
    last, beyond = _reach(outward, count), _reach(outward, count + 1)
    radius = jnp.minimum(_ROOM**2 * last, jnp.sqrt(last) * jnp.sqrt(beyond))
    edge = jnp.where(count < sample.usable_rows, radius, WIDEST)
    return state._replace(
        centre=centre,
        radius=radius,
        edge=edge.clip(state.edge / _INWARD, state.edge * _OUTWARD),
        share=state.share + step * news,
        variance=state.variance + step * ((1 - step) * rows * news**2 - state.variance),
        rows=jnp.minimum(seen + rows, _MEMORY * rows),
    )


def follow(
    state: Majority,
    sample: Sample,
    alpha: float,
    present: Array,
    sample_weights: Array | None,
    hidden: Array | float = 0.0,
) -> Followed:
    """The three steps of this module's docstring. `hidden` honest rows are not in the sample."""
    rows = sample.present.clip(1)
    needed = jnp.minimum(jnp.ceil(alpha * rows - 1e-3), sample.usable_rows)
    lasting = _shortfall_lasts(state, rows, alpha)
    centre, least = _locate(state, sample, alpha, lasting)
    outward = gaps.outward_from(sample, centre)
    inside, clarity = gaps.counts_of(outward), gaps.clarity(outward, state.edge)

    def cut(least: Array) -> Array:
        allowed = jnp.where(inside >= least, clarity, 0)
        return jnp.where(allowed.max() > 0, inside[allowed.argmax()], sample.usable_rows)

    # Step 1. A lasting shortfall means that honest rows lie apart: in other groups, or not far.
    cluster, norms, width = cut(least), centre_on(sample, centre).norms, _reach(outward, needed)
    distances, spacing = _to_probes(sample, centre)
    grouped = ((spacing < _TIGHT**2 * width) & (norms <= _ROOM**2 * width)).sum(dtype=rows.dtype)
    short = (cluster < needed) & lasting
    widen = short & ((grouped >= needed) | (width < _NEAR**2 * _reach(outward, cluster)))
    count = jnp.where(widen, cut(needed), cluster)

    # Step 2.
    kept, spare = gaps.within(sample, centre, outward, count) > 0, _SPARE * (count - needed)
    kept &= ~_colluders(distances, spacing.clip(max=width), kept, norms, spare)
    kept &= widen | ~_on_a_ray(sample, centre, _reach(outward, least))

    # Step 3.
    shares = ones = kept.astype(rows.dtype)
    if sample_weights is not None:
        shares = cap_weights(ones, sample_weights, present, kept, alpha)
    surest = jnp.ceil(alpha * rows - (1 - alpha) * hidden - 1e-3)
    surest = jnp.maximum(surest, (rows // 2 + 1).clip(_FEWEST_NEAREST))
    nearest = gaps.within(sample, centre, outward, jnp.minimum(count, jnp.minimum(needed, surest)))
    weights = _limit(sample, nearest, normalized(shares))
    state = _remember(state, sample, centre, outward, cluster)
    return Followed(state, weights, ones.sum(), short, jnp.zeros_like(short))


def follow_beside_zeros(
    state: Majority, sample: Sample, alpha: float, present: Array, sample_weights: Array | None
) -> Followed:
    """`follow`, where rows of exact zeros are hidden from the steps but count in the mean.

    Padding, a hinge loss and batches without labels all make such rows, often most of the batch.
    """
    norms, dtype = squared_norm(sample.points), sample.points.dtype
    zero = sample.usable & ~sample.points.any(axis=1)
    others, spare = sample.usable & ~zero, (1 - alpha) * sample.present + 1e-3
    before = squared_norm(state.centre)
    few = zero.any() & (others.sum(dtype=dtype) <= spare) & (before > 0)
    others &= ~few | (norms / _SUDDEN**2 <= before + state.radius)
    given = sample.present - zero.sum(dtype=dtype)
    rest = sample._replace(usable=others, present=given, usable_rows=others.sum(dtype=dtype))
    found = follow(state, rest, alpha, present & ~zero, sample_weights, sample.present - given)

    kept = others & (found.weights > 0)
    shares = (kept | zero).astype(dtype)
    if sample_weights is not None:
        shares = cap_weights(shares, sample_weights, present, shares > 0, alpha)
    own = normalized(jnp.where(kept, found.weights, 0)) * jnp.where(kept, shares, 0).sum()
    rows = kept.sum(dtype=dtype)
    return Followed(
        state=optax.tree.where(few | ~others.any(), state, found.state),
        weights=jnp.where(zero, shares, own),
        rows=rows + zero.sum(dtype=dtype),
        short=found.short & ~zero.any(),
        doubtful=zero.any() & (sample.usable & ~zero).any() & (rows <= spare),
    )
