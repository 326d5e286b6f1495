"""One round: find the core, test every source against it, and say how it went.

The *path* is the sum of all updates so far. The *consensus* is the mean direction of the sources
kept, in which the core counts most, and of the reversed ones turned round.
"""

import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_oblivious._boundary.checks import MIN_CLEAN_ROWS
from jax_oblivious._boundary.status import Status, worst_of
from jax_oblivious._boundary.weights import cap_weights, vouched_for
from jax_oblivious._cluster.sample import ABOUT
from jax_oblivious._jax.numerics import matmul, normalized, ratio, squared_norm, take
from jax_oblivious._sketch.wide import LeafSketches, join
from jax_oblivious._sources import screening
from jax_oblivious._sources.core import (
    Reference,
    core_size,
    find_core,
    may_lack_honest_rows,
    untrusted_reference,
)
from jax_oblivious._sources.directions import Directions, directions, leaf_scales, mean_cosines
from jax_oblivious._sources.records import Guidance, Reason, Records, follow, pack, unpack
from jax_oblivious._sources.tuning import Tuning


class Reports(NamedTuple):
    """What a round knows of its rows, beside their sketches."""

    present: Array
    ids: Array
    sample_weights: Array | None
    table: Array  # their packed records
    sources: Array | int  # how many there are in all


class Round(NamedTuple):
    weights: Array  # they sum to one, or are all zero
    table: Array
    guidance: Array
    status: Array


class _Verdict(NamedTuple):
    records: Records
    core: Array
    dropped: Array  # for their length
    agreement: Array  # the core's median cosine with the reference


def _judge(
    records: Records,
    rows: Directions,
    copies: screening.Copies,
    path: Array,
    reference: Reference,
    size: Array,
    alarmed: Array,
    alpha: float,
    tuning: Tuning,
) -> _Verdict:
    """The records after the four tests, with each row's weight and the reason for it."""
    distinct = copies.distinct
    core, records = find_core(records, distinct, path, reference, size, tuning)
    sizes = rows.sizes - vouched_for(rows.sizes, rows.usable, core, alpha)

    # A newcomer joins the consensus at once only if most sources are honest.
    kept = (records.excluded == 0) & ((records.reports > 1) | (alpha > 0.5))
    votes = jnp.where(kept, tuning.peer_weight, 0)
    votes = jnp.where(records.log_odds < -tuning.reversal, -1, votes)
    votes = jnp.where(core, 1, jnp.where(distinct, votes, 0)).astype(path.dtype)
    votes = jnp.stack([core.astype(path.dtype), votes])
    with_core, with_consensus = mean_cosines(rows.units, votes, votes[:, copies.first])
    with_reference = jnp.where(reference.known, reference.cosines, 0)
    cosines = jnp.stack([path, with_core, with_reference, with_consensus])
    seen, records = screening.compare(records, cosines, sizes, core, tuning)
    distance, helps = screening.outlyingness(seen, records.reports, with_reference.any(), tuning)
    records = screening.reversal(records, seen, size, tuning)

    # A source that is unlike the rest but helps on the trusted data is the most valuable one.
    records = records._replace(
        log_odds=jnp.where(helps, records.log_odds.clip(0), records.log_odds)
    )
    distance = jnp.where(helps, 0, distance)
    # Under an alarm, evidence that was saved up in a source's favour is void.
    records = records._replace(
        log_odds=jnp.where(alarmed & ~core, records.log_odds.clip(max=0), records.log_odds)
    )
    reversed_ = records.log_odds < -tuning.reversal
    excluded = (distance > 1) | reversed_
    # At least `alpha` of the sources are honest, so tests that leave half of that have misfired.
    excluded &= ~core | ((distinct & ~excluded).sum(dtype=size.dtype) >= size / 2)
    # A model soon learns a majority's fault, and the evidence fades, so newcomers get less room.
    waits = (distance**2 * tuning.memory > records.reports) & (alpha <= 0.5)
    waits = ~core & (waits | alarmed)
    clipped = screening.clipping(sizes, tuning)
    weight = jnp.where(excluded | waits, 0, clipped / copies.counts)
    reasons = {
        Reason.REVERSED: excluded & reversed_ & (clipped > 0),
        Reason.OUTLIER: (excluded | waits) & (clipped > 0),
        Reason.LONG: clipped < 1,
        Reason.COPY: copies.counts > 1,
    }
    reason = jnp.zeros_like(weight)
    for code, holds in reversed(reasons.items()):
        reason = jnp.where(holds, int(code), reason)
    excluded = (excluded | (clipped == 0)).astype(size.dtype)
    records = records._replace(excluded=excluded, reason=reason, weight=weight)
    return _Verdict(records, core, clipped == 0, seen.standard[2])


def _alarmed(guidance: Guidance, alpha: float, tuning: Tuning) -> Array:
    """The core is the top `alpha` share, so selection alone lifts its median by this z-score."""
    selection = max(statistics.NormalDist().inv_cdf(1 - alpha / 2), 1)
    both = tuning.ascent_weight * (guidance.shortfall + guidance.ascent)
    return jnp.maximum(guidance.shortfall, both) > tuning.alarm * selection


