"""Rows that are spread over the devices of a `shard_map` or `pmap`.

Every device gathers all the sketches and takes the same decision, and then the partial sums are
added. Gathering is a `psum` too, because JAX knows the result of that to be replicated.
"""

import dataclasses
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_oblivious._boundary.rows import PyTree, Rows
from jax_oblivious._jax.loops import varying_axes


@dataclasses.dataclass(frozen=True)
class Devices:
    """The devices along `axis_name`, or with None this one alone."""

    axis_name: Hashable | None

    @property
    def count(self) -> int:
        if self.axis_name is None:
            return 1
        try:
            return lax.axis_size(self.axis_name)
        except NameError as error:
            raise ValueError(
                f"axis_name={self.axis_name!r} is not an axis here. Call update inside a "
                "jax.shard_map or jax.pmap over that axis, or leave axis_name out."
            ) from error

    def check_unsummed(self, gradients: PyTree) -> None:
        """Refuse a leaf that JAX knows to be the same on every device."""
        if self.count == 1:
            return
        axes = varying_axes(lax.axis_index(self.axis_name))  # none where JAX sums nothing
        for path, leaf in jax.tree.leaves_with_path(gradients):
            if leaf.size and jnp.issubdtype(leaf.dtype, jnp.floating) and axes - varying_axes(leaf):
                raise ValueError(
                    f"gradients{jax.tree_util.keystr(path)} is the same on every device along "
                    f"{self.axis_name!r}. Under shard_map, JAX sums the gradient of replicated "
                    "parameters over the devices, faulty ones included. To get each device's own, "
                    f"differentiate at jax.lax.pcast(params, {self.axis_name!r}, to='varying'), "
                    "and do not call pmean."
                )

    def sum(self, tree: Any) -> Any:
        """Return the sum of each array over the devices."""
        return tree if self.axis_name is None else lax.psum(tree, self.axis_name)

    def agreed(self, tree: Any) -> Any:
        """Return small arrays that are equal on all devices, so that JAX knows them to be."""
        stacked = self.gather(jax.tree.map(lambda x: x[None], tree))
        return jax.tree.map(lambda x: x[0], stacked)

    def gather(self, tree: Any) -> Any:
        """Every device's entries of each array, joined along axis 0."""

        def join(part: Array) -> Array:
            own = jnp.arange(self.count) == lax.axis_index(self.axis_name)
            own = lax.expand_dims(own, range(1, part.ndim + 1))
            numbers = part.astype(jnp.int32) if part.dtype == bool else part
            whole = lax.psum(jnp.where(own, numbers[None], 0), self.axis_name)
            return lax.collapse(whole, 0, 2).astype(part.dtype)

        return tree if self.axis_name is None else jax.tree.map(join, tree)


@dataclasses.dataclass(frozen=True)
class Spread:
    """All devices' rows, of which this device holds `rows`."""

    rows: Rows
    devices: Devices

    def sketch(self, seed: Array) -> Array:
        return self.devices.gather(self.rows.sketch(seed))

    def leaf_sketches(self, seed: Array) -> Array:
        return self.devices.gather(self.rows.leaf_sketches(seed))

    def weighted_sum(self, weights: Array) -> PyTree:
        if (name := self.devices.axis_name) is None:
            return self.rows.weighted_sum(weights)
        own = weights.reshape(self.devices.count, self.rows.size)[lax.axis_index(name)]
        return lax.psum(self.rows.weighted_sum(own), name)
