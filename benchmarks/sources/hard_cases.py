"""Harder federations for `aggregate_sources`, and how a run in one is scored.

The seed draws the federation, the batches and the sketches. A run is *flagged* when its status is
other than OK in half of its last 100 steps.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from jax_oblivious._training.aggregate_sources import with_tuning
from jax_oblivious.problems import federated_runs, federation

WORLDS = {  # the arguments of `make_world`; `warm` is 150 honest steps first, as in fine-tuning
    "skewed": {"skew": 0.2},
    "two-examples": {"examples": 2},
    "warm": {"warm": True},
    "a-tenth-honest": {"sources": 60, "alpha": 0.1},
    "minority": {"sources": 14, "alpha": 10 / 14},
    "minority-skewed-warm": {"sources": 14, "alpha": 10 / 14, "skew": 0.3, "warm": True},
}
LATER = ("late-sign-flip", "on-and-off", "drift")
FAULTS = ("none", "flipped-labels", "sleepers", "little-is-enough", "sign-flip", *LATER)
ALL_FAULTS = (*federation.FAULTS, *LATER)


def later_fault(world, fault):
    """The forgery for `fault`, which indexes `ALL_FAULTS` and may be traced."""
    late, blinking, drifting = (fault == ALL_FAULTS.index(name) for name in LATER)
    drift = np.random.default_rng(5).normal(size=world.start.size) / world.start.size**0.5

    def forge(key, rows, params, step):
        reversed_now = late & (step >= federation.STEPS // 3) | blinking & (step // 15 % 2 == 1)
        size = jnp.linalg.norm(rows, axis=1) @ world.honest / world.honest.sum()
        faulty = jnp.where(reversed_now, -rows, rows) + drifting * 0.5 * size * drift
        return jnp.where(world.honest[:, None], rows, faulty)

    return forge


@functools.cache
def _runner(shape, steps):
    """One program for all seeds and skews of a shape of world."""
    like = federation.make_world(**dict(shape))

    @functools.partial(jax.jit, static_argnums=0)
    def run(method, key, honest, shards, start, fault, among, tuning):
        world = dataclasses.replace(like, honest=honest, shards=shards)
        own, key = jax.random.split(key)
        if method == "ours":
            rule = with_tuning(own, world.alpha, len(honest), 0, None, tuning)
        else:
            rule = federated_runs.clairvoyant(dataclasses.replace(world, honest=among))
        plain = jnp.where(fault < len(federation.FAULTS), fault, 0)
        options = {"trusted": world.alpha <= 0.5, "steps": steps}
        return federated_runs.train(
            key, world, rule, plain, forge=later_fault(world, fault), start=start, **options
        )

    return run


class Federation:
    """One draw of a world, in which any fault can be run."""

    def __init__(self, settings, seed, steps=federation.STEPS):
        settings = dict(settings)
        warm, self.steps = settings.pop("warm", False), steps
        self.world = federation.make_world(**settings, seed=seed)
        self.shape = tuple(sorted((k, v) for k, v in settings.items() if k != "skew"))
        self.start, (warm_key, self.key) = self.world.start, jax.random.split(jax.random.key(seed))
        if warm:
            rule = federated_runs.clairvoyant(self.world)
            options = {"trusted": False, "steps": steps // 2}
            self.start = federated_runs.train(warm_key, self.world, rule, 0, **options).params
        self.clairvoyant = self.mean("none", self.world.honest)

    def _run(self, method, fault, among=None, tuning=None):
        arrays = self.world.honest, self.world.shards, self.start
        run = _runner(self.shape, self.steps)
        return run(method, self.key, *arrays, ALL_FAULTS.index(fault), among, tuning)

    def mean(self, fault, among=None):
        """The accuracy of the plain mean, of all sources or of those `among`."""
        among = np.ones_like(self.world.honest) if among is None else among
        return float(self._run("mean", fault, among).accuracy)

    def ours(self, fault, tuning=None):
        """Our accuracy, and whether the run is flagged."""
        outcome = self._run("ours", fault, tuning=tuning)
        return float(outcome.accuracy), flagged(outcome.statuses)


def flagged(statuses):
    return bool((np.asarray(statuses)[..., -100:] != 0).mean() >= 0.5)


def verdict(ours, best, is_flagged):
    if ours < best - 0.1:
        return "flagged" if is_flagged else "SILENT"
    if ours < best - 0.02:
        return "short"
    return "ALARM" if is_flagged else "good"
