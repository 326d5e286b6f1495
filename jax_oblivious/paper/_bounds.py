"""The paper's sizes, with every O(1) set to 1. Each is an integer, or infinity past 1e304."""

import math

import numpy as np

from jax_oblivious._boundary.checks import (
    ceil,
    check_alpha,
    check_count,
    check_fraction,
    check_positive,
    floor,
)
from jax_oblivious.paper._schedule import exp_count


def rough_estimate_rows(alpha: float, delta: float = 0.05) -> int | float:
    """Rows for the pairwise median to be within `O(sigma / sqrt(alpha))`.

    >>> jo.paper.rough_estimate_rows(0.3)
    370
    """
    alpha, delta = check_alpha(alpha), check_fraction("delta", delta)
    return exp_count(math.log(-math.log(delta)) - 4 * math.log(alpha))


def shift_rows(alpha: float, eta: float, delta: float = 0.05) -> int | float:
    """Rows for Shift1D to be within `O(eta * sigma)`.

    >>> f"{jo.paper.shift_rows(0.3, 0.25):.1e}"
    '8.7e+07'
    """
    alpha, eta = check_alpha(alpha), check_fraction("eta", eta)
    delta = check_fraction("delta", delta)
    confidence = math.log(-math.log(eta * alpha * delta))
    return exp_count(confidence - 5 * math.log(eta) - 2 / eta * math.log(alpha))


def inexact_oracle_rows(alpha: float, eta: float) -> int | float:
    """Rows that InexactOracle draws at each of its two points.

    >>> f"{jo.paper.inexact_oracle_rows(0.3, 0.25):.0e}"
    '3e+13'
    """
    alpha, eta = check_alpha(alpha), check_fraction("eta", eta)
    return exp_count(-3 / eta * math.log(eta * alpha))


def subset_rows(eta: float) -> int:
    return ceil(check_fraction("eta", eta) ** -2)


def subsample_list_size(
    alpha: float, eta: float, delta: float = 0.05, *, printed: bool = False
) -> int | float:
    """Subsets for one mean to be within `2 * eta * sigma`; or the far larger `printed` count.

    A subset of `n = ceil(1 / eta^2)` rows is clean with probability `alpha^n`, and by Chebyshev's
    inequality its mean is then that close with probability 3/4.

    >>> jo.paper.subsample_list_size(0.5, 0.5)
    64
    """
    alpha, rows = check_alpha(alpha), subset_rows(eta)
    confidence = -math.log(check_fraction("delta", delta))
    if printed:
        return exp_count(math.log(100 * confidence**2) - 2 / eta**2 * math.log(alpha))
    return exp_count(math.log(confidence / 0.75) - rows * math.log(alpha))


def chance_of_no_clean_subset(alpha: float, eta: float, size: float, rows: int) -> float:
    """Over the subsets, and over how many of the `rows` that they are drawn from are clean."""
    if alpha == 1:
        return 0.0
    clean = np.arange(rows + 1)
    ways = np.append(0, np.cumsum(np.log((rows - clean[:-1]) / clean[1:])))
    chances = np.exp(ways + clean * math.log(alpha) + (rows - clean) * math.log1p(-alpha))
    return float(chances @ (1 - (clean / rows) ** subset_rows(eta)) ** float(size))


def list_size_lower_bound(eta: float) -> int | float:
    """`2^floor(1 / eta)`: how many means `hard_instance` hides behind one law.

    >>> jo.paper.list_size_lower_bound(0.1)
    1024
    """
    dim = floor(1 / check_fraction("eta", eta))
    return 2**dim if dim < 1000 else math.inf


def learner_steps(smoothness: float, gap: float, epsilon: float) -> int:
    """`2 L F / epsilon^2`, for an `L`-smooth function that starts `F` above its minimum.

    With step `1 / L` and gradients wrong by at most `beta`, some iterate by then has a true
    gradient norm of at most `beta + epsilon`.

    >>> jo.paper.learner_steps(smoothness=1.0, gap=2.0, epsilon=0.1)
    400
    """
    product = check_positive("smoothness", smoothness) * check_positive("gap", gap)
    return ceil(2 * product / check_positive("epsilon", epsilon) ** 2)


def query_count(list_size: int, steps: int, rows: int, *, cache_anchor: bool = False) -> int:
    """Oracle queries of NoisyGradDesc, in which each path queries at its own point and the anchor.

    `noisy_grad_desc` makes fewer without `cache_anchor`: its paths share the anchor's answers.

    >>> jo.paper.query_count(list_size=64, steps=10, rows=1000)
    1281000
    """
    calls = check_count("list_size", list_size) * check_count("steps", steps)
    return check_count("rows", rows) * (1 + calls * (1 if cache_anchor else 2))
