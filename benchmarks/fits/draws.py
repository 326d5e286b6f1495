"""`fit` on random draws, beside peers that are told the noise.

A peer's threshold is a multiple of the true noise, tuned for each shape on seeds of its own. Seeds
below 1,000 were looked at while `fit` was built. Its times leave out compilation.
"""

import itertools
import time
import warnings

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import least_squares
from sklearn.linear_model import RANSACRegressor

import jax_oblivious as jo
from benchmarks.fits.draw_cases import SHAPES, draw
from benchmarks.support.common import Table, arguments


def ours(case, seed, _):
    found = jo.fit(jax.random.key(seed), case.residual, case.start, case.data, case.alpha)
    return np.asarray(found.params[0])


def readable(case):
    """The peers cannot take NaN or huge targets."""
    kept = (abs(case.data[1]) < 1e30).all(1)
    return [np.float64(column[kept]) for column in case.data]


def ransac(case, seed, multiple):
    x, y = readable(case)
    options = {"residual_threshold": multiple * case.noise, "max_trials": 1000}
    model = RANSACRegressor(random_state=seed, **options).fit(x, y[:, 0]).estimator_
    return np.r_[model.intercept_, model.coef_]


def _minimised(case, x, y, start, weights=1, **options):
    def residuals(w):
        return ((case.predict(w, x, np) - y) * weights).ravel()

    return least_squares(residuals, start, x_scale="jac", **options).x


def robust_loss(case, seed, setting):
    loss, scale = setting[0], setting[1] * case.noise
    return _minimised(
        case, *readable(case), np.float64(case.start), loss=loss, f_scale=scale, max_nfev=200
    )


def graduated_non_convexity(case, seed, multiple):
    """With the Geman-McClure loss (Yang et al., RA-L 2020)."""
    (x, y), w = readable(case), np.float64(case.start)
    last, width = (multiple * case.noise) ** 2, np.inf
    while width > last:
        squares = np.sum((case.predict(w, x, np) - y) ** 2, axis=1, keepdims=True)
        width = max(min(width / 1.4, 2 * squares.max()), last)
        w = _minimised(case, x, y, w, width / (width + squares), max_nfev=3)
    return w


METHODS = {  # each with the settings that it is tuned over
    "fit": (ours, [None]),
    "RANSAC": (ransac, [2, 4]),
    "SciPy": (robust_loss, list(itertools.product(["soft_l1", "cauchy"], [2, 10]))),
    "GNC": (graduated_non_convexity, [2, 6]),
}


def results(method, setting, shape, seeds):
    """Each draw's error over what is allowed, and its seconds."""
    for seed in seeds:
        case, began = draw(seed, *shape), time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            try:
                params = method(case, seed, setting)
            except ValueError:  # RANSAC found no consensus, or SciPy met an infinite residual
                params = case.start
            took = time.perf_counter() - began
            yield case.error(params) / case.allowed, took


def solved(found):
    return np.mean([excess <= 1 for excess, _ in found])


def plot(rows, path):
    figure = Figure((6.5, 3.4), layout="constrained")
    ax = figure.subplots()
    for name in METHODS:
        points = [(row["ms"], row["solved"]) for row in rows if row["method"] == name]
        ax.scatter(*np.reshape(points, (-1, 2)).T, label=name, alpha=0.8)
    ax.set(
        xscale="log",
        xlabel="milliseconds a fit",
        ylabel="share solved",
        title="a dot for each model",
    )
    figure.legend(loc="outside right upper")
    figure.savefig(path, dpi=90)


def main():
    args = arguments(__doc__, draws=200, peer_draws=30, tuning_draws=8, methods=list(METHODS))
    if args.quick:
        args.draws = args.peer_draws = args.tuning_draws = 1
    table, first = Table(args, "fit-draws"), 1000 + args.seed
    for shape, name in itertools.product(SHAPES[: 1 if args.quick else None], args.methods):
        if name == "RANSAC" and not shape[0].startswith("linear"):
            continue
        method, settings = METHODS[name]
        best = max(
            settings, key=lambda s: solved(results(method, s, shape, range(args.tuning_draws)))
        )
        seeds = range(first, first + (args.draws if name == "fit" else args.peer_draws))
        found = list(results(method, best, shape, seeds))
        excess, seconds = np.nanmedian(found, axis=0)
        row = {"model": shape[0], "method": name, "draws": len(found), "solved": solved(found)}
        table.add(row | {"median error over allowed": excess, "ms": 1e3 * seconds})
    plot(table.rows, args.output / "fit-draws.png")


if __name__ == "__main__":
    main()
