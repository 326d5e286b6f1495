"""What the one path of `aggregate` does with a review: which set it goes on with, if any.

1. On its first usable batch it takes the set of its slot.
2. If the step left doubt, it takes the set that has its label, where that matches better.
3. If the noise has changed or a stage has ended, slot 0 narrows to a better cluster among its rows,
   or to a mode from which the rest of them stretch away along one line.
4. If many batches in a row have not matched, it takes the best set where it is. With none there it
   has to guess, and says so.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_oblivious._cluster.agreement import distances_from
from jax_oblivious._cluster.sample import ABOUT
from jax_oblivious._jax.numerics import take
from jax_oblivious._tracking.anchoring import first_sets
from jax_oblivious._tracking.estimators import Joint
from jax_oblivious._tracking.review import Listing, heir
from jax_oblivious._tracking.window import MATCH, Kind, Window

DOUBT = MATCH / 2  # a mismatch that is worth a review
_LIGHTER, _HEAVIER = 0.85, 1.5  # a set with these multiples of a path's mass is another cluster
_RIVAL = 4.6  # in looseness: a second set within a factor of 100 could be the clean one too
_APART = 1.5  # spreads: two sets this far apart share no rows to speak of


class Occasion(NamedTuple):
    """Why a review is held."""

    first: Array
    mismatch: Array  # that of the step
    noise_changed: Array
    on_time: Array
    given_up: Array

    @property
    def due(self) -> Array:
        return (
            self.first | (self.mismatch > DOUBT) | self.noise_changed | self.on_time | self.given_up
        )


class Renewal(NamedTuple):
    window: Window
    taken: Array
    guessed: Array  # whether another set could have been the right one


def _rivalled(listing: Listing, best: Array, among: Array, alpha: float) -> Array:
    """Whether the `best` set is a cluster, and another apart from it could be the clean one."""
    windows = listing.windows
    apart = distances_from(windows.centre, windows.centre[best])
    rivals = among & (apart > _APART * jnp.hypot(windows.spread, windows.spread[best]))
    rivals &= listing.clusters & (windows.label.mass >= ABOUT * alpha)
    rivals &= listing.looseness < listing.looseness[best] + _RIVAL
    return listing.clusters[best] & rivals.any()


def renew(
    estimator: Joint,
    listing: Listing,
    old: Window,
    centre: Array,
    why: Occasion,
    slot: Array,
    unguided: Array,
) -> Renewal:
    """`old` is the window before this batch, and `centre` is where the step put it."""
    windows, masses = listing.windows, listing.windows.label.mass
    own, exists = first_sets(estimator, listing, slot, twin=True)
    same, cost = heir(listing, old)
    stale = why.noise_changed & estimator.needs_candidate & old.is_a(Kind.CLUSTER)
    inherits = (cost <= MATCH) & ((cost + DOUBT / 2 < why.mismatch) | stale)

    away = distances_from(windows.centre, centre)
    limit = jnp.where(old.is_a(Kind.MODE), _HEAVIER, _LIGHTER) * old.label.mass
    # Chance leaves gaps far out on a ray, and a set that ends at one holds most of the corruption.
    limit = jnp.where(old.faces_a_ray, jnp.minimum(limit, 1 - old.label.outside / 2), limit)
    # For the same reason a single batch may make such a set the best guess. Later ones mend that.
    beside_ray = windows.faces_a_ray & (listing.looseness == listing.looseness.min())
    beside_ray &= listing.valid & old.is_a(Kind.CLUSTER)
    parts = (listing.clusters | beside_ray) & (away <= old.edge) & (masses < limit)
    parts &= (cost > MATCH) | (listing.looseness < listing.looseness[same])
    narrows = (why.noise_changed | why.on_time) & (slot == 0) & parts.any() & ~why.first
    here = listing.valid & (away <= windows.spread) & (masses <= _HEAVIER * old.label.mass)
    stays = why.given_up & here.any() & ~why.first
    among = jnp.where(narrows, parts, here)
    best = jnp.where(among, listing.looseness, jnp.inf).argmin()

    afresh = why.first | (why.given_up & ~stays & ~narrows & ~inherits)
    index = jnp.where(narrows | stays, best, same)
    index = jnp.where(afresh, jnp.where(exists, own, listing.order[0]), index)
    rivalled = _rivalled(listing, index, among | afresh, estimator.alpha)
    guessed = jnp.where(why.first, unguided & (estimator.alpha <= 0.5), afresh | narrows) & rivalled
    taken = jnp.where(why.first, exists, (inherits | narrows | why.given_up) & listing.valid.any())
    return Renewal(take(windows, index), taken, guessed)
