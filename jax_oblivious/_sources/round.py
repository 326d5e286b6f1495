"""One round: choose the reference, find the core, judge every source, and say how it went."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_oblivious._checks import MIN_CLEAN_ROWS, floor
from jax_oblivious._kernels.numerics import matmul, select, take
from jax_oblivious._kernels.selection import sort
from jax_oblivious._sources import core as cores
from jax_oblivious._sources.core import Directions, Reference
from jax_oblivious._sources.records import Records, Traits, pack, rate, unpack
from jax_oblivious._sources.verdict import Verdict, judge
from jax_oblivious._status import Status, worst_of

_AGREEMENT_MEMORY = 20  # rounds
_AGREES, _OPPOSES = 0.02, -0.1  # cosines with the trusted gradient, beyond chance


class Guidance(NamedTuple):
    """Where the reference comes from, and how well the core has agreed with a trusted one.

    The fields are stored as one vector of floats.
    """

    candidate: Array
    leader: Array  # the source that is this slot's reference, or -1
    trusted_rounds: Array
    agreement: Array  # the core's running median cosine with the trusted gradient
    confirmed: Array  # 1 if nearly all of the core has agreed with it since it last opposed it


class Round(NamedTuple):
    weights: Array  # between 0 and 1
    core: Array
    table: Array  # the packed records of these rows
    guidance: Guidance
    status: Array


def slots(alpha: float) -> int:
    return floor(4 / alpha)


def _level(ordered: Array, count: Array, candidate: Array, alpha: float) -> Array:
    """The `crowd` of a slot's leader. Alike sources lie together, so even steps miss no group."""
    return ordered[((candidate - 0.5) / (slots(alpha) - 1) * count).astype(jnp.int32)]


def _reference(
    guidance: Guidance, rows: Directions, crowd: Array, ids: Array, alpha: float
) -> tuple[Reference, Array, Guidance]:
    """The reference in a round without a trusted gradient, and whether it is the median."""
    unguided = guidance.trusted_rounds == 0  # otherwise the records carry on from the last one
    ordered = sort(jnp.where(rows.usable[None], jnp.stack([crowd, rows.sizes]), jnp.inf))
    reference, by_median = cores.median_as_reference(rows, ordered), unguided
    if alpha <= 0.5:
        by_median &= guidance.candidate == 0
        level = _level(ordered[0], rows.usable.sum(dtype=crowd.dtype), guidance.candidate, alpha)
        leads = jnp.where(guidance.leader < 0, crowd == level, ids == guidance.leader)
        named = jnp.where(rows.usable & leads, ids, -1)
        index = named.argmax()
        led = cores.leader_as_reference(rows, crowd, index, named[index] >= 0)
        reference = select(by_median, reference, led)
        guidance = guidance._replace(leader=jnp.maximum(guidance.leader, named[index]))
    return reference._replace(known=reference.known & unguided), by_median, guidance


def _agreement(
    guidance: Guidance, verdict: Verdict, core: Array, known: Array
) -> tuple[Guidance, Array]:
    """Whether the core has been seen to agree with the trusted gradient since it last opposed it.

    No more can be asked: near a minimum honest sources are at right angles to it.
    """
    rounds = guidance.trusted_rounds + known.astype(verdict.weights.dtype)
    step = jnp.where(known, rate(rounds, _AGREEMENT_MEMORY), 0)
    agreement = guidance.agreement + step * (verdict.standard.reference - guidance.agreement)
    noise, records = verdict.noise.reference, verdict.records
    agrees = records.likeness > _AGREES + noise / jnp.sqrt(records.reports.clip(1))
    confirmed = (guidance.confirmed > 0) | (known & (4 * (core & agrees).sum() > 3 * core.sum()))
    confirmed &= ~known | (agreement > _OPPOSES - 2 * noise * jnp.sqrt(step))
    guidance = guidance._replace(
        trusted_rounds=rounds, agreement=agreement, confirmed=confirmed.astype(step.dtype)
    )
    return guidance, known & confirmed


def weigh_round(
    sketch: Array,
    landmarks: Array,
    present: Array,
    ids: Array,
    table: Array,
    guidance: Guidance,
    alpha: float,
    sources: int,
) -> Round:
    """Weigh the sketched rows of the sources `ids`, whose packed records are `table`.

    `landmarks` are sketched likewise: the sum of all updates so far, and then the trusted gradient
    if there is one.
    """
    both = cores.directions(
        jnp.concatenate([sketch, landmarks]), jnp.append(present, jnp.ones(len(landmarks), bool))
    )
    rows, marks = take(both, slice(len(sketch))), take(both, slice(len(sketch), None))
    ids = ids.astype(sketch.dtype)
    crowd, given = rows.cosines(rows.usable), present.sum(dtype=sketch.dtype)
    records: Records = unpack(table)
    records = records._replace(reports=records.reports + 1)
    if trusts := len(landmarks) > 1:
        reference = cores.row_as_reference(rows, marks.units[1], marks.sizes[1], marks.usable[1])
        by_median = jnp.zeros((), bool)
    else:
        reference, by_median, guidance = _reference(guidance, rows, crowd, ids, alpha)

    size = cores.core_size(alpha, given, sources)
    core, records = cores.find_core(records, rows, crowd, reference, by_median, size)
    # A newcomer sets the common direction only if most sources are honest.
    cleared = (records.doubt < 0.5) & (records.credit >= 0) & (by_median | (records.reports > 1))
    today = Traits(
        size=rows.sizes,
        accord=rows.cosines(rows.usable & jnp.where(records.reports > 1, cleared, cleared | core)),
        crowd=crowd,
        path=matmul(rows.units, marks.units[0]),
        reference=jnp.where(reference.known, reference.cosines, 0),
    )
    verdict = judge(records, rows, core, today, by_median, wary=~by_median & (alpha <= 0.5))

    agreed = jnp.ones((), bool)
    if trusts:
        guidance, agreed = _agreement(guidance, verdict, core, reference.known)
    # More zeros than there can be faulty sources are the gradient itself, as in a warm-up.
    at_rest = rows.zero.sum(dtype=given.dtype) > max(1 - alpha, 0.5) * given + 1e-3
    at_rest &= rows.usable.sum(dtype=given.dtype) < (size / 2 if alpha <= 0.5 else given)
    weights = jnp.where(at_rest, rows.zero.astype(given.dtype), verdict.weights)
    kept = (weights > 0).sum(dtype=given.dtype)
    status = worst_of(
        (kept == 0, Status.NO_USABLE_ROWS),
        (~agreed & ~at_rest, Status.NO_AGREEMENT),
        (kept < 0.75 * size, Status.ALPHA_TOO_LARGE),
        (kept < MIN_CLEAN_ROWS, Status.FEW_ROWS),
    )
    table = jnp.where((rows.usable & ~at_rest)[None], pack(verdict.records), table)
    return Round(weights, jnp.where(at_rest, rows.zero, core), table, guidance, status)
