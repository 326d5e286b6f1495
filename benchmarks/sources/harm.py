"""Does `aggregate_sources` cost anything when no source is faulty?

Clients train a softmax regression on scikit-learn's digits for one local epoch a round, and send
their model deltas. They differ in size, and so in their local steps, and in their classes. The
yardstick is the mean weighted by size, with outsize weights capped as ours are.
"""

import functools
import itertools

import jax
import numpy as np

import jax_oblivious as jo
from benchmarks.support.common import Table, arguments
from jax_oblivious._boundary.weights import cap_weights
from jax_oblivious.problems.digits import load_digits

ALPHA, RATE, BATCH = 0.7, 0.1, 25


def gradient(w, x, y):
    scores = x @ w
    chances = np.exp(scores - scores.max(1, keepdims=True))
    return x.T @ (chances / chances.sum(1, keepdims=True) - np.eye(w.shape[1])[y]) / len(y)


def local_epoch(rng, w, x, y, rate=RATE):
    local = w.copy()
    for picks in np.array_split(rng.permutation(len(y)), max(len(y) // BATCH, 1)):
        local -= rate * gradient(local, x[picks], y[picks])
    return w - local


def sparsified(rng, deltas, share=0.1):
    return deltas * (abs(deltas) >= np.quantile(abs(deltas), 1 - share, (1, 2), keepdims=True))


def quantised(rng, deltas):
    """Unbiased rounding to nine levels."""
    step = abs(deltas).max((1, 2), keepdims=True) / 4
    return np.floor(deltas / step + rng.random(deltas.shape)) * step


ENCODINGS = {
    "plain": lambda rng, deltas: deltas,
    "sparsified": sparsified,
    "top 2%": functools.partial(sparsified, share=0.02),
    "quantised": quantised,
}


@functools.cache
def _compiled(alpha, clients):
    return jax.jit(jo.aggregate_sources(jax.random.key(0), alpha, clients).update)


def capped_mean(rows_of, start, sizes, rounds, seed, among=None, alpha=ALPHA):
    among = np.ones(len(sizes), bool) if among is None else among
    weights = np.asarray(cap_weights(np.float32(among), np.float32(sizes), among, among, alpha))
    rng, w = np.random.default_rng(seed), start
    for _ in range(rounds):
        w = w - np.tensordot(weights / weights.sum(), rows_of(rng, w)["w"], 1)
    return w


def ours(rows_of, start, sizes, rounds, seed, alpha=ALPHA):
    """The model, and the last state."""
    like = {name: leaf[0] for name, leaf in rows_of(np.random.default_rng(0), start).items()}
    state = jo.aggregate_sources(jax.random.key(seed), alpha, len(sizes)).init(like)
    rng, w = np.random.default_rng(seed), start
    for _ in range(rounds):
        rows, weights = rows_of(rng, w), np.float32(sizes)
        update, state = _compiled(alpha, len(sizes))(rows, state, row_weights=weights)
        w = w - np.asarray(update["w"])
    return w, state


def _pools(rng, labels, clients, skew):
    """Log-normal sizes, and classes from a Dirichlet law."""
    sizes = rng.lognormal(size=clients)
    sizes = np.clip(len(labels) * sizes / sizes.sum(), 10, 600).astype(int)
    chances = rng.dirichlet(np.full(10, skew), clients)[:, labels] + 1e-9
    return [rng.choice(len(p), n, False, p / p.sum()) for p, n in zip(chances, sizes, strict=True)]


def compare(clients, skew, encoding, rounds, seed):
    (x, y), _, (test_x, test_y) = (
        (np.c_[images, np.ones(len(images))], labels) for images, labels in load_digits()
    )
    pools = _pools(np.random.default_rng(seed), y, clients, skew)

    def rows_of(rng, w):
        deltas = np.stack([local_epoch(rng, w, x[pool], y[pool]) for pool in pools])
        buffers = 30 * rng.normal(size=(clients, 64))  # as BatchNorm's statistics are: large
        return {"w": np.float32(ENCODINGS[encoding](rng, deltas)), "buffers": np.float32(buffers)}

    run = rows_of, np.zeros((65, 10)), [len(pool) for pool in pools], rounds, seed
    w, state = ours(*run)
    mean, found = (((test_x @ v).argmax(1) == test_y).mean() for v in (capped_mean(*run), w))
    return {"mean": mean, "ours": found, "reasons": np.bincount(state.source_reasons, minlength=7)}


def main():
    args = arguments(__doc__, clients=[4, 8, 20], skews=[0.1, 0.5, 100.0], seeds=[300, 301, 302])
    if args.quick:
        args.clients, args.skews, args.seeds = [4], [0.5], [10]
    table, losses = Table(args, "sources-harm"), []
    for clients, skew, encoding, seed in itertools.product(
        args.clients, args.skews, ENCODINGS, args.seeds
    ):
        found = compare(clients, skew, encoding, 2 if args.quick else 60, seed)
        losses.append(found["mean"] - found["ours"])
        table.add(
            {"clients": clients, "skew": skew, "rows": encoding, "seed": seed}
            | found
            | {"reasons": str(found["reasons"])}
        )
    print(
        f"Within a point: {sum(x <= 0.01 for x in losses)} of {len(losses)}.",
        f"Worst: {max(losses):.3f}",
    )


if __name__ == "__main__":
    main()
