"""The step: find a window's rows in the next batch. It has no branch and no loop.

1. **Locate.** Put the window where it was, and on some of the rows. Take the place at which the
   batch has the window's label. The paper's estimator finds this place in its own way.
2. **Cut.** Sort the rows by their distance from there, and keep those before the edge. If the edge
   no longer holds the window's mass, move it to a gap that does.
3. **Remember** the rows' mean as the next centre, and add their label to the running one.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jax_oblivious._cluster.agreement import SHARE, biweights
from jax_oblivious._cluster.gaps import CLEAR, counts_of
from jax_oblivious._cluster.sample import FARTHEST, Sample, row_sizes
from jax_oblivious._jax.fusion import once, totals
from jax_oblivious._jax.numerics import (
    matmul,
    ratio,
    resolution,
    rough_log,
    squared_norm,
    take,
)
from jax_oblivious._jax.selection import sort, spread_rows
from jax_oblivious._tracking import one_sided
from jax_oblivious._tracking.window import (
    MATCH,
    ROOM,
    Kind,
    Window,
    in_step,
    label_mismatch,
    labels,
    mass_mismatch,
    mismatch,
    soft_edge,
)

WIDEST_MODE = 4.0  # in noises
_PROBES, _MOST_PROBES = 8, 256  # per 1 / alpha: all miss the clean rows with probability exp(-8)
_CANCELLED = 1e-6  # the part of two squared lengths that rounding leaves in their difference
_OCCUPIED = 0.25  # of the rows that a window should hold: far fewer than bad luck leaves
_WIDEST_GAP, _HABIT = 6.0, 2.5  # in log distance: the most that a gap counts, and the edge's bonus
_MEMORY = 8  # batches over which a label is averaged
_RAY_COLUMNS = 16  # with fewer, a cone around a ray would hold many clean rows too
_CONE, _REACH = 0.6, 12.0  # beside a ray, the cosine and the spreads at which weights end


class Found(NamedTuple):
    """A window's rows in one batch."""

    window: Window  # as this batch alone shows it
    weights: Array  # between 0 and 1
    mismatch: Array
    stayed: Array  # whether the window had enough rows where it was
    rows_used: Array
    usable_rows: Array


class _Frame(NamedTuple):
    """The rows as `origin + unit * points`, so that squares neither overflow nor cancel."""

    sample: Sample
    origin: Array
    unit: Array


def _frame(window: Window, centre: Array, sketch: Array, present: Array) -> _Frame:
    """Its origin is the row nearest to `centre`."""
    sizes = jnp.where(present, row_sizes(sketch - centre[None]), jnp.inf)
    nearest = sizes.argmin()
    origin, shift = (jnp.where(sizes[nearest] < jnp.inf, x[nearest], 0) for x in (sketch, sizes))
    unit = jnp.maximum(jnp.maximum(shift, window.edge), _CANCELLED * jnp.exp(window.label.spacing))
    origin, unit = once((origin, unit))
    usable = sizes / FARTHEST < unit
    points = jnp.where(usable[:, None], sketch - origin[None], 0) / unit
    rows, usable_rows = totals(unit.dtype, present, usable)
    return _Frame(Sample(points, usable, rows, usable_rows, usable_rows == 0), origin, unit)


def _locate(window: Window, frame: _Frame, alpha: float) -> tuple[Array, Array]:
    """Return equal shares for the rows at the best place, and if the last place had enough rows."""
    sample, origin, unit = frame
    probes = spread_rows(len(sample.points), min(math.ceil(_PROBES / alpha), _MOST_PROBES))
    places = jnp.concatenate([(window.centre - origin)[None] / unit, sample.points[probes]])
    lengths = squared_norm(places)[:, None] + squared_norm(sample.points)[None]
    squares = lengths - 2 * matmul(places, sample.points.T)
    is_last = np.arange(len(places)) == 0
    # A row lies about one spread from the centre of its cluster.
    reach = (window.edge / unit) ** 2 + jnp.where(is_last, 0, (window.spread / unit) ** 2)
    inside = sample.usable[None] & (squares <= reach[:, None] + _CANCELLED * lengths)
    seen = labels(sample, places, squares, inside, unit)

    costs = jax.vmap(label_mismatch, (None, 0, None))(window, seen, sample.present)
    stayed = seen.mass[0] > _OCCUPIED * window.label.mass
    # A window that still has rows moves only to a place that matches, and does so clearly better.
    staying = jnp.where(stayed, (costs - MATCH / 2).clip(max=MATCH), jnp.inf)
    moving = jnp.where(jnp.append(False, sample.usable[probes]), costs, jnp.inf)
    best = jnp.where(is_last, staying, moving).argmin()
    members = inside[best].astype(unit.dtype)
    return ratio(members, seen.mass[best] * sample.present), stayed


