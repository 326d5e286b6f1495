"""The four tests of a source.

1. Copies: rows that nearly coincide share one source's weight, as in FoolsGold (Fung, Yoon and
   Beschastnikh, arXiv 1808.04866).
2. Length: a long row is clipped, not excluded, because a model delta grows with the number of local
   steps (Wang et al., arXiv 2007.07481).
3. Outliers: a source is excluded while its mean cosines with the path, the consensus and the
   reference lie far from the core's, by a robust z-score.
4. Reversal: a source is excluded once Wald's sequential test finds that it sends the opposite of
   the consensus. Near a minimum such a row looks like any other, so the evidence is kept.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_oblivious._jax import hashing
from jax_oblivious._jax.numerics import matmul, normalized, squared_norm
from jax_oblivious._jax.selection import quantile
from jax_oblivious._sources.directions import Directions
from jax_oblivious._sources.records import Records, follow
from jax_oblivious._sources.tuning import Tuning

# These bound the cost of comparing pairs: distances to 18%, and each row against so many others.
_COLUMNS, _MOST_PROBES = 64, 512
_NORMAL_QUARTILE = 1.15  # three quarters of a normal law lie within this many deviations


class Copies(NamedTuple):
    counts: Array  # how many rows coincide with each, itself included
    first: Array  # the index of the first of them


def find_copies(rows: Directions, seed: Array, alpha: float, tuning: Tuning) -> Copies:
    """Rows coincide if they are far closer than honest rows are to their nearest neighbours.

    At least `alpha` of the rows are honest, so the `1 - alpha / 2` quantile of those distances is
    no smaller than a typical honest one, however many copies there are.
    """
    count, columns = rows.units.shape
    # Measured from their mean, so that the distances of nearly parallel rows do not cancel.
    points = rows.units - matmul(normalized(rows.usable.astype(rows.sizes.dtype)), rows.units)[None]
    if columns > _COLUMNS:
        points = matmul(points, hashing.rough_signs(seed, (columns, _COLUMNS), points.dtype))
    everyone, norms = np.arange(count, dtype=np.int32), squared_norm(points)
    probes = np.linspace(0, count - 1, min(count, _MOST_PROBES)).astype(np.int32)
    distances = (norms[:, None] + norms[probes][None] - 2 * matmul(points, points[probes].T)).clip(
        0
    )
    pairs = rows.usable[:, None] & rows.usable[probes][None] & (everyone[:, None] != probes[None])
    nearest = jnp.where(pairs, distances, jnp.inf).min(axis=1)
    spacing = quantile(nearest, jnp.isfinite(nearest), 1 - alpha / 2)
    # In a few dimensions honest rows coincide by chance, and the test says nothing.
    close = pairs & (distances < tuning.copy_distance * spacing) & (columns > _COLUMNS / 4)
    counts = 1 + close.sum(axis=1, dtype=points.dtype) * (count / len(probes))
    return Copies(
        counts, jnp.where(close, probes[None], everyone[:, None]).min(axis=1).clip(max=everyone)
    )


def clipping(sizes: Array, tuning: Tuning) -> Array:
    """The weight of rows with these log lengths, in typical rows."""
    excess = sizes - jnp.log(tuning.length)
    return jnp.where(sizes < jnp.log(tuning.longest), jnp.exp(-excess.clip(0)), 0)


def spread(deviations: Array, core: Array) -> Array:
    """A standard deviation that a quarter of the core cannot inflate, nor a tight half shrink."""
    return quantile(jnp.abs(deviations), core, 0.75) / _NORMAL_QUARTILE


def outlyingness(
    records: Records, core: Array, standard: Array, news: Array, tuning: Tuning
) -> tuple[Array, Array, Array, Records]:
    """Each source's distance from the core, in units of `tuning.outlier`; whether it agrees that
    much more with the reference; and one round's noise.

    `standard` holds the core's three cosines, and `news` the sources' less those.
    """
    profile = follow(records.profile, news, records.reports[None], tuning.memory)
    gaps = profile - quantile(profile, core, 0.5)[:, None]
    lasting, noise = spread(jnp.stack([gaps, news]), core)
    allowances = jnp.asarray(
        [tuning.allowance, tuning.allowance, tuning.reference_allowance], news.dtype
    )
    # While a source still points the core's way, two smaller cosines are no evidence against it.
    # Without a reference nothing could bring back a source that is excluded wrongly: allow twice.
    room = jnp.where(standard[2] == 0, 4, 2).astype(news.dtype)
    variance = lasting**2 + allowances**2 + room * (standard / tuning.outlier) ** 2
    chance = noise[:, None] ** 2 / (2 * jnp.minimum(records.reports, tuning.memory))[None]
    z = gaps / jnp.sqrt(variance[:, None] + chance)
    # Agreeing more than the core is no fault, but a stale source does so with the path alone.
    ahead = (z[0] - z[1].clip(0)).clip(0)
    distance = jnp.sqrt(ahead**2 + squared_norm(z.clip(max=0).T)) / tuning.outlier
    return distance, z[2] > tuning.outlier, noise, records._replace(profile=profile)


def reversal(
    records: Records,
    cosines: Array,
    standard: Array,
    noise: Array,
    sizes: Array,
    core_size: Array,
    tuning: Tuning,
) -> Records:
    """Add the log likelihood ratio of a cosine with the consensus of `+standard` or `-standard`.

    A non-IID source may oppose the rest a little, and the more so the fewer they are.
    A mirror image never changes its length, so a source that shrinks has its debt cleared.
    """
    signal, variance = standard.clip(0), noise**2 + (tuning.allowance / 2) ** 2
    evidence = 2 * signal * (cosines + (tuning.benefit + 2 / core_size) * signal) / variance
    log_odds = (records.log_odds + evidence).clip(-tuning.most_evidence, tuning.most_evidence)
    size = follow(records.size, sizes, records.reports, tuning.memory)
    peak = jnp.where(
        records.log_odds < -tuning.reversal, jnp.maximum(records.peak_size, size), size
    )
    repaired = peak - size.clip(0) > jnp.log(tuning.shrinkage)
    log_odds = jnp.where(repaired, log_odds.clip(0), log_odds)
    return records._replace(size=size, peak_size=peak, log_odds=log_odds)
