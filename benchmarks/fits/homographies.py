"""Homographies in pixels, beside PoseLib and OpenCV's MAGSAC++, which need the `peers` extra.

A peer gets the threshold of least mean error over the scenes, on seeds of its own. Our times are
those of a whole call of `fit(...).best()` on NumPy arrays, without compilation.
"""

import functools
import warnings
from pathlib import Path

import jax
import numpy as np

import jax_oblivious as jo
from benchmarks.fits import homography_cases as cases
from benchmarks.oblivious.fit_cases import WHERE
from benchmarks.support.common import Table, arguments
from benchmarks.support.timing import peer, race

THRESHOLDS = 1.0, 2.0, 3.0, 5.0  # in pixels
IDENTITY = np.eye(3).ravel()[:8]


def ours(matches, seed, **options):
    with warnings.catch_warnings(action="ignore"):  # several planes fit
        return jo.fit(
            jax.random.key(seed), cases.residual, IDENTITY, matches, 0.2, **options
        ).best()


def tuned_peers(scenes):
    def estimate(method, threshold, matches, seed):
        h = method(*(np.ascontiguousarray(x) for x in np.split(matches, 2, 1)), threshold, seed)
        return (h / h[2, 2]).ravel()[:8]

    def poselib(here, there, threshold, seed):
        return libraries["PoseLib"].estimate_homography(
            here, there, {"max_reproj_error": threshold, "seed": seed}
        )[0]

    def magsac(here, there, threshold, seed):
        cv2, order = libraries["MAGSAC"], np.random.default_rng(seed).permutation(len(here))
        return cv2.findHomography(
            here[order], there[order], cv2.USAC_MAGSAC, threshold, maxIters=10_000
        )[0]

    def mean_error(method):
        return np.mean([s.error(method(s.matches, seed)) for s in scenes for seed in range(3)])

    libraries = {"PoseLib": peer("poselib"), "MAGSAC": peer("cv2")}
    return {
        name: min((functools.partial(estimate, method, t) for t in THRESHOLDS), key=mean_error)
        for name, method in (("PoseLib", poselib), ("MAGSAC", magsac))
        if libraries[name]
    }


def main():
    args = arguments(__doc__, data="", seeds=list(range(100, 120)))
    scenes = {
        f"simulated, {s:.0%} right": cases.synthetic(args.seed, 500, [s]) for s in (0.25, 0.5, 0.85)
    }
    if args.data:
        scenes |= {name: cases.adelaide(Path(args.data), name) for name in cases.PLANAR_SCENES}
    else:
        print(WHERE)
    methods = {
        "fit with a solver": functools.partial(ours, solver=cases.four_points, sample_size=4)
    }
    if args.quick:
        args.seeds = [0]
    else:
        methods = {"fit": ours} | methods
    methods |= tuned_peers(scenes.values())
    table = Table(args, "homographies")
    for name, scene in scenes.items():
        row = {"scene": name, "matches": len(scene.matches)}
        for method, run in methods.items():
            row[method] = np.mean(
                [scene.error(np.asarray(run(scene.matches, s))) for s in args.seeds]
            )
        times = [
            race(
                {m: functools.partial(run, scene.matches, s) for m, run in methods.items()},
                rounds=1,
            )
            for s in args.seeds
        ]
        table.add(row | {f"{m}, ms": 1e3 * np.median([t[m] for t in times]) for m in methods})


if __name__ == "__main__":
    main()
