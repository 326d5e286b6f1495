"""Fits in which most targets are wrong, by `fit` and `minimize`, beside robust regressions.

A peer gets the setting that is best in hindsight on each family of problems, with seed 0. A run is
solved if its error is within 1.5 times that of a fit to the right rows alone, plus a slack. Seeds
below 10 were looked at while tuning `minimize`, and below 100 for `fit`. Our times leave out
compilation.
"""

import functools
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import jax_oblivious as jo
from benchmarks.oblivious import fit_cases, fit_methods
from benchmarks.oblivious.fit_cases import ALPHA, many_unknowns, simulated_errors
from benchmarks.oblivious.fit_methods import PEERS
from benchmarks.support.common import Table, arguments
from jax_oblivious.problems import digits


def timed(function, *args, **options):
    began = time.perf_counter()
    return jax.block_until_ready(function(*args, **options)), time.perf_counter() - began


def tuned(peer, problems):
    """The peer as `fit(x, y, seed)`, at the setting of least mean error on these problems."""
    method, settings = PEERS[peer]

    def mean_error(setting):
        return np.mean([p.error(method(p.x, p.y, 0, setting)) for p in problems])

    best = settings[0] if len(settings) == 1 else min(settings, key=mean_error)
    return lambda x, y, seed: method(x, y, seed, best)


def compare(name, problem, peers, args):
    x, y, steps = problem.x, problem.y, 2 if args.quick else fit_methods.STEPS
    row, seconds = {"problem": name, "right rows": problem.clairvoyant}, {}
    row |= {"all rows": problem.error(fit_cases.least_squares(x, y))}
    ours = {
        "fit": fit_methods.fit,
        "minimize": functools.partial(fit_methods.ours, steps=steps, estimator=args.estimator),
    }
    for method in args.methods:
        runs = [timed(ours[method], x, y, seed) for seed in args.seeds]
        errors = np.array([problem.error(np.asarray(weights)) for weights, _ in runs])
        row |= {method: errors.mean(), f"{method} solved": problem.solved_by(errors).mean()}
        seconds[f"{method}, s"] = min(took for _, took in runs)
    for peer, fit in peers.items():
        runs = [timed(fit, x, y, seed) for seed in args.seeds[: None if peer == "RANSAC" else 1]]
        row[peer] = np.mean([problem.error(weights) for weights, _ in runs])
        seconds[f"{peer}, s"] = min(took for _, took in runs)
    return row | seconds


def real(args):
    families = fit_cases.real_families(args.data and Path(args.data))
    if len(families) < 3:
        print(fit_cases.WHERE)
    table = Table(args, "real-fits")
    for problems in families.values():
        peers = {peer: tuned(peer, list(problems.values())) for peer in args.peers}
        for name, problem in problems.items():
            table.add(compare(name, problem, peers, args))


def unknowns(args):
    """Error and time as the unknowns grow, on simulated ranging errors."""
    table, errors = Table(args, "fits-by-unknowns"), simulated_errors(100 if args.quick else 5000)
    for size in args.unknowns:
        problem = many_unknowns(errors, size)
        table.add(compare(size, problem, {peer: tuned(peer, [problem]) for peer in PEERS}, args))
    figure = Figure((8, 3.2), layout="constrained")
    for ax, suffix in zip(figure.subplots(1, 2), ("", ", s"), strict=True):
        for name in (*args.methods, *PEERS, *["right rows"] * (not suffix)):
            ax.loglog(args.unknowns, [row[name + suffix] for row in table.rows], "o-", label=name)
        ax.set(xlabel="unknowns", ylabel="seconds" if suffix else "error")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right upper")
    figure.savefig(args.output / "fits-by-unknowns.png", dpi=90)


def _height(points):
    return 20 * np.sin(1.5 * points[:, 0]) * np.cos(points[:, 1]) + 10 * points[:, 1]


def _predict(params, points):
    return 30 * digits.logits(params, points)[:, 0]


def _surface_loss(params, example):
    return jnp.sum((_predict(params, example[0][None]) - example[1]) ** 2) / 2


def surface(args):
    """A small network fits a surface with Adam. The error is the root mean square on new points."""
    folder = args.data and Path(args.data)
    found = folder and (folder / "smartloc").is_dir()
    errors = fit_cases.pseudoranges(folder)[1] if found else simulated_errors(10_000)
    rng, steps = np.random.default_rng(0), 2 if args.quick else 1500
    points, new = rng.uniform(-2, 2, (len(errors), 2)), rng.uniform(-2, 2, (2000, 2))
    heights, adam = _height(points) + errors, optax.adam(optax.cosine_decay_schedule(0.02, steps))
    direct = abs(errors) < fit_cases.DIRECT

    def rms(params):
        return float(jnp.sqrt(jnp.mean((_predict(params, new) - _height(new)) ** 2)))

    @jax.jit
    def plain(key, start, data):
        gradient = jax.vmap(jo.dataset_oracle(_surface_loss, data), (0, None))

        def step(carry, key):
            rows = gradient(jax.random.split(key, fit_methods.ROWS), carry[0])
            updates, state = adam.update(jax.tree.map(lambda g: g.mean(0), rows), carry[1])
            return (optax.apply_updates(carry[0], updates), state), None

        return jax.lax.scan(step, (start, adam.init(start)), jax.random.split(key, steps))[0][0]

    table, oracle = Table(args, "surface"), jo.dataset_oracle(_surface_loss, (points, heights))
    ours = functools.partial(jo.minimize, alpha=ALPHA, optimizer=adam, batch_size=fit_methods.ROWS)
    for seed in args.seeds:
        key, own = jax.random.split(jax.random.key(seed))
        start = digits.init(own, (2, 16, 1))
        solution = ours(key, oracle, start, steps=steps, estimator=args.estimator)
        row = {"errors": "Berlin" if found else "simulated", "seed": seed}
        row |= {"right rows": rms(plain(key, start, (points[direct], heights[direct])))}
        row |= {"all rows": rms(plain(key, start, (points, heights)))}
        table.add(row | {"ours": rms(solution.best())})


def main():
    parts = {part.__name__: part for part in (real, unknowns, surface)}
    args = arguments(
        __doc__,
        parts=list(parts),
        data="",
        seeds=list(range(10, 15)),
        unknowns=[3, 10, 30, 100],
        methods=["fit", "minimize"],
        estimator="joint",
        peers=list(PEERS),
    )
    if args.quick:
        args.seeds, args.unknowns = [0], [3]
    for part in args.parts:
        parts[part](args)


if __name__ == "__main__":
    main()
