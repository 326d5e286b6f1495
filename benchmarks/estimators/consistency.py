"""How the error of `estimate_shift` falls with the rows, beside a pseudo-Huber soft window.

The exponent is the slope of log error against log rows; -0.5 is a mean's.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

import jax_oblivious as jo
from benchmarks.estimators.shift_cases import CASES, draw_trials
from benchmarks.support.common import Table, arguments, over_trials, rms

HUBER_RADII = 2.0 ** np.arange(1, 7)


@jax.jit
def pseudo_huber(key, moved, reference):
    """For each radius, the `t` at which `moved - t` and `reference` have equal mean influence.

    It is handed the centre of the clean rows as the reference's densest point, in one dimension.
    """
    x, y = moved[:, 0], jnp.sort(reference[:, 0])
    tenth = len(y) // 10
    centre = y[jnp.argmin(y[tenth:] - y[:-tenth]) + tenth // 2]

    def solve(radius):
        def influence(values):
            return jnp.mean(jnp.sin(jnp.arctan((values - centre) / radius)))

        def halve(_, ends):
            middle = ends.mean()
            return ends.at[jnp.where(influence(x - middle) > target, 0, 1)].set(middle)

        target = influence(y)
        return jax.lax.fori_loop(0, 18, halve, jnp.array([-200.0, 200.0])).mean()

    return jax.lax.map(solve, HUBER_RADII.astype(np.float32))


def main():
    args = arguments(
        __doc__,
        cases=["far-cauchy-skewed", "heavier-decoys", "every-scale"],
        rows=[512, 2048, 8192, 32768, 131072],
        dim=1,
        trials=50,
    )
    if args.quick:
        args.cases, args.rows, args.trials = ["every-scale"], [256, 512], 2
    table = Table(args, "consistency")
    for case in (case for case in CASES if case.name in args.cases):
        errors = {"clairvoyant": [], "ours": []}
        for rows in args.rows:
            sized = dataclasses.replace(case, rows=rows)
            moved, reference, shift, clairvoyant = draw_trials(
                sized, args.dim, args.trials, args.seed
            )
            estimate = functools.partial(jo.estimate_shift, alpha=case.alpha)
            found = over_trials(estimate, args.seed, moved, reference, entries=2**20)
            errors["clairvoyant"].append(rms(clairvoyant - shift))
            errors["ours"].append(rms(found.shift - shift))
            if case.name == "every-scale" and args.dim == 1:
                soft = over_trials(pseudo_huber, args.seed, moved, reference) - shift
                best = np.sqrt(np.mean(soft**2, axis=0)).min()
                errors.setdefault("pseudo-Huber, best radius in hindsight", []).append(float(best))
        for name, values in errors.items():
            exponent = np.polyfit(np.log(args.rows), np.log(values), 1)[0]
            by_rows = dict(zip(map(str, args.rows), values, strict=True))
            table.add({"case": case.name, "estimator": name} | by_rows | {"exponent": exponent})


if __name__ == "__main__":
    main()
