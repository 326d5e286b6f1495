"""One path's window in the sketch, and how it is fitted to a cluster.

The fields of `Window` and `Signature` are part of the checkpoint format.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_oblivious._cluster import gaps
from jax_oblivious._cluster.enclosure import MAX_REACH, enclose
from jax_oblivious._cluster.sample import Centred, Sample, centre_on, fewest_clean
from jax_oblivious._cluster.windows import soft_weights
from jax_oblivious._jax.numerics import matmul, ratio, squared_norm

_MOVES = 4  # of a ball towards its rows' mean, from a start that may lie outside the cluster


class Signature(NamedTuple):
    """How the rows lie around a window. Oblivious noise leaves this the same at every step."""

    means: Array  # inside, unusable, log distance outside, then the direction outside
    variances: Array  # of one row's first three features, then of its direction
    rows: Array


class Window(NamedTuple):
    """All lengths are in the sketch's units, and squared unless they are positions."""

    centre: Array  # where the rows were last seen
    lean: Array  # the bias: what the contamination inside adds to the window's mean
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


def signature(
    sample: Sample, seen: Centred, inside: Array, scale: Array
) -> tuple[Signature, Array]:
    """The signature of a batch around a window, and the spread of the rows `inside`."""
    outside = jnp.where(sample.usable, 1 - inside, 0)
    norms = jnp.where(sample.usable, seen.norms, 0)
    logs = outside * 0.5 * (jnp.log(norms + scale) - jnp.log(scale))
    features = jnp.stack([inside, logs, inside**2, logs**2, outside**2, inside * norms])
    shares = jnp.full_like(inside, 1) / sample.present.clip(1)
    share, far, *squares, spread = matmul(features, shares)
    direction = matmul(shares * outside * lax.rsqrt(norms + scale), seen.points)
    broken = 1 - sample.usable_rows / sample.present.clip(1)
    means = jnp.stack([share, broken, far])
    second = jnp.stack([squares[0], broken, squares[1], squares[2]])
    variances = (second - jnp.append(means**2, squared_norm(direction))).clip(0)
    return Signature(jnp.append(means, direction), variances, sample.present), ratio(spread, share)


def nearest_cluster(
    sample: Sample, start: Array, alpha: float, expected: Array
) -> tuple[Array, Array]:
    """The members of the cluster near `start`, and whether it ends at a gap.

    Of several gaps it takes the one nearest the `expected` count, though past the first only a
    compact set will do. Without any it takes the fewest rows that the clean ones can be.
    """
    least = jnp.minimum(fewest_clean(alpha, sample.present), sample.usable_rows).clip(1)

    def merit(outward: Array, _: Array) -> Array:
        (ends, tails), inside = gaps.cluster_ends(outward), gaps.counts_of(outward)
        ends &= inside >= least
        ends &= (tails <= gaps.COMPACT) | (inside == inside[ends.argmax()]) & (tails <= MAX_REACH)
        return jnp.where(ends, 1 / (1 + jnp.abs(inside - expected)), 0)

    ball, _, nearness = gaps.settle(sample, start, merit, least, _MOVES)
    return ball.members(sample), nearness > 0


def fit(sample: Sample, members: Array, isolated: Array) -> tuple[Window, Array]:
    """The window for these rows, and the weights of this batch's rows in it."""
    centre, radius, taper, spread, weights = enclose(sample, members, isolated)
    window = Window(
        centre=centre,
        lean=jnp.zeros_like(centre),
        first_radius=radius,
        radius=radius,
        growth=jnp.where(isolated, radius / spread, 0),
        taper=taper,
        guarded=jnp.zeros((), bool),
        signature=signature(sample, centre_on(sample, centre), weights, radius)[0],
    )
    return window, weights
