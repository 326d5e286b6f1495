"""The cost of `fit`. Each row is ours over the other's in this run, so lower is better."""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np

import jax_oblivious as jo
from benchmarks.fits import draws
from benchmarks.fits.draw_cases import draw, residual_of
from benchmarks.oblivious import fit_methods
from benchmarks.oblivious.fit_cases import ALPHA, many_unknowns, simulated_errors
from benchmarks.support import releases
from benchmarks.support.timing import prepare, race, report

KEY = jax.random.key(0)


def _beside_ransac(work, residual, starts, data, error, ransac, thresholds):
    """A loop's time for each fit does not depend on their number, so RANSAC gets a tenth."""
    count, some = len(starts), range(max(len(starts) // 10, 1))
    fit = jax.vmap(lambda key, start, data: jo.fit(key, residual, start, data, ALPHA).best())
    call = prepare(fit, jax.random.split(KEY, count), starts, data)
    best = min(
        thresholds, key=lambda t: np.mean([error(i, ransac(i, t)) for i in range(count)[-10:]])
    )
    began = time.perf_counter()
    theirs = [ransac(i, best) for i in some]
    loop, ours = (time.perf_counter() - began) / len(some), race({0: call}, 5, 3)[0] / count
    yield f"{work}, each of {count:,}", "RANSAC", "ms", 1e3 * ours, 1e3 * loop, 1 / 30
    errors = [[error(i, np.asarray(models[i])) for i in some] for models in (call(), theirs)]
    for average in (np.median, np.mean):
        yield f"{work}, {average.__name__}", "RANSAC", "error", *map(average, errors), 1


def many_small_fits(args):
    """Three unknowns and 200 examples, under `vmap`."""
    seeds = range(2000, 2002 if args.quick else 3000)
    cases = [draw(seed, "linear-3", 200, ALPHA) for seed in seeds]
    yield from _beside_ransac(
        "random draws",
        residual_of("linear-3"),
        np.stack([case.start for case in cases]),
        tuple(np.stack([case.data[i] for case in cases]) for i in range(2)),
        lambda i, w: cases[i].error(w) / cases[i].allowed,
        lambda i, multiple: draws.ransac(cases[i], i, multiple),
        (2, 4),
    )
    if args.quick:
        return
    problems = [many_unknowns(simulated_errors(200, seed), 3, seed) for seed in seeds]
    yield from _beside_ransac(
        "ranging errors",
        fit_methods.residual,
        np.zeros((len(problems), 3, 1), np.float32),
        tuple(np.float32([getattr(p, name) for p in problems]) for name in "xy"),
        lambda i, w: problems[i].error(w),
        lambda i, threshold: fit_methods.ransac(problems[i].x, problems[i].y, i, threshold),
        fit_methods.PEERS["RANSAC"][1],
    )


def first_call(args):
    """Each in a fresh process, in turns. It needs the project's git history."""
    if args.quick:
        return
    with releases.earlier() as old:
        calls = (
            (releases.TODAY, "jo.fit(key, residual, start, (x, y), 0.2)"),
            (old, releases.MINIMIZE.format("joint")),
        )
        times = releases.first_calls(calls)
    yield "the first call", "minimize of 0.4.0", "s", *times, 1 / 3


def _large(size, unknowns):
    problem = many_unknowns(simulated_errors(size), unknowns)
    fit = functools.partial(
        jo.fit, KEY, fit_methods.residual, jnp.zeros((unknowns, 1)), alpha=ALPHA
    )
    call = prepare(fit, (np.float32(problem.x), np.float32(problem.y)))
    error = problem.error(np.asarray(call().params[0]))
    return (
        race({0: call}, rounds=5)[0],
        call.megabytes,
        error,
        1.5 * problem.clairvoyant + problem.slack,
    )


def growth(args):
    if args.quick:
        return
    costs = {size: _large(size, 3) for size in (10**3, 10**4, 10**5, 10**6)}
    for size in list(costs)[1:]:
        for column, unit in enumerate(("s", "MB")):
            ours, other = (costs[n][column] for n in (size, size // 10))
            yield f"{size:,} examples", "a tenth of them", unit, ours, other, 12
    seconds, _, error, allowed = _large(30_000, 300)
    yield (
        f"300 unknowns, 30,000 examples, in {seconds:.1f} s",
        "what is allowed",
        "error",
        error,
        allowed,
        1,
    )


if __name__ == "__main__":
    report(__doc__, "fit-speed", many_small_fits, first_call, growth)
