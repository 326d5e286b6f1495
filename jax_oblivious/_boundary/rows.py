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

from jax_oblivious._boundary.arrays import as_array
from jax_oblivious._boundary.checks import warn
from jax_oblivious._jax.numerics import entries, normalized, working_dtype
from jax_oblivious._kernels import sums
from jax_oblivious._kernels.sketch import narrow, wide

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

    def leaf_sketches(self, seed: Array) -> Array:
        """Each leaf's term of the sketch, as `(rows, leaves, columns)`."""

    def project(self, direction: PyTree) -> Array:
        """Each row's inner product with `direction`."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rows:
    """A checked sample: real arrays with the same length along axis 0.

    `counters` are the indices of integer and boolean leaves that lie beside float ones. They are
    averaged like the rest, but take no part in deciding which rows are clean. `scales` multiply
    the leaves in `sketch` and `matrix`, and `unflatten` undoes them.
    """

    leaves: list[Array]
    treedef: PyTreeDef = dataclasses.field(metadata={"static": True})
    counters: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})
    scales: Array | None = None

    @property
    def size(self) -> int:
        return len(self.leaves[0])

    @property
    def width(self) -> int:
        return entries(self.leaves) // self.size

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
        if self.scales is not None:
            return narrow.joined(self.leaf_sketches(seed), self.scales)
        return narrow.sketch(self.deciding().leaves, seed, self.dtype)

    def leaf_sketches(self, seed: Array) -> Array:
        return narrow.leaf_sketches(self.deciding().leaves, seed, self.dtype)

    def like(self, tree: PyTree) -> "Rows":
        """A vector as one more such row."""
        return dataclasses.replace(one_row(tree, self.dtype, self.counters), scales=self.scales)

    def taken(self, indices: Array) -> "Rows":
        return dataclasses.replace(self, leaves=[leaf[indices] for leaf in self.leaves])

    def wide_sketch(self, seed: Array) -> wide.LeafSketches:
        return wide.sketch_leaves(self.deciding().leaves, seed, self.dtype)

    def deciding(self) -> "Rows":
        """The rows with their counters set to zero."""
        leaves = [jnp.zeros_like(x) if i in self.counters else x for i, x in enumerate(self.leaves)]
        return Rows(leaves, self.treedef, scales=self.scales)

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
        flat = [leaf.astype(self.dtype) for leaf in flat]
        if self.scales is not None:
            flat = list(map(jnp.multiply, flat, self.scales))
        return jnp.concatenate(flat, axis=1)

    def unflatten(self, vector: Array) -> PyTree:
        """The pytree for a row of `matrix()`; leading axes are kept."""
        shapes = [leaf.shape[1:] for leaf in self.leaves]
        parts = jnp.split(vector, np.cumsum([math.prod(shape) for shape in shapes])[:-1], axis=-1)
        if self.scales is not None:
            parts = list(map(jnp.divide, parts, self.scales))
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

    With `known_layout` they are gradients, whose structure is known to be the parameters'.
    """
    named, treedef = jax.tree_util.tree_flatten_with_path(
        samples, is_leaf=lambda node: _is_plain_sequence(node) and len(node) > 0
    )
    leaves = [as_array(name + keystr(path), x, is_sample=not known_layout) for path, x in named]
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
