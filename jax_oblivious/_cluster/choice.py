"""The choice of a window: of several concentric soft balls, the one of least risk.

Risk is variance plus squared bias. A narrow ball has little variance, but cuts into the observation
noise, whose law may change. Given two samples that bias is measured, as in Lepski's method: it is
the ball's disagreement with the wider ones, beyond their sampling error. Given one, as at an
anchor, it is bounded: noise of variance `sigma^2` that is cut at `r` loses at most `sigma^2 / r`.

The constants were fitted to 19 laws of corruption under three of observation noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_oblivious._cluster.sample import Centred
from jax_oblivious._cluster.windows import Windows, measure
from jax_oblivious._jax.numerics import matmul, ratio, squared_norm, take

_THRESHOLD = 2.0  # squared standard errors of disagreement that count as bias...
_THRESHOLD_GROWTH = 3.0  # ...plus this per e-fold of variance that believing it would cost
_HIGHEST_PRICE = 10.0  # e-folds; or a window of tied rows, with no variance, could never be wrong
_UNSEEN = 0.3  # of the bias that an edge could cause, the part counted before any is detected
_MAX_SENSITIVITY = 0.9  # a window whose mean follows its centre this closely locates nothing
_DOUBTED = 100.0  # a window with up to this many times the variance can cast doubt on another...
_HINT = 3.5  # ...by a disagreement of so many squared standard errors
_LEAST_MERIT, _SHARPNESS = 0.05, 1.5  # of the least risk over a window's own, in the blend


class Choice(NamedTuple):
    squared_radius: Array
    risk: Array  # the least, plus how much the blended windows disagree
    weights: Array  # (samples, rows), blended over the best windows
    counts: Array  # (samples,)
    correction: Array  # to the shift between two samples
    doubt: Array  # its squared distance from wider windows that disagree, but not beyond doubt


def bias_threshold(price: Array) -> Array:
    """The squared standard errors that count as bias, at a `price` in e-folds of variance."""
    return _THRESHOLD + _THRESHOLD_GROWTH * price


def doubts(disagreement: Array, variance: Array, wider_variance: Array) -> Array:
    """The squared disagreements that are too weak to widen a window, but widen its error bar.

    A few hard examples in one of the samples look like this.
    """
    chance = _HINT * (wider_variance - variance).clip(variance)
    believable = wider_variance <= _DOUBTED * variance
    return jnp.where(believable & (disagreement > chance), disagreement, 0)


def _difference_variances(sample: Centred, found: Windows, gains: Array) -> Array:
    """The variance of the difference of every two windows' means, each times its gain."""
    influence = found.weights * gains[:, None]
    norms = jnp.where(jnp.isfinite(sample.norms), sample.norms, 0)
    cross = matmul(influence * matmul(found.means, sample.points.T), influence.T)
    gram = matmul(influence * norms[None], influence.T) - cross - cross.T
    gram += matmul(influence, influence.T) * matmul(found.means, found.means.T)
    own = jnp.diagonal(gram)
    return jnp.maximum(own[:, None] + own[None] - 2 * gram, 0)


def _compare(
    samples: Centred, found: Windows, squared_radii: Array, sigma: Array | None
) -> tuple[Array, Array, Array]:
    """Each window's correction to the shift, the expected squared error of that, and its doubt.

    `samples` and `found` have the moved sample and the reference on their first axis.
    """
    moved, reference = take(found, 0), take(found, 1)
    sensitivity = found.sensitivities.mean(axis=0).clip(max=_MAX_SENSITIVITY)
    gains = 1 / (1 - sensitivity)
    gap = moved.means - reference.means
    along = jnp.sum(gap * moved.directions, axis=1) * (gains - 1)
    corrections = gap + along[:, None] * moved.directions  # one Newton step
    variances = found.variances.sum(axis=0) * gains**2

    # Entry (j, l) compares window j with the wider window l.
    wider = jnp.triu(jnp.ones((len(sensitivity), len(sensitivity)), bool), 1)
    disagreement = squared_norm(corrections[:, None] - corrections[None])
    chance = jax.vmap(_difference_variances, (0, 0, None))(samples, found, gains).sum(axis=0)
    log_variances = jnp.log(variances + 1e-30)
    price = jnp.clip(log_variances[None] - log_variances[:, None], 0, _HIGHEST_PRICE)
    allowed = chance * bias_threshold(price)
    # A window whose edge cuts a cluster is no evidence about the others.
    steady = found.sensitivities.max(axis=0) <= _MAX_SENSITIVITY
    bias = jnp.where(wider & steady[None], disagreement - allowed, 0).max(axis=1)
    if sigma is not None:
        bias = jnp.minimum(bias, (2 * sigma) ** 2)
    bias += _UNSEEN * jnp.minimum(sensitivity**2 * found.spreads.sum(axis=0), variances)
    doubt = doubts(disagreement, variances[:, None], variances[None])
    doubt = jnp.where(wider & steady[None], doubt, 0)
    risks = jnp.where(found.counts.min(axis=0) > 1.5, variances + bias, jnp.inf)
    return corrections, risks, doubt.max(axis=1)


def _blend(risks: Array) -> Array:
    """Shares that favour the windows of least risk. Blending is steadier than choosing."""
    known = jnp.isfinite(risks)
    merit = jnp.where(known, risks.min().clip(max=1e35) / jnp.where(known, risks, 1), 0)
    merit = jnp.where(merit > _LEAST_MERIT, merit**_SHARPNESS, 0)
    return ratio(merit, merit.sum())


def choose_window(
    samples: Centred,
    squared_radii: Array,
    taper: float | Array,
    sigma: Array | None,
    *,
    thinning: Array | float = 1.0,
    resolution: Array | float = 0.0,
) -> Choice:
    """Choose for the one or two samples on the first axis of `samples`. One needs `sigma`.

    The window is for batches that have `thinning` times fewer rows than that one.
    """
    found = jax.vmap(lambda sample: measure(sample, squared_radii, taper))(samples)
    if len(samples.norms) == 2:
        corrections, risks, doubt = _compare(samples, found, squared_radii, sigma)
    else:
        assert sigma is not None
        corrections, doubt = jnp.zeros_like(found.means[0]), jnp.zeros_like(squared_radii)
        risks = thinning * found.variances[0] + sigma**2 * (sigma**2 / squared_radii)
    risks += resolution
    shares = _blend(risks)
    correction = matmul(shares, corrections)
    scatter = jnp.where(shares > 0, squared_norm(corrections - correction[None]), 0)
    return Choice(
        squared_radius=squared_radii[risks.argmin()],
        risk=risks.min() + matmul(shares, scatter),
        weights=matmul(shares, found.weights),
        counts=matmul(found.counts, shares),
        correction=correction,
        doubt=matmul(shares, doubt),
    )
