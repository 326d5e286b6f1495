"""Every tuned number of `aggregate_sources`.

They were chosen on seeds below 20 of `benchmarks.sources.hard`. `benchmarks.sources.ablation`
measures what each rule is worth.
"""

from typing import NamedTuple


class Tuning(NamedTuple):
    """Memories are in a source's own reports. Prices and allowances are cosines."""

    memory: float = 10.0  # of the running means: short enough to see a sleeper wake in time
    long_memory: float = 20.0  # of the scores and of the alarm, which should be steady

    # The core.
    exclusion_price: float = 0.25  # of being excluded: above the trusted gradient's lasting error
    peer_weight: float = 0.2  # in the consensus, of a source that is kept but not in the core

    # Copies: the squared distance, over that between the nearest rows of honest sources.
    copy_distance: float = 0.15
    # Length: in typical rows. A longer row is clipped to the first, or beyond the second dropped.
    length: float = 4.5
    longest: float = 16.0

    # Outliers.
    outlier: float = 3.2  # standard deviations, over the three cosines together
    allowance: float = 0.03  # non-IID honest sources differ by this much for ever
    reference_allowance: float = 0.06  # and by this much on 30 trusted examples

    # Reversal.
    benefit: float = 0.15  # a non-IID source may oppose the consensus by this part of its strength
    reversal: float = 10.0  # the log odds at which a source is excluded
    most_evidence: float = 50.0  # the log odds that can be saved up, for it or against it
    shrinkage: float = 3.0  # a source whose rows shrink by this factor has been repaired

    ascent_weight: float = 0.67  # of the sum of the two signs of trouble, beside the first alone
    alarm: float = 0.085  # above the largest disagreement with trusted data in a good run
