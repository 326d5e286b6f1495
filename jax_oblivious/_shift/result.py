"""What every shift estimator returns."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_oblivious._boundary.rows import PyTree

ERROR_BAR = 2.7  # root risks; 1.96 would cover 95% of a normal error of known variance
_DOUBT_BAR = 2.0  # disagreements with a wider window, whose own estimate has an error too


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


def error_bar(root_risk: Array, doubt: Array) -> Array:
    """A bar that also reaches the estimate of a wider window, if that disagrees by `doubt`."""
    return jnp.maximum(ERROR_BAR * root_risk, _DOUBT_BAR * doubt)


ShiftEstimator = Callable[..., ShiftEstimate]
"""Called as `estimator(key, moved, reference, alpha=alpha, sigma=sigma)`."""
