"""The five best-known defences, as one function whose choice may be traced."""

import functools
from collections.abc import Callable

import optax
from jax import Array, lax

from jax_oblivious import baselines

DEFENCES: dict[str, Callable[[float], optax.GradientTransformation]] = {
    "mean": lambda alpha: baselines.mean(),
    "clipping": baselines.clipped_mean,
    "coordinate median": lambda alpha: baselines.median(),
    "geometric median": lambda alpha: baselines.geometric_median(),
    "multi-Krum": baselines.multi_krum,
}


def defend(index: Array, rows: Array, alpha: float) -> Array:
    """The defence at `index` of `DEFENCES`, on a matrix of rows."""
    updates = (make(alpha).update for make in DEFENCES.values())
    return lax.switch(index, [functools.partial(f, rows, optax.EmptyState()) for f in updates])[0]
