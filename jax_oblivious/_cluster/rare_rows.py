"""The rule that keeps rare honest rows, which lie far from the rest and carry most of the signal.

A rare class sends few, long gradients, and a gap may part them from the others. But near a minimum
they balance those others, so in total they are about as long. Far corruption carries much more.
`keep` therefore takes the widest set around a path's own rows that

1. ends at a gap, since a budget alone would let in the nearest part of scattered corruption;
2. stays within a budget of total distance, and within a smaller one for its pull on the mean;
3. still has the path's rows as its bulk;
4. stops short of any tight group or ray. Honest far rows are scaled up, and so is their spread.
   Rows that a fault has moved keep the bulk's own spread, and colluders have less.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jax_oblivious._cluster import gaps
from jax_oblivious._cluster.sample import FARTHEST, norms
from jax_oblivious._jax.numerics import matmul, normalized, ratio, resolution, squared_norm
from jax_oblivious._jax.selection import sort, spread_indices

_GAP = 2.5  # the next row lies this many times farther out
_BUDGET, _PULL = 10.0, 2.5  # in sizes, in most batches: the mean distance, and the mean's shift
_SURGE = 2.5  # times those in any one batch, which may hold more rare rows than usual
_OFF_CENTRE = 4.0  # spreads: a longer mean is the gradient of a far start, and no part of the size
_EDGE_STEP = 1.3  # the factor by which the edge may move in a batch
_MARGIN = 4.0  # the edge lies this many times nearer than the rows that are refused
_SUDDEN = 30.0  # no step of training changes the size by such a factor
_FAR, _TIGHT = 3.0, 2.0  # in median distances: a far row, and the width of a group or ray
_NARROW = 0.05  # or else its width, over its distance
_PROBES, _FEWEST_TOGETHER = 32, 3


class Bulk(NamedTuple):
    """What is remembered of a path's rows. The numbers are zero before the first batch.

    Attributes:
        size: the largest mean length that the bulk has had beside rare rows. The present one will
            not do, since it collapses once the model has learnt to ignore them.
        latest: its mean length in the latest batch.
        edge: in sizes, the running median of the distance beyond which rows were refused. It keeps
            out a few corrupted rows in a batch where they happen to fit the budget.
    """

    size: Array
    latest: Array
    edge: Array


class Kept(NamedTuple):
    rows: Array
    far: Array  # those of them that lie far from the bulk
    differs: Array  # whether they are to replace the path's own rows


def blank(dtype: Any) -> Bulk:
    return Bulk(*(jnp.zeros((), dtype) for _ in range(3)))


def _at(ordered: Array, count: Array) -> Array:
    """The last of the first `count` entries; infinite if there are fewer."""
    return jnp.append(ordered, jnp.inf)[jnp.ceil(count).astype(jnp.int32).clip(1) - 1]


def _nearest_group(points: Array, distances: Array, far: Array) -> Array:
    """The distance of the nearest tight group or ray among the `far` rows, or infinity.

    Some far rows are probes. One lies in a group if most rows that go its way are about as near to
    its line as the bulk is, and are long enough to matter. In a bulk that is itself a line, as
    with a single feature, they must also be near along it.
    """
    usable, dtype = distances < jnp.inf, distances.dtype
    lengths = jnp.where(usable, distances, 0)
    probes = spread_indices(jnp.uint32(0), far, min(_PROBES, len(far)))
    places, squares = lengths[probes][:, None], (lengths**2)[None]
    along = matmul(ratio(points[probes], places), points.T)
    across = squares - along**2
    shares = normalized((distances <= _FAR).astype(dtype))
    usual, spread = matmul(across, shares).clip(0)[:, None], matmul(squares[0], shares)
    same_way = far[None] & (along > jnp.maximum(0.7 * lengths[None], places / _GAP))
    near = same_way & (across <= _TIGHT**2 * usual + _NARROW**2 * squares)
    inner = (distances <= 1).astype(dtype)  # the foot of a ray must not make the bulk a line
    wide = matmul(across, inner)[:, None] > 0.75 * matmul(squares[0], inner)
    near &= wide | ((along - places) ** 2 <= _TIGHT**2 * spread)
    most = (same_way.sum(axis=1, dtype=dtype) / 2).clip(_FEWEST_TOGETHER)
    grouped = near.sum(axis=1, dtype=dtype) >= most
    grouped &= matmul(near.astype(dtype), lengths) >= usable.sum(dtype=dtype) / 2
    return jnp.where(grouped, distances[probes], jnp.inf).min()


def _pulls(offsets: Array, distances: Array, zero: Array) -> Array:
    """How far the mean of the nearest 1, 2, ... rows lies from the centre, beyond chance."""
    order = jnp.argsort(jnp.where(zero, jnp.inf, distances))
    ordered = offsets[order]
    squares = squared_norm(jnp.cumsum(ordered, axis=0)) - jnp.cumsum(squared_norm(ordered))
    return jnp.sqrt(squares.clip(0)) / (gaps.counts_of(distances) + zero.sum(dtype=offsets.dtype))


def keep(bulk: Bulk, sketch: Array, present: Array, centre: Array, own: Array) -> tuple[Kept, Bulk]:
    """Widen a path's `own` number of rows around `centre`, by the rule of this module.

    Rows of exact zeros count in the mean, but they are no bulk. Where they are the path's rows or
    the majority, the bulk is the nearest set of other rows.
    """
    dtype, lengths = sketch.dtype, jnp.where(present, norms(sketch), jnp.inf)
    zero = lengths == 0
    zeros, usable = zero.sum(dtype=dtype), (lengths < jnp.inf).sum(dtype=dtype)
    on_zeros = (zeros > 0) & ((2 * zeros > usable) | (zeros >= own))
    centre, own = jnp.where(on_zeros, 0, centre), jnp.where(on_zeros, 1, own - zeros).clip(1)

    # Distances are measured in the median distance of the path's own rows.
    distances = jnp.where(present, norms(sketch - centre[None]), jnp.inf)
    outward, upward = sort(jnp.where(zero[None], jnp.inf, jnp.stack([distances, lengths])))
    unit = _at(outward, own / 2) + resolution(norms(centre))
    distances, outward = (
        jnp.where(x / FARTHEST < unit, x / unit, jnp.inf) for x in (distances, outward)
    )
    far = (distances > _FAR) & (distances < jnp.inf) & ~zero
    counts = gaps.counts_of(outward)
    means = jnp.cumsum(jnp.where(outward < jnp.inf, outward, 0)) / (counts + zeros)

    # Where a set may end. The more the lengths vary within the bulk, the longer its tail can be.
    variety = ratio(_at(upward, own / 2), _at(upward, own / 10))
    tail = jnp.where(on_zeros, jnp.inf, (variety**2 / 2).clip(2))
    ends = jnp.append(outward[1:], jnp.inf) > _GAP * outward
    ends &= counts >= own.clip(max=usable - zeros)
    ends &= outward[jnp.arange(len(outward)) * 2 // 5] <= tail  # two fifths of it are bulk
    offsets = jnp.where((distances < jnp.inf)[:, None], (sketch - centre[None]) / unit, 0)
    group = _nearest_group(offsets, distances, far)
    ends &= outward < group / 2

    spread = jnp.minimum(means[ends.argmax()] * (variety / 2).clip(1, _GAP), tail)
    spread = jnp.where(ends.any(), spread, 1)
    size = jnp.minimum(jnp.hypot(spread, norms(centre) / unit), _OFF_CENTRE * spread)
    sudden = (
        on_zeros & (bulk.latest > 0) & (size * unit > _SUDDEN * jnp.maximum(bulk.latest, bulk.size))
    )
    remembered = jnp.where(_SUDDEN * size * unit < bulk.latest, 0, bulk.size)  # a new loss scale
    known, latest = (unit < jnp.inf) & ~sudden, size * unit
    size = jnp.maximum(size, remembered / unit)

    costs = jnp.maximum(means / _BUDGET, _pulls(offsets, distances, zero) / _PULL)

    def widest(budget: float, reach: Array | float) -> Array:
        return jnp.where(ends & (costs <= budget * size) & (outward < reach), counts, 0).max()

    refused = _at(outward, jnp.maximum(widest(1, jnp.inf), own) + 1)
    inward = jnp.where(group < 2 * refused, _EDGE_STEP**3, _EDGE_STEP)  # a group is surer evidence
    refused = jnp.minimum(refused / _MARGIN / size, _SURGE * _BUDGET * usable)
    edge = refused.clip(bulk.edge / inward, bulk.edge * _EDGE_STEP)
    edge = jnp.where(on_zeros | (bulk.edge == 0), refused, edge)
    count = widest(_SURGE, edge * size)
    rows = zero | ((distances <= _at(outward, count)) & (count > 0))
    kept = Kept(rows, rows & far, known & (on_zeros | (rows & far).any()))
    largest = jnp.where(kept.differs, size * unit, remembered)
    return kept, optax.tree.where(known, Bulk(largest, latest, edge), bulk)
