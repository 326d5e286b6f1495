"""One path's window in the sketch: chosen at the anchor, then moved with the cloud."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_oblivious._kernels import windows
from jax_oblivious._kernels.cloud import Cloud, fewest_clean, probe
from jax_oblivious._kernels.numerics import (
    matmul,
    normalized,
    ratio,
    rounding,
    select,
    squared_norm,
)
from jax_oblivious._kernels.selection import kth_smallest

# Radii are in root-mean-square distances of the clean rows at the anchor. They are generous
# because late in training a few hard examples carry the signal: on the digits network those
# grow to several times the size of any gradient at the anchor.
_ISOLATED_REACH = 12.0
_OVERLAP_REACH = 6.0
_ISOLATED_TAPER, _OVERLAP_TAPER = 1.1, 1.5
_GAP = 1.1  # a cluster has ended when the next 2% of rows are this much farther out
_CLEAR_GAP = 4.0  # the same, for a candidate that lies outside the nearest cluster
_MOVES = 3  # each shrinks the distance to go by the flux, which is rarely above 0.2
_SETTLED = 0.7  # a surprise below this needs no search
_GROWTH = 4.0  # if the clean rows spread out, the radius stays this far ahead of them


class Signature(NamedTuple):
    """How the rows lie around a window. Oblivious noise leaves this the same at every step."""

    means: Array  # inside, unusable, log distance outside, then the direction outside
    variances: Array  # of one row's first three features, then of its direction
    rows: Array


class Window(NamedTuple):
    """All lengths are in the sketch's units, and squared unless they are positions."""

    centre: Array  # where the rows were last seen
    lean: Array  # what the contamination inside adds to the window's mean
    first_radius: Array
    radius: Array
    growth: Array  # radius over spread, if the spread grows
    taper: Array
    guarded: Array
    signature: Signature


class Sighting(NamedTuple):
    """A window, settled on one batch."""

    centre: Array
    weights: Array  # between 0 and 1
    rows: Array
    spread: Array
    found: Array  # whether it holds a fair part of the rows that it should
    surprise: Array  # above 1, the batch does not have the anchor's signature


def blank(columns: int, dtype: Any) -> Window:
    """Zeros in the shape of a window."""
    zeros = functools.partial(jnp.zeros, dtype=dtype)
    signature = Signature(zeros(3 + columns), zeros(4), zeros(()))
    return Window(
        zeros(columns),
        zeros(columns),
        zeros(()),
        zeros(()),
        zeros(()),
        zeros(()),
        jnp.zeros((), bool),
        signature,
    )


def _weigh(window: Window, norms: Array) -> Array:
    return windows.soft_weights(norms, window.radius[None], window.taper)[0]


def _signature(
    cloud: Cloud, seen: windows.Centred, raw: Array, radius: Array
) -> tuple[Signature, Array]:
    """The signature of a batch around a window, and the spread of the rows inside."""
    outside = jnp.where(cloud.usable, 1 - raw, 0)
    norms = jnp.where(cloud.usable, seen.norms, 0)
    logs = outside * 0.5 * (jnp.log(norms + radius) - jnp.log(radius))
    features = jnp.stack([raw, logs, raw**2, logs**2, outside**2, raw * norms])
    shares = jnp.full_like(raw, 1) / cloud.present.clip(1)
    inside, far, *squares, spread = matmul(features, shares)
    direction = matmul(shares * outside * lax.rsqrt(norms + radius), seen.points)
    broken = 1 - cloud.usable_rows / cloud.present.clip(1)
    means = jnp.stack([inside, broken, far])
    second = jnp.stack([squares[0], broken, squares[1], squares[2]])
    variances = second - jnp.append(means**2, squared_norm(direction))
    signature = Signature(jnp.append(means, direction), variances.clip(0), cloud.present)
    return signature, ratio(spread, inside)


