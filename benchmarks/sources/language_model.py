"""Fine-tune a pretrained GPT-2, data-parallel over eight devices of which some are faulty.

The text is Python's language reference, which comes with Python, or the file given as `--text`.
`--model` is a name on the Hugging Face hub or a folder. Without eight accelerators the devices are
simulated on the CPU. Adam's state is split over them. `--quick` trains a tiny random model.
"""

import functools
import time
from pathlib import Path
from pydoc_data.topics import topics
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jax_oblivious as jo
from benchmarks.support import gpt2
from benchmarks.support.common import Table, arguments

DEVICES, AXIS = 8, "data"
FLIPPING, FLIPS = 2, 256  # so many devices flip a bit in so many entries of each leaf
SCRAMBLING = 5
HELD_OUT, TRUSTED = 32, 16  # sequences
RUNS = {
    "none": ("clairvoyant", "clipping", "aggregate_sources"),
    "bit flips": ("mean", "clipping", "aggregate", "aggregate_sources"),
    "scrambled": ("clairvoyant", "mean", "clipping", "aggregate_sources, trusted"),
}


class Batch(NamedTuple):
    """One entry for each device."""

    tokens: np.ndarray
    trusted: np.ndarray  # a quarter of a sequence
    flipped_bit: np.ndarray  # as a mask
    share: np.ndarray  # in the mean or the clairvoyant mean