def likely_rows(window: Window, sketch: Array, present: Array, alpha: float) -> Array:
    """Step 1 alone: return equal shares for the rows that seem to be the window's."""
    return _locate(window, _frame(window, window.centre, sketch, present), alpha)[0]


def _cut(window: Window, outward: Array, edge: Array, sample: Sample) -> tuple[Array, Array, Array]:
    """The radius that holds this batch's rows, the edge for the next batch, and the gap.

    Each place between two rows scores the width of its gap, less the mismatch of its mass. The
    place of the `edge` scores more, so a cluster keeps its rare, hard examples, and its heavy tail.
    """
    rows = sample.present
    beyond, mass = jnp.append(outward[1:], jnp.inf), counts_of(outward) / rows.clip(1)
    width = jnp.where(beyond < jnp.inf, rough_log(beyond / outward), CLEAR)
    penalty = mass_mismatch(mass, window.label.mass, rows) / (MATCH / 4)
    at_edge = (outward <= edge) & (edge < beyond)
    usual = _HABIT + 3 * width.clip(max=CLEAR) - penalty.clip(max=_WIDEST_GAP)
    # Among far rows chance leaves wide gaps, so those count only as far as the edge is wrong.
    most = jnp.where(outward > edge, CLEAR + penalty[at_edge.argmax()], jnp.inf).clip(
        max=_WIDEST_GAP
    )
    merit = jnp.where(at_edge, usual, jnp.minimum(width, most) - penalty)
    merit -= jnp.where(mass > _OCCUPIED * window.label.mass, 0, FARTHEST)
    best = jnp.where(outward < jnp.inf, merit, -jnp.inf).argmax()
    last, following = outward[best].clip(max=FARTHEST), beyond[best]

    # The edge moves towards the middle of its gap, and so drifts to where rows are sparsest. In a
    # wide gap it goes all the way, to keep up with rows that all grow or shrink.
    held = (last <= edge) & (edge < following)
    edge = jnp.where(held, edge, last * jnp.sqrt((following / last).clip(max=ROOM**2)))
    # Rows that have overflowed will come back, when a loss scale backs off. So it keeps close.
    overflowed = rows - sample.usable_rows > sample.usable_rows / 2
    room = jnp.where(overflowed, ROOM**2, ROOM)
    drift = jnp.sqrt((following / edge).clip(max=ROOM) / (edge / last).clip(max=room))
    drift = jnp.where(following > ROOM**2 * last, drift, jnp.sqrt(drift))
    return edge, edge * drift, rough_log(following / last).clip(max=_WIDEST_GAP)


def _beside_a_ray(window: Window, offsets: Array, distances: Array, unit: Array) -> Array:
    """Weights for a wide ball without the rows that point along the window's bearing.

    A narrow ball would leave out the hard examples, and still hold the foot of the ray.
    """
    axis = ratio(window.label.bearing, jnp.sqrt(squared_norm(window.label.bearing)))
    weights = biweights(matmul(offsets, axis).clip(0), _CONE * distances)
    return jnp.where(distances < _REACH * window.spread / unit, weights, 0)


