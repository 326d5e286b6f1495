"""Reversed sources: those whose rows change the wrong way when the model moves.

Honest sources may want different things, but a step of the model changes all their gradients in a
like way, because their losses curve upwards. A source that sends minus its gradient changes the
opposite way. This does not depend on who is kept, so leaving a source out adds nothing to the
evidence against it. An honest source with data of its own may hardly respond, which is no evidence.
"""

import jax.numpy as jnp
from jax import Array

from jax_oblivious._jax.numerics import matmul, ratio, squared_norm
from jax_oblivious._jax.selection import quantile
from jax_oblivious._sources.core import Scene, spread
from jax_oblivious._sources.means import Changes
from jax_oblivious._sources.records import Guidance, Records
from jax_oblivious._sources.tuning import Tuning

_MODEL = 3.0  # weighs most, since every convex loss responds to it, whatever its data
_NOVEL = 0.25  # of the evidence counts for a source with features that the others lack
_FADING = 0.002  # of the evidence against a source in each report, so that a repaired one returns


def is_reversed(records: Records, tuning: Tuning) -> Array:
    return records.log_odds < -tuning.reversal


def _responses(scene: Scene, changes: Changes, votes: Array) -> Array:
    """The cosine of each row's change with the sum of the others', weighted by `votes`.

    The changes of the trusted gradient and of the model are added to that sum. Their unit of weight
    is what all the votes would weigh if their rows were unrelated.
    """
    others = jnp.sqrt(squared_norm(votes)) * (changes.trusted + _MODEL * changes.model)
    total = matmul(votes, changes.rows) + others
    products, own = matmul(changes.rows, total), votes[scene.copies.first]
    squares = squared_norm(total) - 2 * own * products + own**2
    return ratio(products - own, jnp.sqrt(squares.clip(0))).clip(-1, 1)


def weigh_evidence(
    scene: Scene,
    changes: Changes,
    records: Records,
    guidance: Guidance,
    alpha: float,
    tuning: Tuning,
) -> tuple[Records, Guidance]:
    """Wald's sequential test, of cosines that are the core's against their negatives.

    One round gives at most a third of what it takes to exclude a source. Evidence against a source
    fades only slowly, because near a minimum the model hardly moves and a reversed row looks like
    any other. Little is kept in its favour, so that a source that turns is soon found.
    """
    known = scene.rows.usable & (records.reports > 1)
    votes = jnp.where(scene.core, 1, (1 - records.excluded) * (1 - guidance.outvoted))
    votes = jnp.where(known & scene.copies.distinct, votes, 0)
    cosines, core = _responses(scene, changes, votes), scene.core & known

    rate = (core.sum() > 1).astype(votes.dtype) / tuning.memory
    middle = quantile(cosines, core, 0.5)
    response, variance = guidance.response, guidance.response_variance
    response += rate * (middle - response)
    variance += rate * (spread(cosines - middle, core) ** 2 - variance)
    guidance = guidance._replace(response=response, response_variance=variance)

    most, least_variance = tuning.reversal, 1 / len(changes.trusted)  # in so many columns
    # Honest sources differ in their responses, and a faulty minority can be given room for that.
    unlike = (response / 2 - tuning.allowance).clip(0) if alpha > 0.5 else 0
    # The response counts only beyond its standard error, or the odds would wander at a minimum.
    error = jnp.sqrt(variance / (2 * tuning.memory * core.sum(dtype=votes.dtype).clip(1)))
    evidence = 2 * (response - error).clip(0) * (cosines + unlike) / variance.clip(least_variance)
    evidence = changes.fresh * evidence.clip(-most / 3, most / 3)
    evidence *= jnp.where(scene.rows.novel, _NOVEL, 1)
    evidence -= _FADING * records.log_odds.clip(max=0)
    log_odds = (records.log_odds + jnp.where(known, evidence, 0)).clip(-6 * most, most / 2)
    return records._replace(log_odds=log_odds), guidance
