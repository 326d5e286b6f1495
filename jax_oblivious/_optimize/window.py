"""One path's window in the sketch: chosen at the anchor, then moved with the cloud."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_oblivious._kernels import windows
from jax_oblivious._kernels.cloud import Cloud, fewest_clean
from jax_oblivious._kernels.numerics import matmul, normalized, ratio, rounding, squared_norm

# Radii are in root-mean-square distances of the clean rows at the anchor. They are generous
# because late in training a few hard examples carry the signal: on the digits network those
# grow to several times the size of any gradient at the anchor.
_ISOLATED_REACH = 12.0
_OVERLAP_REACHES = (4.0, 5.0, 6.0, 7.5, 9.0)
_ISOLATED_TAPER, _OVERLAP_TAPER = 1.1, 1.5
_GAP = 1.1  # a cluster has ended when the next 2% of rows are this much farther out
_GROWTH = 4.0  # if the clean rows spread out, the radius stays this far ahead of them


class Signature(NamedTuple):
    """How the rows lie around a window. Oblivious noise leaves this the same at every step."""

    means: Array  # inside, unusable, log distance outside, then the direction outside
    variances: Array  # of one row's first three features, then of its direction
    rows: Array


class Window(NamedTuple):
    """All lengths are in the sketch's units, and squared unless they are positions."""

    home: Array  # the candidate
    centre: Array  # the latest estimate of the gradient
    lean: Array  # what the contamination inside adds to the window's mean
    first_radius: Array
    radius: Array
    growth: Array  # radius over spread, if the spread grows
    taper: Array
    signature: Signature


class Sighting(NamedTuple):
    """A window, settled on one batch."""

    centre: Array
    weights: Array
    count: Array
    spread: Array
    surprise: Array  # above 1, the batch does not have the anchor's signature


def blank(columns: int, dtype: Any) -> Window:
    """Zeros in the shape of a window."""
    zeros = functools.partial(jnp.zeros, dtype=dtype)
    signature = Signature(zeros(3 + columns), zeros(4), zeros(()))
    return Window(zeros(columns), zeros(columns), zeros(columns), zeros(()), zeros(()), zeros(()), zeros(()), signature)


def _weigh(window: Window, norms: Array) -> Array:
    return windows.soft_weights(norms, window.radius[None], window.taper)[0]


def _signature(cloud: Cloud, seen: windows.Centred, raw: Array, radius: Array) -> Signature:
    outside = jnp.where(cloud.usable, 1 - raw, 0)
    norms = jnp.where(cloud.usable, seen.norms, 0) + radius
    logs = outside * 0.5 * (jnp.log(norms) - jnp.log(radius))
    broken = ratio(cloud.present - cloud.count(), cloud.present)
    sums = jnp.stack([raw, logs, raw**2, logs**2, outside**2]).sum(axis=1)
    inside, far, *squares = ratio(sums, cloud.present)
    direction = ratio(matmul(outside * lax.rsqrt(norms), seen.points), cloud.present)
    means = jnp.stack([inside, broken, far])
    second = jnp.stack([squares[0], broken, squares[1], squares[2]])
    variances = second - jnp.append(means**2, squared_norm(direction))
    return Signature(jnp.append(means, direction), variances.clip(0), cloud.present)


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


def _isolated(seen: windows.Centred, least: Array, floor: Array) -> tuple[Array, Array, Array]:
    """Is the candidate the mean of a ball that ends at a gap? And that ball's radius and spread."""
    order = jnp.argsort(seen.norms)
    norms, rows = seen.norms[order] + floor, len(order)
    inside = jnp.arange(1, rows + 1, dtype=jnp.int32)
    counts = inside.astype(norms.dtype)
    padded = jnp.append(norms, jnp.full(1, jnp.inf, norms.dtype))
    ends = padded[jnp.minimum(inside + inside // 50, rows)] > _GAP**2 * norms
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


def choose(cloud: Cloud, candidate: Array, alpha: float) -> tuple[Window, Array]:
    """The window for a candidate, and the anchor's weights in it, or zeros if it is isolated.

    Where the candidate's cluster stands alone, its mean is the gradient, and the anchor's
    sampling error drops out. Elsewhere the window is wide, and the contamination in it cancels
    against the anchor's.
    """
    seen, floor = windows.centre_on(cloud, candidate), rounding(candidate)
    least = jnp.minimum(fewest_clean(alpha, cloud.present), cloud.count()).clip(1)
    isolated, radius, spread = _isolated(seen, least, floor)

    reaches = jnp.array(_OVERLAP_REACHES, floor.dtype) ** 2
    radii = (reaches * spread).clip(max=windows.WIDEST)
    found = windows.measure(seen, radii, _OVERLAP_TAPER)
    risks = found.variances / (1 - found.fluxes.clip(max=0.9)) ** 2 / jnp.sqrt(reaches)
    radius = jnp.where(isolated, radius, radii[risks.argmin()]).clip(max=windows.WIDEST)
    taper = jnp.where(isolated, _ISOLATED_TAPER, _OVERLAP_TAPER).astype(floor.dtype)

    raw = windows.soft_weights(seen.norms, radius[None], taper)[0]
    weights = jnp.where(isolated, 0, normalized(raw))
    growth = jnp.where(isolated, ratio(radius, 2 * spread).clip(max=_GROWTH**2), 0)
    signature = _signature(cloud, seen, raw, radius)
    lean = matmul(weights, seen.points)
    return Window(candidate, candidate, lean, radius, radius, growth, taper, signature), weights


def settle(window: Window, cloud: Cloud, start: Array) -> Sighting:
    """Move the window from `start` until its mean leans as it did at the anchor."""

    def move(_: int, centre: Array) -> Array:
        seen = windows.centre_on(cloud, centre)
        raw = _weigh(window, seen.norms)
        step = matmul(normalized(raw), seen.points) - window.lean
        return centre + jnp.where(raw.any(), step, 0)

    centre = lax.fori_loop(0, 3, move, start)
    seen = windows.centre_on(cloud, centre)
    raw = _weigh(window, seen.norms)
    weights = normalized(raw)
    spread = matmul(weights, jnp.where(raw > 0, seen.norms, 0))
    surprise = _surprise(_signature(cloud, seen, raw, window.first_radius), window.signature)
    return Sighting(centre, weights, raw.sum(), spread, surprise)


def advance(window: Window, sighting: Sighting) -> Window:
    """The window for the next step."""
    radius = jnp.maximum(window.growth * sighting.spread, window.first_radius)
    radius = jnp.where(sighting.surprise <= 1, radius, jnp.minimum(radius, window.radius))
    return window._replace(centre=sighting.centre, radius=radius.clip(max=windows.WIDEST))
