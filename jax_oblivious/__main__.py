"""Train on handwritten digits with most gradients corrupted, beside the usual defences."""

import argparse
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np

from jax_oblivious._demo import digits, training
from jax_oblivious._demo.defences import DEFENCES
from jax_oblivious._extras import require

_OURS = "jax-oblivious"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m jax_oblivious", description=__doc__)
    add = parser.add_argument
    add(
        "--corruption",
        choices=list(digits.ALPHAS),
        default="cauchy",
        help="what happens to the bad gradients: nothing, one-sided Cauchy noise, two fixed "
        "offsets, a power law along one ray, one NaN or huge entry, or sources with wrong labels "
        "(default: %(default)s)",
    )
    add(
        "--alpha",
        type=float,
        help="the fraction of clean gradients (default: 0.2 to 0.3, by corruption)",
    )
    add(
        "--estimator",
        choices=["joint", "coordinatewise", "paper", "robust_mean"],
        default="joint",
        help="how to follow the gradient; 'paper' wants batches of thousands, and 'robust_mean' "
        "an alpha above 0.5 (default: %(default)s)",
    )
    add("--steps", type=int, default=digits.STEPS, help="Adam steps (default: %(default)s)")
    add(
        "--batch-size",
        type=int,
        default=digits.BATCH,
        help="gradients per step (default: %(default)s)",
    )
    add("--seed", type=int, default=0, help="seeds the model and the noise (default: %(default)s)")
    add(
        "--output",
        type=Path,
        default=Path("learning-curves.png"),
        help="where to save the plot (default: %(default)s)",
    )
    return parser


def _plot(curves: dict[str, np.ndarray], title: str, output: Path) -> None:
    figure = require("matplotlib.figure", "demo").Figure(figsize=(7.5, 4), layout="constrained")
    ax = figure.subplots()
    styles: dict[str, dict] = {
        _OURS: {"linewidth": 2.5},
        "clairvoyant": {"color": "black", "linestyle": "--"},
    }
    for name, curve in curves.items():
        ax.plot(
            np.arange(1, len(curve) + 1),
            curve,
            label=name,
            **{"linewidth": 1, **styles.get(name, {})},
        )
    ax.set(xlabel="step", ylabel="test accuracy", ylim=(0, 1.02), title=title)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(output, dpi=110)


def _timed(run: jax.stages.Compiled, *args: object) -> tuple[np.ndarray, float]:
    start = time.perf_counter()
    return np.asarray(run(*args)), time.perf_counter() - start


def main(argv: Sequence[str] | None = None) -> None:
    parser = _parser()
    args = parser.parse_args(argv)
    try:
        for module in ("sklearn", "tqdm"):
            require(module, "demo")
        formats = require("matplotlib.figure", "demo").Figure().canvas.get_supported_filetypes()
    except ImportError as error:
        sys.exit(str(error))
    if not args.output.parent.is_dir() or args.output.suffix[1:].lower() not in formats:
        parser.error(
            f"--output must be an image, such as a .png, in an existing folder: {args.output}"
        )

    key, size = jax.random.key(args.seed), (args.steps, args.batch_size)
    try:
        task = digits.make_task(args.corruption, args.alpha)
        title = (
            f"digits, {task.name}: {1 - task.alpha:.0%} of gradients corrupted"
            if task.name != "clean"
            else "digits, no corruption"
        )
        print(f"{title}. Compiling...", flush=True)
        ours = training.ours(task, *size, estimator=args.estimator, progress=True).lower(key)
    except ValueError as error:
        parser.error(str(error))
    with ThreadPoolExecutor(1) as background:  # the rest compile on another core meanwhile
        compiling = background.submit(ours.compile)
        clairvoyant = training.clairvoyant(task, *size, progress=True).lower(key).compile()
        defended = training.defended(task, *size, progress=True).lower(key, 0).compile()

    results = {_OURS: _timed(compiling.result(), key), "clairvoyant": _timed(clairvoyant, key)}
    results |= {name: _timed(defended, key, index) for index, name in enumerate(DEFENCES)}
    jax.effects_barrier()
    print(f"\n{'method':<20}{'test accuracy':>14}{'seconds':>10}")
    for name, (curve, seconds) in results.items():
        print(f"{name:<20}{curve[-1]:>14.3f}{seconds:>10.1f}")
    _plot({name: curve for name, (curve, _) in results.items()}, title, args.output)
    print(f"\nTimes leave out compilation. Saved the learning curves to {args.output}.")


if __name__ == "__main__":
    main()
