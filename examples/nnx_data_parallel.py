"""Flax NNX on eight devices, one of them faulty, with an Orbax checkpoint and a resume.

It needs the `flax` extra. Without accelerators it simulates eight on the CPU.
"""

import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import optax
import orbax.checkpoint as ocp
from flax import nnx
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import jax_oblivious as jo

jax.config.update("jax_num_cpu_devices", 8)
DEVICES, FAULTY = jax.device_count(), 3
mesh = jax.make_mesh((DEVICES,), ("data",), (jax.sharding.AxisType.Auto,))

graph, start = nnx.split(nnx.Linear(20, 1, rngs=nnx.Rngs(0)))
robust = jo.aggregate_sources(jax.random.key(0), 0.75, num_sources=DEVICES, axis_name="data")
tx = optax.chain(robust, optax.sgd(0.2))  # `robust` takes the place of `pmean`


def loss(params, x, y):
    return jnp.mean((nnx.merge(graph, params)(x) - y) ** 2)


@jax.jit
@jax.shard_map(mesh=mesh, in_specs=(P(), P(), P("data"), P("data")), out_specs=P())
def step(params, state, x, y):
    # The gradient of replicated parameters would already be summed over the devices, the faulty
    # one included. Adding a zero made from the batch keeps each device's own.
    own = jax.tree.map(lambda leaf: leaf + jnp.zeros_like(x, shape=()), params)
    sign = jnp.where(jax.lax.axis_index("data") == FAULTY, -10, 1)
    row = jax.tree.map(lambda g: sign * g[None], jax.grad(loss)(own, x, y))
    updates, state = tx.update(row, state, params)
    return optax.apply_updates(params, updates), state


def batch(number):
    x = jax.random.normal(jax.random.key(number), (64 * DEVICES, 20))
    return x, x.sum(1, keepdims=True)


def train(run, steps):
    for number in steps:
        run = jax.block_until_ready(step(*run, *batch(number)))
    return run


fresh = jax.device_put((start, tx.init(start)), NamedSharding(mesh, P()))
with tempfile.TemporaryDirectory() as folder, ocp.StandardCheckpointer() as checkpointer:
    checkpointer.save(Path(folder) / "10", train(fresh, range(10)))
    checkpointer.wait_until_finished()
    restored = checkpointer.restore(Path(folder) / "10", fresh)
assert restored[1][0].source_scores[FAULTY] < 0.1  # the checkpoint remembers who is faulty
params, state = train(restored, range(10, 25))

print("loss", loss(params, *batch(99)), "\nscores", state[0].source_scores.round(2))
assert loss(params, *batch(99)) < 1e-3 and state[0].source_weights[FAULTY] == 0
