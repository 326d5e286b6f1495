"""The paper's estimator as the rows grow, what its steps are worth, and both error bars."""

import contextlib
import dataclasses
import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jax_oblivious as jo
from benchmarks.estimators import shift_cases
from benchmarks.estimators.shift_cases import CASES, NEAR, SKEWED, Case, draw_trials
from benchmarks.support.common import Table, arguments, over_trials, rms
from jax_oblivious.paper import _small_batch_1d as one_d

HARD_EXAMPLES = shift_cases.two_point(1, 0.05), shift_cases.gaussian()
NAMED = {case.name: case for case in (*CASES, *NEAR)}
NAMED["clean-hard-examples"] = Case(
    "clean-hard-examples", 0.25, 0, shift_cases.none, *HARD_EXAMPLES
)
ALPHA = 0.15  # a bound for every case, so that they share their programs


def estimator(name="paper"):
    return functools.partial(jo.estimate_shift, alpha=ALPHA, estimator=name)


def errors(case, dim, trials, seed):
    """Ours and the clairvoyant one, which on clean rows is the mean's."""
    moved, reference, shift, clairvoyant = draw_trials(case, dim, trials, seed)
    found = over_trials(estimator(), seed, moved, reference, entries=2**22)
    return rms(found.shift - shift), rms(clairvoyant - shift)


def rows(args):
    from matplotlib.figure import Figure  # the tests need the rest of this module without it

    table, figure = Table(args, "paper-rows"), Figure((9, 3), layout="constrained")
    names = "clean-skewed", "clean-hard-examples", "far-cauchy-skewed", "heavier-decoys", "lattice"
    for ax, dim in zip(
        figure.subplots(1, len(args.dims), squeeze=False)[0], args.dims, strict=True
    ):
        trials = max(args.trials // int(dim**0.5), 2)
        for index, name in enumerate(names):
            sized = (dataclasses.replace(NAMED[name], rows=count) for count in args.rows)
            ours, best = np.transpose([errors(case, dim, trials, args.seed) for case in sized])
            exponent = np.polyfit(np.log(args.rows), np.log(ours), 1)[0]
            ratios = dict(zip(map(str, args.rows), ours / best, strict=True))
            table.add({"case": name, "d": dim} | ratios | {"exponent": exponent})
            ax.loglog(args.rows, ours, f"C{index}o-", label=name)
            ax.loglog(args.rows, best, f"C{index}:")
        ax.set(xlabel="rows", title=f"width {dim}")
    figure.axes[0].set_ylabel("error in sigmas (dotted: clairvoyant)")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right upper")
    figure.savefig(args.output / "paper-rows.png", dpi=90)


def _fixed_k(index):
    def choose(masses, rows):
        return jnp.full(masses[0].shape, index), jnp.zeros_like(masses[0])

    return {"choose_k": choose}


WITHOUT = {
    "nothing": {},
    "the pairwise median": {"quantile_medians": lambda a, b: jnp.full_like(a[0], 1e30)},
    "the median and the matched quantile": {"_rough_estimate": lambda s1, piece, s2, last, _: last},
    "P-hat": {"_SENSITIVITY": 0.0},
    "the choice of k: the narrowest": _fixed_k(0),
    "the choice of k: the widest": _fixed_k(len(one_d.EDGES) - 2),
}


def ablation(args):
    """In one dimension, where no other coordinate can make up for a step."""
    names = "lattice", "cauchy-3-skewed", "cauchy-10-alike", "near-pareto", "every-scale"
    cases = [dataclasses.replace(NAMED[name], rows=1024) for name in names]
    cases.append(Case("few rows", 0.25, 64, shift_cases.one_sided_cauchy(300)))
    table = Table(args, "paper-ablation")
    for name, changes in list(WITHOUT.items())[: 2 if args.quick else None]:
        jax.clear_caches()
        with mock.patch.multiple(one_d, **changes) if changes else contextlib.nullcontext():
            found = {c.name: errors(c, 1, args.trials, args.seed) for c in cases[args.quick * -1 :]}
        table.add({"without": name} | {case: ours / best for case, (ours, best) in found.items()})
    jax.clear_caches()


def random_case(rng, rows):
    """A random law of corruption, and a random observation noise for each sample."""
    reach, clean = 10 ** rng.uniform(0.7, 3), rng.uniform(0.2, 0.5)
    corruptions = {
        "none": shift_cases.none,
        "decoys": shift_cases.atoms(reach, 2.3 * reach),
        "lattice": shift_cases.atoms(*reach * np.array([-2, -1, 1, 2]), collinear=True),
        "cauchy": shift_cases.one_sided_cauchy(reach),
        "ray": shift_cases.pareto_ray(reach, 1.0),
        "every-scale": shift_cases.log_uniform_ray(reach / 1e3, reach * 1e3),
        "broken-floats": shift_cases.broken_floats,
    }
    noises = (*SKEWED, *HARD_EXAMPLES, shift_cases.gradient_like, shift_cases.gaussian(0.1))
    name, chosen = rng.choice(list(corruptions)), rng.integers(len(noises), size=2)
    return Case(name, clean, rows, corruptions[name], *(noises[index] for index in chosen))


def coverage(name, dim, trials, seed):
    """Whether each result lies within its error bar, and whether its status is OK."""
    rng = np.random.default_rng([seed, dim])
    drawn = [random_case(rng, 512).trial(rng, dim) for _ in range(trials)]
    moved, reference, shift, _ = map(np.stack, zip(*drawn, strict=True))
    found = over_trials(estimator(name), seed, moved, reference, entries=2**22)
    return np.linalg.norm(found.shift - shift, axis=1) <= found.error, found.status == 0


def error_bars(args):
    table = Table(args, "error-bars")
    for name in ("joint", "paper")[args.quick :]:
        for dim in [1] if args.quick else [1, 5, 31, 300]:
            covered, fine = coverage(name, dim, args.trials, args.seed)
            row = {"estimator": name, "d": dim, "covered": covered.mean(), "status OK": fine.mean()}
            table.add(row | {"outside with status OK": (fine & ~covered).mean()})


def main():

    parts = {part.__name__: part for part in (rows, ablation, error_bars)}
    args = arguments(
        __doc__, parts=list(parts), dims=[1, 31, 1000], rows=[256, 1024, 4096, 16384], trials=200
    )
    if args.quick:
        args.dims, args.rows, args.trials = [1], [64, 512], 2
    for part in args.parts:
        parts[part](args)


if __name__ == "__main__":
    main()
