"""The four tests of a source.

1. Copies: rows that nearly coincide share one source's weight, as in FoolsGold (Fung, Yoon and
   Beschastnikh, arXiv 1808.04866).
2. Length: a long row is clipped, not excluded, because a model delta grows with the number of local
   steps (Wang et al., arXiv 2007.07481).
3. Outliers: a source is excluded while its mean cosines with the path, the core and the reference
   lie far from the core's own, by a robust z-score.
4. Reversal: a source is excluded once Wald's sequential test finds that it opposes the consensus
   and the path. Near a minimum such a row looks like any other, so the evidence is kept.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_oblivious._jax import hashing
from jax_oblivious._jax.numerics import matmul, normalized, ratio, squared_norm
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
    distinct: Array  # whether a row is usable, and that first one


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
    first = jnp.where(close, probes[None], everyone[:, None]).min(axis=1).clip(max=everyone)
    return Copies(counts, first, rows.usable & (first == everyone))


def clipping(sizes: Array, tuning: Tuning) -> Array:
    """The weight of rows with these log lengths, in typical rows."""
    excess = sizes - jnp.log(tuning.length)
    return jnp.where(sizes < jnp.log(tuning.longest), jnp.exp(-excess.clip(0)), 0)


def spread(deviations: Array, core: Array) -> Array:
    """A standard deviation that a quarter of the core cannot inflate, nor a tight half shrink."""
    return quantile(jnp.abs(deviations), core, 0.75) / _NORMAL_QUARTILE


class Comparison(NamedTuple):
    """The sources' cosines with the path, core, reference and consensus, beside the core's own."""

    cosines: Array  # (4, sources)
    standard: Array  # the core's medians
    noise: Array  # the core's standard deviations in this round
    gaps: Array  # (3, sources): running means of the first three, less the core's
    lasting: Array  # the core's standard deviations of those


def compare(
    records: Records, cosines: Array, sizes: Array, core: Array, tuning: Tuning
) -> tuple[Comparison, Records]:
    """Set the sources beside the core, and add this round to their running means."""
    standard, path = quantile(cosines, core, 0.5), cosines[0]
    # A row that the model fits badly is long, so length magnifies a pull against the path.
    pull = path * jnp.where(path < 0, jnp.exp(sizes.clip(0, jnp.log(tuning.length))), 1)
    news = cosines.at[0].set(pull) - standard[:, None]
    profile = follow(records.profile, news[:3], records.reports[None], tuning.memory)
    gaps = profile - quantile(profile, core, 0.5)[:, None]
    noise, lasting = jnp.split(spread(jnp.concatenate([news, gaps]), core), [len(news)])
    size = follow(records.size, sizes, records.reports, tuning.memory)
    comparison = Comparison(cosines, standard, noise, gaps, lasting)
    return comparison, records._replace(profile=profile, size=size)


def outlyingness(
    seen: Comparison, reports: Array, guided: Array, tuning: Tuning
) -> tuple[Array, Array]:
    """Each source's distance from the core in units of `tuning.outlier`, and whether its agreement
    with the reference stands out still more. `guided` says whether it has a direction.
    """
    # While a source still points the core's way, two smaller cosines are no evidence against it.
    # Without a reference nothing could bring back a source that is excluded wrongly: allow twice.
    room = jnp.where(guided, 2, 4).astype(reports.dtype)
    variance = seen.lasting**2 + tuning.allowance**2
    variance += room * (seen.standard[:3] / tuning.outlier) ** 2
    chance = seen.noise[:3, None] ** 2 / (2 * jnp.minimum(reports, tuning.memory))[None]
    z = seen.gaps / jnp.sqrt(variance[:, None] + chance)
    # Agreeing more than the core is no fault, but a stale source does so with the path alone.
    ahead = (z[0] - z[1].clip(0)).clip(0)
    distance = jnp.sqrt(ahead**2 + squared_norm(z.clip(max=0).T)) / tuning.outlier
    return distance, z[2] > tuning.outlier * distance.clip(1)


def reversal(records: Records, seen: Comparison, core_size: Array, tuning: Tuning) -> Records:
    """Add the log likelihood ratios of cosines that are the core's, against their negatives.

    The path is evidence only about the sources that make it: once a source is left out, the model
    stops fitting its data, and even an honest one comes to oppose the path.
    """

    def log_ratio(index: int, signal: Array, benefit: Array | float, extra: Array | float) -> Array:
        variance = seen.noise[index] ** 2 + (tuning.allowance / 2) ** 2 + extra
        return 2 * signal * (seen.cosines[index] + benefit * signal) / variance

    # The core's running means differ by chance, and by the offsets of non-IID sources. An offset
    # recurs in every report, so it must not count afresh each time, nor pass for a signal.
    chance = seen.noise[0] / (2 * tuning.memory - 1) ** 0.5
    offsets = jnp.sqrt((seen.lasting[0] ** 2 - chance**2).clip(0))
    signal = (seen.standard[0].clip(0) + chance - offsets).clip(0)
    path = log_ratio(0, signal, 0, tuning.memory * offsets**2)
    # A non-IID source may oppose the rest a little, and the more so the fewer they are.
    consensus = log_ratio(3, seen.standard[3].clip(0), tuning.benefit + 1 / core_size, 0)
    out, size = records.log_odds < -tuning.reversal, records.size
    evidence = jnp.stack([jnp.where(out, 0, path), consensus])

    # Descent on a source's data shortens its rows, and ascent lengthens them.
    extreme = jnp.where(records.reports > 1, records.extreme_size, size)
    extreme = jnp.where(out, jnp.maximum(extreme, size), jnp.minimum(extreme, size))
    grown = jnp.minimum(size, size - extreme).clip(0)
    evidence = evidence.sum(axis=0) - tuning.growth * grown * jnp.abs(evidence).sum(axis=0)
    # With little noise, as after many local steps, each report only repeats the last. So evidence
    # against a source fades once over half of the core's spread is lasting.
    fresh = (2 * (1 - ratio(seen.lasting[0], seen.noise[0]) ** 2)).clip(0, 1)
    evidence *= jnp.where((evidence < 0) & ~out & (records.reports > 1), fresh, 1)
    log_odds = (records.log_odds + evidence).clip(-tuning.most_evidence, tuning.most_evidence)
    repaired = out & (extreme - size.clip(0) > jnp.log(tuning.shrinkage))
    log_odds = jnp.where(repaired, log_odds.clip(0), log_odds)
    extreme = jnp.where(out & (log_odds >= -tuning.reversal), size, extreme)
    return records._replace(extreme_size=extreme, log_odds=log_odds)
