"""One round: find the core, test every source against it, and say how it went.

The *displacement* is the sum of all updates so far. Zero rows are hidden from the tests, as absent
ones are, but they count in the mean.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jax_oblivious._boundary.checks import MIN_CLEAN_ROWS
from jax_oblivious._boundary.status import Status, worst_of
from jax_oblivious._boundary.weights import cap_weights, vouched_for
from jax_oblivious._cluster.sample import ABOUT
from jax_oblivious._jax.numerics import matmul, normalized, ratio
from jax_oblivious._jax.selection import quantile
from jax_oblivious._kernels.sketch.wide import LeafSketches
from jax_oblivious._sources import alarm, groups, majority, means, outliers, reversal, screening
from jax_oblivious._sources.core import Scene, core_size, may_lack_honest_rows, set_scene
from jax_oblivious._sources.directions import directions
from jax_oblivious._sources.records import (
    Guidance,
    Reason,
    Records,
    Reports,
    follow,
    pack,
    pack_guidance,
    unpack,
    unpack_guidance,
)
from jax_oblivious._sources.tuning import Tuning


class Round(NamedTuple):
    weights: Array  # they sum to one, or are all zero
    table: Array
    guidance: Array
    status: Array


def _clip(
    scene: Scene,
    records: Records,
    guidance: Guidance,
    alpha: float,
    tuning: Tuning,
) -> tuple[Array, Records, Guidance]:
    """Each row's weight for its length. A source with more examples may usually be longer."""
    rows, core = scene.rows, scene.core
    found = jnp.exp(vouched_for(rows.sizes, rows.usable, core, alpha))
    length = jnp.where(core.any(), scene.typical(guidance.length, found, tuning), guidance.length)
    sizes = rows.sizes - jnp.log(jnp.where(length > 0, length, 1))
    own, known = sizes - jnp.log(scene.extra), core & (records.reports > 1)
    usual = follow(records.size, own, records.reports, tuning.memory)
    found = quantile(jnp.abs(own - records.size), known, 0.5)
    step = jnp.where(known.sum() > 1, found - guidance.jitter, 0)
    jitter = guidance.jitter + step / tuning.long_memory
    weights = screening.clipping(sizes, jnp.where(rows.novel, 0, usual), jitter, tuning)
    return weights, records._replace(size=usual), guidance._replace(length=length, jitter=jitter)


def _judge(
    scene: Scene,
    changes: means.Changes,
    records: Records,
    guidance: Guidance,
    alpha: float,
    tuning: Tuning,
) -> tuple[Array, Array, Records, Guidance]:
    """Which sources do not count in this round, and the core's agreement with the reference."""
    records, guidance = reversal.weigh_evidence(scene, changes, records, guidance, alpha, tuning)
    found, records = outliers.accuse(scene, records, alpha, tuning)
    excluded, records, guidance = outliers.confirm(scene, found, records, guidance, alpha, tuning)
    excluded |= reversal.is_reversed(records, tuning)
    # At least `alpha` of the sources are honest, so tests that leave half of that have misfired.
    excluded &= ~scene.core | (2 * (scene.copies.distinct & ~excluded).sum() >= scene.core.sum())
    records = records._replace(excluded=excluded.astype(scene.displacement.dtype))
    if alpha <= 0.5:
        # A model soon learns a majority's fault, and the evidence fades, so newcomers have to wait.
        new = found.distance**2 * tuning.memory * (1 + scene.attendance) > records.reports
        excluded |= ~scene.core & (new | majority.in_majority(scene, records, guidance, tuning))
    return excluded, found.agreement, records, guidance


def _status(scene: Scene, reports: Reports, weights: Array, alarmed: Array, alpha: float) -> Array:
    rows, dtype = scene.rows, weights.dtype
    given, kept = reports.present.sum(dtype=dtype), (weights > 0).sum(dtype=dtype)
    heard = reports.present & (rows.usable | (unpack(reports.table).reports > 0))
    # Among zeros, the few sources that have ever sent anything else could all be faulty.
    doubt = (
        rows.zero.any() & rows.usable.any() & (heard.sum(dtype=dtype) <= (1 - alpha) * given + 1e-3)
    )
    promised = core_size(alpha, given, reports.sources)
    return worst_of(
        (kept == 0, Status.NO_USABLE_ROWS),
        (alarmed, Status.NO_AGREEMENT),
        (doubt & (scene.trusted is None), Status.AMBIGUOUS),
        (kept < ABOUT * promised, Status.ALPHA_TOO_LARGE),
        (kept < promised.clip(max=MIN_CLEAN_ROWS), Status.FEW_ROWS),
        (may_lack_honest_rows(alpha, given, reports.sources), Status.FEW_ROWS),
    )


