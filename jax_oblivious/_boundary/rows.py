"""Where a user's pytree becomes rows, and is checked."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef, keystr

from jax_oblivious._boundary.checks import warn
from jax_oblivious._jax.numerics import normalized, working_dtype
from jax_oblivious._sketch import narrow, sums, wide

PyTree = Any
STACK_ADVICE = (
    "If it has one entry per client, stack them: jax.tree.map(lambda *x: jnp.stack(x), *clients)."
)


class Summable(Protocol):
    def weighted_sum(self, weights: Array) -> PyTree:
        """One row: the sum of the rows times `weights`."""


class Batch(Summable, Protocol):
    """Rows that can be sketched and summed, whether or not they are all in memory."""

    def sketch(self, seed: Array) -> Array:
        """The rows, projected to a few columns."""

    def project(self, direction: PyTree) -> Array:
        """Each row's inner product with `direction`."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rows:
    """A checked sample: real arrays with the same length along axis 0.

    `counters` are the indices of integer and boolean leaves that lie beside float ones. They are
    averaged like the rest, but take no part in deciding which rows are clean.
    """

    leaves: list[Array]
    treedef: PyTreeDef = dataclasses.field(metadata={"static": True})
    counters: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})

    @property
    def size(self) -> int:
        return len(self.leaves[0])

    @property
    def width(self) -> int:
        return sum(leaf.size for leaf in self.leaves) // self.size

    def count(self, present: Array | None) -> Array:
        """How many rows are present, in the working dtype."""
        return jnp.asarray(self.size if present is None else present.sum(), self.dtype)

    @property
    def dtype(self) -> Any:
        return working_dtype(*(leaf.dtype for leaf in self.leaves))

    @property
    def tree(self) -> PyTree:
        return self.treedef.unflatten(self.leaves)

    def sketch(self, seed: Array) -> Array:
        return narrow.sketch(self.deciding().leaves, seed, self.dtype)

    def wide_sketch(self, seed: Array) -> wide.LeafSketches:
        return wide.sketch_leaves(self.deciding().leaves, seed, self.dtype)

    def deciding(self) -> "Rows":
        """The rows with their counters set to zero."""
        leaves = [jnp.zeros_like(x) if i in self.counters else x for i, x in enumerate(self.leaves)]
        return Rows(leaves, self.treedef)

    def weighted_sum(self, weights: Array) -> PyTree:
        return self.treedef.unflatten(sums.weighted_sum(self.leaves, weights))

    def mean(self, weights: Array) -> PyTree:
        return self.weighted_sum(normalized(weights))

    def rare_sum(self, weights: Array, due: Array, old: PyTree) -> PyTree:
        """The weighted sum if it is `due`, which is seldom; and otherwise `old`."""
        leaves = sums.rare_sum(self.leaves, weights, due, jax.tree.leaves(old))
        return self.treedef.unflatten(leaves)

    def project(self, direction: PyTree) -> Array:
        return sums.project(self.deciding().leaves, jax.tree.leaves(direction))

    def scalar(self, value: Any) -> Array | None:
        """An optional number, in the working dtype."""
        return None if value is None else jnp.asarray(value).astype(self.dtype)

    def row_shape(self) -> PyTree:
        """The shape and working dtype of one row."""
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], self.dtype), self.tree)

    def matrix(self) -> Array:
        """A rows x columns copy, for the estimators that need one."""
        flat = [leaf.reshape(self.size, math.prod(leaf.shape[1:])) for leaf in self.leaves]
        return jnp.concatenate([leaf.astype(self.dtype) for leaf in flat], axis=1)

    def unflatten(self, vector: Array) -> PyTree:
        """The pytree for a row of `matrix()`; leading axes are kept."""
        shapes = [leaf.shape[1:] for leaf in self.leaves]
        parts = jnp.split(vector, np.cumsum([math.prod(shape) for shape in shapes])[:-1], axis=-1)
        return self.treedef.unflatten(
            part.reshape(vector.shape[:-1] + shape)
            for part, shape in zip(parts, shapes, strict=True)
        )


def one_row(tree: PyTree, dtype: Any, counters: tuple[int, ...] = ()) -> Rows:
    """A vector as a sample of one row, so that it can be sketched or flattened like the rest."""
    leaves, treedef = jax.tree.flatten(tree)
    return Rows([jnp.asarray(leaf).astype(dtype)[None] for leaf in leaves], treedef, counters)


def _is_plain_sequence(node: Any) -> bool:
    """A list or tuple of numbers, or of such lists: a table, not a pytree of scalars."""
    return type(node) in (list, tuple) and all(
        isinstance(item, numbers.Number | np.generic) or (_is_plain_sequence(item) and item)
        for item in node
    )


