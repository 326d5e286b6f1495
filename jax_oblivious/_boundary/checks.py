"""Checks of scalar arguments, made once at the public boundary."""

import inspect
import math
import numbers
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

MIN_CLEAN_ROWS = 3  # the fewest rows that have both a centre and a spread worth the name
FEW_ROWS = 8  # below this an estimated variance can be several times too small
LEAST_ALPHA, LONGEST_LIST = 0.002, 2048  # the work on a list grows as the square of its size
Scalar = float | Array
_OUR_CALLERS = ("jax_oblivious", "jax", "optax")


def warn(message: str) -> None:
    """A `UserWarning` that points at the first caller outside this library, JAX and optax."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _OUR_CALLERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def static_number(name: str, value: Any) -> float:
    """`value` as a Python float; shapes depend on it, so it cannot be traced."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} must be a plain number, not a traced value: mark it static.")
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iufV":
        raise TypeError(f"{name} must be a real number, got {value!r}.")
    return float(value)


def check_alpha(alpha: Any) -> float:
    alpha = static_number("alpha", alpha)
    if not 0 < alpha <= 1:
        raise ValueError(f"alpha, the fraction of clean rows, must be in (0, 1], got {alpha}.")
    return alpha


def check_share(name: str, value: Any) -> float:
    value = static_number(name, value)
    if not 0 < value <= 1:
        raise ValueError(f"{name} must be in (0, 1], got {value}.")
    return value


def check_fraction(name: str, value: Any) -> float:
    value = static_number(name, value)
    if not 0 < value < 1:
        raise ValueError(f"{name} must be in (0, 1), got {value}.")
    return value


def check_positive(name: str, value: Any) -> float:
    value = static_number(name, value)
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value}.")
    return value


def check_sigma(sigma: Any) -> Any:
    """`sigma` may be None or traced. Zero means that there is no observation noise."""
    if sigma is None or (isinstance(sigma, jax.core.Tracer) and sigma.ndim == 0):
        return sigma
    sigma = static_number("sigma", sigma)
    if not 0 <= sigma < math.inf:
        raise ValueError(f"sigma must be finite and not negative, got {sigma}.")
    return sigma


def check_count(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a plain integer, got {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}.")
    if int(value) > most:
        raise ValueError(f"{name} must be at most {most:,}, got {value:,}.")
    return int(value)


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def check_budget(memory_budget: Any) -> int | None:
    if memory_budget is None:
        return None
    return math.ceil(check_positive("memory_budget", memory_budget))


def check_least_alpha(alpha: float) -> None:
    if alpha < LEAST_ALPHA:
        raise ValueError(
            f"alpha must be at least {LEAST_ALPHA}, got {alpha}: the time and memory for a list "
            "grow as 1 / alpha^2."
        )


def check_enough_rows(name: str, rows: int, alpha: float) -> None:
    check_least_alpha(alpha)
    needed = ceil(MIN_CLEAN_ROWS / alpha)
    if rows < needed:
        raise ValueError(
            f"{name} gives {rows} rows, too few for alpha={alpha}: about {alpha * rows:.2g} would "
            f"be clean. Use at least {needed} rows ({ceil(32 / alpha)} to be accurate), "
            "or a larger alpha."
        )


def check_candidate(candidate: Any, slots: int) -> None:
    if jnp.ndim(candidate) or not jnp.issubdtype(jnp.result_type(candidate), jnp.integer):
        raise TypeError(f"candidate must be one integer, got {candidate!r}. Use vmap for several.")
    if not isinstance(candidate, jax.core.Tracer) and not 0 <= candidate < slots:
        raise ValueError(
            f"candidate must be from 0 to {slots - 1}, the list's last slot, got {candidate}."
        )


def check_key(key: Any) -> Array:
    """A typed threefry key from any kind of key, so that stored key data has one format."""
    dtype = getattr(key, "dtype", None)
    if dtype == jnp.uint32 and key.ndim == 1:
        key = jax.random.wrap_key_data(jnp.asarray(key))
    elif dtype is None or not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) or key.ndim:
        raise TypeError(f"key must be one PRNG key, such as jax.random.key(0), got {key!r}.")
    if str(jax.random.key_impl(key)) == "threefry2x32":
        return key
    return wrap_key(jax.random.bits(key, (2,), jnp.uint32))


def check_state(name: str, state: Any, kind: type) -> None:
    """A checkpoint of an earlier format can only have been restored without a template."""
    if not isinstance(state, kind):
        raise TypeError(
            f"{name} must be of type {kind.__name__}, got {type(state).__name__}. If it was "
            "restored without a template, or saved by an earlier release, pass it to jo.migrate."
        )


def wrap_key(data: Array) -> Array:
    """The typed key for stored key data."""
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def ceil(value: float) -> int:
    """Round up, forgiving the last bits of a quotient such as 3 / 0.1."""
    return math.ceil(value * (1 - 1e-12))


def floor(value: float) -> int:
    """Round down, as forgivingly as `ceil`."""
    return math.floor(value * (1 + 1e-12))
