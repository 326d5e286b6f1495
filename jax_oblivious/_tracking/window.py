"""One path's window in the sketch, and how it is fitted to a cluster.

The fields of `Window` and `Signature` are part of the checkpoint format.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_oblivious._kernels import gaps
from jax_oblivious._kernels.choice import choose_window
from jax_oblivious._kernels.cloud import WIDEST, Centred, Cloud, centre_on, fewest_clean
from jax_oblivious._kernels.numerics import matmul, ratio, rounding, squared_norm, take
from jax_oblivious._kernels.windows import soft_weights

# In root-mean-square distances of the cluster's rows. It is generous because late in training a few
# hard examples carry the signal, and grow to several times the size of any gradient at the anchor.
_MOST_REACH = 12.0
_GAP_TAPER, _OVERLAP_TAPER = 1.1, 1.5  # a hard edge fits a narrow gap; a soft one is steadier
_RUNGS = 8
_USUAL_ROWS = 32  # clean ones in a batch, for which a window's variance is reckoned


class Signature(NamedTuple):
    """How the rows lie around a window. Oblivious noise leaves this the same at every step."""

    means: Array  # inside, unusable, log distance outside, then the direction outside
    variances: Array  # of one row's first three features, then of its direction
    rows: Array


class Window(NamedTuple):
    """All lengths are in the sketch's units, and squared unless they are positions."""

    centre: Array  # where the rows were last seen
    lean: Array  # what the contamination inside adds to the window's mean
    first_radius: Array  # the least radius, and the signature's scale; if `guarded`, the edge
    radius: Array
    growth: Array  # `first_radius` over the cluster's spread; zero unless it ends at a gap
    taper: Array
    guarded: Array  # whether the path follows the majority instead; see `majority`
    signature: Signature

    def weigh(self, seen: Centred) -> Array:
        return soft_weights(seen.norms, self.radius[None], self.taper)[0]


def blank(columns: int, dtype: Any) -> Window:
    """Zeros in the shape of a window."""
    zeros = functools.partial(jnp.zeros, dtype=dtype)
    return Window(
        centre=zeros(columns),
        lean=zeros(columns),
        first_radius=zeros(()),
        radius=zeros(()),
        growth=zeros(()),
        taper=zeros(()),
        guarded=jnp.zeros((), bool),
        signature=Signature(zeros(3 + columns), zeros(4), zeros(())),
    )


def signature(cloud: Cloud, seen: Centred, inside: Array, scale: Array) -> tuple[Signature, Array]:
    """The signature of a batch around a window, and the spread of the rows `inside`."""
    outside = jnp.where(cloud.usable, 1 - inside, 0)
    norms = jnp.where(cloud.usable, seen.norms, 0)
    logs = outside * 0.5 * (jnp.log(norms + scale) - jnp.log(scale))
    features = jnp.stack([inside, logs, inside**2, logs**2, outside**2, inside * norms])
    shares = jnp.full_like(inside, 1) / cloud.present.clip(1)
    share, far, *squares, spread = matmul(features, shares)
    direction = matmul(shares * outside * lax.rsqrt(norms + scale), seen.points)
    broken = 1 - cloud.usable_rows / cloud.present.clip(1)
    means = jnp.stack([share, broken, far])
    second = jnp.stack([squares[0], broken, squares[1], squares[2]])
    variances = (second - jnp.append(means**2, squared_norm(direction))).clip(0)
    return Signature(jnp.append(means, direction), variances, cloud.present), ratio(spread, share)


def nearest_cluster(
    cloud: Cloud, start: Array, alpha: float, expected: Array
) -> tuple[Array, Array]:
    """The members of the cluster near `start`, and whether it ends at a gap.

    Of several gaps it takes the one nearest the `expected` count, though past the first only a
    compact set will do. Without any it takes the fewest rows that the clean ones can be.
    """
    least = jnp.minimum(fewest_clean(alpha, cloud.present), cloud.usable_rows).clip(1)

    def merit(outward: Array, _: Array) -> Array:
        (ends, tails), inside = gaps.cluster_ends(outward), gaps.counts_of(outward)
        ends &= inside >= least
        ends &= (tails <= gaps.COMPACT) | (inside == inside[ends.argmax()]) & (tails <= _MOST_REACH)
        return jnp.where(ends, 1 / (1 + jnp.abs(inside - expected)), 0)

    ball, _, nearness = gaps.settle(cloud, start, merit, least, moves=4)
    return ball.members(cloud), nearness > 0


def fit(cloud: Cloud, members: Array, isolated: Array) -> tuple[Window, Array]:
    """The window for these rows, and the weights of this batch's rows in it.

    It holds them all, and reaches at most `_MOST_REACH`. If they are `isolated`, it also stops
    halfway across their gap.
    """
    centre, count = gaps.mean_of(cloud, members), members.sum()
    seen = centre_on(cloud, centre)
    own = jnp.where(members > 0, seen.norms, 0) + rounding(centre)
    spread, last = ratio(matmul(members, own), count).clip(rounding(centre)), own.max()
    beyond = jnp.where(isolated & (members == 0), seen.norms, jnp.inf).min().clip(last)
    noiseless = (spread < 1e2 * rounding(centre)) & (beyond < jnp.inf)
    spread = jnp.where(noiseless, beyond / _MOST_REACH**2, spread)  # the gap sets the scale
    taper = jnp.where(isolated, _GAP_TAPER, _OVERLAP_TAPER).astype(spread.dtype)
    halfway = (jnp.sqrt(last) + jnp.sqrt(beyond)) ** 2 / 4
    widest = jnp.minimum(halfway / taper, jnp.maximum(_MOST_REACH**2 * spread, 4 * last))
    rungs = jnp.linspace(0, 1, _RUNGS, dtype=spread.dtype)
    radii = jnp.exp(jnp.log(last) * (1 - rungs) + jnp.log(widest.clip(last, WIDEST)) * rungs)
    radius = choose_window(
        take(seen, None), radii, taper, jnp.sqrt(spread), thinning=count / _USUAL_ROWS
    ).squared_radius

    weights = soft_weights(seen.norms, radius[None], taper)[0]
    window = Window(
        centre=centre,
        lean=jnp.zeros_like(centre),
        first_radius=radius,
        radius=radius,
        growth=jnp.where(isolated, radius / spread, 0),
        taper=taper,
        guarded=jnp.zeros((), bool),
        signature=signature(cloud, seen, weights, radius)[0],
    )
    return window, weights
