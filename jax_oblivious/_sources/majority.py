"""Whether the honest sources are outvoted, by evidence that is pooled over all the sources.

One noisy row says little about its source, but the mean of all rows is precise. If most of them are
faulty, that mean shows the direction of the fault, and each row can be measured along it.
"""

from typing import cast

import jax.numpy as jnp
from jax import Array

from jax_oblivious._jax.numerics import matmul, normalized, ratio
from jax_oblivious._jax.selection import quantile
from jax_oblivious._kernels.sketch.wide import narrowed
from jax_oblivious._sources import alarm
from jax_oblivious._sources.core import Scene, doubts
from jax_oblivious._sources.directions import polar
from jax_oblivious._sources.means import Changes
from jax_oblivious._sources.records import Guidance, Records, follow
from jax_oblivious._sources.tuning import Tuning

_RARE = 5.0  # standard deviations, since a run has thousands of rounds
_FEW = 64  # rows, beyond which their mean is so precise that it shows harmless swings too
_MOST_ROOM = 4.0  # for those swings, since no cosine exceeds 1
_WEAK = 0.4  # log odds of about three to two


def _chance(columns: int, memory: float) -> float:
    """How far the running mean of the cosine of unrelated vectors may stray from zero."""
    return _RARE / (2 * memory * columns) ** 0.5


def _room(scene: Scene) -> Array:
    """The factor on the thresholds, for the number of rows."""
    rows = scene.copies.distinct.sum(dtype=scene.displacement.dtype)
    return jnp.sqrt(rows / _FEW).clip(1, _MOST_ROOM)


def _add_round(
    scene: Scene,
    changes: Changes,
    records: Records,
    guidance: Guidance,
    update: Array,
    seed: Array,
    tuning: Tuning,
) -> Guidance:
    """The running means that all rows share.

    The response is that of the half that conforms most. If nearly half of the sources are honest
    and the others are reversed, the mean of all rows hardly responds either way.
    """
    rows, distinct, rounds = scene.rows, scene.copies.distinct, guidance.trusted_rounds
    conforming = distinct & (records.conformity >= quantile(records.conformity, distinct, 0.5))
    shares = jnp.stack([normalized(x.astype(update.dtype)) for x in (distinct, conforming)])
    mean, half = matmul(shares * rows.spans.clip(max=tuning.length)[None], rows.units)
    half = narrowed(half[None], seed, len(changes.trusted))[0]
    response = matmul(polar(half - guidance.means[2])[0], polar(changes.trusted + changes.model)[0])
    agreements = matmul(polar(jnp.stack([mean, update]))[0], cast(Array, scene.trusted))
    mean = jnp.pad(mean, (0, len(guidance.pooled) - len(mean)))
    short, long = tuning.memory, tuning.long_memory
    excluded = matmul(shares[0], records.excluded)
    evidence = matmul(normalized(scene.core.astype(update.dtype)), records.log_odds)
    return guidance._replace(
        mean_agreement=follow(guidance.mean_agreement, agreements[0], rounds, short),
        update_agreement=follow(guidance.update_agreement, agreements[1], rounds, short),
        pooled_response=guidance.pooled_response + (response - guidance.pooled_response) / long,
        share_excluded=guidance.share_excluded + (excluded - guidance.share_excluded) / short,
        evidence=follow(guidance.evidence, evidence, rounds, short),
        pooled=follow(guidance.pooled, mean, rounds, long),
        means=guidance.means.at[2].set(follow(guidance.means[2], half, rounds, long)),
    )


def observe(
    scene: Scene,
    changes: Changes,
    records: Records,
    guidance: Guidance,
    update: Array,
    seed: Array,
    alpha: float,
    tuning: Tuning,
) -> Guidance:
    """Decide, with a trusted gradient, whether the honest sources are outvoted from now on.

    That the mean disagrees with the trusted gradient is no sign of it. Any choice of rows that
    suits the trusted data causes that, and so does overfitting.
    """
    guidance = _add_round(scene, changes, records, guidance, update, seed, tuning)
    ours, mean, columns = guidance.update_agreement, guidance.mean_agreement, len(update)
    responded = min(columns, len(changes.trusted))
    room = _room(scene)
    reversed_ = guidance.pooled_response < -room * _chance(responded, tuning.long_memory)
    signs = (  # the shortfall has a longer memory, and swings least
        (guidance.share_excluded > 0.5)
        | (reversed_ & (mean < 2 * tuning.margin))
        | (ours < -room * jnp.maximum(tuning.alarm, _chance(columns, tuning.memory)))
        | (guidance.shortfall > room**0.25 * alarm.limit(alpha, tuning))
    )
    # A fault that is there from the start shows only in that the mean teaches the model little.
    learns_more = ours > jnp.maximum(2 * mean, tuning.margin - mean)
    stays = (guidance.outvoted > 0) & (mean < ours + 1.5 * tuning.margin)
    outvoted = signs | jnp.where(guidance.trusted_rounds <= tuning.first_rounds, learns_more, stays)
    return guidance._replace(outvoted=tuning.pools * outvoted.astype(ours.dtype))


def in_majority(scene: Scene, records: Records, guidance: Guidance, tuning: Tuning) -> Array:
    """While the honest sources are outvoted, the rows that are more like the rest than the core."""
    values = doubts(records, guidance, tuning)
    groups = jnp.stack([scene.core, scene.copies.distinct & ~scene.core]).astype(values.dtype)
    middle = ratio(matmul(groups, values), groups.sum(axis=1)).mean()
    return (guidance.outvoted > 0) & (values > middle)


def evidence_is_weak(scene: Scene, guidance: Guidance, alpha: float, tuning: Tuning) -> Array:
    """Whether most sources seem faulty, but after many rounds too little is known to act on.

    Either they cannot be told apart, or very many rows show a shortfall that may be a swing.
    """
    unknown = (guidance.share_excluded < 0.5) & (guidance.evidence < _WEAK)
    doubtful = guidance.shortfall * _room(scene) ** 0.25 > alarm.limit(alpha, tuning)
    weak = jnp.where(guidance.outvoted > 0, unknown, doubtful)
    return weak & (guidance.trusted_rounds > tuning.long_memory)


def keeps_the_wrong_rows(guidance: Guidance, tuning: Tuning) -> Array:
    """Whether the plain mean agrees with the trusted gradient, and the update does not."""
    ours, mean = guidance.update_agreement, guidance.mean_agreement
    return (ours < tuning.margin) & (mean > ours + 2 * tuning.margin)
