"""The steps of Shift1D and ShiftHighD, one function each. Samples have rows on axis 0."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_oblivious._boundary import checks
from jax_oblivious._boundary.arrays import as_array
from jax_oblivious._boundary.rows import as_rows
from jax_oblivious._jax.numerics import working_dtype
from jax_oblivious._kernels import intervals, rotations
from jax_oblivious._kernels.rotations import Rotation
from jax_oblivious.paper._schedule import MAX_BINS, check_limit

_MAX_HAAR_DIM = 8192


def _columns(name: str, values: Any) -> Array:
    """Axis 0 moved last, where the kernels want it."""
    values = as_rows(name, as_array(name, values, is_sample=True)).leaves[0]
    return jnp.moveaxis(values.astype(working_dtype(values.dtype)), 0, -1)


def _per_column(name: str, value: Any, columns: Array) -> Array:
    if name != "centre" and not isinstance(value, jax.core.Tracer):
        for each in np.ravel(value):
            checks.check_positive(name, each)
    return jnp.broadcast_to(as_array(name, value).astype(columns.dtype), columns.shape[:-1])


def interval_masses(samples: Any, width: Any, bins: int, *, max_bins: int = MAX_BINS) -> Array:
    """The fraction of `samples` with `|x|` in `[b, b + 1) * width`, for `b < bins` on axis 0.

    `width` is the paper's `A * sigma`: a number, or one per coordinate.

    >>> jo.paper.interval_masses([0.5, -1.5, 1.2, 99.0], 1.0, 3).tolist()
    [0.25, 0.5, 0.0]
    """
    check_limit("bins", checks.check_count("bins", bins), "max_bins", max_bins, "Use fewer")
    x = _columns("samples", samples)
    return intervals.interval_masses(jnp.moveaxis(x, -1, 0), _per_column("width", width, x), bins)


def p_hat(masses: Any) -> Array:
    """P-hat(i), the bound on the mass that crosses radius `i`, for all `i <= len(masses) - 5`.

    It is linear, so the sum for two samples is `p_hat` of the sum of their `interval_masses`.

    >>> jo.paper.p_hat(jnp.zeros(12).at[0].set(1.0)).round(2)[:3].tolist()
    [1.0, 1.0, 2.0]
    """
    x = _columns("masses", masses)
    checks.check_count("The number of bins", x.shape[-1], intervals.BAND + 1)
    return jnp.moveaxis(intervals.p_hat(x), -1, 0)


def choose_k(bound: Any, ks: Sequence[int], eta: float) -> tuple[Array, Array]:
    """The first of `ks` with `k * P(k) < eta * sum(P(j), j <= k)`, and whether there was one.

    P is `bound`, from `p_hat`. If there was none, it gives the `k` of smallest ratio of the sides.

    >>> k, passed = jo.paper.choose_k([1.0, 0.5, 0.3, 0.01, 0.0], [1, 2, 3, 4], eta=0.1)
    >>> int(k), bool(passed)
    (3, True)
    """
    x, eta = _columns("bound", bound), checks.check_fraction("eta", eta)
    chosen = tuple(checks.check_count("each of ks", k) for k in ks)
    if not chosen or max(chosen) >= x.shape[-1]:
        raise ValueError(f"ks must hold integers below {x.shape[-1]}, the length of bound.")
    k, ratio = intervals.choose_k(x, chosen, eta)
    return k, ratio < eta


def conditional_mean(samples: Any, radius: Any, centre: Any = 0.0) -> tuple[Array, Array]:
    """Each coordinate's mean of the `samples` within `radius` of `centre`, and their number.

    An empty window gives its centre, and a count of zero.

    >>> [float(v) for v in jo.paper.conditional_mean([1.0, 2.0, 50.0, float("nan")], 3.0)]
    [1.5, 2.0]
    """
    x = _columns("samples", samples)
    middle = _per_column("centre", centre, x)
    inside = intervals.conditional_mean(x, middle, _per_column("radius", radius, x))
    return middle + inside.mean, inside.rows


def haar_rotation(key: Array, dim: int, *, max_dim: int = _MAX_HAAR_DIM) -> Rotation:
    """A uniformly random orthogonal map. It holds a `dim x dim` matrix.

    >>> turn = jo.paper.haar_rotation(jax.random.key(0), 3)
    >>> bool(jnp.allclose(turn.invert(turn.apply(jnp.eye(3))), jnp.eye(3), atol=1e-5))
    True
    """
    check_limit(
        "matrix rows", checks.check_count("dim", dim), "max_dim", max_dim, "Use fast_rotation"
    )
    return rotations.haar(checks.check_key(key), dim, float)


def fast_rotation(key: Array, dim: int) -> Rotation:
    """Random signs, then a cosine transform: orthogonal, and O(dim log dim) for any `dim`.

    >>> spread = jo.paper.fast_rotation(jax.random.key(0), 1001).apply(jnp.eye(1001)[7])
    >>> round(float(jnp.linalg.norm(spread)), 3), bool(jnp.abs(spread).max() < 0.05)
    (1.0, True)
    """
    return rotations.fast(checks.check_key(key), checks.check_count("dim", dim), float)