def _surprise(seen: Signature, expected: Signature) -> Array:
    """The largest change of a feature, over 4.5 standard errors plus an allowance.

    The allowance is for the observation noise, which may change freely.
    """
    change = (seen.means - expected.means) ** 2
    change = jnp.sqrt(jnp.append(change[:3], change[3:].sum()))
    variances = jnp.maximum(seen.variances, expected.variances)
    noise = jnp.sqrt(variances * (1 / seen.rows.clip(1) + 1 / expected.rows.clip(1)))
    allowance = jnp.array([0.03, 0.03, 0.15, 0.05], change.dtype)
    return (change / (4.5 * noise + allowance)).max()


def _isolated(
    seen: windows.Centred, least: Array, floor: Array, gap: Array | float
) -> tuple[Array, Array, Array]:
    """Is the candidate the mean of a ball that ends at a gap? And that ball's radius and spread."""
    order = jnp.argsort(seen.norms)
    norms, rows = seen.norms[order] + floor, len(order)
    inside = jnp.arange(1, rows + 1, dtype=jnp.int32)
    counts = inside.astype(norms.dtype)
    padded = jnp.append(norms, jnp.full(1, jnp.inf, norms.dtype))
    ends = padded[jnp.minimum(inside + inside // 50, rows)] > gap**2 * norms
    ends &= padded[1:] > norms  # a ball cannot end among tied rows
    misfits = squared_norm(jnp.cumsum(seen.points[order], axis=0) / counts[:, None])
    spreads = jnp.cumsum(norms) / counts
    misfits = jnp.where(ends & (counts >= least), misfits, jnp.inf)
    best, first = misfits.argmin(), least.astype(jnp.int32) - 1
    # Rounding in the candidate grows with the ball; sampling error is judged on the core alone,
    # or a ball with a wild enough variance would explain any candidate.
    fits = misfits[best] <= 4 * spreads[first] / least + 1e-9 * spreads[best] + 1e2 * floor

    halfway = (jnp.sqrt(norms[best]) + jnp.sqrt(padded[best + 1])) ** 2 / 4
    noiseless = spreads[best] <= 1e2 * floor
    reach = jnp.where(noiseless, windows.WIDEST, _ISOLATED_REACH**2 * spreads[best])
    radius = jnp.minimum(halfway / _ISOLATED_TAPER, jnp.maximum(reach, 4 * norms[best]))
    return fits, radius, jnp.where(fits, spreads[best], norms[first])


def _nearest_cluster(cloud: Cloud, start: Array, least: Array) -> tuple[Array, Array]:
    """Move to the mean of the `least` nearest rows a few times; the end, and their reach."""

    def move(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        norms = windows.centre_on(cloud, state[0]).norms
        reach = kth_smallest(norms, least, exact=False)
        nearest = (cloud.usable & (norms <= reach)).astype(norms.dtype)
        return matmul(normalized(nearest), cloud.points), reach

    return lax.fori_loop(0, 5, move, (start, least))


def choose(
    cloud: Cloud, candidate: Array, alpha: float, slot: Array | None = None, foreign: bool = False
) -> tuple[Window, Array]:
    """The window for a candidate, and the anchor's weights in it, or zeros if it needs no offset.

    Where the candidate's cluster stands alone, its mean is the gradient, and the anchor's
    sampling error drops out. Elsewhere the window is wide, and the contamination in it cancels
    against the anchor's.

    `slot` is for a list whose first two slots are both the best guess. One of the two is guarded
    and takes no offset: the first if the guess is isolated, and otherwise the second.

    A `foreign` candidate may lie far from any rows. Every cluster moves alike, so its window then
    goes to the nearest one.
    """
    seen, floor = windows.centre_on(cloud, candidate), rounding(candidate)
    least = jnp.minimum(fewest_clean(alpha, cloud.present), cloud.usable_rows).clip(1)
    if not foreign:
        isolated, radius, spread = _isolated(seen, least, floor, _GAP)
    else:
        centre, reach = _nearest_cluster(cloud, candidate, least)
        # A cluster and a few strays can average to a point outside it, and end at a small gap.
        outside = squared_norm(candidate - centre) > reach + floor
        gap = jnp.where(outside, _CLEAR_GAP, _GAP).astype(floor.dtype)
        isolated, radius, spread = _isolated(seen, least, floor, gap)
        candidate, spread = select(isolated, (candidate, spread), (centre, reach))
        seen, floor = windows.centre_on(cloud, candidate), rounding(candidate)
        spread = jnp.maximum(spread, floor)
    radius = jnp.where(isolated, radius, _OVERLAP_REACH**2 * spread).clip(max=windows.WIDEST)
    taper = jnp.where(isolated, _ISOLATED_TAPER, _OVERLAP_TAPER).astype(floor.dtype)
    raw = windows.soft_weights(seen.norms, radius[None], taper)[0]
    signature, _ = _signature(cloud, seen, raw, radius)

    guarded = jnp.zeros((), bool) if slot is None else slot == jnp.where(isolated, 0, 1)
    weights = jnp.where(isolated | guarded, 0, normalized(raw))
    growth = jnp.where(isolated, ratio(radius, 2 * spread).clip(max=_GROWTH**2), 0)
    lean = matmul(weights, seen.points)
    return Window(candidate, lean, radius, radius, growth, taper, guarded, signature), weights


def _settle(window: Window, cloud: Cloud, start: Array) -> Sighting:
    """Move the window from `start` until its mean leans as it did at the anchor."""

    def move(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        seen = windows.centre_on(cloud, state[0])
        raw = _weigh(window, seen.norms)
        count = matmul(raw, cloud.usable.astype(raw.dtype))
        step = ratio(matmul(raw, seen.points), count) - window.lean
        return state[0] + jnp.where(count > 0, step, 0), raw

    centre, raw = lax.fori_loop(0, _MOVES, move, (start, jnp.zeros_like(cloud.points[:, 0])))
    signature, spread = _signature(
        cloud, windows.centre_on(cloud, centre), raw, window.first_radius
    )
    count = signature.means[0] * cloud.present
    found = count >= jnp.maximum(window.signature.means[0] * cloud.present / 4, 0.5)
    return Sighting(centre, raw, count, spread, found, _surprise(signature, window.signature))


def locate(seed: Array, window: Window, cloud: Cloud, alpha: float) -> Sighting:
    """Find the window's rows in a new batch.

    It starts where it last was. Only if the rows do not lie around it as at the anchor does it
    try random rows as well, and it moves to one only for a much better fit.
    """
    starts = jnp.concatenate([window.centre[None], probe(seed, cloud, alpha) - window.lean[None]])

    def unsure(state: tuple[Array, Array, Sighting]) -> Array:
        tried, _, best = state
        settled = (tried == 1) & (
            (best.found & (best.surprise < _SETTLED)) | (cloud.usable_rows < 1)
        )
        return (tried < len(starts)) & ~settled

    def attempt(state: tuple[Array, Array, Sighting]) -> tuple[Array, Array, Sighting]:
        tried, bar, best = state
        new = _settle(window, cloud, starts[tried])
        better = new.found & (new.surprise < bar)
        bar = jnp.where(
            better,
            jnp.minimum(new.surprise / jnp.where(tried == 0, 2, 1).astype(bar.dtype), 1),
            bar,
        )
        return (
            tried + 1,
            jnp.where(tried == 0, jnp.minimum(bar, 1), bar),
            select(better | (tried == 0), new, best),
        )

    zero = jnp.zeros_like(window.radius)
    nothing = Sighting(
        window.centre, jnp.zeros_like(cloud.points[:, 0]), zero, zero, jnp.zeros((), bool), zero
    )
    return lax.while_loop(unsure, attempt, (jnp.int32(0), zero + jnp.inf, nothing))[2]


def advance(window: Window, sighting: Sighting) -> Window:
    """The window for the next step."""
    radius = jnp.maximum(window.growth * sighting.spread, window.first_radius)
    radius = jnp.where(sighting.surprise <= 1, radius, jnp.minimum(radius, window.radius))
    return window._replace(centre=sighting.centre, radius=radius.clip(max=windows.WIDEST))
