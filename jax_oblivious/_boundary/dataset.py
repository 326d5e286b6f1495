"""An oracle that draws one example from a data set."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import keystr

from jax_oblivious._boundary.arrays import as_examples
from jax_oblivious._boundary.checks import check_key
from jax_oblivious._boundary.oracle import Oracle, batch_keys
from jax_oblivious._boundary.rows import PyTree
from jax_oblivious._jax import hashing

ExampleLoss = Callable[[PyTree, PyTree], Array]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class DatasetOracle:
    """A pytree, so that its data can be the argument of a compiled function."""

    loss: ExampleLoss = dataclasses.field(metadata={"static": True})
    data: PyTree
    masked: Array  # for each example

    def _index(self, key: Array) -> Array:
        return hashing.seed_of(check_key(key)) % np.uint32(len(self.masked))

    def example(self, key: Array) -> PyTree:
        """Return the example whose gradient the oracle gives for this key."""
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[self._index(key)], self.data)

    def __call__(self, key: Array, params: PyTree) -> PyTree:
        example = self.example(key)

        def scalar(params: PyTree) -> Array:
            value = self.loss(params, example)
            if not isinstance(value, jax.Array | float) or jnp.ndim(value):
                raise ValueError(
                    "loss(params, example) must return a scalar, got "
                    f"{jax.tree.map(jnp.shape, value)}. Sum it over the example's outputs."
                )
            return value

        # A loss may hide a NaN, as a hinge does, and the example would then pass for a clean one.
        floats = [x for x in jax.tree.leaves(example) if jnp.issubdtype(x.dtype, jnp.inexact)]
        missing = jnp.array([jnp.isnan(leaf).any() for leaf in floats], bool).any()
        missing |= jnp.asarray(self.masked)[self._index(key)]
        return jax.tree.map(lambda g: jnp.where(missing, jnp.nan, g), jax.grad(scalar)(params))


def as_dataset(data: PyTree, *, labels_only: bool = False) -> tuple[PyTree, np.ndarray]:
    """Arrays with the same number of examples on axis 0, and which examples are masked."""
    named, structure = jax.tree.flatten_with_path(data)
    names = [f"data{keystr(path)}" for path, _ in named]
    leaves = [
        as_examples(name, leaf, labels_only) for name, (_, leaf) in zip(names, named, strict=True)
    ]
    lengths = {name: len(array) for name, (array, _) in zip(names, leaves, strict=True)}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The leaves of data differ in their number of examples: {lengths}.")
    if not any(lengths.values()):
        raise ValueError("data has no examples.")
    arrays, masks = zip(*leaves, strict=True)
    return jax.tree.unflatten(structure, arrays), np.any(masks, axis=0)


def dataset_oracle(loss: ExampleLoss, data: PyTree) -> Oracle:
    """An oracle whose answer is the gradient of `loss` on one random example of `data`.

    `minimize` does not compile again for new data of the same shape, as long as it gets the same
    `loss` and optimiser objects. The oracle can be made under `vmap`, to fit many data sets.

    Args:
        loss: `loss(params, example)` returns a scalar; `example` is `data` without its first axis.
        data: a pytree of arrays or frames with the examples on axis 0. An example with a NaN or
            masked entry counts as corrupted. 64-bit values that 32 bits would destroy are refused.

    >>> loss = lambda w, example: (example["x"] * w - example["y"]) ** 2 / 2
    >>> oracle = jo.dataset_oracle(loss, {"x": jnp.full(9, 2.0), "y": jnp.ones(9)})
    >>> float(oracle(jax.random.key(0), 3.0))
    10.0
    """
    if not callable(loss):
        raise TypeError(f"loss must be a function of (params, example), got {type(loss).__name__}.")
    data, masked = as_dataset(data)
    return DatasetOracle(loss, data, jnp.asarray(masked))


def examples_of_batch(oracle: Oracle, key: Array, size: int) -> PyTree | None:
    """Return the examples behind the rows of `draw_batch`, if the oracle draws from a data set."""
    if not isinstance(oracle, DatasetOracle):
        return None
    return jax.vmap(oracle.example)(batch_keys(key, size)[0])


def split_oracle(oracle: Oracle) -> tuple[Callable[..., Any], PyTree | None]:
    """The function that a program is compiled for, and the data that is passed to that program."""
    if isinstance(oracle, DatasetOracle):
        return oracle.loss, (oracle.data, oracle.masked)
    return oracle, None


def join_oracle(function: Callable[..., Any], data: PyTree | None) -> Oracle:
    return function if data is None else DatasetOracle(function, *data)
