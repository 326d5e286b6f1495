"""The core: the `alpha` share of this round's sources that has been most like the reference.

The core need not be pure. It only sets the standard for the tests, and those take its medians.
"""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jax_oblivious._boundary.weights import extra_weight
from jax_oblivious._jax.numerics import matmul, ratio, squared_norm
from jax_oblivious._jax.selection import quantile, sort
from jax_oblivious._mean.candidates import default_list_size
from jax_oblivious._sources.directions import Directions, Marks, mean_cosines, polar
from jax_oblivious._sources.records import Guidance, Records, Reports, follow, unpack
from jax_oblivious._sources.screening import Copies
from jax_oblivious._sources.tuning import Tuning, in_reports

_LEAST_CORE = 3  # with fewer rows there is no spread to judge by
_NORMAL_QUARTILE = 1.15  # three quarters of a normal law lie within this many deviations
_PER_LOG_ODDS = 0.015  # what the evidence of reversal is worth as a cosine
_SHORT = 0.2  # in typical rows: a shorter mean shows no common fault


class Reference(NamedTuple):
    """What an honest source is like. One that is not `known` this round changes no record."""

    cosines: Array  # of each row with it; zeros for the median source, which has no direction
    displacement: Array  # its own cosine with the displacement
    known: Array


class Scene(NamedTuple):
    """What the tests of one round share."""

    rows: Directions
    copies: Copies
    displacement: Array  # each row's cosine with it
    trusted: Array | None  # the trusted gradient's direction
    reference: Reference
    core: Array
    extra: Array  # how many times longer its rows and offset may be, for its number of examples
    busy: Array  # the share of the rows that are not zero
    attendance: Array  # the share of the rounds in which a source reports
    comparable: Array  # False for one or two rows among zeros; the last verdicts then stand

    def typical(self, remembered: Array, found: Array, tuning: Tuning) -> Array:
        """The value `found` in this round, unless many rows are zero: a few must not decide it."""
        step = ratio(found, remembered).clip(1 / tuning.longest, tuning.longest) ** self.busy
        return jnp.where((remembered > 0) & (self.busy < 1), remembered * step, found)


def spread(deviations: Array, core: Array) -> Array:
    """A standard deviation that a quarter of the core cannot inflate, nor a tight half shrink."""
    return quantile(jnp.abs(deviations), core, 0.75) / _NORMAL_QUARTILE


def _untrusted_reference(
    guidance: Guidance,
    rows: Directions,
    distinct: Array,
    displacement: Array,
    ids: Array,
    alpha: float,
) -> tuple[Reference, Guidance]:
    """The median source; or in the other slots of a list, a leader that is elected once.

    After a round with a trusted gradient neither is used, and the records carry on as they are.
    """
    unguided = guidance.trusted_rounds == 0
    median = Reference(
        jnp.zeros_like(displacement), quantile(displacement, distinct, 0.5), unguided
    )
    if alpha > 0.5:
        return median, guidance
    # Alike sources have alike cosines with the rest, so even steps in that order miss no group.
    ones = rows.usable.astype(displacement.dtype)
    cosines = mean_cosines(rows.units, ones, ones)
    leaders = default_list_size(alpha) - 1
    rank = ((guidance.candidate - 0.5) / leaders * ones.sum()).astype(jnp.int32)
    level = sort(jnp.where(rows.usable, cosines, jnp.inf))[rank]
    leads = jnp.where(guidance.leader < 0, cosines == level, ids == guidance.leader)
    named = jnp.where(rows.usable & leads, ids, -1)
    index = named.argmax()
    led = Reference(
        matmul(rows.units, rows.units[index]), displacement[index], unguided & (named[index] >= 0)
    )
    guidance = guidance._replace(leader=jnp.maximum(guidance.leader, named[index]))
    return optax.tree.where(guidance.candidate == 0, median, led), guidance


def _unlucky_count(alpha: float, present: Array, sources: Array | int) -> Array:
    """`alpha` of the rows, less one standard deviation if they are a sample of the sources."""
    expected = alpha * present
    return expected - jnp.sqrt(expected * (1 - alpha) * (1 - present / sources).clip(0))


def core_size(alpha: float, present: Array, sources: Array | int) -> Array:
    unlucky = _unlucky_count(alpha, present, sources)
    return jnp.round(jnp.maximum(unlucky, alpha * present / 2)).clip(1)


