"""Keep training when most gradients are corrupted: by oblivious noise, or by Byzantine sources."""

from jax_oblivious import baselines, paper, plots, problems
from jax_oblivious._accumulation.guard import Accumulator, accumulate
from jax_oblivious._accumulation.step import AccumulateState
from jax_oblivious._boundary.dataset import dataset_oracle
from jax_oblivious._boundary.status import Status, StatusError, check
from jax_oblivious._estimators import estimate_shift, pairwise_median
from jax_oblivious._fitting.fit import Fit, fit
from jax_oblivious._mean.filtering import RobustMean, robust_mean
from jax_oblivious._mean.list_decoding import MeanList, list_decode_mean
from jax_oblivious._migration.migrate import migrate
from jax_oblivious._shift.result import ShiftEstimate
from jax_oblivious._sources.records import Reason
from jax_oblivious._tracking.state import Anchor
from jax_oblivious._training.aggregate import aggregate, make_anchor
from jax_oblivious._training.aggregate_sources import SourcesState, aggregate_sources
from jax_oblivious._training.aggregate_step import AggregateState
from jax_oblivious._training.descent import Descent, descent
from jax_oblivious._training.metrics import metrics
from jax_oblivious._training.minimize import History, Solution, minimize
from jax_oblivious._training.path_step import StepInfo
from jax_oblivious._training.paths import DescentState, prune

__version__ = "0.9.0"

__all__ = [
    "AccumulateState",
    "Accumulator",
    "AggregateState",
    "Anchor",
    "Descent",
    "DescentState",
    "Fit",
    "History",
    "MeanList",
    "Reason",
    "RobustMean",
    "ShiftEstimate",
    "Solution",
    "SourcesState",
    "Status",
    "StatusError",
    "StepInfo",
    "accumulate",
    "aggregate",
    "aggregate_sources",
    "baselines",
    "check",
    "dataset_oracle",
    "descent",
    "estimate_shift",
    "fit",
    "list_decode_mean",
    "make_anchor",
    "metrics",
    "migrate",
    "minimize",
    "pairwise_median",
    "paper",
    "plots",
    "problems",
    "prune",
    "robust_mean",
]