def batches(train, trusted, fault, clairvoyant, steps, seed):
    data, faults, device = *np.random.default_rng(seed).spawn(2), np.arange(DEVICES)
    pieces = trusted[:, :-1].reshape(-1, (trusted.shape[1] - 1) // 4)
    for step in range(steps):
        tokens, scrambled = (
            data.choice(train, DEVICES),
            device < SCRAMBLING * (fault == "scrambled"),
        )
        tokens[scrambled] = faults.permuted(tokens[scrambled], axis=1)
        flips = (fault == "bit flips") & (device < FLIPPING) & (step % 8 >= 3)
        bit = np.where(flips, 1 << faults.integers(23, 31, DEVICES), 0).astype(np.uint32)
        counts = ~(scrambled & clairvoyant)
        yield Batch(tokens, data.choice(pieces, DEVICES), bit, np.float32(counts / counts.sum()))


def flip(bit, leaf):
    places = np.unravel_index(np.random.default_rng(0).choice(leaf.size, FLIPS), leaf.shape)
    flipped = lax.bitcast_convert_type(leaf[places], jnp.uint32) ^ bit
    return leaf.at[places].set(lax.bitcast_convert_type(flipped, leaf.dtype))


def weighted_mean(gradient, share):
    return lax.psum(jax.tree.map(lambda g: jnp.where(share > 0, share * g, 0), gradient), AXIS)


def clipped_mean(gradient):
    """Clipped to the median length. A gradient that is not finite is left out."""
    own = jnp.nan_to_num(optax.tree.norm(gradient), nan=jnp.inf, posinf=jnp.inf)
    lengths = lax.all_gather(own, AXIS)
    share = jnp.minimum(jnp.median(lengths) / own, 1) / jnp.isfinite(lengths).sum()
    return weighted_mean(gradient, share)


def transformation(method, seed):
    key = jax.random.key(seed)
    alpha = 1 - (SCRAMBLING if method.endswith("trusted") else FLIPPING) / DEVICES
    if method.startswith("aggregate_sources"):
        return jo.aggregate_sources(key, alpha, DEVICES, axis_name=AXIS)
    return jo.aggregate(key, alpha, axis_name=AXIS) if method == "aggregate" else optax.identity()


def program(method, loss, mesh, start, args):
    """A function that gives the first state, and the compiled step."""
    tx, adam = transformation(method, args.seed), optax.adam(args.rate)

    @functools.partial(jax.shard_map, mesh=mesh, in_specs=(P(), P(), P(AXIS)), out_specs=P())
    def combine(params, state, batch):
        # Otherwise JAX would sum the gradients of replicated parameters by itself.
        own = jax.tree.map(lambda x: x + jnp.zeros_like(batch.share, shape=()), params)
        gradient = jax.grad(loss)(own, batch.tokens)
        gradient = jax.tree.map(functools.partial(flip, batch.flipped_bit[0]), gradient)
        if method == "mean":
            return weighted_mean(gradient, batch.share[0]), state
        if method == "clipping":
            return clipped_mean(gradient), state
        extra = {"trusted": jax.grad(loss)(own, batch.trusted)} if "trusted" in method else {}
        return tx.update(jax.tree.map(lambda g: g[None], gradient), state, **extra)

    def step(params, opt_state, state, batch):
        gradient, state = combine(params, state, batch)
        updates, opt_state = adam.update(gradient, opt_state)
        return optax.apply_updates(params, updates), opt_state, state

    def init(params):
        return params, adam.init(params), tx.init(params)

    def split(leaf):
        return NamedSharding(mesh, P(*[None] * (leaf.ndim - 1), AXIS) if leaf.ndim else P())

    places = (*jax.tree.map(split, jax.eval_shape(init, start)[:2]), NamedSharding(mesh, P()))
    first = jax.jit(lambda: init(jax.tree.map(jnp.zeros_like, start))[1:], out_shardings=places[1:])
    step = jax.jit(step, donate_argnums=(0, 1, 2), out_shardings=places)
    return lambda: (jax.device_put(start, places[0]), *first()), step


def fine_tune(first, step, batches):
    """The weights, the median seconds of a step, and the bytes that each device needs for it."""
    state, batches, seconds = first(), list(batches), []
    step = step.lower(*state, batches[0]).compile()
    for batch in batches:
        began = time.perf_counter()
        state = jax.block_until_ready(step(*state, batch))
        seconds.append(time.perf_counter() - began)
        if not np.isfinite(state[0]["ln_f.weight"]).all():
            break
    memory = step.memory_analysis()
    peak = memory.argument_size_in_bytes + memory.temp_size_in_bytes
    return jax.device_get(state[0]), float(np.median(seconds[1:])), peak


def main():
    jax.config.update("jax_num_cpu_devices", DEVICES)
    args = arguments(
        __doc__, model=gpt2.DEFAULT, text="", steps=20, length=128, rate=1e-4, faults=list(RUNS)
    )
    shape, start, encode = gpt2.tiny(args.seed) if args.quick else gpt2.load(args.model)
    if args.quick:
        args.steps, args.faults = 2, ["scrambled"]
    text = Path(args.text).read_text() if args.text else "\n".join(sorted(topics.values()))
    tokens = np.int32(encode("\n".join(dict.fromkeys(map(str.strip, text.splitlines())))))
    sequences = tokens[: len(tokens) - len(tokens) % (args.length + 1)].reshape(-1, args.length + 1)
    sequences = np.random.default_rng(args.seed).permutation(sequences)
    held_out, trusted, train = np.split(sequences, [HELD_OUT, HELD_OUT + TRUSTED])
    devices = jax.devices() if jax.device_count() >= DEVICES else jax.devices("cpu")
    mesh = jax.make_mesh((DEVICES,), (AXIS,), (AxisType.Auto,), devices=devices[:DEVICES])
    loss = jax.jit(functools.partial(gpt2.loss, shape))
    programs = functools.cache(lambda method: program(method, loss, mesh, start, args))

    def score(params):
        params = jax.device_put(params)
        return float(np.mean([loss(params, part) for part in np.split(held_out, 4)]))

    table = Table(args, "language-model")
    print(f"{optax.tree.size(start):,} parameters; held-out loss {score(start):.4f} at the start")
    for fault in args.faults:
        for method in RUNS[fault]:
            data = batches(train, trusted, fault, method == "clairvoyant", args.steps, args.seed)
            params, seconds, peak = fine_tune(
                *programs(method.replace("clairvoyant", "mean")), data
            )
            row = {"fault": fault, "method": method, "held-out loss": f"{score(params):.4f}"}
            table.add(row | {"seconds a step": seconds, "peak GB a device": peak / 1e9})


if __name__ == "__main__":
    main()
