"""Outliers: a source's directions accuse it, and its offset from the others must confirm.

Directions find a fault quickly, but they depend on who is kept. Once an honest source is left out
the model stops fitting its data, and it looks ever more guilty. Its offset, which is its running
mean less the others', hardly depends on the model.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_oblivious._jax.numerics import ratio, squared_norm
from jax_oblivious._jax.selection import quantile
from jax_oblivious._sources import means
from jax_oblivious._sources.core import Scene, spread
from jax_oblivious._sources.directions import mean_cosines
from jax_oblivious._sources.records import Guidance, Records, follow
from jax_oblivious._sources.tuning import Tuning, in_reports


class Accusations(NamedTuple):
    distance: Array  # of each source from the core; over 1 it is accused
    helps: Array  # whether it stands out most by agreeing with the reference, which clears it
    agreement: Array  # the core's median cosine with the reference


def accuse(
    scene: Scene, records: Records, alpha: float, tuning: Tuning
) -> tuple[Accusations, Records]:
    """Compare the mean cosines with the displacement, the core and the reference to the core's."""
    core, members = scene.core, scene.core.astype(scene.displacement.dtype)
    with_core = mean_cosines(scene.rows.units, members, members[scene.copies.first])
    with_reference = jnp.where(scene.reference.known, scene.reference.cosines, 0)
    cosines = jnp.stack([scene.displacement, with_core, with_reference])
    standard = quantile(cosines, core, 0.5)
    news = cosines - standard[:, None]
    memory = in_reports(tuning.memory, scene.attendance)
    profile = follow(records.profile, news, records.reports[None], memory)
    gaps = profile - quantile(profile, core, 0.5)[:, None]
    noise, lasting = jnp.split(spread(jnp.concatenate([news, gaps]), core), 2)

    # While a source still points the core's way, a smaller cosine is no evidence against it.
    room = 3 if alpha > 0.5 else 1  # a faulty minority does less damage, so it can have more
    variance = lasting**2 + tuning.allowance**2 + room * (standard / tuning.outlier) ** 2
    chance = noise[:, None] ** 2 / (2 * jnp.minimum(records.reports, memory))[None]
    z = gaps / jnp.sqrt(variance[:, None] + chance)
    # Agreeing more than the core is no fault, but stale sources do so with the displacement alone.
    # So do sources that take many local steps, unless their rows are too long even for those.
    steps = (scene.extra * jnp.exp(-records.size.clip(0))).clip(1)
    ahead = (z[0] - z[1].clip(0)).clip(0) / steps
    distance = jnp.sqrt(ahead**2 + squared_norm(z.clip(max=0).T)) / tuning.outlier
    helps = z[2] > (tuning.outlier * distance).clip(1)
    found = Accusations(jnp.where(helps, 0, distance), helps, standard[2])
    return found, records._replace(profile=profile)


def confirm(
    scene: Scene,
    found: Accusations,
    records: Records,
    guidance: Guidance,
    alpha: float,
    tuning: Tuning,
) -> tuple[Array, Records, Guidance]:
    """Which sources are outliers in this round. A small core knows the typical offset less well."""
    offsets = ratio(means.offsets(records.mean.T, scene.core), guidance.length) / scene.extra
    typical = scene.typical(guidance.offset, quantile(offsets, scene.core, 0.75), tuning)
    charged = found.distance > 1
    if alpha <= 0.5:  # a majority that is let in again soon teaches the model its fault
        charged |= (records.confirmed > 0) & ~found.helps & ~scene.rows.novel
    longest = tuning.offset + 1 / scene.core.sum(dtype=offsets.dtype).clip(1)
    confirmed = charged & (offsets > longest * typical)
    records = records._replace(confirmed=confirmed.astype(offsets.dtype))
    return confirmed, records, guidance._replace(offset=typical)
