"""The public face of the shift estimators."""

from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

from jax_oblivious._boundary import checks
from jax_oblivious._boundary.arrays import as_array
from jax_oblivious._boundary.rows import PyTree, as_two_samples
from jax_oblivious._boundary.sharding import compiled
from jax_oblivious._jax.numerics import working_dtype
from jax_oblivious._kernels.pairwise_median import column_medians
from jax_oblivious._shift.joint import joint_shift
from jax_oblivious._shift.result import ShiftEstimate, ShiftEstimator
from jax_oblivious.paper._shift_high_d import shift_high_d
from jax_oblivious.paper._small_batch_high_d import two_sample_shift


def estimate_shift(
    key: Array,
    moved: PyTree,
    reference: PyTree,
    alpha: float,
    sigma: checks.Scalar | None = None,
    *,
    estimator: Literal["joint", "paper"] | ShiftEstimator = "joint",
) -> ShiftEstimate:
    """How far `moved` lies from `reference`, when both carry the same oblivious noise.

    Args:
        key: a PRNG key.
        moved: an array or pytree with rows on axis 0.
        reference: the same, with any number of rows.
        alpha: a lower bound on the fraction of clean rows; a static number.
        sigma: an optional bound on the observation noise, `E|e|^2 <= sigma^2`. The law of that
            noise may differ between the samples.
        estimator: `"joint"`; `"paper"`, the paper's steps adapted to hundreds of rows;
            or a function called like this one, such as
            `paper.shift_high_d` for the printed schedule.

    >>> draw = jo.problems.oblivious(0.25, jo.problems.cauchy(100.0), jo.problems.gaussian())
    >>> rows = jax.vmap(lambda k: draw(k, 3))(jax.random.split(jax.random.key(0), 700))
    >>> found = jo.estimate_shift(jax.random.key(1), rows[:400] + 5, rows[400:], alpha=0.25)
    >>> bool(jnp.linalg.norm(found.shift - 5) < found.error < 0.5)
    True
    """
    alpha, sigma = checks.check_alpha(alpha), checks.check_sigma(sigma)
    key = checks.check_key(key)
    pair = as_two_samples(moved, reference)
    for name, rows in zip(("moved", "reference"), pair, strict=True):
        checks.check_enough_rows(name, rows.size, alpha)
    if estimator == "joint":
        return joint_shift(key, *pair, alpha, pair[0].scalar(sigma))
    if estimator == "paper":
        return two_sample_shift(key, *pair, alpha, pair[0].scalar(sigma))
    if estimator is shift_high_d:  # it tells counters from floats, so it needs the leaves as given
        return shift_high_d(key, moved, reference, alpha, sigma)
    if not callable(estimator):
        raise ValueError(f"estimator must be 'joint', 'paper' or a function: {estimator!r}.")
    return estimator(key, pair[0].tree, pair[1].tree, alpha=alpha, sigma=sigma)


@compiled("omit")
def _pairwise_median(a: Array, b: Array, omit: bool) -> Array:
    dtype = working_dtype(
        *(
            jnp.result_type(float) if jnp.issubdtype(v.dtype, jnp.integer) else v.dtype
            for v in (a, b)
        )
    )
    x, y = (v.reshape(len(v), -1).T.astype(dtype) for v in (a, b))
    spoiled = jnp.all if omit else jnp.any
    undefined = spoiled(jnp.isnan(x), axis=1) | spoiled(jnp.isnan(y), axis=1)
    return jnp.where(undefined, jnp.nan, column_medians(x, y)).reshape(a.shape[1:])


def pairwise_median(
    a: PyTree, b: PyTree, *, nan_policy: Literal["propagate", "omit", "raise"] = "propagate"
) -> Array:
    """The exact median of all `a[i] - b[j]` along axis 0: the Hodges-Lehmann shift.

    It takes memory linear in the rows. Infinities are ordinary ordered values; equal ones differ
    by zero, and so the midpoint of the two opposite ones is zero.

    Args:
        a: an array of shape `(m, ...)`.
        b: an array of shape `(n, ...)`.
        nan_policy: as in SciPy. `"propagate"` gives NaN for a column that holds one, `"omit"`
            leaves NaN entries out, and `"raise"` raises `ValueError` (outside `jit` only).

    >>> float(jo.pairwise_median([1, 5, 9], [0, 2]))
    4.0
    """
    if nan_policy not in ("propagate", "omit", "raise"):
        raise ValueError(f"nan_policy must be 'propagate', 'omit' or 'raise', got {nan_policy!r}.")
    a, b = as_array("a", a, is_sample=True), as_array("b", b, is_sample=True)
    for name, x in (("a", a), ("b", b)):
        if x.ndim == 0 or len(x) == 0:
            raise ValueError(f"{name} has no rows: its shape is {x.shape}.")
        if nan_policy == "raise" and isinstance(x, jax.core.Tracer):
            raise ValueError(
                "nan_policy='raise' cannot see traced values. Use 'propagate' or 'omit'."
            )
        if nan_policy == "raise" and jnp.isnan(x).any():
            raise ValueError(f"{name} contains NaN, and nan_policy is 'raise'.")
    if a.shape[1:] != b.shape[1:]:
        raise ValueError(
            f"The shapes of a and b must match after axis 0, got {a.shape} and {b.shape}."
        )
    if a.size == 0:
        return jnp.zeros(a.shape[1:])
    return _pairwise_median(a, b, nan_policy == "omit")
