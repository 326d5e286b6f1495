"""Draw the two schematic pictures of how-it-works.md, from made-up points."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

FOLDER, RNG = Path(__file__).parent, np.random.default_rng(0)


def panels(*titles):
    figure = Figure((9, 3.4), layout="constrained")
    axes = figure.subplots(1, len(titles), sharex=True, sharey=True)
    for ax, title in zip(axes, titles, strict=True):
        ax.set(title=title, aspect="equal", xticks=[], yticks=[])
    return figure, axes


def arrow(ax, start, end, colour="black"):
    ax.annotate("", end, start, arrowprops={"arrowstyle": "->", "color": colour})


def windows():
    figure, axes = panels("At the anchor: three candidates", "Later: all rows have moved alike")
    centres, shift = np.array([[0, 0], [6, 2.5], [9, -1.5]]), np.array([-2.5, 1.5])
    for ax, moved in zip(axes, (centres, centres + shift), strict=True):
        for centre, count, name in zip(
            moved, (25, 45, 30), ("clean", "decoy", "decoy"), strict=True
        ):
            colour = "C0" if name == "clean" else "C1"
            ax.scatter(*(centre + 0.4 * RNG.normal(size=(count, 2))).T, s=6, color=colour)
            ax.add_patch(Circle(centre, 1.5, fill=False, linestyle="--"))
            ax.text(centre[0], centre[1] - 2.1, name, ha="center", color=colour)
    for centre in centres:
        arrow(axes[1], centre, centre + shift)
    axes[0].set(xlim=(-5, 11.5), ylim=(-4.2, 6))
    figure.savefig(FOLDER / "windows.png", dpi=90)


def sources():
    figure, axes = panels(
        "An offset confirms an accusation", "A reversed source changes the other way"
    )
    honest, outlier = RNG.normal(size=(9, 2)) * 0.8, np.array([4.5, 1.5])
    centre = honest.mean(0)
    for ax in axes:
        ax.scatter(*honest.T, color="C0", label="running mean of an honest source")
    axes[0].add_patch(Circle(centre, 3.1, fill=False, linestyle="--"))
    axes[0].scatter(*outlier, color="C1", label="of a faulty one")
    arrow(axes[0], centre, outlier, "C1")
    axes[0].text(2.8, 0.4, "offset", color="C1")
    for point in honest:
        arrow(axes[1], point, point + [0.9, 0.9] + 0.2 * RNG.normal(size=2), "C0")
    axes[1].scatter(-1.2, -1.2, color="C1")
    arrow(axes[1], (-1.2, -1.2), (-2.2, -2.2), "C1")
    axes[0].set(xlim=(-3.5, 6), ylim=(-3.4, 3.6))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(FOLDER / "sources.png", dpi=90)


if __name__ == "__main__":
    windows()
    sources()
