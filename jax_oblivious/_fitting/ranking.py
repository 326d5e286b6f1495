"""Which of the models that a search has found are worth listing, and in what order."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_oblivious._fitting import clean
from jax_oblivious._fitting.windows import Model
from jax_oblivious._jax.numerics import matmul, ratio, total

# These are differences of logarithms.
_STRONGEST = 4.0  # an example's evidence for a model, so that an exact fit counts as a good one
_SAME, _NARROWER = 0.05, 0.65  # of risk: what a later model must gain; and if it holds no more
_NEAR = 0.7  # how far beyond the cut an example is just beyond it
_SAYS_MORE = 0.3  # how far beyond a loose model's cut its inliers lie under a tight one, on average

_MORE = 1.25  # times as many inliers count as more
_OWN = 0.4  # the share of a listed model's inliers that no tighter model may hold


class Pool(NamedTuple):
    """Every model so far, on axis 0. Least squares is first. An empty slot has infinite risk."""

    params: Array
    logs: Array  # of the residuals' lengths
    cuts: Array  # likewise
    risks: Array
    counts: Array  # of inliers
    edges: Array  # the examples just beyond the cut, for each inlier
    leads: Array  # [i, j]: how much less risk i has than j, if it could replace j; else -inf
    margins: Array  # [i, j]: what is added to that lead while i itself stands
    stands: Array  # whether no other model replaces it

    @property
    def inliers(self) -> Array:
        return self.logs < self.cuts[:, None]


def empty_pool(slots: int, params: Array, examples: int) -> Pool:
    def full(value: float, *shape: int) -> Array:
        return jnp.full((slots, *shape), value, params.dtype)

    models = jnp.broadcast_to(params, (slots, len(params))), full(0, examples), full(-np.inf)
    return Pool(
        *models, full(np.inf), full(1), full(0), full(-np.inf, slots), full(0, slots), full(0) > 0
    )


def add(pool: Pool, slot: Array, model: Model, roughness: Array) -> Pool:
    """Two models describe the same thing if they share most of the smaller one's inliers.

    The one of less risk then replaces the other. But a tight model cannot replace a loose one that
    fits its own inliers far better, as a noisy line does beside a stuck sensor.
    """
    logs, cut = jnp.log(model.squares) / 2, jnp.log(model.cut) / 2
    slots = jnp.arange(len(pool.cuts), dtype=slot.dtype)
    mine, theirs = (logs < cut)[None], pool.inliers
    terms = (
        (mine & theirs).astype(logs.dtype),
        jnp.where(mine, (pool.logs - cut).clip(0, _STRONGEST), 0),
        jnp.where(theirs, (logs[None] - pool.cuts[:, None]).clip(0, _STRONGEST), 0),
    )
    shared, for_me, for_them = total(jnp.stack(terms))
    count, near = total(logs[None] < cut + np.array([[0], [_NEAR]], logs.dtype), logs.dtype)
    edge = near / count.clip(1) - 1
    alike = (2 * shared > jnp.minimum(count, pool.counts)) & (model.risk + pool.risks < jnp.inf)
    i_say_more = (count > _MORE * pool.counts) & (for_me > _SAYS_MORE * count)
    they_say_more = (pool.counts > _MORE * count) & (for_them > _SAYS_MORE * pool.counts)
    lead = pool.risks - model.risk - _SAME + jnp.where(slots > 0, pool.edges - edge, 0)
    doubt = clean.margin(logs, cut, pool.logs[0], pool.cuts[0], roughness)
    margin = jnp.where(slots > 0, jnp.where(_MORE * pool.counts > count, _NARROWER, 0), doubt)

    row, column = (slots == slot)[:, None], (slots == slot)[None]
    leads = jnp.where(row, jnp.where(alike & ~they_say_more, lead, -jnp.inf)[None], pool.leads)
    leads = jnp.where(column, jnp.where(alike & ~i_say_more, -lead, -jnp.inf)[:, None], leads)
    margins = jnp.where(row, -margin[None], jnp.where(column, margin[:, None], pool.margins))
    new = model.params, logs, cut, model.risk, count, edge
    params, logs, cuts, risks, counts, edges = (
        old.at[slot].set(x) for old, x in zip(pool, new, strict=False)
    )

    wins = leads + margins > 0
    stands = (risks < jnp.inf) & ~(wins & (~wins.any(0)[:, None] | (leads > 0))).any(0)
    # If they all beat each other in a ring, the least risk stands.
    stands |= ~stands.any() & (risks == risks.min()) & (risks < jnp.inf)
    return Pool(params, logs, cuts, risks, counts, edges, leads, margins, stands)


def best_first(pool: Pool, weights: Array, size: int) -> tuple[Array, Array, Array]:
    """The models to list, their squared cuts (0 in unused slots), and which examples they hold.

    A mixture of tighter models is left out. The others are ordered by the weight of their inliers,
    times the logarithm of how far the models lie apart over their own cut. The loosest model has no
    say in that distance, since it may hold examples with wild features.
    """
    inliers = pool.inliers & pool.stands[:, None]
    tightest = jnp.where(inliers, pool.cuts[:, None], jnp.inf).min(0)
    tightest_here = inliers & (pool.cuts[:, None] <= tightest[None])
    own, support = matmul(jnp.stack([tightest_here, inliers]).astype(weights.dtype), weights)
    listed = pool.stands & (own >= _OWN * support)

    compared = listed | (np.arange(len(listed)) == 0)
    farthest = jnp.where(compared[:, None], pool.logs, -jnp.inf).max(0)
    counted = tightest < jnp.where(listed, pool.cuts, -jnp.inf).max()
    logs, count = total(jnp.where(counted[None], jnp.stack([farthest, jnp.ones_like(farthest)]), 0))
    scores = support * (ratio(logs, count) - pool.cuts).clip(0.01, _STRONGEST)
    order = jnp.argsort(jnp.where(listed, -scores, jnp.inf))[:size]
    cuts = jnp.where(listed, jnp.exp(2 * pool.cuts), 0)
    return pool.params[order], cuts[order], tightest < jnp.inf
