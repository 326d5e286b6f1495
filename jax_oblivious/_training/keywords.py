"""What both transformations accept beside the rows, and how it is checked."""

import difflib
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jax_oblivious._boundary.arrays import as_array
from jax_oblivious._boundary.checks import warn
from jax_oblivious._boundary.oracle import check_params
from jax_oblivious._boundary.rows import PyTree, Rows, as_rows, check_like
from jax_oblivious._boundary.sharding import specs
from jax_oblivious._boundary.weights import LARGEST_WEIGHT

_KEYWORDS = ("trusted", "source_ids", "row_mask", "row_weights")
_LAST_WORDS = {"id": "source_ids", "mask": "row_mask", "weight": "row_weights"}


class RowOptions(NamedTuple):
    """The keywords that have one entry per row; None where they were not given."""

    mask: Array | None = None
    weights: Array | None = None
    ids: Array | None = None


def warn_of_near_misses(names: Iterable[str]) -> None:
    """optax hands every keyword to every link of a chain, so an unknown one cannot be refused."""
    for name in set(names) - set(_KEYWORDS):
        words = name.lower().removesuffix("s").split("_")
        meant = difflib.get_close_matches(name.lower(), _KEYWORDS, 1, cutoff=0.75)
        meant += ["trusted"] * (words[0] == "trusted")
        meant += [_LAST_WORDS[word] for word in words[-1:] if word in _LAST_WORDS]
        if meant:
            warn(f"The keyword {name!r} is ignored. Did you mean {meant[0]!r}?")


def check_model(params: PyTree) -> PyTree:
    """The parameters, or what stands in for them in `optax.tree_map_params` and `optax.masked`."""
    empty = params is None or (isinstance(params, dict | list | tuple) and not params)
    return check_params(params, counters=True) if empty or jax.tree.leaves(params) else params


def stacked_rows(name: str, updates: PyTree, model: PyTree, dtype: Any) -> Rows:
    """`updates` as rows that are each like `model`, and are worked on in `dtype`."""
    advice = (
        f"{name} needs gradients stacked on axis 0, not already averaged: use "
        f"jax.vmap(jax.grad(loss)), and put {name} first in the chain. optax.MultiSteps goes "
        "after it in the chain, around the optimiser alone."
    )

    def row_shape(leaf: Any) -> tuple[int, ...]:
        return jnp.shape(leaf)[1:] if jnp.ndim(leaf) else (-1,)

    check_like("gradients", updates, "params", model, row_shape, advice)
    rows = as_rows("gradients", updates, known_layout=True)
    return rows if rows.dtype == dtype else jax.tree.map(lambda x: x.astype(dtype), rows)


def result_specs(rows: Rows, model: PyTree, state: Any) -> tuple[PyTree, Any]:
    """On explicit axes the state stays split as it is, and the update as `model` or a row."""

    def choose(row: PartitionSpec, own: PartitionSpec) -> PartitionSpec:
        return own if any(own) else PartitionSpec(*tuple(row)[1:])

    return jax.tree.map(choose, specs(rows.tree), specs(model)), specs(state)


def aggregate_specs(rows: Rows, state: Any, *_: Any) -> tuple[PyTree, Any]:
    return result_specs(rows, state.anchor.model, state)


def cast_like(update: PyTree, model: PyTree) -> PyTree:
    """The update in the model's floating dtypes. The mean of a counter stays a float."""

    def cast(value: Array, leaf: Any) -> Array:
        dtype = jnp.result_type(leaf)
        return value.astype(dtype) if jnp.issubdtype(dtype, jnp.floating) else value

    return jax.tree.map(cast, update, model)


def _known(value: Any) -> np.ndarray | None:
    """The value on the host, zero where masked; unless it is traced or on other processes."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return None
    return (
        np.asarray(np.ma.filled(value, 0)) if getattr(value, "is_fully_addressable", True) else None
    )


def _per_row(name: str, value: Any, rows: int) -> Array:
    array = as_array(name, value) if _known(value) is not None else jnp.asarray(value)
    if array.shape == () and rows == 1:  # one row a device
        array = array[None]
    if array.shape != (rows,):
        raise ValueError(f"{name} must have one entry per row, shape ({rows},), got {array.shape}.")
    return array


def _check_mask(row_mask: Any, rows: int) -> Array:
    mask, known = _per_row("row_mask", row_mask, rows), _known(row_mask)
    if mask.dtype != bool and known is not None and not np.isin(known, (0, 1)).all():
        warn(
            "row_mask only says which rows are present, but it holds numbers other than 0 and 1. "
            "To weight the rows by counts, pass them as row_weights."
        )
    return jnp.nan_to_num(mask).astype(bool)


def _check_weights(row_weights: Any, rows: Rows, present: np.ndarray | None) -> Array:
    weights, known = _per_row("row_weights", row_weights, rows.size), _known(row_weights)
    if known is not None and present is not None and not (known.ravel()[present] >= 0).all():
        raise ValueError("row_weights must not be negative or NaN.")
    return weights.astype(rows.dtype)


def _check_ids(source_ids: Any, rows: int, sources: int, present: np.ndarray | None) -> Array:
    known = _known(source_ids)
    ids = jnp.asarray(source_ids) if known is None else known
    if not jnp.issubdtype(ids.dtype, jnp.integer):
        raise TypeError(f"source_ids must be integers, got {ids.dtype}.")
    if known is None:
        return _per_row("source_ids", ids, rows).astype(jnp.int32)
    outside = (known < 0) | (known >= sources)
    checked = _per_row("source_ids", jnp.asarray(np.where(outside, -1, known.astype(int))), rows)
    if present is not None:
        if (wrong := known.ravel()[outside.ravel() & present]).size:
            raise ValueError(
                f"source_ids must be in the range 0 to {sources - 1}, below num_sources, "
                f"got {wrong[0]}."
            )
        values, counts = np.unique(known.ravel()[present], return_counts=True)
        if (counts > 1).any():
            raise ValueError(
                f"source_ids has {values[counts > 1][0]} repeated. Average a source's rows first, "
                "and hide padding with row_mask."
            )
    return checked.astype(jnp.int32)


def check_options(
    rows: Rows, row_mask: Any, row_weights: Any = None, source_ids: Any = None, sources: int = 0
) -> RowOptions:
    """Refuse what can be seen to be wrong now; `usable_weights` sees to traced values."""
    mask = None if row_mask is None else _check_mask(row_mask, rows.size)
    present = np.ones(rows.size) if row_mask is None else _known(row_mask)
    present = None if present is None else present.astype(bool).ravel()
    return RowOptions(
        mask,
        None if row_weights is None else _check_weights(row_weights, rows, present),
        None if source_ids is None else _check_ids(source_ids, rows.size, sources, present),
    )


def usable_weights(options: RowOptions, rows: int) -> tuple[Array, Array | None, Array]:
    """Which rows are present, their sample weights, and whether any weight was not valid.

    A row of weight zero is absent.
    """
    present = jnp.ones(rows, bool) if options.mask is None else options.mask
    if options.weights is None:
        return present, None, jnp.zeros((), bool)
    sample_weights = jnp.where(options.weights > 0, options.weights, 0).clip(max=LARGEST_WEIGHT)
    return present & (sample_weights > 0), sample_weights, (present & ~(options.weights >= 0)).any()