def _alarm(
    guidance: Guidance, shortfall: Array, ascent: Array, known: Array, alpha: float, tuning: Tuning
) -> tuple[Guidance, Array]:
    """Whether the update has kept ignoring the core, or the path has led uphill on trusted data.

    Merely ceasing to agree with the trusted gradient is no sign of trouble: every good run does.
    """
    rate = jnp.where(known, 1 / tuning.long_memory, 0).astype(shortfall.dtype)
    guidance = guidance._replace(
        trusted_rounds=guidance.trusted_rounds + known.astype(rate.dtype),
        shortfall=guidance.shortfall + rate * (shortfall - guidance.shortfall),
        ascent=guidance.ascent + rate * (ascent - guidance.ascent),
    )
    return guidance, ~known | _alarmed(guidance, alpha, tuning)


def weigh_round(
    sketches: LeafSketches,
    marks: LeafSketches,
    seed: Array,
    reports: Reports,
    stored_guidance: Array,
    alpha: float,
    tuning: Tuning,
    gather: Callable[[Array], Any] = lambda x: x,
) -> Round:
    """Weigh the sketched rows. `marks` are the path, and then the trusted gradient if there is one.

    `gather` joins the rows of all devices, which hold the same path and perhaps their own part of
    the trusted data.
    """
    old, guidance, present = unpack(reports.table), Guidance(*stored_guidance), reports.present
    scales = leaf_scales(sketches, present & (old.excluded == 0), gather)
    mark_rows = gather(join(marks, scales, seed)[None]).mean(axis=0)
    both = jnp.concatenate([gather(join(sketches, scales, seed)), mark_rows])
    found = directions(both, jnp.append(present, jnp.ones(len(mark_rows), bool)))
    rows, (path, *trusted) = take(found, slice(len(present))), found.units[len(present) :]

    copies = screening.find_copies(rows, ~seed, alpha, tuning)
    along, given = matmul(rows.units, path), present.sum(dtype=both.dtype)
    if trusted:
        reference = Reference(
            matmul(rows.units, trusted[0]), matmul(path, trusted[0]), found.usable[-1]
        )
    else:
        ids = reports.ids.astype(both.dtype)
        reference, guidance = untrusted_reference(
            guidance, rows, copies.distinct, along, ids, alpha
        )
    size, counted = core_size(alpha, given, reports.sources), old._replace(reports=old.reports + 1)
    records, core, dropped, agreement = _judge(
        counted,
        rows,
        copies,
        along,
        reference,
        size,
        _alarmed(guidance, alpha, tuning),
        alpha,
        tuning,
    )

    # More zeros than there can be faulty sources are the gradient itself, as in a warm-up.
    at_rest = rows.zero.sum(dtype=given.dtype) > max(1 - alpha, 0.5) * given + 1e-3
    at_rest &= rows.usable.sum(dtype=given.dtype) < (size / 2 if alpha <= 0.5 else given)
    weights = jnp.where(
        at_rest, rows.zero.astype(given.dtype), records.weight * rows.usable.astype(given.dtype)
    )
    if reports.sample_weights is not None:
        vouching = jnp.where(at_rest, rows.zero, core)
        weights = cap_weights(weights, reports.sample_weights, present, vouching, alpha)

    alarmed = jnp.zeros((), bool)
    if trusted:
        lengths = jnp.exp(jnp.where(weights > 0, rows.sizes - rows.sizes[weights.argmax()], 0))
        update = matmul(weights * lengths, rows.units)
        cosine = ratio(matmul(update, trusted[0]), jnp.sqrt(squared_norm(update)))
        guidance, alarmed = _alarm(
            guidance, agreement - cosine, -reference.path, reference.known, alpha, tuning
        )
    kept = (weights > 0).sum(dtype=given.dtype)
    status = worst_of(
        (kept == 0, Status.NO_USABLE_ROWS),
        (alarmed & ~at_rest, Status.NO_AGREEMENT),
        (kept < ABOUT * size, Status.ALPHA_TOO_LARGE),
        (kept < size.clip(max=MIN_CLEAN_ROWS), Status.FEW_ROWS),
        (may_lack_honest_rows(alpha, given, reports.sources), Status.FEW_ROWS),
    )

    # A broken row lowers its source's score, but says nothing more. Nor does one huge row of a
    # source that counted last time.
    reason = jnp.where(rows.usable, records.reason, int(Reason.BROKEN))
    silent = old._replace(weight=jnp.zeros_like(weights), reason=reason)
    records = unpack(
        jnp.where((rows.usable & ~(dropped & (old.weight > 0)))[None], pack(records), pack(silent))
    )
    suspicion = follow(old.suspicion, 1 - records.weight, counted.reports, tuning.long_memory)
    table = jnp.where(
        (present & ~at_rest)[None], pack(records._replace(suspicion=suspicion)), reports.table
    )
    return Round(normalized(weights), table, jnp.stack(guidance), status)
