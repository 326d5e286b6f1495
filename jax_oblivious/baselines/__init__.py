"""The usual defences, to compare against.

Each is an optax transformation that goes where `jo.aggregate` does, first in a chain, and takes
gradients stacked on axis 0. Rows that are not finite or that `row_mask` hides are left out, which
is kinder than the published rules. Settings may be traced, so one program can try many.

>>> tx = optax.chain(jo.baselines.nearest_neighbour_mixing(0.75), jo.baselines.median())
>>> tx.update(jnp.array([1.0, 2.0, 3.0, 90.0]), tx.init(0.0))[0].round(3).tolist()
2.0
"""

from jax_oblivious.baselines._anonymous import (
    centred_clipping,
    clipped_mean,
    geometric_median,
    mean,
    median,
    multi_krum,
    nearest_neighbour_mixing,
    trimmed_mean,
)
from jax_oblivious.baselines._trusting import bant, bygars, fltrust, zeno

__all__ = [
    "bant",
    "bygars",
    "centred_clipping",
    "clipped_mean",
    "fltrust",
    "geometric_median",
    "mean",
    "median",
    "multi_krum",
    "nearest_neighbour_mixing",
    "trimmed_mean",
    "zeno",
]
