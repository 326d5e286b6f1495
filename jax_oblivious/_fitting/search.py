"""The search for every model that fits `alpha` of the examples.

Each round makes a guess, refines it and adds it to a pool. The first round is least squares, and
the second narrows a window from most of the examples. After them, each example belongs to the
tightest standing model that holds it, or else to the rest. A model that is still hidden lies mostly
among the rest, or in and around one model, and there its share is larger than `alpha`. So a round
draws its subsets from one such group. The search ends when every group is too small, or has had so
many subsets that one of them would have been clean.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_oblivious._fitting import clean, ranking, subsets, windows
from jax_oblivious._fitting.problem import TINY, Problem
from jax_oblivious._fitting.ranking import Pool
from jax_oblivious._fitting.subsets import BATCH, Sampler
from jax_oblivious._fitting.windows import Limits
from jax_oblivious._jax import hashing, loops
from jax_oblivious._jax.branches import max_over_vmap, when
from jax_oblivious._jax.numerics import matmul, total

LEAST = 0.75  # a model holds at least this part of `alpha`, which leaves room for chance
_CLEAN_SUBSETS = 4.6  # the number to expect, so that there is one with probability 0.99
_MOST_SUBSETS = 2**15  # from one group, for up to 8 unknowns; a 16th if even that is hopeless
_MOST_UNKNOWNS = 32  # beyond them a subset is clean only if narrowing would also do
_SPARE_ROUNDS = 8  # beside one for each model
_SCORED = 40  # right examples, among those on which a guess is scored
_AROUND = float(np.log(4))  # how far beyond its cut a model's group reaches
_MOST = 0.6  # the share of the examples by which the first two rounds scale their windows
_PLAIN_RADIUS, _RADIUS = 1e4**2, 2.5**2  # a first squared radius, over the guess's quantile


class _Group(NamedTuple):
    members: Array  # none at the end
    owned: Array  # those that belong to its model
    owner: Array  # that model's slot; least squares' for the rest


class _State(NamedTuple):
    number: Array  # of the round
    pool: Pool
    searched: Array  # for each example: how many clean subsets its groups would have given
    group: _Group
    roughness: Array  # of the residuals of least squares


def _chance_of_clean(right: Array, size: Array, sampler: Sampler, unknowns: int) -> Array:
    """That a subset of a group is clean, raised to where the number of subsets is affordable."""
    taken = np.arange(sampler.size, dtype=right.dtype)
    chance = jnp.prod((jnp.minimum(right, size) - taken).clip(1) / size.clip(1))
    least = _CLEAN_SUBSETS / (_MOST_SUBSETS * min(8 / unknowns, 1) ** 2)
    return jnp.where(chance * _CLEAN_SUBSETS > least, chance.clip(least), 16 * least)


def _next_group(pool: Pool, searched: Array, limits: Limits, within_models: bool) -> _Group:
    """The largest group that is still to be searched."""
    cuts = jnp.where(pool.inliers & pool.stands[:, None], pool.cuts[:, None], jnp.inf)
    tightest = cuts.min(0)
    # The last row is the rest.
    owned = jnp.concatenate(
        [(cuts == tightest[None]) & (cuts < jnp.inf), (tightest == jnp.inf)[None]]
    )
    owned &= limits.usable[None]
    sizes, done = matmul(
        jnp.stack([jnp.ones_like(searched), searched]), owned.T.astype(searched.dtype)
    )
    rest = np.arange(len(owned)) == len(cuts)
    wanted = (
        (sizes >= limits.least.clip(1))
        & (done < 0.99 * _CLEAN_SUBSETS * sizes)
        & (rest | within_models)
    )
    chosen = jnp.where(wanted, sizes, 0).argmax()
    owner = (chosen % len(cuts)).astype(jnp.int32)
    around = (
        (owner == chosen.astype(jnp.int32))
        & (pool.logs[owner] < pool.cuts[owner] + _AROUND)
        & (tightest >= pool.cuts[owner])
    )
    return _Group((owned[chosen] | around) & limits.usable & wanted[chosen], owned[chosen], owner)


def search(
    seed: Array,
    problem: Problem,
    start: Array,
    limits: Limits,
    sampler: Sampler,
    alpha: float,
    list_size: int,
) -> Pool:
    rounds = max(list_size, math.ceil(min(1 / alpha, 16))) + _SPARE_ROUNDS
    draws = sampler.solver is not None or len(start) <= _MOST_UNKNOWNS
    scored = min(problem.size, max(math.ceil(_SCORED / alpha), 8 * sampler.size))

    def one_round(state: _State) -> _State:
        number, pool, searched, group, roughness = state
        plain, narrowing = number == 0, (number == 1) | ((number > 1) & (not draws))
        terms = group.members.astype(start.dtype), group.owned.astype(start.dtype)
        size, owned, done = total(jnp.stack([*terms, terms[1] * searched]))

        # The batches grow from round to round, since a model that is found makes the rest cheaper.
        chance = _chance_of_clean(limits.least / LEAST, size, sampler, len(start))
        batches = (_CLEAN_SUBSETS - done / owned.clip(1)) / chance / BATCH
        batches = jnp.ceil(batches.clip(2, 2 * 4 ** (number - 2).clip(0, 6).astype(size.dtype)))
        batches = jnp.where(plain | (size == 0), 0, jnp.where(narrowing, 1, batches))
        guess = subsets.best_guess(
            hashing.branch(seed, number),
            problem,
            sampler if draws else None,
            group.members,
            share=jnp.where(plain | narrowing, _MOST, limits.least / size.clip(1)),
            starts=jnp.stack([start, pool.params[group.owner]]),
            starts_compete=narrowing,
            batches=batches.astype(jnp.int32),
            scored=scored,
        )
        radius = (guess.quantile + TINY) * jnp.where(plain, _PLAIN_RADIUS, _RADIUS).astype(
            size.dtype
        )
        model = windows.refine(
            problem, limits, guess.params, radius, plain, narrowing, group.members, size > 0
        )
        roughness = when(plain, lambda: clean.roughness(seed, problem, model), roughness)
        pool = ranking.add(pool, number, model, roughness)

        # A round that finds a model may have passed over another, so it does not count.
        worth = batches * BATCH * chance if draws else _CLEAN_SUBSETS
        searched += jnp.where(group.owned & ~pool.stands[number] & (number > 1), worth, 0)
        group = _next_group(pool, searched, limits, draws)
        group = group._replace(members=jnp.where(plain, limits.usable, group.members))
        return _State(number + 1, pool, searched, group, roughness)

    def going(state: _State) -> Array:
        return max_over_vmap(state.group.members.any()) & (state.number < rounds)

    pool, zero = ranking.empty_pool(rounds, start, problem.size), jnp.int32(0)
    everything, searched = (
        _Group(limits.usable, limits.usable, zero),
        jnp.zeros(problem.size, start.dtype),
    )
    state = _State(zero, pool, searched, everything, jnp.ones((), start.dtype))
    return loops.while_loop(going, one_round, state).pool
