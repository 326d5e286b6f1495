"""The rough shift: the translation that lays one sample's clusters best over the other's.

A translation `t` costs the mean of `log |x - y - t|^2` over pairs of clusters. The negative
logarithm is a mixture of Gaussian kernels of every width, so the true shift has the least cost,
as an autocorrelation peaks at zero, and no scale has to be chosen.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_oblivious._boundary.checks import floor
from jax_oblivious._cluster.survey import Clusters
from jax_oblivious._jax import loops
from jax_oblivious._jax.numerics import matmul, normalized, rounding, squared_distances

_MOST_CLUSTERS = 64  # matching costs the cube of this
_MOVES = 3  # of mean shift on each guess, which starts inside its cluster


class Matches(NamedTuple):
    shifts: Array  # (guesses, columns)
    moved_costs: Array  # (guesses, clusters): each moved cluster's mean cost against the reference
    reference_costs: Array
    costs: Array


def cluster_slots(alpha: float) -> int:
    """Enough clusters to cover a whole sample, up to a limit."""
    return min(floor(2 / alpha), _MOST_CLUSTERS)


def match(moved: Clusters, reference: Clusters) -> Matches:
    """Send either sample's tightest cluster to each cluster of the other, and polish each guess."""
    differences = (moved.centres[:, None] - reference.centres[None]).reshape(
        -1, moved.centres.shape[1]
    )
    blur = (moved.spreads[:, None] + reference.spreads[None]).ravel() + rounding(differences)
    moved_masses, reference_masses = normalized(moved.masses), normalized(reference.masses)
    pair_masses = jnp.outer(moved_masses, reference_masses).ravel()

    def polish(_: int, shifts: Array) -> Array:
        spans = squared_distances(shifts, differences) + blur[None]
        return matmul(
            normalized(pair_masses[None] * (spans.min(1, keepdims=True) / spans)), differences
        )

    guesses = jnp.concatenate(
        [moved.centres - reference.centres[:1], moved.centres[:1] - reference.centres]
    )
    shifts = loops.fori_loop(0, _MOVES, polish, guesses)
    logs = jnp.log(squared_distances(shifts, differences) + blur[None])
    logs = logs.reshape(len(shifts), len(moved_masses), len(reference_masses))
    moved_costs = matmul(logs, reference_masses)
    real = jnp.concatenate([moved.masses, reference.masses]) > 0
    costs = jnp.where(real, matmul(moved_costs, moved_masses), jnp.inf)
    return Matches(shifts, moved_costs, matmul(moved_masses, logs), costs)


def close_rivals(
    matches: Matches, moved: Clusters, reference: Clusters, moved_rows: Array, reference_rows: Array
) -> Array:
    """Which guesses lose to the best by less than two standard errors of the clusters' masses."""
    best = matches.costs.argmin()

    def variance(costs: Array, masses: Array, rows: Array) -> Array:
        excess, shares = costs - costs[best][None], normalized(masses)
        centred = excess - matmul(excess, shares)[:, None]
        return matmul(centred**2, shares) / jnp.maximum(masses.sum() * rows, 1)

    noise = variance(matches.moved_costs, moved.masses, moved_rows)
    noise += variance(matches.reference_costs, reference.masses, reference_rows)
    # With one cluster a side the masses have no error, yet a spread's logarithm still has.
    least = 0.5 * (normalized(moved.masses) ** 2).sum() / jnp.sqrt(moved_rows.clip(1))
    costs = matches.costs.clip(max=1e30)
    lead = costs - costs[best]
    return lead < 2 * jnp.sqrt(noise) + least
