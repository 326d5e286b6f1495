"""Where a user's lists, frames, masked arrays and 64-bit values become JAX arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_LOST = 0.01  # of the values' spread: rounding may take this much
_LOOKED_AT = 256  # rows, from which that is judged
_REMEDY = (
    'Subtract an offset in 64 bits first, or call jax.config.update("jax_enable_x64", True) at '
    "the start of your program."
)


def _numbers(name: str, value: Any) -> np.ma.MaskedArray:
    try:
        if hasattr(value, "to_numpy") and np.asarray(value).dtype == object:
            value = value.astype(object).to_numpy(na_value=np.nan)  # mixed or nullable columns
        value = value if np.ma.isMaskedArray(value) else np.ma.asarray(np.asarray(value))
        if value.dtype.kind in "OSU" and any(isinstance(x, str | bytes) for x in value.data.flat):
            raise TypeError("it holds text")
        if value.dtype.kind in "Mm":
            raise TypeError("it holds dates or times; divide their differences by a unit of time")
        return value.astype(float) if value.dtype == object else value
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from error


def _spreads(values: np.ndarray) -> np.ndarray:
    """The range of the middle 90% of each column's numbers; zero if it has fewer than three."""
    ordered, last = np.sort(values, axis=0), np.isfinite(values).sum(axis=0) - 1
    low, high = np.take_along_axis(ordered, np.stack([last // 20, last - last // 20]), axis=0)
    return np.where(last > 1, high - low, 0)


def _check_rounding(name: str, values: np.ndarray, each_column: bool) -> None:
    """Refuse rows whose differences are lost in 32 bits: as vectors, or in any one column."""
    if values.dtype != np.float64 or jax.config.jax_enable_x64 or not (values.ndim and values.size):
        return
    values = values[:: len(values) // _LOOKED_AT + 1]
    values = values.reshape(len(values), -1)
    errors = values - values.astype(np.float32)
    values, errors = (np.where(np.isfinite(errors), x, np.nan) for x in (values, errors))
    spread, lost = _spreads(values), _spreads(errors)
    lost = np.where(spread > 1e-14 * np.fmin.reduce(np.abs(values)), lost, 0)  # else it is constant
    if (lost > _LOST * spread).any() if each_column else lost.max() > _LOST * spread.max():
        raise ValueError(
            f"{name} has 64-bit values that differ too little for their size, so JAX's 32 bits "
            f"would round their differences away. {_REMEDY}"
        )


def _floats(values: np.ma.MaskedArray) -> np.ndarray:
    if values.dtype.kind in "iu" or np.ma.is_masked(values):
        values = values.astype(np.result_type(values.dtype, np.float32))
    return values.filled(np.nan) if np.ma.is_masked(values) else values.data


@np.errstate(over="ignore", invalid="ignore")
def as_array(name: str, value: Any, *, is_sample: bool = False) -> Array:
    """A real array, in which integers are floats and missing entries are NaN.

    The rows of a sample are compared with each other, so they must stay apart in 32 bits.
    """
    if not isinstance(value, jax.Array):
        value = _floats(_numbers(name, value))
        if is_sample:
            _check_rounding(name, value, each_column=False)
        value = jnp.asarray(value)
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex. Stack its real and imaginary parts on a last axis.")
    return value


@np.errstate(over="ignore", invalid="ignore")
def as_examples(name: str, value: Any, labels_only: bool) -> tuple[Array, np.ndarray]:
    """A leaf of a data set, and which examples are masked. Integers stay, as labels need.

    With `labels_only`, those that a float32 cannot hold are measurements, and become floats.
    """
    if not isinstance(value, jax.Array):
        value = _numbers(name, value)
    if value.ndim == 0:
        raise ValueError(
            f"{name} is a scalar, but every leaf needs its examples on axis 0. "
            "Stack a list into one array, and let your function close over what all examples share."
        )
    if isinstance(value, jax.Array):
        return value, np.zeros(len(value), bool)
    masked = np.ma.getmaskarray(value).any(axis=tuple(range(1, value.ndim)))
    large = labels_only and value.dtype.kind in "iu" and (abs(value.filled(0)) > 2**24).any()
    if large or value.dtype.kind not in "iub":
        floats = _floats(value)
        _check_rounding(name, floats, each_column=True)
        return jnp.asarray(floats), masked
    whole = value.filled(0)
    if (whole.astype(jax.dtypes.canonicalize_dtype(whole.dtype)) != whole).any():
        raise ValueError(f"{name} has 64-bit integers that do not fit in JAX's 32 bits. {_REMEDY}")
    return jnp.asarray(whole), masked
