"""Pictures of a run, a fit, a sample of gradients and sources. Drawing needs the `plots` extra.

Each function draws on the Matplotlib axes `ax`, or on new ones.

>>> jo.plots.source_weights([[0.5, 0.5, 0.0], [0.6, 0.4, 0.0]]).get_ylabel()
'source'
"""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jax_oblivious._boundary import checks
from jax_oblivious._boundary.extras import require
from jax_oblivious._boundary.oracle import Loss
from jax_oblivious._boundary.rows import PyTree, as_rows
from jax_oblivious._fitting.fit import Fit
from jax_oblivious._training.aggregate import make_anchor
from jax_oblivious._training.minimize import Solution

__all__ = ["cloud", "paths", "residuals", "source_weights"]

_BAND = 0.1  # this share of the trials lies below the band, and as many above it
_VIEW = 0.8  # the view holds this share of the rows: the rest may be at any distance


def _axes(ax: Any) -> Any:
    return ax or require("matplotlib.pyplot", "plots").subplots(layout="constrained")[1]


def _draw_trials(ax: Any, curves: np.ndarray, label: str | None) -> None:
    """Draw the median and the band of `(trials, steps)` curves, in which NaN is a missing point."""
    steps = np.flatnonzero(~np.isnan(curves).all(axis=0))
    low, middle, high = np.nanquantile(curves[:, steps], [_BAND, 0.5, 1 - _BAND], axis=0)
    (line,) = ax.plot(steps + 1, middle, label=label or f"median of {len(curves)} trials")
    ax.fill_between(steps + 1, low, high, color=line.get_color(), alpha=0.2, linewidth=0)


def paths(
    solution: Solution,
    *,
    trusted_loss: Loss | None = None,
    label: str | None = None,
    ax: Any = None,
) -> Any:
    """Draw the monitored scalar of each path of `solution`, or else its estimated gradient norm.

    A curve shows the steps in which its path moved. Returns the axes.

    If `vmap` made the solution, each trial gives the path in its slot `best_index(trusted_loss)`.
    The picture then has one curve with this `label`, which is their median, and a band that holds
    the middle 80% of them. To compare methods, draw each on the same axes.
    """
    history, is_mapped = solution.history, solution.valid.ndim > 1
    monitored = getattr(history.monitored, "shape", None) == history.rows_used.shape
    values = history.monitored if monitored else history.gradient_norm
    ax, curves = _axes(ax), np.where(history.rows_used > 0, values, np.nan)
    if is_mapped:
        trials = jax.tree.map(lambda x: lax.collapse(x, 0, solution.valid.ndim - 1), solution)
        best = jax.vmap(lambda trial: trial.best_index(trusted_loss))(trials)
        _draw_trials(ax, curves.reshape(-1, *curves.shape[-2:])[np.arange(len(best)), best], label)
    else:
        for slot in np.flatnonzero((history.rows_used > 0).any(axis=1)):
            style, steps = "-" if solution.valid[slot] else ":", np.arange(1, curves.shape[1] + 1)
            ax.plot(steps, curves[slot], style, label=f"{label or 'path'} {slot}")
    ax.set(xlabel="step", ylabel="monitored value" if monitored else "estimated gradient norm")
    ax.set_yscale("linear" if monitored else "log")
    ax.legend(fontsize="small")
    return ax


def residuals(found: Fit, *, slot: int = 0, ax: Any = None) -> Any:
    """Draw each example's residual under the model in one `slot` of `found`. Returns the axes.

    The inliers are coloured, and a line marks the longest residual among them.
    """
    valid = np.asarray(found.valid)
    if valid.ndim != 1 or not (0 <= slot < len(valid) and valid[slot]):
        raise ValueError(f"slot must be a valid slot of one fit, whose slots are {valid.tolist()}.")
    ax, lengths, inliers = (
        _axes(ax),
        np.asarray(found.residuals[slot]),
        np.asarray(found.inliers[slot]),
    )
    for among, colour, name in ((~inliers, "0.65", "other examples"), (inliers, "C0", "inliers")):
        ax.scatter(np.flatnonzero(among), lengths[among], s=8, color=colour, label=name)
    cut = lengths[inliers].max()
    ax.axhline(cut, color="C3", linewidth=1, label=f"the cut, at {cut:.3g}")
    ax.set_yscale("symlog", linthresh=cut or 1)
    ax.set(xlabel="example", ylabel="length of the residual", ylim=(0, None))
    ax.legend(fontsize="small")
    return ax


