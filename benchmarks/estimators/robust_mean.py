"""`robust_mean` on 1,000 standard normal rows in 100 dimensions, a fifth of them replaced.

The first setting is that of Anderson and Phillips, arXiv 2502.11324. Errors are RMS over the
trials; all but the inliers' own are multiples of it.
"""

import functools

import numpy as np

import jax_oblivious as jo
from benchmarks.estimators.shift_cases import geometric_median
from benchmarks.support.common import Table, arguments, over_trials, rms

ROWS, DIM, OUTLIERS = 1000, 100, 200


def on_the_shell(offset):
    """Rows at the inliers' own radius, all leaning `offset` along one direction."""

    def draw(noise):
        rows = noise - noise.mean(1, keepdims=True)
        rows *= np.sqrt(DIM - offset**2) / np.linalg.norm(rows, axis=1, keepdims=True)
        return rows + offset / np.sqrt(DIM)

    return draw


SETTINGS = {
    "moved by 1 in every coordinate": lambda noise: noise + 1,
    "one point at the inliers' radius": on_the_shell(10.0),
    "at the inliers' radius, leaning 4": on_the_shell(4.0),
    "at the inliers' radius, leaning 2": on_the_shell(2.0),
    "twenty points at the inliers' radius": lambda noise: np.repeat(noise[:20], OUTLIERS // 20, 0),
    "none": lambda noise: noise,
}


def main():
    args = arguments(__doc__, trials=50)
    table = Table(args, "robust-mean")
    for name, replace in list(SETTINGS.items())[: 1 if args.quick else None]:
        rows = np.random.default_rng(args.seed).normal(
            size=(2 if args.quick else args.trials, ROWS, DIM)
        )
        rows[:, :OUTLIERS] = [replace(trial[:OUTLIERS]) for trial in rows]
        floor = rms(rows[:, OUTLIERS:].mean(1))
        means = {
            "ours": over_trials(
                functools.partial(jo.robust_mean, alpha=0.8), args.seed, rows.astype(np.float32)
            ).mean,
            "mean": rows.mean(1),
            "median": np.median(rows, axis=1),
            "geometric median": np.stack([geometric_median(trial) for trial in rows]),
        }
        table.add(
            {"outliers": name, "inliers' mean": floor}
            | {k: rms(v) / floor for k, v in means.items()}
        )


if __name__ == "__main__":
    main()
