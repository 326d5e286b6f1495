"""The alarm: training keeps going against the trusted gradient.

Merely ceasing to agree with that gradient is no sign of trouble, since every good run does.
"""

import statistics

import jax.numpy as jnp
from jax import Array

from jax_oblivious._jax.numerics import matmul, ratio, squared_norm
from jax_oblivious._sources.core import Scene
from jax_oblivious._sources.records import Guidance
from jax_oblivious._sources.tuning import Tuning


def is_raised(guidance: Guidance, alpha: float, tuning: Tuning) -> Array:
    """Whether the update has kept ignoring the core, or has led uphill on the trusted data.

    The core is the top `alpha` share, so selection alone lifts its median by a known z-score.
    """
    selection = max(statistics.NormalDist().inv_cdf(1 - alpha / 2), 1)
    return guidance.shortfall + guidance.ascent.clip(0) > tuning.alarm * selection


def observe(
    scene: Scene, update: Array, agreement: Array, guidance: Guidance, alpha: float, tuning: Tuning
) -> tuple[Array, Guidance]:
    """Add this round to the two signs of trouble, and say whether there is an alarm now.

    `agreement` is the core's median cosine with the trusted gradient. A broken one is an alarm too.
    """
    if scene.trusted is None:
        return jnp.zeros((), bool), guidance
    known = scene.reference.known
    shortfall = agreement - ratio(matmul(update, scene.trusted), jnp.sqrt(squared_norm(update)))
    rate = (known & scene.comparable & scene.core.any()).astype(update.dtype) / tuning.long_memory
    guidance = guidance._replace(
        shortfall=guidance.shortfall + rate * (shortfall - guidance.shortfall),
        ascent=guidance.ascent + rate * (-scene.reference.displacement - guidance.ascent),
    )
    return scene.core.any() & (~known | is_raised(guidance, alpha, tuning)), guidance
