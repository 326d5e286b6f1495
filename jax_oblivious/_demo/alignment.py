"""The main job's first task: align two images, and draw the result."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jax_oblivious.problems import matches
from jax_oblivious.problems.matches import Matches

LEAST_SQUARES, OURS = "least squares", "jax-oblivious"


class Alignment(NamedTuple):
    matches: Matches
    maps: dict[str, np.ndarray]
    kept: np.ndarray


def run(key: Array) -> Alignment:
    found = matches.orb_matches()
    right = found.right()
    print(
        f"Two images, {len(right)} ORB matches, {1 - right.mean():.0%} of them wrong. Compiling..."
    )
    fitted = matches.align(key, found)
    ours, kept = np.asarray(fitted.best()), np.asarray(fitted.inliers[0])
    maps = {OURS: ours, "clairvoyant": found.least_squares(right)}
    maps[LEAST_SQUARES] = found.least_squares()
    print(f"\n{'method':<20}{'error in pixels':>16}")
    for name, weights in maps.items():
        print(f"{name:<20}{found.error(weights):>16.1f}")
    print(f"\nKept {(kept & right).sum()} of the {right.sum()} right matches", end="")
    print(f", and {(kept & ~right).sum()} of the others.\n")
    return Alignment(found, maps, kept)


def draw(alignment: Alignment, figure: Any) -> None:
    """The matches, and then where each map puts the first image's frame in the second."""
    found, kept = alignment.matches, alignment.kept
    axes, (height, width) = figure.subplots(1, 3, width_ratios=[2, 1, 1]), found.first.shape
    axes[0].imshow(np.hstack([found.first, found.second]), cmap="gray")
    ends = np.stack([found.here, found.there + np.array([width, 0])])
    for among, colour in ((~kept, "tab:red"), (kept, "lime")):
        axes[0].plot(*ends[:, among].transpose(2, 0, 1), color=colour, linewidth=0.3, alpha=0.6)
    axes[0].set_title(f"{kept.sum()} matches kept (green), {(~kept).sum()} left out (red)")
    frame = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]) * [width, height]
    for ax, name in zip(axes[1:], (LEAST_SQUARES, OURS), strict=True):
        ax.imshow(found.second, cmap="gray")
        ax.plot(*found.places(alignment.maps[name], frame).T, color="gold", linewidth=2)
        ax.set(xlim=(0, width), ylim=(height, 0))
        ax.set_title(f"{name}\n{found.error(alignment.maps[name]):.1f} pixels off")
    for ax in axes:
        ax.set_axis_off()
        ax.title.set_fontsize("medium")
