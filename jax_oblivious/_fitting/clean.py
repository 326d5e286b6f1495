"""The benefit of the doubt for least squares: a margin of risk that a tighter model must beat.

Clean data also hold tighter models, in the quiet part of uneven noise or on a stretch of a curve
that is slightly off.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_oblivious._fitting.problem import Problem
from jax_oblivious._fitting.subsets import Group
from jax_oblivious._fitting.windows import Model
from jax_oblivious._jax.numerics import matmul, ratio, total

_PAIRS = 64
_SMOOTH = 0.17  # the roughness under which residuals are smooth; satellite ranges have 0.2 to 0.4
_GAP = 1.1  # the logarithm of how far beyond the cut a gap must reach


def roughness(seed: Array, problem: Problem, plain: Model) -> Array:
    """How much the residuals differ between neighbours: 0 if smooth, and 1 if independent.

    Among a few examples, each one's neighbour is that whose derivatives are most like its own.
    """
    rows = Group.of(plain.squares < plain.cut).spread(seed, min(_PAIRS, problem.size))
    residuals, jacobian = problem.subset(rows).linearised(plain.params)
    places = jnp.nan_to_num(jacobian).reshape(-1, len(rows))
    places = places - total(places)[:, None] / len(rows)
    places = ratio(places, total(jnp.abs(places))[:, None])
    products = matmul(places.T, places)
    steps = jnp.sum((residuals[:, :, None] - residuals[:, None]) ** 2, 0)  # zero between copies
    nearest = jnp.where(steps > 0, jnp.diagonal(products)[None] - 2 * products, jnp.inf).argmin(1)
    step, size = total(jnp.stack([steps[np.arange(len(rows)), nearest], (residuals**2).sum(0)]))
    return jnp.nan_to_num(step / size / 2, nan=1)


def margin(logs: Array, cut: Array, plain_logs: Array, plain_cut: Array, rough: Array) -> Array:
    """For a model with these logarithms of its residuals and its cut. Three signs add to it.

    1. The model agrees with least squares, so the examples that it leaves out bring no bias.
    2. It extrapolates badly. With a share `s` of the examples, its mean square is over `1 / s`
       times that of least squares, which cannot be if wrong examples are placed like right ones.
    3. The residuals of least squares are smooth, so they come from the model and not from faults.

    None of them counts if the model ends at a gap, or leaves out hardly any example.
    """
    squares = (jnp.exp(2 * (x - plain_cut).clip(max=20)) for x in (logs, plain_logs))
    within = ((logs < bound).astype(logs.dtype) for bound in (cut, cut + _GAP))
    terms = jnp.stack([*squares, *within, jnp.ones_like(logs)])
    own, plain, inside, close, count = total(jnp.where((plain_logs < plain_cut)[None], terms, 0))
    worse, left_out = jnp.log(own / plain), count - inside
    signs = (1 - 2 * worse).clip(0, 1)
    signs += (worse + jnp.log(inside / count)).clip(0, 4)
    signs += 3 * jnp.log(_SMOOTH / rough).clip(0, 2)
    no_gap = (close - inside) / (0.1 * jnp.minimum(left_out, inside))
    return jnp.nan_to_num(signs * no_gap.clip(max=1) * (left_out / (0.05 * count)).clip(max=1))