def as_array(name: str, value: Any) -> Array:
    """A real JAX array from an array, a plain list, or a pandas column or frame."""
    if not isinstance(value, jax.Array):
        try:
            if hasattr(value, "to_numpy"):
                value = value.to_numpy(na_value=np.nan) if _has_objects(value) else value.to_numpy()
            if np.ma.isMaskedArray(value):
                value = np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
            value = np.asarray(value)
            if value.dtype.kind in "OSUMm" and any(isinstance(x, str | bytes) for x in value.flat):
                raise TypeError("it holds text")
            if value.dtype.kind in "Oiu":  # JAX would wrap 64-bit integers round to 32 bits
                value = value.astype(np.float64 if value.itemsize > 2 else np.float32)
            with np.errstate(over="ignore"):
                value = jnp.asarray(value)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from error
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex. Stack its real and imaginary parts on a last axis.")
    return value


def _has_objects(table: Any) -> bool:
    """Whether pandas would hand over Python objects, as it does for nullable columns."""
    return bool(table.to_numpy().dtype == object)


def _counts(leaf: Any) -> bool:
    """Whether a leaf, as the user gave it, holds integers or booleans."""
    dtypes: Any = getattr(leaf, "dtypes", None)  # a pandas frame has one for each column
    if np.ndim(dtypes) == 0:
        dtypes = [leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype]
    return all(getattr(dtype, "kind", "") in ("b", "i", "u") for dtype in dtypes)


def _has_one_entry_per_row(samples: PyTree) -> bool:
    """Whether `samples` is a list of several alike entries, as one entry per client would be."""
    if type(samples) not in (list, tuple) or len(samples) < 3 or _is_plain_sequence(samples):
        return False
    shapes = [jax.tree.map(np.shape, entry) for entry in samples]
    return all(shape == shapes[0] for shape in shapes)


def as_rows(name: str, samples: PyTree, *, known_layout: bool = False) -> Rows:
    """Check that `samples` is an array or pytree with rows on axis 0.

    With `known_layout` its structure has been checked against the parameters'.
    """
    named, treedef = jax.tree_util.tree_flatten_with_path(
        samples, is_leaf=lambda node: _is_plain_sequence(node) and len(node) > 0
    )
    leaves = [as_array(name + keystr(path), leaf) for path, leaf in named]
    if not leaves:
        raise ValueError(f"{name} has no rows: it holds no arrays.")
    for (path, _), leaf in zip(named, leaves, strict=True):
        if leaf.ndim == 0:
            raise ValueError(
                f"{name}{keystr(path)} is a scalar, but every leaf needs rows on axis 0. "
                "Stack the rows into one array, with jnp.stack or jnp.asarray."
            )
        if len(leaf) != len(leaves[0]):
            raise ValueError(
                f"The leaves of {name} differ in their number of rows: {name}{keystr(path)} has "
                f"{len(leaf)} and {name}{keystr(named[0][0])} has {len(leaves[0])}. " + STACK_ADVICE
            )
    if len(leaves[0]) == 0:
        raise ValueError(f"{name} has no rows.")
    if not any(leaf.size for leaf in leaves):
        raise ValueError(f"{name} has no columns: every leaf is empty.")
    if not known_layout and _has_one_entry_per_row(samples):
        warn(
            f"{name} is a list of {len(samples)} alike entries, and is read as a pytree whose "
            f"leaves each have {len(leaves[0])} rows. {STACK_ADVICE}"
        )
    whole = [_counts(leaf) for _, leaf in named]
    has_floats = any(leaf.size and not counts for leaf, counts in zip(leaves, whole, strict=True))
    return Rows(leaves, treedef, tuple(i for i, c in enumerate(whole) if c and has_floats))


def check_like(
    name: str,
    tree: PyTree,
    model_name: str,
    model: PyTree,
    shape: Callable[[Any], tuple[int, ...]] = jnp.shape,
    advice: str = "",
) -> None:
    """Raise unless `tree` has the structure of `model`, and `shape(leaf)` the model's shapes."""
    found: object = jax.tree.structure(tree)
    wanted: object = jax.tree.structure(model)
    if found != wanted:
        raise ValueError(
            f"The tree structure of {name} does not match {model_name}: {found} against {wanted}."
            + (f" {STACK_ADVICE}" if _has_one_entry_per_row(tree) else "")
        )
    pairs = zip(jax.tree_util.tree_leaves_with_path(tree), jax.tree.leaves(model), strict=True)
    for (path, leaf), model_leaf in pairs:
        if shape(leaf) != jnp.shape(model_leaf):
            raise ValueError(
                f"The shape of {name}{keystr(path)}, {jnp.shape(leaf)}, does not match "
                f"{model_name}{keystr(path)}, {jnp.shape(model_leaf)}. {advice}".strip()
            )


def as_two_samples(moved: PyTree, reference: PyTree) -> tuple[Rows, Rows]:
    """Two checked samples whose rows have one shape and one working dtype."""
    pair = as_rows("moved", moved), as_rows("reference", reference)
    check_like("a row of moved", pair[0].row_shape(), "a row of reference", pair[1].row_shape())
    counters = tuple(i for i in pair[0].counters if i in pair[1].counters)
    pair = tuple(dataclasses.replace(rows, counters=counters) for rows in pair)  # type: ignore[assignment]
    if pair[0].dtype == pair[1].dtype:
        return pair
    return jax.tree.map(lambda leaf: leaf.astype(jnp.float64), pair)
