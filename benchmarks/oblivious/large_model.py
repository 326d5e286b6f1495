"""A convolutional network of a million parameters on MNIST, with 70% of the gradients corrupted.

Each row is the gradient of 8 images. A corrupted row gets one of two fixed vectors added, both far
longer than a gradient. Peak memory is the compiled run's arguments, results and scratch space.
"""

import functools

import jax
import jax.numpy as jnp
import optax

import jax_oblivious as jo
from benchmarks.support.common import Table, arguments
from benchmarks.support.mnist import load_mnist

ALPHA, ROWS, IMAGES, OPTIMIZER = 0.3, 32, 8, optax.adam(2e-3)


def init(key, hidden):
    shapes = {
        "first": (3, 3, 1, 8),
        "second": (3, 3, 8, 32),
        "hidden": (7 * 7 * 32, hidden),
        "head": (hidden, 10),
    }
    draw = jax.nn.initializers.he_normal()
    return {
        name: draw(jax.random.fold_in(key, i), shape)
        for i, (name, shape) in enumerate(shapes.items())
    }


def convolve(x, kernel):
    """A 3 x 3 convolution of stride 2, as a product over patches: vmap keeps that fast."""
    padded = jnp.pad(x, ((0, 0), (1, 0), (1, 0), (0, 0)))
    side = x.shape[1]
    patches = [
        padded[:, i : i + side - 1 : 2, j : j + side - 1 : 2] for i in range(3) for j in range(3)
    ]
    return jax.nn.relu(jnp.concatenate(patches, -1) @ kernel.reshape(-1, kernel.shape[-1]))


def logits(params, images):
    x = convolve(convolve(images.reshape(-1, 28, 28, 1), params["first"]), params["second"])
    return jax.nn.relu(x.reshape(len(x), -1) @ params["hidden"]) @ params["head"]


def loss(params, images, labels):
    return optax.softmax_cross_entropy_with_integer_labels(logits(params, images), labels).mean()


def gradient(data, key, params):
    chosen = jax.random.randint(key, (IMAGES,), 0, len(data[1]))
    return jax.grad(loss)(params, data[0][chosen], data[1][chosen])


def corrupted(data, decoys, key, params):
    example, coin = jax.random.split(key)
    source = jax.random.choice(coin, 3, p=jnp.array([ALPHA, (1 - ALPHA) / 2, (1 - ALPHA) / 2]))
    return jax.tree.map(
        lambda g, a, b: g + (source == 1) * a + (source == 2) * b,
        gradient(data, example, params),
        *decoys,
    )


def averaged(oracle, rows, steps, key, params):
    def step(state, key):
        gradients = jax.vmap(oracle, (0, None))(jax.random.split(key, rows), state[0])
        mean = jax.tree.map(lambda g: jnp.tensordot(jnp.full(rows, 1 / rows), g, 1), gradients)
        updates, opt_state = OPTIMIZER.update(mean, state[1])
        return (optax.apply_updates(state[0], updates), opt_state), None

    return jax.lax.scan(step, (params, OPTIMIZER.init(params)), jax.random.split(key, steps))[0][0]


def main():
    args = arguments(__doc__, steps=100, hidden=640)
    steps, hidden = (2, 4) if args.quick else (args.steps, args.hidden)
    data = load_mnist()
    start, noise, key = jax.random.split(jax.random.key(args.seed), 3)
    params = init(start, hidden)
    decoys = [
        optax.tree.scale(size, optax.tree.random_like(k, params))
        for size, k in zip((0.3, 0.8), jax.random.split(noise), strict=True)
    ]

    def ours(train, decoys, params, **options):
        def trusted_loss(params):
            return loss(params, *data.trusted)

        oracle = functools.partial(corrupted, train, decoys)
        return jo.minimize(
            key,
            oracle,
            params,
            ALPHA,
            OPTIMIZER,
            steps,
            ROWS,
            trusted_loss=trusted_loss,
            prune_after=max(steps // 10, 1),
            **options,
        ).best(trusted_loss)

    methods = {
        "clairvoyant": lambda train, _, p: averaged(
            functools.partial(gradient, train), round(ALPHA * ROWS), steps, key, p
        ),
        "mean": lambda train, decoys, p: averaged(
            functools.partial(corrupted, train, decoys), ROWS, steps, key, p
        ),
        "ours": ours,
        "ours, microbatch_size=8, list_size=4": functools.partial(
            ours, microbatch_size=8, list_size=4
        ),
    }
    table = Table(args, "large-model")
    for name, method in list(methods.items())[-1 if args.quick else 0 :]:
        run = jax.jit(method).lower(data.train, decoys, params).compile()
        memory = run.memory_analysis()
        trained = run(data.train, decoys, params)
        peak = (
            memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
        )
        row = {
            "method": name,
            "parameters": optax.tree.size(params),
            "peak MB": round(peak / 1e6),
        }
        correct = logits(trained, data.test.images).argmax(-1) == data.test.labels
        table.add(row | {"accuracy": correct.mean()})


if __name__ == "__main__":
    main()
