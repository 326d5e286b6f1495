"""Every tuned number of `aggregate_sources`.

They were chosen on seeds below 300 of `benchmarks.sources.hard` and below 2,000 of
`benchmarks.sources.honest_draws`. `benchmarks.sources.ablation` measures what each rule is worth.
"""

from typing import NamedTuple


class Tuning(NamedTuple):
    """Memories are counted in a source's own reports."""

    memory: float = 10.0  # of the mean cosines: short enough to see a sleeper wake in time
    exclusion_price: float = 0.35  # to the core: above the trusted gradient's lasting error

    copy_distance: float = 0.15  # squared, over that between the nearest rows of honest sources
    length: float = 4.5  # in typical rows: a longer row is clipped
    longest: float = 16.0  # and one beyond this is dropped

    outlier: float = 3.2  # standard deviations of the three cosines together, to be accused
    allowance: float = 0.03  # the cosines of IID honest sources differ by this much for ever
    patience: float = 40.0  # for how many reports an accusation excludes a source by itself
    offset: float = 1.8  # in typical offsets: a longer one confirms the accusation
    minority_offset: float = 1.2  # the same, where most sources may be faulty

    reversal: float = 7.0  # the log odds at which a source is excluded as reversed
    alarm: float = 0.11  # above the largest disagreement with trusted data in a good run

    @property
    def long_memory(self) -> float:
        """Of the scores and of the alarm, which should be steadier than the tests."""
        return 2 * self.memory