def _recorded(
    scene: Scene,
    old: Records,
    new: Records,
    out: Array,
    clipped: Array,
    weight: Array,
    tuning: Tuning,
) -> Records:
    """The records with each row's weight, and the reason for it."""
    rows, dropped = scene.rows, clipped == 0
    by_precedence = {
        Reason.BROKEN: ~rows.usable & ~rows.zero,
        Reason.LONG: rows.usable & jnp.where(out, dropped, clipped < 1),
        Reason.REVERSED: out & reversal.is_reversed(new, tuning),
        Reason.OUTLIER: out,
        Reason.ZERO: rows.zero,
        Reason.COPY: scene.copies.counts > 1,
    }
    reason = jnp.zeros_like(weight)
    for code, holds in reversed(by_precedence.items()):
        reason = jnp.where(holds, int(code), reason)
    # A broken or zero row says nothing about its source's other rows. Nor does one huge row of a
    # source that counted last time.
    telling = rows.usable & ~(dropped & (old.weight > 0))
    new = new._replace(excluded=jnp.where(dropped, 1, new.excluded))
    return unpack(jnp.where(telling[None], pack(new), pack(old)))._replace(
        weight=weight,
        reason=reason,
        leaf=jnp.where(rows.usable, jnp.where(weight < 1, rows.odd_leaf + 1, 0), old.leaf),
        suspicion=follow(old.suspicion, 1 - weight, old.reports + 1, tuning.long_memory),
    )


def weigh_round(
    sketches: LeafSketches,
    marks: LeafSketches,
    seed: Array,
    reports: Reports,
    stored_guidance: Array,
    alpha: float,
    tuning: Tuning,
    gather: Callable[[Any], Any] = lambda x: x,
    chosen: bool = False,
) -> Round:
    """Weigh the sketched rows. `marks` are the displacement, and then any trusted gradient.

    `gather` joins the rows of all devices, which hold the same displacement and perhaps their own
    part of the trusted data. `chosen` says that the user has picked a slot of the list.
    """
    old, guidance, present = (
        unpack(reports.table),
        unpack_guidance(stored_guidance),
        reports.present,
    )
    rows, found = directions(sketches, marks, present, old.excluded == 0, seed, tuning, gather)
    copies = screening.find_copies(rows, ~seed, alpha, tuning)
    scene, records, guidance = set_scene(rows, found, copies, reports, guidance, alpha, tuning)
    clipped, records, guidance = _clip(scene, records, guidance, alpha, tuning)
    changes, records, guidance = means.add_round(
        records, guidance, rows, found, scene.attendance, seed, tuning
    )
    out, agreement, *judged = _judge(scene, changes, records, guidance, alpha, tuning)
    records, guidance = optax.tree.where(scene.comparable, judged, [records, guidance])
    out = jnp.where(scene.comparable & rows.usable, out, old.excluded > 0)

    own = jnp.where(rows.usable, clipped / copies.counts, rows.zero.astype(clipped.dtype))
    weights = own = jnp.where(out, 0, own)
    if reports.sample_weights is not None:
        vouching = jnp.where(scene.core.any(), scene.core, rows.zero)
        weights = cap_weights(own, reports.sample_weights, present, vouching, alpha)
    weights = normalized(weights)
    update = matmul(weights * rows.spans, rows.units)
    guidance = means.add_update(guidance, update, seed, tuning)
    alarmed, guidance = alarm.observe(scene, update, agreement, guidance, alpha, tuning)
    kept, given = (x.sum(dtype=weights.dtype) for x in (weights > 0, present))
    guidance = guidance._replace(share_kept=ratio(kept, given))
    records = _recorded(scene, old, records, out, clipped, own, tuning)
    status = _status(scene, reports, weights, alarmed, alpha)
    if alpha <= 0.5 and scene.trusted is not None:
        seen = majority.observe(scene, changes, records, guidance, update, seed, alpha, tuning)
        telling = scene.reference.known & scene.comparable & (update != 0).any()
        guidance = optax.tree.where(telling, seen, guidance)
        weak = majority.evidence_is_weak(scene, guidance, alpha, tuning)
        wrong = majority.keeps_the_wrong_rows(guidance, tuning)
        status = worst_of(
            (True, status), (weak, Status.WEAK_EVIDENCE), (wrong, Status.NO_AGREEMENT)
        )
    if alpha <= 0.5 and scene.trusted is None and not chosen:
        promised = core_size(alpha, given, reports.sources)
        points = ratio(records.mean.T, guidance.length)
        split = groups.are_split(points, rows.usable, weights == 0, promised)
        split &= (guidance.trusted_rounds == 0) & (guidance.candidate == 0)
        status = worst_of((True, status), (split, Status.AMBIGUOUS))
    return Round(
        weights=weights,
        table=jnp.where(present[None], pack(records), reports.table),
        guidance=pack_guidance(guidance),
        status=status,
    )
