"""Keep training when most gradients are corrupted by oblivious noise."""

from jax_oblivious import paper, plots, problems
from jax_oblivious._mean.filtering import RobustMean, robust_mean
from jax_oblivious._mean.list_decoding import MeanList, list_decode_mean
from jax_oblivious._optimize.aggregate import AggregateState, aggregate, make_anchor
from jax_oblivious._optimize.descent import Descent, StepInfo, descent
from jax_oblivious._optimize.minimize import History, Solution, minimize
from jax_oblivious._optimize.paths import DescentState, prune
from jax_oblivious._optimize.tracking import Anchor
from jax_oblivious._shift.estimate import estimate_shift, pairwise_median
from jax_oblivious._shift.result import ShiftEstimate
from jax_oblivious._status import Status, StatusError, check

__version__ = "0.1.0"

__all__ = [
    "AggregateState",
    "Anchor",
    "Descent",
    "DescentState",
    "History",
    "MeanList",
    "RobustMean",
    "ShiftEstimate",
    "Solution",
    "Status",
    "StatusError",
    "StepInfo",
    "aggregate",
    "check",
    "descent",
    "estimate_shift",
    "list_decode_mean",
    "make_anchor",
    "minimize",
    "pairwise_median",
    "paper",
    "plots",
    "problems",
    "prune",
    "robust_mean",
]
