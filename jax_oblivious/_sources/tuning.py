"""Every tuned number of `aggregate_sources`.

They were chosen on seeds below 300 of `benchmarks.sources.hard` and `benchmarks.sources.harm`.
`benchmarks.sources.ablation` measures what each rule is worth.
"""

from typing import NamedTuple


class Tuning(NamedTuple):
    """Memories are in a source's own reports. Prices and allowances are cosines."""

    memory: float = 10.0  # of the running means: short enough to see a sleeper wake in time

    exclusion_price: float = 0.35  # to the core: above the trusted gradient's lasting error

    # Copies: the squared distance, over that between the nearest rows of honest sources.
    copy_distance: float = 0.15
    # Length: in typical rows. A longer row is clipped to the first, or beyond the second dropped.
    length: float = 4.5
    longest: float = 16.0

    # Outliers.
    outlier: float = 3.2  # standard deviations, over the three cosines together
    allowance: float = 0.03  # IID honest sources differ by this much for ever

    # Reversal.
    peer_weight: float = 0.6  # in the consensus, of a source that is kept but not in the core
    benefit: float = 0.22  # a non-IID source may oppose the consensus by this part of its strength
    growth: float = 2.5  # how much evidence a source forfeits for each e-fold that its rows grow
    reversal: float = 10.0  # the log odds at which a source is excluded
    most_evidence: float = 40.0  # the log odds that can be saved up, for it or against it
    shrinkage: float = 3.0  # a source whose rows shrink by this factor has been repaired

    ascent_weight: float = 0.67  # of the sum of the two signs of trouble, beside the first alone
    alarm: float = 0.085  # above the largest disagreement with trusted data in a good run

    @property
    def long_memory(self) -> float:
        """Of the scores and of the alarm, which should be steadier than the tests."""
        return 2 * self.memory
