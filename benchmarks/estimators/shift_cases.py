"""Two-sample shift problems with known answers, and the estimators to beat. NumPy only.

A case draws `moved = xi + e1 + shift` and `reference = xi' + e2`. Both observation noises have
mean zero and E|e|^2 <= 1, so sigma = 1 and every error is in units of sigma.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Draw = Callable[[np.random.Generator, int, int], np.ndarray]  # (rng, rows, dim) -> rows


def direction(dim: int, index: int = 0) -> np.ndarray:
    """A fixed unit vector; in one dimension its sign alternates with `index`."""
    if dim == 1:
        return np.array([(-1.0) ** index])
    vector = np.random.default_rng(1000 + index).normal(size=dim)
    return vector / np.linalg.norm(vector)


# Observation noise


def gaussian(scale: float = 1.0) -> Draw:
    return lambda rng, rows, dim: scale * rng.normal(size=(rows, dim)) / np.sqrt(dim)


def exponential(sign: float) -> Draw:
    """Skewed along one direction, so its median is not its mean."""
    return lambda rng, rows, dim: sign * (rng.exponential(size=(rows, 1)) - 1) * direction(dim)


def two_point(sign: float, rare: float = 0.15) -> Draw:
    def draw(rng, rows, dim):
        jump = ((rng.random((rows, 1)) < rare) - rare) / np.sqrt(rare * (1 - rare))
        return 0.98 * sign * jump * direction(dim) + gaussian(0.19)(rng, rows, dim)

    return draw


def gradient_like(rng: np.random.Generator, rows: int, dim: int) -> np.ndarray:
    """A few strong directions and log-normal row norms, as per-example gradients have."""
    spectrum = 1.0 / np.arange(1, dim + 1)
    norms = rng.lognormal(-0.64, 0.8, size=(rows, 1))
    return norms * rng.normal(size=(rows, dim)) * spectrum / np.linalg.norm(spectrum)


# Oblivious noise, given that it is not zero


def none(rng: np.random.Generator, rows: int, dim: int) -> np.ndarray:
    return np.zeros((rows, dim))


def one_sided_cauchy(scale: float) -> Draw:
    return lambda rng, rows, dim: scale * abs(rng.standard_cauchy((rows, dim))) / np.sqrt(dim)


def atoms(*lengths: float, collinear: bool = False) -> Draw:
    def draw(rng, rows, dim):
        points = [n * direction(dim, 0 if collinear else i) for i, n in enumerate(lengths)]
        return np.array(points)[rng.integers(len(points), size=rows)]

    return draw


def pareto_ray(scale: float, tail: float) -> Draw:
    return lambda rng, rows, dim: scale * rng.pareto(tail, size=(rows, 1)) * direction(dim)


def log_uniform_ray(low: float, high: float) -> Draw:
    """The same mass at every scale: no band around zero is empty."""

    def draw(rng, rows, dim):
        return np.exp(rng.uniform(np.log(low), np.log(high), (rows, 1))) * direction(dim)

    return draw


def band(low: float, high: float) -> Draw:
    return lambda rng, rows, dim: rng.uniform(low, high, (rows, 1)) * direction(dim)


def broken_floats(rng: np.random.Generator, rows: int, dim: int) -> np.ndarray:
    """One entry of the row is NaN, infinite or near the top of float32."""
    noise = np.zeros((rows, dim))
    values = rng.choice([np.nan, np.inf, -np.inf, 1e38, -1e30, 1e20], size=rows)
    noise[np.arange(rows), rng.integers(dim, size=rows)] = values * rng.uniform(0.5, 1.5, rows)
    return noise


STANDARD = gaussian()


@dataclass(frozen=True)
class Case:
    name: str
    alpha: float
    rows: int
    oblivious: Draw
    moved_noise: Draw = STANDARD
    reference_noise: Draw = STANDARD

    def sample(self, rng: np.random.Generator, dim: int, noise: Draw):
        """Rows around zero, and the mask of those that the oblivious noise left alone."""
        xi = self.oblivious(rng, self.rows, dim)
        xi[rng.random(self.rows) < self.alpha] = 0
        return xi + noise(rng, self.rows, dim), ~(xi != 0).any(axis=1)

    def trial(self, rng: np.random.Generator, dim: int):
        """(moved, reference, true shift, the estimate of someone who knows the clean rows)."""
        origin, shift = 30 * rng.normal(size=(2, dim)) / np.sqrt(dim)
        moved, moved_clean = self.sample(rng, dim, self.moved_noise)
        reference, reference_clean = self.sample(rng, dim, self.reference_noise)
        moved, reference = moved + origin + shift, reference + origin
        clairvoyant = moved[moved_clean].mean(0) - reference[reference_clean].mean(0)
        return moved.astype(np.float32), reference.astype(np.float32), shift, clairvoyant


SKEWED = (exponential(1), exponential(-1))
CASES = (
    Case("clean", 0.3, 512, none),
    Case("clean-skewed", 0.3, 512, none, *SKEWED),
    Case("far-cauchy", 0.2, 512, one_sided_cauchy(300)),
    Case("far-cauchy-skewed", 0.2, 2048, one_sided_cauchy(300), *SKEWED),
    Case("far-cauchy-rare", 0.03, 2048, one_sided_cauchy(3000)),
    Case("heavier-decoys", 0.15, 512, atoms(40, 70, 150), *SKEWED),
    Case("lattice", 0.2, 1024, atoms(25, 50, 75, 100, collinear=True)),
    Case("two-point", 0.3, 2048, one_sided_cauchy(300), two_point(1), two_point(-1)),
    Case("noise-shrinks", 0.25, 512, one_sided_cauchy(300), gaussian(0.05), gradient_like),
    Case("gradient-like", 0.25, 512, atoms(40, 90), gradient_like, gradient_like),
    Case("near-pareto", 0.3, 4096, pareto_ray(2, 0.7), *SKEWED),
    Case("every-scale", 0.2, 4096, log_uniform_ray(0.5, 1e6), *SKEWED),
    Case("broken-floats", 0.3, 512, broken_floats),
)
# Corruption a few sigma away, which is hardest in one dimension.
NEAR = tuple(
    Case(f"{name}-{noise}", 0.25, 1024, law, *noises)
    for name, law in {
        "atom-at-5": atoms(5),
        "band-2-to-10": band(2, 10),
        "cauchy-3": one_sided_cauchy(3),
        "cauchy-10": one_sided_cauchy(10),
        "atoms-either-side": atoms(4, 7),
        "lattice-of-4": atoms(4, 8, 12, 16, collinear=True),
    }.items()
    for noise, noises in {"alike": (), "skewed": SKEWED}.items()
)


# What people use instead. Each gets the finite rows only, which is kinder than real life.


def geometric_median(rows: np.ndarray) -> np.ndarray:
    centre = np.median(rows, axis=0)
    for _ in range(100):
        weights = 1 / np.maximum(np.linalg.norm(rows - centre, axis=1), 1e-6)
        centre = weights @ rows / weights.sum()
    return centre


def trimmed_mean(rows: np.ndarray) -> np.ndarray:
    cut = len(rows) // 4
    return np.sort(rows, axis=0)[cut:-cut].mean(axis=0)


def hodges_lehmann(moved: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Median over 16 random pairings: within a few percent of the median over all pairs."""
    rng, rows = np.random.default_rng(0), 16 * len(moved)
    partners = reference[rng.integers(len(reference), size=rows)]
    return np.median(np.tile(moved, (16, 1)) - partners, axis=0)


def baselines(moved: np.ndarray, reference: np.ndarray) -> dict[str, np.ndarray]:
    a, b = (x[np.isfinite(x).all(axis=1)].astype(np.float64) for x in (moved, reference))
    return {
        "mean": a.mean(0) - b.mean(0),
        "median": np.median(a, 0) - np.median(b, 0),
        "trimmed": trimmed_mean(a) - trimmed_mean(b),
        "geomedian": geometric_median(a) - geometric_median(b),
        "hodges-lehmann": hodges_lehmann(a, b),
    }


def draw_trials(case: Case, dim: int, trials: int, seed: int) -> tuple[np.ndarray, ...]:
    """The four results of `case.trial`, each stacked over the trials."""
    rng = np.random.default_rng(seed)
    return tuple(map(np.stack, zip(*(case.trial(rng, dim) for _ in range(trials)), strict=True)))
