"""The error and error bar of `estimate_shift` on every shift case.

Errors are RMS over the trials, as multiples of the clairvoyant estimate's. The usual estimators
are slow, so they see only as many of the trials as `--baseline-entries` numbers allow.
"""

import functools

import numpy as np

import jax_oblivious as jo
from benchmarks.estimators.shift_cases import CASES, NEAR, baselines, draw_trials
from benchmarks.support.common import Table, arguments, over_trials, rms

OVERLAPPING = ("near-pareto", "every-scale")


def main():
    names = [case.name for case in CASES + NEAR]
    args = arguments(
        __doc__,
        cases=names,
        dims=[1, 32, 1024],
        trials=50,
        estimator="joint",
        baseline_entries=2**20,
    )
    if args.quick:
        args.cases, args.dims, args.trials = ["heavier-decoys"], [4], 2
    table = Table(args, "shift" if args.estimator == "joint" else f"shift-{args.estimator}")
    for dim in args.dims:
        for case in (case for case in CASES + NEAR * (dim == 1) if case.name in args.cases):
            trials = args.trials * (4 if dim == 1 else 1)  # one dimension averages nothing out
            moved, reference, shift, clairvoyant = draw_trials(case, dim, trials, args.seed)
            floor = rms(clairvoyant - shift)
            row, met = {"case": case.name, "d": dim, "clairvoyant": floor}, True
            targets = (3, 4) if case.name in OVERLAPPING else (1.5, 2)
            targets, least = ((2, 2), 0.95) if case in NEAR else (targets, 0.9)
            bars = []
            for sigma, target in zip((1.0, None), targets, strict=True):
                estimate = functools.partial(
                    jo.estimate_shift, alpha=case.alpha, sigma=sigma, estimator=args.estimator
                )
                found = over_trials(estimate, args.seed, moved, reference)
                error = rms(found.shift - shift)
                covered = np.linalg.norm(found.shift - shift, axis=1) <= found.error
                bars.append(
                    (covered.mean(), np.median(found.error) / error, np.mean(found.status != 0))
                )
                row["with sigma" if sigma else "without"] = error / floor
                met &= error <= target * floor
            coverage, width, flagged = np.array(bars).T
            row |= {"covered": coverage.min(), "bar / error": width.max(), "flagged": flagged.max()}
            row["targets met"] = met and coverage.min() >= least and width.max() <= 4

            count = min(trials, max(args.baseline_entries // moved[0].size, 1))
            usual = [baselines(a, b) for a, b in zip(moved[:count], reference, strict=False)]
            errors = {
                name: rms(np.stack([u[name] for u in usual]) - shift[:count]) for name in usual[0]
            }
            table.add(row | {name: error / floor for name, error in errors.items()})


if __name__ == "__main__":
    main()
