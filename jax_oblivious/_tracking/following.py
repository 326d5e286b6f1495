"""Finding a window's rows in the next batch.

A local update moves the window from where it last was. Only if the rows do not lie around it as
they did at the anchor does a search try other places, and other sizes.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jax_oblivious._cluster.enclosure import MAX_REACH
from jax_oblivious._cluster.sample import WIDEST, Sample, centre_on
from jax_oblivious._cluster.survey import probe
from jax_oblivious._jax import loops
from jax_oblivious._jax.fusion import once
from jax_oblivious._jax.numerics import matmul, ratio, squared_norm
from jax_oblivious._tracking.window import Signature, Window, fit, nearest_cluster, signature

_LOCAL_MOVES, _SEARCH_MOVES = 2, 3  # moves; each leaves at most about a fifth of the way
_ERRORS = 4.0  # standard errors by which a feature of the signature may change...
_ALLOWANCES = 0.1, 0.1, 0.15, 0.1  # ...plus these, since the observation noise changes freely
_SHARE, _BROKEN, _FAR = 0, 1, 2  # indices of features
_SETTLED = 0.7  # a surprise below this needs no search
_GROWTH = 4.0  # if the clean rows spread out, the radius stays this far ahead of them
_LEAST_FOUND = 0.25  # of the rows that a window should hold: far fewer than bad luck leaves
_NEARLY_ALL = 0.95  # a window with this share of the usable rows needs no gap to end at
_RESCALED = 2.0  # a change of the spread by this factor, the least by which a loss scale moves


class Match(NamedTuple):
    window: Window  # for the next batch
    weights: Array  # between 0 and 1
    found: Array  # whether it holds a quarter of the rows that it should
    surprise: Array  # above 1, the batch does not have the window's signature
    rescaled: Array  # whether the rows inside changed size, with too few outside to compare

    @property
    def settled(self) -> Array:
        return self.found & (self.surprise < _SETTLED) & ~self.rescaled


def _features(of: Signature) -> tuple[Array, Array, Array]:
    """The shares as angles, and the means over the rows outside; their variances and counts.

    An angle's error does not depend on the share, and the others' not on how many lie outside.
    """
    outside = (1 - of.means[:2].sum()).clip(1e-3)
    far, direction = of.means[2] / outside, of.means[3:] / outside
    squares = of.variances[2:] + jnp.stack([of.means[2] ** 2, squared_norm(of.means[3:])])
    variances = (squares / outside - jnp.stack([far**2, squared_norm(direction)])).clip(0)
    counts = jnp.repeat(jnp.stack([of.rows.clip(1), (outside * of.rows).clip(1e-3)]), 2)
    variances = jnp.append(jnp.ones(2, counts.dtype), variances + 1 / counts[2:])
    angles = 2 * jnp.arcsin(jnp.sqrt(of.means[:2].clip(0, 1)))
    return jnp.concatenate([angles, far[None], direction]), variances, counts


def _changes(seen: Signature, expected: Signature) -> tuple[Array, Array]:
    """How much each of the four features has changed, and how much it may."""
    (now, variances, counts), (then, usual, before) = _features(seen), _features(expected)
    change = jnp.append((now - then)[:3], jnp.linalg.norm((now - then)[3:]))
    errors = jnp.sqrt(jnp.maximum(variances, usual) / counts + usual / before)
    return change, _ERRORS * errors + np.array(_ALLOWANCES, change.dtype)


def _headroom(window: Window) -> Array:
    """The least `growth` that a window which ends at a gap keeps."""
    return jnp.minimum(window.growth / 2, _GROWTH**2)


def _settle(window: Window, sample: Sample, moves: int) -> tuple[Match, Array]:
    """Move the window until its mean has the anchor's bias; and give its share's surprise.

    One that ends at a gap also grows or shrinks, as far as the rows inside and outside both have.
    """
    centre = window.centre
    for _ in range(moves):
        seen = centre_on(sample, centre)
        weights = window.weigh(seen)
        count = weights.sum()
        centre += jnp.where(count > 0, ratio(matmul(weights, seen.points), count) - window.lean, 0)
    now, spread = signature(sample, seen, weights, window.first_radius)
    change, limit = _changes(now, window.signature)

    outer = change[_FAR] - change[_FAR].clip(-_SETTLED * limit[_FAR], _SETTLED * limit[_FAR])
    inner = jnp.log((spread * window.growth / window.first_radius).clip(1e-30)) / 2
    zoom = jnp.where(window.growth > 0, outer.clip(inner.clip(max=0), inner.clip(0)), 0)
    surprises = change.at[_FAR].add(-zoom) / limit
    first = (window.first_radius * jnp.exp(2 * zoom)).clip(1e-30, WIDEST)
    radius = (_headroom(window) * spread).clip(first, WIDEST)
    resized = window._replace(first_radius=first, radius=radius)
    moved = optax.tree.where(surprises[_SHARE] <= 1, resized, window)._replace(centre=centre)

    inside, broken = window.signature.means[_SHARE], window.signature.means[_BROKEN]
    found = count >= jnp.maximum(_LEAST_FOUND * inside * sample.present, 0.5)
    # Rows that overflowed have no distance, and come back when a loss scale backs off.
    rescaled = (broken > (1 - inside) / 2) & (jnp.abs(inner) > np.log(_RESCALED).item())
    rescaled &= window.growth > 0
    match = Match(
        optax.tree.where(found, moved, window), weights, found, jnp.abs(surprises).max(), rescaled
    )
    return match, surprises[_SHARE]


def update_locally(window: Window, sample: Sample) -> Match:
    return _settle(window, sample, _LOCAL_MOVES)[0]


def search(seed: Array, window: Window, sample: Sample, alpha: float) -> Match:
    """The least surprising match from the last centre and from random rows.

    Another place wins only with a match, and less surprise than staying. If a window that ends
    at a gap has lost or gained rows all the same, it is fitted afresh at each place; and if they
    are many, the distance of those outside does not count. That takes a wide gap, or one about as
    wide as before: in a batch of corrupted rows alone, chance leaves narrow ones.
    """
    starts = jnp.concatenate([window.centre[None], probe(seed, sample, alpha) - window.lean[None]])
    expected = window.signature.means[_SHARE] * sample.present

    def bar(best: Match) -> Array:
        return jnp.where(best.found, best.surprise, 1).clip(max=1)

    def moved(index: Array, state: tuple[Match, Array, Array]) -> tuple[Match, Array, Array]:
        best, to_beat, _ = state
        stays, polishes = index == 0, index == len(starts)  # the winner gets a second settling
        start = jnp.where(polishes, best.window.centre, starts[index])
        new, share = _settle(window._replace(centre=start), sample, _SEARCH_MOVES)
        wins = new.found & (new.surprise < to_beat)
        to_beat = jnp.where(stays, bar(new), jnp.where(wins, new.surprise, to_beat))
        return optax.tree.where(stays | wins | polishes, (new, to_beat, share), state)

    def refitted(index: Array, state: tuple[Match, Array]) -> tuple[Match, Array]:
        members, isolated = nearest_cluster(sample, starts[index], alpha, expected)
        fresh, weights = fit(sample, members, isolated)
        change, limit = _changes(fresh.signature, window.signature)
        surprises = jnp.abs(change) / limit
        whole = weights.sum() > _NEARLY_ALL * sample.usable_rows
        clear = whole | (fresh.growth > _headroom(window))
        cost = jnp.where(lost & clear, surprises.at[_FAR].set(0), surprises).max()
        surprises = jnp.where(best.rescaled, jnp.abs(change[_SHARE]) / limit[_SHARE], surprises)
        cost = jnp.where(best.rescaled, surprises.max(), cost)
        fresh = fresh._replace(growth=jnp.maximum(fresh.growth, 1))
        new = Match(fresh, weights, jnp.ones((), bool), surprises.max(), best.rescaled)
        # One batch may hold no rare, hard example, so a window narrows only on clear evidence:
        # many more rows inside it, or rows that have become far tighter.
        narrows = (fresh.radius < window.radius) & best.found & (gain <= 1) & ~best.rescaled
        narrows &= MAX_REACH**2 * fresh.radius > window.radius
        wins = (cost < state[1]) & (isolated | whole) & ~narrows
        return optax.tree.where(once(wins), (new, cost), state)

    one, no = jnp.ones_like(expected), jnp.zeros((), bool)
    nothing = Match(window, jnp.zeros_like(sample.points[:, 0]), no, one, no)
    tries = jnp.where(sample.usable_rows > 0, len(starts) + 1, 0)
    best, _, gain = loops.fori_loop(0, tries, moved, (nothing, one, one))
    lost = ~best.found | (jnp.abs(gain) > 1)
    refits = (lost | (gain > _SETTLED) | best.rescaled) & (window.growth > 0)
    to_beat = jnp.where(best.rescaled, one, bar(best))
    return loops.fori_loop(0, jnp.where(refits, tries - 1, 0), refitted, (best, to_beat))[0]
