"""Search paths, for corruption that no anchor can see.

In a real fit the wrong examples hide among the right ones until the model is nearly right. But at
a minimum the clean rows have mean zero. So a search path averages the rows near zero, with Tukey's
weights and a radius that shrinks with them, which is descent on an S-estimator's objective. That
has many local minima, so a small model gets several such paths, which restart as in a beam search.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jax_oblivious._boundary.checks import MIN_CLEAN_ROWS
from jax_oblivious._boundary.status import Status, worst_of
from jax_oblivious._cluster.agreement import biweights, tightness
from jax_oblivious._jax import hashing
from jax_oblivious._jax.fusion import once
from jax_oblivious._jax.numerics import normalized, ratio, total_norm
from jax_oblivious._mean.choosing import ABOUT_AS_TIGHT, EXACT
from jax_oblivious._tracking.interface import Reading
from jax_oblivious._training.paths import DescentState, Ledger, Role, ledger_of, scores_of

ROUND = 8  # steps between reviews of the search paths
_RADIUS = 1.5, 14.0, 4.0  # in scores: the least, its growth with `slope` squared, and the most
_FEW, _EXTRA, _NARROWING = 32, 8.0, 64.0  # unknowns; scores; and the steps in which those fade
_JUMP_ROWS = 3  # a restart takes one step along the mean of up to so many random rows...
_LONGEST_JUMP = 8.0  # ...which is up to this many times as long as the optimiser's own
_PATHS, _SMALL = 6, 512  # a model of more parameters gets one search path, since each costs queries
_PROGRESS = 0.95  # a path whose score falls to this part in a round is still on its way
_FITS = 4.0  # times tighter than the loosest tracked path: the runner-up may fit more rows
_APART = 0.25  # of the way from the best path to the others: nearer ones are the same solution


def widest_radius(unknowns: int, step: Array) -> Array:
    """In scores. Restarts seldom help among many unknowns, so there a search narrows gradually."""
    return _RADIUS[2] + (unknowns > _FEW) * _EXTRA * jnp.exp(-step / _NARROWING)


def read(
    seed: Array, batch: Any, lengths: Array, jumps: Array, widest: Array, alpha: float
) -> Reading:
    """The weighted mean of the rows near zero; or if the path `jumps`, of a few random ones.

    Noise in many dimensions gives all rows of a cluster much the same length, so the radius can be
    narrow. The `slope` of log length against log rank is about one over that dimension.
    """
    inner, score = tightness(lengths, alpha * np.array([1 / 4, 1], np.float32))
    slope = jnp.log(ratio(score, inner).clip(1)) / math.log(4)
    weights = biweights(lengths, score * jnp.minimum(_RADIUS[0] + _RADIUS[1] * slope**2, widest))
    rows, usable = (weights > 0).sum(dtype=lengths.dtype), lengths < jnp.inf
    first = usable & (
        jnp.cumsum(usable, dtype=jnp.int32) <= 1 + (seed % _JUMP_ROWS).astype(jnp.int32)
    )
    weights = normalized(jnp.where(jumps, first.astype(weights.dtype), weights))
    status = worst_of((rows < 1, Status.NO_USABLE_ROWS), (rows < MIN_CLEAN_ROWS, Status.FEW_ROWS))
    return Reading(batch.weighted_sum(weights), rows, status)


def _distances(params: Any) -> Array:
    """Between every two models of the list."""

    def between(a: Any, b: Any) -> Array:
        return total_norm([x.astype(jnp.float32) for x in jax.tree.leaves(optax.tree.sub(a, b))])

    return jax.vmap(jax.vmap(between, (None, 0)), (0, None))(params, params)


def review(state: DescentState, begins: Array) -> tuple[Array, Array, Ledger]:
    """Which slots start a search path now, their parents' slots, and the new paths' ledger.

    A search path stays if it is the best path, is still improving, or is another solution: one that
    is about as good, or the runner-up. The others restart from the best path or from a tracked one,
    with a random step.
    """
    ledger, scores, slots = ledger_of(state), scores_of(state), jnp.arange(len(state.valid))
    searching, best = state.valid & ledger.has_role(Role.SEARCH), scores.argmin()
    tracked = (scores < jnp.inf) & ~searching
    loosest = jnp.where(tracked, scores, 0).argmax()
    unknowns = optax.tree.size(state.params) // len(slots)
    small = unknowns <= _SMALL
    stays = (slots == best) | (ledger.score < _PROGRESS * ledger.round_score)
    if small and unknowns > _FEW:  # a child may outscore it by chance, and is seldom really better
        stays |= slots == jnp.where(searching, ledger.age, -1).argmax()
    if small:
        distances = _distances(state.params)
        scale = jnp.where(tracked, distances[best], jnp.inf).min()
        copies = (distances <= _APART * scale) & (scores[None] < scores[:, None])
        stays |= (scores <= ABOUT_AS_TIGHT * scores[best]) & ~copies.any(axis=1)
        elsewhere = jnp.where(distances[best] > _APART * distances[best, loosest], scores, jnp.inf)
        stays |= (slots == elsewhere.argmin()) & (_FITS * elsewhere < scores[loosest])

    free = ~state.valid & (state.status != int(Status.DROPPED))
    wanted = (_PATHS if small else 1) - searching.sum()
    begins = (begins | searching.any()) & (ledger.may_split[best] > 0)
    starts = begins & (scores[best] < jnp.inf)
    starts = once(starts & ((searching & ~stays) | (free & (jnp.cumsum(free) <= wanted))))

    draws = hashing.uniform(state.keys[best, 0], (3, len(slots)))
    rank = (draws[0] * tracked.sum(dtype=draws.dtype)).astype(jnp.int32)
    any_tracked = (jnp.cumsum(tracked, dtype=rank.dtype)[None] > rank[:, None]).argmax(axis=1)
    first = ~searching.any() & (slots == starts.argmax())
    # An exact fit cannot be improved on, but another model may fit more rows.
    origin = jnp.where(tracked.any() & (scores[best] < EXACT * scores[loosest]), loosest, best)
    parents = once(jnp.where(first | (draws[1] < 0.5) | ~tracked.any(), origin, any_tracked))
    born = Ledger.unpack(state.first_norms[parents])
    born = born._replace(
        role=jnp.full_like(born.role, int(Role.SEARCH)),
        jumps=jnp.where(first, 0, _LONGEST_JUMP ** draws[2]).astype(born.jumps.dtype),
        round_score=jnp.full_like(born.score, jnp.finfo(born.score.dtype).max),
    )
    return starts, parents, born
