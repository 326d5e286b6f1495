"""What every shift estimator returns."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jax_oblivious._boundary.rows import PyTree

ERROR_BAR = 2.5  # root risks; 1.65 would cover 90% of a normal error of known variance
DOUBT_BAR = 1.25  # disagreements with a wider window, whose own estimate has an error too


class ShiftEstimate(NamedTuple):
    """How far one sample has moved from another.

    Attributes:
        shift: the estimate, shaped like one row.
        error: a bound on its Euclidean error that holds in about 19 trials out of 20.
        status: a `Status` code.
    """

    shift: PyTree
    error: Array
    status: Array


ShiftEstimator = Callable[..., ShiftEstimate]
"""Called as `estimator(key, moved, reference, alpha=alpha, sigma=sigma)`."""
