"""The algorithms, constructions and formulas of the paper, under its names.

Diakonikolas, Karmalkar, Park and Tzamos, "First Order Stochastic Optimization with Oblivious
Noise", NeurIPS 2023. `docs/paper.md` maps each statement to its function and lists the
departures from the printed text.

Throughout, `eta` is the accuracy sought in units of `sigma`, and `delta` the chance of failure. An
argument that starts with `max_` is a limit on a size, which is checked before anything is made.
"""

from jax_oblivious.paper._bounds import (
    inexact_oracle_rows,
    learner_steps,
    list_size_lower_bound,
    query_count,
    rough_estimate_rows,
    shift_rows,
    subsample_list_size,
)
from jax_oblivious.paper._constructions import (
    hard_instance,
    indistinguishable_oracles,
    median_tightness,
)
from jax_oblivious.paper._decoding import mean_from_optimizer, subsample_list_decode
from jax_oblivious.paper._inexact_oracle import InexactGradients, inexact_oracle
from jax_oblivious.paper._learner import Iterates, inexact_learner
from jax_oblivious.paper._noisy_grad_desc import noisy_grad_desc
from jax_oblivious.paper._schedule import k_range, shift_rounds
from jax_oblivious.paper._shift_high_d import amplification_repeats, shift_1d, shift_high_d
from jax_oblivious.paper._steps import (
    Rotation,
    choose_k,
    conditional_mean,
    fast_rotation,
    haar_rotation,
    interval_masses,
    p_hat,
)

__all__ = [
    "InexactGradients",
    "Iterates",
    "Rotation",
    "amplification_repeats",
    "choose_k",
    "conditional_mean",
    "fast_rotation",
    "haar_rotation",
    "hard_instance",
    "indistinguishable_oracles",
    "inexact_learner",
    "inexact_oracle",
    "inexact_oracle_rows",
    "interval_masses",
    "k_range",
    "learner_steps",
    "list_size_lower_bound",
    "mean_from_optimizer",
    "median_tightness",
    "noisy_grad_desc",
    "p_hat",
    "query_count",
    "rough_estimate_rows",
    "shift_1d",
    "shift_high_d",
    "shift_rounds",
    "shift_rows",
    "subsample_list_decode",
    "subsample_list_size",
]