def follow(
    window: Window,
    sketch: Array,
    present: Array,
    alpha: float,
    place: Array | None = None,
    widest: Array | float = WIDEST_MODE,
    may_be_one_sided: bool = False,
) -> Found:
    """Steps 1 and 2, or only the second if the `place` is given."""
    searches, explores = window.is_a(Kind.SEARCH), window.explores
    start = window.centre if place is None else jnp.where(explores, window.centre, place)
    start = jnp.where(searches, 0, start)
    sample, origin, unit = frame = _frame(window, start, sketch, present)
    centre, stayed = (start - origin) / unit, jnp.ones((), bool)
    if place is None:
        shares, stayed = _locate(window, frame, alpha)
        centre = jnp.where(explores, centre, matmul(shares, sample.points))

    offsets = sample.points - centre[None]
    blur = resolution(jnp.abs(origin).max() + unit * jnp.abs(centre).max()) / unit + 1 / FARTHEST
    distances = jnp.where(sample.usable, jnp.sqrt(squared_norm(offsets)) + blur, jnp.inf)
    outward = sort(distances)
    ranks = jnp.ceil(np.array([SHARE / 4, SHARE], unit.dtype) * alpha * sample.present)
    ranks = jnp.minimum(ranks, sample.usable_rows).clip(1).astype(jnp.uint32) - 1
    inner, noise = outward[ranks].clip(max=FARTHEST)
    radius, edge, gap = _cut(window, outward, window.edge / unit, sample)
    soft, hard = soft_edge(inner, noise, widest), window.is_a(Kind.CLUSTER)
    radius, edge = jnp.where(hard, radius, soft), jnp.where(hard, edge, soft)

    own = jnp.where(hard, (distances <= radius).astype(unit.dtype), biweights(distances, radius))
    weights, squares = own, jnp.where(sample.usable, distances, 0) ** 2
    if sketch.shape[1] >= _RAY_COLUMNS:
        weights = jnp.where(
            window.faces_a_ray, _beside_a_ray(window, offsets, distances, unit), own
        )
    if may_be_one_sided:
        lowest = one_sided.weights(offsets, distances, window.label.bearing, noise, ranks[1])
        far = one_sided.edge(outward, sample.usable_rows).clip(max=FARTHEST)
        own, weights, radius, edge = optax.tree.where(
            window.is_a(Kind.ONE_SIDED), (lowest, lowest, far, far), (own, weights, radius, edge)
        )
    inside = distances <= radius
    size, count, moment, kept = totals(unit.dtype, own, weights, weights * squares, weights > 0)
    seen = Window(
        kind=window.kind,
        centre=origin + unit * ratio(matmul(own, sample.points), size),
        edge=unit * edge,
        gap=jnp.where(hard, gap, 0),
        noise=unit * noise,
        spread=unit * jnp.sqrt(ratio(moment, count)),
        label=take(labels(sample, centre[None], squares[None], inside[None], unit), 0),
        rows=sample.present,
    )
    cost = jnp.where(explores, 0, mismatch(window, seen))
    return Found(seen, weights, cost, stayed, kept, sample.usable_rows)


def _blend(before: Array, now: Array, rows: Array) -> Array:
    """Move a length a quarter of the way, in logarithms; or all the way if it has no `rows` yet."""
    middle = jnp.sqrt(before) * jnp.sqrt(now)
    return jnp.where((rows > 0) & (before > 0), jnp.sqrt(before) * jnp.sqrt(middle), now)


def remember(old: Window, seen: Window) -> Window:
    """Step 3. The spacing keeps up with the noise at once, where both have grown or shrunk."""
    rate, noise = ratio(seen.rows, old.rows + seen.rows), _blend(old.noise, seen.noise, old.rows)
    zoomed = in_step(seen.label.spacing - old.label.spacing, rough_log(ratio(noise, old.noise)))
    label = old.label._replace(spacing=old.label.spacing + zoomed)
    memory = jnp.where(old.is_a(Kind.ONE_SIDED), one_sided.MEMORY, _MEMORY)
    return seen._replace(
        noise=noise,
        spread=_blend(old.spread, seen.spread, old.rows),
        label=jax.tree.map(lambda before, now: before + rate * (now - before), label, seen.label),
        rows=jnp.minimum(old.rows + seen.rows, memory * seen.rows),
    )
