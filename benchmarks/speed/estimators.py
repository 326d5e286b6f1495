"""The estimators and `minimize`: speed and memory, as ratios within this run.

Each row is our cost over the other's, so lower is better. `--quick` only checks that it all runs.
"""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.cluster import KMeans

import jax_oblivious as jo
from benchmarks.support.timing import peer, prepare, race, report, sample
from jax_oblivious.problems import digits

KEY = jax.random.key(0)


def compared(work, ours, others):
    """Report rows for a race of `ours` against `others`, which map names to (call, limit)."""
    times = race({"ours": ours} | {name: call for name, (call, _) in others.items()})
    for name, (_, limit) in others.items():
        yield work, name, "ms", 1e3 * times["ours"], 1e3 * times[name], limit


def shift(args):
    n, d = (32, 100) if args.quick else (256, 16_384)
    a, b = sample(n, d), sample(n, d, seed=1)
    medians = {
        "joint": {"two np.medians": (lambda: np.median(a, 0) - np.median(b, 0), 0.25)},
        "paper": {
            "two jnp.medians": (prepare(lambda a, b: jnp.median(a, 0) - jnp.median(b, 0), a, b), 1)
        },
    }
    for name, others in medians.items():
        ours = prepare(functools.partial(jo.estimate_shift, alpha=0.25, estimator=name), KEY, a, b)
        yield from compared(f"estimate_shift, {name}, {n} x {d:,}", ours, others)


def pairwise_median(args):
    if not (pragmastat := peer("pragmastat")):
        return
    for n, d in [(100, 2)] if args.quick else [(10**5, 1), (10**6, 1), (1000, 1024)]:
        a, b = sample(n, d, 1.0), sample(n, d, 0.5, seed=1)
        columns = list(zip(a.T.astype(float, order="C"), b.T.astype(float, order="C"), strict=True))
        ours = prepare(jo.pairwise_median, a, b)
        np.testing.assert_allclose(ours()[0], pragmastat.shift(*columns[0]), rtol=1e-5)

        def other(columns=columns):
            return [pragmastat.shift(*pair) for pair in columns]

        yield from compared(f"pairwise_median, {n:,} x {d:,}", ours, {"pragmastat": (other, 0.5)})


def _repeated(step, state, times):
    return prepare(lambda state: jax.lax.fori_loop(0, times, lambda _, s: step(s), state), state)


def _mean_step(task, batch, state):
    key, params, opt_state = state
    keys = jax.random.split(key, batch + 1)
    mean = jax.tree.map(lambda g: g.mean(0), jax.vmap(task.oracle, (0, None))(keys[1:], params))
    updates, opt_state = digits.OPTIMIZER.update(mean, opt_state)
    return keys[0], optax.apply_updates(params, updates), opt_state


def minimize_step(args):
    batch, steps = (32, 1) if args.quick else (digits.BATCH, 5)
    for name in ["cauchy"] if args.quick else ["cauchy", "heavier-decoys"]:
        task = digits.make_task(name)
        params = task.init(KEY)
        run = jo.descent(
            task.oracle, alpha=task.alpha, optimizer=digits.OPTIMIZER, batch_size=batch
        )
        state = run.init(KEY, params)
        whole = _repeated(lambda s, run=run: run.step(s)[0], state, steps)
        pruned = functools.partial(whole.program, jo.prune(state, task.trusted_loss))
        plain = _repeated(
            functools.partial(_mean_step, task, batch),
            (KEY, params, digits.OPTIMIZER.init(params)),
            steps,
        )
        times = race({"whole": whole, "pruned": pruned, "plain": plain}, seconds=4)
        live, ms = int(state.valid.sum()), {name: 1e3 * t / steps for name, t in times.items()}
        slots = f"{live} of {len(state.valid)} slots"
        yield (
            f"minimize step, {name}, per path, {slots}",
            "a mean",
            "ms",
            ms["whole"] / live,
            ms["plain"],
            1.5,
        )
        yield (
            f"minimize step, {name}, pruned to one",
            "a mean",
            "ms",
            ms["pruned"],
            ms["plain"],
            1.5,
        )