def may_lack_honest_rows(alpha: float, present: Array, sources: Array | int) -> Array:
    """Whether so few sources are sampled that a round often holds no honest one."""
    return (present < sources) & (_unlucky_count(alpha, present, sources) < 1)


def doubts(records: Records, guidance: Guidance, tuning: Tuning) -> Array:
    """How faulty each source looks, while the honest ones are outvoted.

    To conform is no fault if the mean is short and still helps, as when faulty rows cancel out.
    """
    helps = (guidance.mean_agreement > tuning.allowance) & (guidance.pooled_response > 0)
    helps &= squared_norm(guidance.pooled) < _SHORT**2
    honesty = records.likeness + _PER_LOG_ODDS * records.log_odds.clip(-tuning.reversal)
    return jnp.where(helps, 0, records.conformity) - honesty


def _find_core(
    before: Records,
    after: Records,
    guidance: Guidance,
    distinct: Array,
    size: Array,
    tuning: Tuning,
) -> Array:
    """Which of the `distinct` rows form the core, by the records before and after this round.

    Only a newcomer is ranked by this round's row. Otherwise the core would hold the rows that are
    lucky today, and make all the others look bad. But where the honest sources are outvoted, every
    row is needed to find them.
    """
    past, now = (jnp.abs(x.gap) - x.likeness for x in (before, after))
    cost = jnp.where(before.reports > 1, past, now)
    cost = jnp.where(guidance.outvoted > 0, doubts(after, guidance, tuning), cost)
    cost = jnp.where(distinct, cost + tuning.exclusion_price * before.excluded, jnp.inf)
    return distinct & (cost <= sort(cost)[size.astype(jnp.int32) - 1])


def _compared(
    records: Records, displacement: Array, reference: Reference, memory: Array
) -> Records:
    """The records with this round's cosines added."""
    added = records._replace(
        likeness=follow(records.likeness, reference.cosines, records.reports, memory),
        gap=follow(records.gap, displacement - reference.displacement, records.reports, memory),
    )
    return optax.tree.where(reference.known, added, records)


def set_scene(
    rows: Directions,
    marks: Marks,
    copies: Copies,
    reports: Reports,
    guidance: Guidance,
    alpha: float,
    tuning: Tuning,
) -> tuple[Scene, Records, Guidance]:
    """Choose the reference and the core."""
    displacement, trusted = marks.units[0], marks.units[1] if len(marks.units) > 1 else None
    along = matmul(rows.units, displacement)
    if trusted is None:
        ids = reports.ids.astype(along.dtype)
        reference, guidance = _untrusted_reference(
            guidance, rows, copies.distinct, along, ids, alpha
        )
    else:
        reference = Reference(
            matmul(rows.units, trusted), matmul(displacement, trusted), marks.spans[1] > 0
        )
        rounds = guidance.trusted_rounds + reference.known.astype(along.dtype)
        guidance = guidance._replace(trusted_rounds=rounds)

    given = reports.present.sum(dtype=along.dtype)
    active = given - rows.zero.sum(dtype=along.dtype)
    least = core_size(alpha, given, reports.sources).clip(max=_LEAST_CORE)
    size = jnp.maximum(core_size(alpha, active, reports.sources), least)
    before, rounds = unpack(reports.table), guidance.rounds + active.clip(max=1)
    before = before._replace(reports=before.reports + 1)
    # The number of sources may be only an upper bound, so their reports are counted too.
    heard = ratio(matmul(reports.present.astype(along.dtype), before.reports), given * rounds)
    attendance = jnp.maximum(given / reports.sources, heard.clip(max=1))
    memory = in_reports(tuning.long_memory, attendance)
    records = _compared(before, along, reference, memory)
    if alpha <= 0.5:
        cosines = matmul(rows.units, polar(guidance.pooled[: len(displacement)])[0])
        conformity = follow(records.conformity, cosines, records.reports, memory)
        records = records._replace(conformity=conformity)
    core = _find_core(before, records, guidance, copies.distinct, size, tuning)
    extra = jnp.ones_like(along)
    if reports.sample_weights is not None:
        extra = extra_weight(reports.sample_weights, reports.present, core, alpha)
    comparable = (active >= _LEAST_CORE) | (active == given)
    busy = ratio(active, given)
    scene = Scene(
        rows, copies, along, trusted, reference, core, extra, busy, attendance, comparable
    )
    return scene, records, guidance._replace(rounds=rounds)
