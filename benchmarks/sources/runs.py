"""What the benchmarks on named sources share."""

import functools

import jax
import numpy as np

import jax_oblivious as jo
from jax_oblivious.problems import federated_runs, federation


@functools.cache
def world_named(name, seed=0):
    return federation.make_world(**federation.WORLDS[name], seed=seed)


def ours(world, told=1.0):
    """The aggregator, told `told` times the true alpha. Its setting is the slot."""
    return lambda key, slot=0: jo.aggregate_sources(
        key, told * world.alpha, len(world.honest), slot
    )


def clairvoyant(world):
    return lambda key, *_: federated_runs.clairvoyant(world)


def runner(world, aggregator, forgery=None, **options):
    """`run(seeds, fault, *settings)`: the `Outcome` of each seed, stacked. It compiles once.

    The settings go to `forgery(*settings)` if there is one, or else `aggregator(key, *settings)`.
    """

    @jax.jit
    def once(seed, fault, settings):
        own, key = jax.random.split(jax.random.key(seed))
        tx = aggregator(own) if forgery else aggregator(own, *settings)
        forge = forgery and forgery(*settings)
        return federated_runs.train(key, world, tx, fault, forge=forge, **options)

    def run(seeds, fault, *settings):
        outcomes = [once(seed, federation.FAULTS.index(fault), settings) for seed in seeds]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *outcomes)

    return run