def list_decoding(args):
    n, d = (200, 4) if args.quick else (10_000, 100)
    x = sample(n, d, 0.05)
    ours = prepare(functools.partial(jo.list_decode_mean, alpha=0.05), KEY, x)
    others = {
        "k-means, 80 centres": (lambda: KMeans(80, random_state=0).fit(x).cluster_centers_, 1)
    }
    yield from compared(f"list_decode_mean, {n:,} x {d}", ours, others)


def many_trials(args):
    trials, n = 4 if args.quick else 1000, 16
    x = sample(trials * n, 1, 1.0).reshape(trials, n) * np.repeat(np.float32([1, 100]), n // 2)
    stacks = jax.random.split(KEY, trials), jnp.asarray(x), jnp.asarray(x[::-1])
    each = list(zip(*stacks, strict=True))
    problems = {
        "pairwise_median": lambda key, a, b: jo.pairwise_median(a, b),
        "list_decode_mean": lambda key, a, b: jo.list_decode_mean(key, a, 0.5),
        "estimate_shift": functools.partial(jo.estimate_shift, alpha=0.5),
    }
    for name, solve in list(problems.items())[: 1 if args.quick else None]:
        one = prepare(solve, *each[0]).program
        others = {"a loop": (lambda one=one: [one(*trial) for trial in each], 0.2)}
        work = f"vmap of {trials:,} x {name}, {n} rows"
        yield from compared(work, prepare(jax.vmap(solve), *stacks), others)


def compilation(args):
    task = digits.make_task("cauchy")
    params, usual = task.init(KEY), {"steps": 300, "batch_size": 256}
    for change in (
        [{}] if args.quick else [{}, {"steps": 30_000, "batch_size": 2560, "list_size": 160}]
    ):
        run = functools.partial(
            jo.minimize, alpha=task.alpha, optimizer=digits.OPTIMIZER, **usual | change
        )
        jax.clear_caches()
        began = time.perf_counter()
        jax.jit(lambda key, params, run=run: run(key, task.oracle, params)).lower(
            KEY, params
        ).compile()
        work = "tracing and compiling minimize" + (
            ", 100 x steps, 10 x rows and list" if change else ""
        )
        yield work, "the target", "s", time.perf_counter() - began, 8.0, 1


SCALED = {
    "estimate_shift": lambda x: prepare(
        lambda a, b: jo.estimate_shift(KEY, a, b, 0.25), x, x[::-1]
    ),
    "paper": lambda x: prepare(
        lambda a, b: jo.estimate_shift(KEY, a, b, 0.25, estimator="paper"), x, x[::-1]
    ),
    "list_decode_mean": lambda x: prepare(lambda a: jo.list_decode_mean(KEY, a, 0.25), x),
    "robust_mean": lambda x: prepare(lambda a: jo.robust_mean(KEY, a, 0.75), x),
    "pairwise_median": lambda x: prepare(jo.pairwise_median, x, x[::-1] + 1),
}


def scaling(args):
    n, d = (16, 2) if args.quick else (512, 512)
    for name in ["pairwise_median"] if args.quick else SCALED:
        shapes = {f"{n} x {d}": (n, d), "10 x rows": (10 * n, d), "10 x columns": (n, 10 * d)}
        alpha = 0.75 if name == "robust_mean" else 0.25
        calls = {label: SCALED[name](sample(*shape, alpha)) for label, shape in shapes.items()}
        times, base = race(calls), next(iter(calls))
        memory = {label: call.megabytes for label, call in calls.items()}
        for label in list(calls)[1:]:
            yield f"{name}, {label}", base, "ms", 1e3 * times[label], 1e3 * times[base], 13
            yield f"{name}, {label}, memory", base, "MB", memory[label], memory[base], 13


if __name__ == "__main__":
    parts = shift, pairwise_median, minimize_step, list_decoding, many_trials, compilation, scaling
    report(__doc__, "speed", *parts)
