"""The paper's schedule for Shift1D: its rounds, scales and range of k."""

import dataclasses
import math
from collections.abc import Callable, Sequence

from jax_oblivious._boundary import checks
from jax_oblivious._kernels.intervals import BAND

MAX_BINS = 2**16
_FIRST_SCALE = 2.0  # the constant in A = O(1 / sqrt(alpha))
_LEAST_SCALE = 1.0  # the floor under A: bins narrower than sigma do not bound what crosses them
_LADDER = 2 ** (1 / 2), 7  # the default ks: their growth and their number at most


def exp_count(log_value: float, rounded: Callable[[float], int] = checks.ceil) -> int | float:
    """`exp(log_value)` as a count, or infinity where a float cannot hold it."""
    return rounded(math.exp(log_value)) if log_value < 700 else math.inf


def k_range(alpha: float, eta: float, *, bounded_variance: bool = False) -> tuple[int, int | float]:
    """The range in which the paper finds its `k`, with its constant C set to 1.

    The upper end is exponential in `1 / eta`, or `1 / (alpha eta)^3` if the oblivious noise has
    `bounded_variance`.

    >>> jo.paper.k_range(0.3, 0.25)
    (54, 1327)
    """
    alpha, eta = checks.check_alpha(alpha), checks.check_fraction("eta", eta)
    least = 1 / (alpha * eta**2)
    if bounded_variance:
        log_most = -3 * math.log(alpha * eta)
    else:
        log_most = math.log(1 / alpha + least**eta) / eta
    return checks.ceil(least), exp_count(log_most, checks.floor)


def shift_rounds(alpha: float, eta: float) -> int:
    """T: the rough round, and enough refinements to shrink its error to `eta * sigma`.

    >>> jo.paper.shift_rounds(0.3, 0.25)
    3
    """
    alpha, eta = checks.check_alpha(alpha), checks.check_fraction("eta", eta)
    return 1 + checks.ceil(math.log(_FIRST_SCALE / math.sqrt(alpha) / eta) / math.log(1 / eta))


def check_limit(what: str, needed: float, limit_name: str, limit: int, advice: str) -> None:
    if needed > checks.check_count(limit_name, limit):
        shown = f"{needed:,}" if needed < 1e15 else f"{needed:.2g}"
        raise ValueError(
            f"These settings need {shown} {what}, more than {limit_name}={limit:,}. "
            f"{advice}, or raise {limit_name}."
        )


@dataclasses.dataclass(frozen=True)
class Schedule:
    alpha: float
    eta: float
    scales: tuple[float, ...]  # A in each refinement
    ks: tuple[int, ...]

    @property
    def rounds(self) -> int:
        return 1 + len(self.scales)

    @property
    def least_rows(self) -> int:
        return self.rounds * checks.ceil(checks.MIN_CLEAN_ROWS / self.alpha)

    @property
    def bins(self) -> int:
        return max(self.ks) + BAND


def make_schedule(
    alpha: float, eta: float, rounds: int | None, ks: Sequence[int] | str, max_bins: int
) -> Schedule:
    alpha, eta = checks.check_alpha(alpha), checks.check_fraction("eta", eta)
    rounds = shift_rounds(alpha, eta) if rounds is None else checks.check_count("rounds", rounds)
    advice = "Use a larger eta or smaller ks"
    if isinstance(ks, str):
        if ks not in ("ladder", "all", "bounded-variance"):
            raise ValueError(
                f"ks must be 'ladder', 'all', 'bounded-variance' or integers, got {ks!r}."
            )
        least, most = k_range(alpha, eta, bounded_variance=ks == "bounded-variance")
        if ks == "ladder":
            rungs = (round(least * _LADDER[0] ** rung) for rung in range(_LADDER[1]))
            ks = [k for k in rungs if k <= max(most, least)]
        else:
            check_limit("bins", most + BAND, "max_bins", max_bins, advice)
            ks = range(least, int(max(most, least)) + 1)
    if not len(ks):
        raise ValueError("ks must hold at least one integer.")
    chosen = tuple(sorted({checks.check_count("each of ks", k) for k in ks}))
    check_limit("bins", chosen[-1] + BAND, "max_bins", max_bins, advice)
    first = _FIRST_SCALE / math.sqrt(alpha)
    scales = tuple(max(first * eta**i, _LEAST_SCALE) for i in range(rounds - 1))
    return Schedule(alpha, eta, scales, chosen)
