"""Step 2: keep every source that the core gives no reason to shut out.

There are three reasons. A source is *odd* if its traits lie far from the core's, *reversed* if it
sent the opposite of the common gradient while there was one, and *large* if its rows are.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_oblivious._kernels.selection import quantile
from jax_oblivious._sources.core import Directions
from jax_oblivious._sources.records import Records, Traits, rate

# All of these were chosen on `benchmarks.sources`, over several draws of the skewed worlds.
_MEMORIES = Traits(size=10, accord=50, crowd=30, path=20, reference=100)  # type: ignore[arg-type]
# Added to the core's own spread. Honest sources with rare classes differ by this much for ever.
_ALLOWANCES = Traits(size=0.2, accord=0.02, crowd=0.005, path=0.035, reference=0.05)  # type: ignore[arg-type]
# The range of deviations that counts. Size alone never shuts a source out, because the rows of
# one that is not trained on are large for that very reason.
_LOWEST = Traits(size=0, accord=-np.inf, crowd=0, path=-np.inf, reference=-np.inf)  # type: ignore[arg-type]
_HIGHEST = Traits(size=2, accord=0, crowd=np.inf, path=np.inf, reference=0)  # type: ignore[arg-type]
_ODD, _STILL_ODD = 4.5, 4.0  # deviations, over all traits
_PROBATION = 16  # reports over which the deviations allowed to a newcomer grow to that
_LENIENCE = 2.0  # for cosines, where no reference can bring back a source that is shut out wrongly
_UNLIKE = 0.15  # and there this share of the core's own value too, as local steps raise them all
_MOST_SIZE = 4.0  # e-folds that one row can add to the record
_HUGE = 2.0  # e-folds over the core's size from which one row is cut, whatever its past
_NEGLIGIBLE = 1e-3  # a weight

_NO_SIGNAL = 0.01  # an accord of the core below this says nothing about signs
_LEAST_NOISE = 0.04  # in a cosine; about the sketch's own
_BENEFIT = 0.3  # of the doubt: a rare class can oppose the rest by this share of their accord
_CREDIT_RANGE = -60.0, 20.0  # so that neither trust nor blame can be saved up
_CREDIT_KEPT = 0.998  # a round; late in training a reversed row looks like any other
_REVERSED, _STILL_REVERSED = -8.0, -2.5
_PARDON = 2.0  # deviations of accord above the core's that clear a debt


class Verdict(NamedTuple):
    weights: Array  # between 0 and 1
    records: Records
    standard: Traits  # the core's medians this round
    noise: Traits  # and its spread around them


def _column(values: Traits, like: Array) -> Array:
    return jnp.asarray(np.array(values)[:, None], like.dtype)


def _spread(deviations: Array, core: Array) -> Array:
    """A standard deviation that a quarter of the core cannot inflate, nor a tight half shrink."""
    return quantile(jnp.abs(deviations), core, 0.75)[..., None] / 1.15


def _credit(credit: Array, accord: Array, standard: Array, noise: Array, lenience: Array) -> Array:
    """Wald's test of a cosine of `+signal` against one of `-signal`."""
    signal = (standard - lenience * _NO_SIGNAL).clip(0)
    noise = jnp.maximum(noise, lenience * _LEAST_NOISE)
    evidence = 2 * signal * (accord + _BENEFIT * signal) / noise**2
    return jnp.clip(_CREDIT_KEPT * credit + evidence, *_CREDIT_RANGE)


def _size_room(usual: Array) -> Array:
    return 3 * jnp.hypot(usual, _ALLOWANCES.size / 2)


def _by_size(size: Array, usual: Array) -> Array:
    """A weight that falls faster than a source's size grows. Tiny sources would only dilute."""
    excess = (size - _size_room(usual)).clip(0)
    return jnp.where(size > -_HUGE - 3 * usual, jnp.exp(-excess - 2 * excess**2), 0)


def judge(
    records: Records, rows: Directions, core: Array, today: Traits, by_median: Array, wary: Array
) -> Verdict:
    """Weigh the rows, given what they look like `today`. Its `path` is a plain cosine.

    Be `wary` where most sources may be faulty. A model learns their fault within a few steps, and
    the evidence fades, so a newcomer outside the core must meet a higher standard at first.
    """
    standard = Traits(*quantile(jnp.stack(today), core, 0.5))
    size = today.size - standard.size
    growth = jnp.exp(size.clip(-1, 1))
    seen = Traits(*(value - middle for value, middle in zip(today, standard, strict=True)))
    seen = seen._replace(
        size=size.clip(-_MOST_SIZE, _MOST_SIZE), path=today.path * growth - standard.path
    )
    news = jnp.stack(seen)
    rates = rate(records.reports[None], _column(_MEMORIES, news))
    traits = records.traits + rates * (news - records.traits)

    gaps = traits - quantile(traits, core, 0.5)[:, None]
    spreads, noise = _spread(jnp.stack([gaps, news]), core)
    usual = jnp.sqrt(spreads**2 + noise**2 * rates / 2)  # a short history is given more room
    lenience = jnp.where(by_median, _LENIENCE, 1).astype(size.dtype)
    allowances = _column(_ALLOWANCES, news).at[1:].multiply(lenience)
    unlike = jnp.where(by_median, _UNLIKE * jnp.abs(jnp.stack(standard)), 0)
    allowances = allowances.at[1:].add(unlike[1:, None])
    deviations = gaps / jnp.hypot(usual, allowances)
    deviations = deviations.clip(_column(_LOWEST, news), _column(_HIGHEST, news))
    oddness = jnp.linalg.norm(deviations, axis=0)
    odd = oddness > jnp.where(records.doubt == 1, _STILL_ODD, _ODD)
    waits = ~core & (oddness**2 * _PROBATION > _ODD**2 * records.reports)

    gap, room, blur = Traits(*gaps), Traits(*usual), Traits(*noise[:, 0])
    credit = _credit(records.credit, today.accord, standard.accord, blur.accord, lenience)
    # A source that has shrunk to the core's size has changed, which a mirror image never needs to.
    largest = jnp.where(records.reversed > 0, jnp.maximum(records.largest, gap.size), gap.size)
    changed = largest - gap.size.clip(0) > 2 * _size_room(room.size)
    credit = jnp.where(changed | (gap.accord > _PARDON * room.accord), credit.clip(0), credit)
    reversed_ = credit < jnp.where(records.reversed > 0, _STILL_REVERSED, _REVERSED)

    earned = jnp.where(odd | reversed_, 0, _by_size(gap.size, room.size))
    surge = (size - jnp.maximum(_HUGE, 3 * blur.size)).clip(0)
    weights = earned * jnp.exp(-2 * surge)
    weights = jnp.where(rows.usable & (weights > _NEGLIGIBLE) & ~(wary & waits), weights, 0)
    records = records._replace(credit=credit, reversed=reversed_.astype(size.dtype))
    records = records._replace(largest=largest, doubt=1 - earned, traits=traits)
    return Verdict(weights, records, standard, blur)
