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


def limit(alpha: float, tuning: Tuning) -> float:
    """The core is the top `alpha` share, so selection alone lifts its median by a known z-score."""
    return tuning.alarm * max(statistics.NormalDist().inv_cdf(1 - alpha / 2), 1)


def observe(
    scene: Scene, update: Array, agreement: Array, guidance: Guidance, alpha: float, tuning: Tuning
) -> tuple[Array, Guidance]:
    """Add this round to the two signs of trouble, and say whether there is an alarm now.

    One is that the update ignores the core, whose median cosine with the trusted gradient is
    `agreement`. The other is that it has led uphill. A broken trusted gradient is an alarm too.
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
    raised = guidance.shortfall + guidance.ascent.clip(0) > limit(alpha, tuning)
    return scene.core.any() & (~known | raised), guidance
