"""A step of each aggregator, beside a plain weighted sum of the same rows and beside PyTorch.

The rows are standard normal around one, and the corrupted ones also get one-sided Cauchy noise. The
last of some steps on fresh batches is checked against the mean of its clean rows. Two batches then
take turns while the steps are timed, but those updates are not checked: a source that repeats its
noise breaks the assumptions of `aggregate_sources`, which may then leave out a few honest ones.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jax_oblivious as jo
from benchmarks.speed import torch_peers
from benchmarks.speed.kernels import SIZES
from benchmarks.support import gpt2
from benchmarks.support.timing import prepare, sample_on_device, seconds_per_call

KEY = jax.random.key(0)
MAKERS = {
    "aggregate": lambda case: jo.aggregate(KEY, case.alpha),
    "aggregate_sources": lambda case: jo.aggregate_sources(KEY, case.alpha, case.rows),
    "the paper's": lambda case: jo.aggregate(KEY, case.alpha, estimator="paper"),
}
DEFAULTS, PAPER = ("aggregate", "aggregate_sources"), ("the paper's",)
CHECKED = 4096  # entries of the first leaf
TOLERANCE = 0.25  # of the sampling error of the clean rows' mean, which it raises by 3%


class Case(NamedTuple):
    aggregators: tuple[str, ...]
    rows: int
    shapes: list[tuple[int, ...]]
    alpha: float = 0.25
    dtype: str = "float32"
    shift: float = 0.0  # how far every entry moves from each batch to the next
    candidates: int = 0  # how many states are stepped at once, each on rows of its own
    beside_torch: bool = False

    def __str__(self):
        width, leaves = sum(map(np.prod, self.shapes)), len(self.shapes)
        notes = [f"{self.rows} x {width:,}", *[f"{leaves} {self.dtype} leaves"] * (leaves > 1)]
        notes += ["after a shift"] * bool(self.shift)
        return ", ".join(notes + [f"{self.candidates} candidates"] * bool(self.candidates))

    def batch(self, number):
        def one(seed):
            return [
                sample_on_device(
                    seed * len(self.shapes) + i, (self.rows, *shape), self.alpha, self.dtype
                )
                + (1 + self.shift * (number % 2))
                for i, shape in enumerate(self.shapes)
            ]

        if not self.candidates:
            return one(number)
        batches = (one(number * self.candidates + i) for i in range(self.candidates))
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *batches)


def cases(scale):
    if scale == "quick":
        return [Case(("aggregate",), 32, [(600,)], beside_torch=True)]
    wide, wider, each = (2**20, 2**22, 2**15) if scale == "accelerator" else (2**15, 2**18, 2**11)
    model = list(gpt2.shapes(*SIZES[scale].model).values())
    return [
        Case(DEFAULTS + PAPER, 256, [(wide,)], beside_torch=True),
        Case(DEFAULTS, 256, [(2410,)]),
        Case(DEFAULTS, 16, model, 0.75, "bfloat16"),
        Case(PAPER, 256, [(100_003,)]),
        Case(PAPER, 64, [(wider,)], shift=30.0),
        Case(PAPER, 256, [(each,)], candidates=16),
    ]


def timed_steps(case, tx, fresh_steps):
    """Return the seconds of a step, and its error in sampling errors of the clean rows' mean."""
    params = [jnp.ones(shape) for shape in case.shapes]

    def update(rows, state, trusted):
        return tx.update(rows, state, trusted=trusted)

    state = tx.init(params)
    if case.candidates:
        state = jax.vmap(lambda _: state)(jnp.arange(case.candidates))
        update = jax.vmap(update, (0, 0, None))
    update = jax.jit(update, donate_argnums=1)
    for number in range(fresh_steps):
        found, state = update(rows := case.batch(number), state, params)
    found, rows = (x[0][0] if case.candidates else x[0] for x in (found, rows))
    clean = rows[: round(case.alpha * case.rows)].reshape(-1, found.size)[:, :CHECKED]
    errors = np.asarray(found.ravel()[:CHECKED], float) - np.asarray(clean, float).mean(0)
    batches = itertools.cycle([case.batch(fresh_steps + number) for number in range(2)])

    def step():
        nonlocal state
        found, state = update(next(batches), state, params)
        return found

    return seconds_per_call(step), np.sqrt(np.mean(errors**2) * len(clean))


def plain_sum_seconds(case, bandwidth):
    """Return the time of `weights @ rows`, or that of reading the rows if there are many leaves."""
    batch = case.batch(0)
    if len(batch) > 1:  # a plain sum of many leaves is itself slow on a GPU
        return sum(x.nbytes for x in batch) / bandwidth
    product = functools.partial(jnp.matmul, precision="highest")
    return seconds_per_call(prepare(product, jnp.ones(case.rows), batch[0]))


def rows(scale, bandwidth):
    for case in cases(scale):
        plain = plain_sum_seconds(case, bandwidth)

        def row(name, seconds, error=None, case=case, plain=plain):
            times = {"work": f"{name}, {case}", "ms": 1e3 * seconds, "sums": seconds / plain}
            return times | {"error": error, "right": error is None or error <= TOLERANCE}

        for name in case.aggregators:
            fresh_steps = 64 if name == "aggregate_sources" and len(case.shapes) == 1 else 4
            yield row(name, *timed_steps(case, MAKERS[name](case), fresh_steps))
        for name, function in torch_peers.AGGREGATORS.items() if case.beside_torch else ():
            corrupted = case.rows - round(case.alpha * case.rows)
            if seconds := torch_peers.seconds(function, case.batch(0)[0], corrupted=corrupted):
                yield row(f"PyTorch's {name}", seconds)