def source_weights(weights: Any, *, ax: Any = None) -> Any:
    """Draw each source's share of each update. Returns the axes.

    `weights` holds the `source_weights` of successive steps, with shape `(steps, sources)`.
    """
    weights = np.asarray(weights, np.float64)
    if weights.ndim != 2 or not weights.size:
        raise ValueError(
            f"weights must have shape (steps, sources), got {weights.shape}. "
            "Collect state.source_weights at every step."
        )
    ax, (steps, sources) = _axes(ax), weights.shape
    image = ax.imshow(
        weights.T,
        aspect="auto",
        cmap="Blues",
        vmin=0,
        vmax=np.quantile(weights[weights > 0], 0.95) if weights.any() else 1,
        extent=(0.5, steps + 0.5, sources - 0.5, -0.5),
    )
    ax.set(xlabel="step", ylabel="source")
    ax.locator_params(integer=True)
    # Inset, so that it stays beside this panel when the others have wide legends.
    ax.figure.colorbar(image, cax=ax.inset_axes((1.02, 0, 0.03, 1)), label="share of the update")
    return ax


def cloud(
    key: Array,
    gradients: PyTree,
    alpha: float,
    sigma: checks.Scalar | None = None,
    *,
    candidate: int = 0,
    ax: Any = None,
) -> Any:
    """Draw a batch of gradients, its candidates, and one candidate's window. Returns the axes.

    Rows of two numbers are drawn as they are, and wider ones in the two principal directions of
    their sketch. The window is a ball in all directions, so a row inside the circle may lie
    outside it; the rows that are in it are coloured.
    """
    ax, anchor = _axes(ax), jax.device_get(make_anchor(key, gradients, alpha, sigma))
    if not (0 <= candidate < len(anchor.valid) and anchor.valid[candidate]):
        raise ValueError(
            f"candidate must be a valid slot, one of {np.flatnonzero(anchor.valid).tolist()}."
        )
    window, scales = anchor.tracks.window, anchor.tracks.leaf_scales[candidate]
    rows = dataclasses.replace(as_rows("gradients", gradients), scales=scales)
    points = np.asarray(rows.sketch(anchor.seed), np.float64)
    points = points[np.isfinite(points).all(axis=1)]
    centres, radius = window.centre, window.edge[candidate]
    distances = np.linalg.norm(points - centres[candidate], axis=1)
    reach = np.quantile(distances, _VIEW)
    shown = distances <= 1.5 * reach
    points, inside = points[shown], distances[shown] <= radius

    basis = np.eye(points.shape[1], 2)
    if points.shape[1] > 2:
        basis = np.linalg.svd(points - points.mean(0), full_matrices=False)[2][:2].T
    ax.scatter(*(points[~inside] @ basis).T, s=6, color="0.65", label="other rows")
    ax.scatter(*(points[inside] @ basis).T, s=6, color="C0", label="rows in the window")
    near = anchor.valid & (np.linalg.norm(centres - centres[candidate], axis=1) <= 1.5 * reach)
    ax.scatter(*(centres[near] @ basis).T, marker="x", color="C3", label="candidates")
    circle = require("matplotlib.patches", "plots").Circle
    ax.add_artist(circle(centres[candidate] @ basis, radius, fill=False, color="C0"))
    ax.set_aspect("equal", adjustable="datalim")
    ax.legend(fontsize="small")
    return ax
