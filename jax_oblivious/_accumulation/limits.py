"""How far a microbatch's gradient may lie from the last step's mean, and how that limit is learnt.

Clean gradients move together, so their distances from the last mean change slowly, while a fault
can only lengthen a distance. The short distances of each step therefore set the limit for the next.

Every vector here has one entry for the whole gradient and then one for each leaf, so that a fault
in a small leaf shows in that leaf's own units. Distances are kept as their logarithms.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_oblivious._jax.numerics import ratio

# A gradient is kept within this many typical distances. A leaf gets more room than the whole, since
# it averages over fewer entries, and since any one of many leaves is enough to drop a gradient.
_ROOM, _LEAF_ROOM = 2.0, 10.0
_SPREADS, _LEAF_SPREADS = 6.0, 4.0  # or within so many spreads, where honest distances vary more
_TYPICAL = 0.7  # times alpha: the quantile that is typical, which is then a clean gradient's
_RISE, _FALL = 1.5, 1.25  # the most that the typical distance changes in an ordinary step
_ENOUGH = 8  # a step of fewer microbatches moves the typical distance only part of the way
_SPREAD_RATE = 0.1  # the weight of the latest step in the running spread
_WIDEST_SPREAD = 1.0  # a few distances that are next to nothing must not switch the guard off
_SPARSE_STEPS = 200  # for so many steps, a leaf that has been exactly zero has no limit of its own


class Limits(NamedTuple):
    """What the steps so far have shown. This is part of the checkpoint format.

    Attributes:
        known: whether any step has been measured.
        typical: the distance of a clean gradient.
        spread: by how much the shorter distances fall short of that, on average.
        overruns: in how many steps in a row even the typical distance was beyond the limit.
        exempt: for how many more steps there is no limit. A leaf that is often exactly zero, such
            as a rarely used expert, looks like a spike whenever it is used.
    """

    known: Array
    typical: Array
    spread: Array
    overruns: Array
    exempt: Array

    def _room(self) -> Array:
        is_whole = np.arange(len(self.typical)) == 0
        least = np.log(np.where(is_whole, _ROOM, _LEAF_ROOM)).astype(self.spread.dtype)
        spreads = np.where(is_whole, _SPREADS, _LEAF_SPREADS).astype(self.spread.dtype)
        return jnp.maximum(least, spreads * self.spread)

    def admit(self, distances: Array) -> Array:
        """Say whether a gradient at these distances is kept. Before the first step none is."""
        return self.known & ((distances <= self.typical + self._room()) | (self.exempt > 0)).all()

    def after(self, distances: Array, was_zero: Array, alpha: float) -> "Limits":
        """Return the limits after a step with these `(microbatches, entries)` distances.

        A row of NaN stands for no microbatch. `was_zero` says which leaves were zero in a kept one.
        """
        count = jnp.sum(~jnp.isnan(distances[:, 0]), dtype=distances.dtype)
        middle = jnp.sort(distances, axis=0)[(_TYPICAL * alpha * count).astype(jnp.int32)]
        change = middle - self.typical
        # One step of spikes hardly moves the limit. But a lasting change of scale is no fault, so
        # each further step beyond the limit may raise it by the square of the last factor.
        overruns = jnp.where(change > self._room(), self.overruns + 1, 0)
        rise = math.log(_RISE) * 2 ** (overruns - 1).clip(0, 8).astype(change.dtype)
        rate = jnp.where(overruns > 1, 1, (count / _ENOUGH).clip(max=1))
        moved = self.typical + rate * change.clip(-math.log(_FALL), rise)

        typical = jnp.where(self.known, moved, middle)
        shortfall = jnp.where(self.known, self.typical, middle)[None] - distances
        shorter = jnp.sum(shortfall > 0, axis=0, dtype=count.dtype)
        seen = ratio(jnp.where(shortfall > 0, shortfall, 0).sum(0), shorter).clip(
            max=_WIDEST_SPREAD
        )
        step = jnp.where(shorter > 0, jnp.where(self.known, _SPREAD_RATE, 1), 0).astype(seen.dtype)
        new = Limits(
            known=jnp.ones_like(self.known),
            typical=typical,
            spread=self.spread + step * (seen - self.spread),
            overruns=jnp.where(self.known, overruns, 0),
            exempt=jnp.where(was_zero, _SPARSE_STEPS, (self.exempt - 1).clip(0)),
        )
        return Limits._make(jnp.where(count > 0, x, y) for x, y in zip(new, self, strict=True))


def unknown(entries: int, dtype: jnp.dtype) -> Limits:
    """Return the limits before the first step."""
    floats, counts = ([jnp.zeros(entries, kind) for _ in range(2)] for kind in (dtype, jnp.int32))
    return Limits(jnp.zeros((), bool), floats[0], floats[1], counts[0], counts[1])
