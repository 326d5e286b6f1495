"""The main tuned numbers of `aggregate_sources`. Smaller ones stand beside their rules.

They were chosen on seeds below 300 of `benchmarks.sources.hard`, below 500 of `fault_draws` and
below 4,000 of `honest_draws`. `benchmarks.sources.ablation` measures what each rule is worth.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_FEWEST_REPORTS = 4


class Tuning(NamedTuple):
    """Memories are counted in rounds."""

    memory: float = 10.0  # of what all rows show together: short enough to see a fault begin
    exclusion_price: float = 0.35  # to the core: above the trusted gradient's lasting error

    copy_distance: float = 0.15  # squared, over that between the nearest rows of honest sources
    length: float = 4.5  # in typical rows: a longer row is clipped
    longest: float = 16.0  # and one beyond this is dropped
    jitter: float = 0.4  # of a source's log length between reports; more than this raises both

    outlier: float = 3.2  # standard deviations of the three cosines together, to be accused
    allowance: float = 0.03  # the cosines of IID honest sources differ by this much for ever
    offset: float = 1.1  # in typical offsets: a longer one confirms the accusation

    reversal: float = 7.0  # the log odds at which a source is excluded as reversed
    alarm: float = 0.11  # above the largest disagreement with trusted data in a good run
    margin: float = 0.1  # by which two cosines with the trusted gradient differ clearly
    first_rounds: float = 30.0  # in which a model that starts from scratch learns most
    pools: float = 1.0  # zero switches the pooled evidence off

    @property
    def long_memory(self) -> float:
        """Of each source, and of the alarm."""
        return 2 * self.memory


def in_reports(rounds: float, attendance: Array) -> Array:
    """A memory of so many rounds, for a source that reports in this share of them."""
    return jnp.maximum(rounds * attendance, _FEWEST_REPORTS)
