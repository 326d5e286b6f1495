"""A residual function and its data, as arrays with the examples on the last axis."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_oblivious._boundary.rows import PyTree
from jax_oblivious._jax.numerics import matmul, total

FAR = 1e15  # in units of a typical residual: the length that stands for NaN, infinity and the like
TINY = 1e-24  # a squared length that counts as zero
_ROUNDING = 4.0  # a residual's rounding error, in units of the last place of its terms
_COARSE = 1e-4  # a last place that is this part of a column's spread may hide its noise


def _nudge(leaf: Array, number: int) -> Any:
    """A change of each entry's last bits, in a pattern under which no residual's terms cancel."""
    if not jnp.issubdtype(leaf.dtype, jnp.inexact):
        return np.zeros(leaf.shape, jax.dtypes.float0)
    entries = np.arange(math.prod(leaf.shape[:-1])).reshape(*leaf.shape[:-1], 1) + 7 * number
    pattern = _ROUNDING * float(jnp.finfo(leaf.dtype).eps) * np.cos(2.4 * entries)
    return leaf * pattern.astype(leaf.dtype)


@dataclasses.dataclass(frozen=True)
class Problem:
    """`residual(params, example)` takes a vector of parameters, and returns one of `outputs`."""

    residual: Callable[[Array, PyTree], Array]
    data: PyTree
    outputs: int
    unit: Array  # residuals are measured in it, so that their squares are neither 0 nor infinite

    @property
    def size(self) -> int:
        return jax.tree.leaves(self.data)[0].shape[-1]

    def on(self, data: PyTree) -> "Problem":
        return dataclasses.replace(self, data=data)

    def subset(self, indices: Array) -> "Problem":
        return self.on(jax.tree.map(lambda x: jnp.take(x, indices, -1, mode="clip"), self.data))

    def residuals(self, params: Array) -> Array:
        """Of shape `(outputs, examples)`."""
        return jax.vmap(self.residual, (None, -1), -1)(params, self.data) / self.unit

    def squares(self, params: Array) -> Array:
        return squares_of(self.residuals(params))

    def linearised(self, params: Array, directions: Array | None = None) -> tuple[Array, Array]:
        """The residuals, and their derivatives along each row of `directions`, on a new axis 0.

        By default those are the derivatives by each parameter.
        """
        if directions is None:
            directions = jnp.eye(len(params), dtype=params.dtype)
        along = jax.vmap(lambda v: jax.jvp(self.residuals, (params,), (v,)), out_axes=(None, 0))
        return along(directions)

    def jacobian(self, params: Array) -> Array:
        return self.linearised(params)[1]

    def rounding(self, params: Array) -> Array:
        """The squared error that the last bits of its arguments put into each residual."""
        arguments = params[:, None], self.data
        leaves, structure = jax.tree.flatten(arguments)
        nudges = jax.tree.unflatten(structure, map(_nudge, leaves, itertools.count()))

        def residuals(column: Array, data: PyTree) -> Array:
            return self.on(data).residuals(column[:, 0])

        squares = squares_of(jax.jvp(residuals, arguments, nudges)[1])
        return jnp.where(squares < FAR**2, squares, 0)

    def _columns(self) -> list[Array]:
        return [leaf.reshape(-1, self.size) for leaf in jax.tree.leaves(self.data)]

    def finite(self) -> Array:
        """Which examples hold no NaN and no infinity."""
        return functools.reduce(jnp.logical_and, (jnp.isfinite(x).all(0) for x in self._columns()))

    def is_coarse(self, example: Array, weights: Array) -> Array:
        """Whether a column varies around this `example`'s value only in its last few digits."""
        floats = [x for x in self._columns() if jnp.issubdtype(x.dtype, jnp.floating)]
        table = jnp.concatenate([x.astype(weights.dtype) for x in floats] or [weights[None] * 0])
        own = table[:, example]
        spread = matmul(jnp.where(weights[None] > 0, jnp.abs(table - own[:, None]), 0), weights)
        last_place = float(jnp.finfo(table.dtype).eps) * jnp.abs(own) * total(weights)
        return ((spread > 0) & (_COARSE * spread < last_place)).any()


def add_outputs(terms: Array) -> Array:
    """The sum over the last axis but one. A CPU is slow to reduce a short axis."""
    if terms.shape[-2] > 8:
        return terms.sum(-2)
    return functools.reduce(jnp.add, (terms[..., i, :] for i in range(terms.shape[-2])))


def squares_of(residuals: Array) -> Array:
    """Each example's squared length, which is `FAR ** 2` for a broken one."""
    squares = add_outputs(residuals**2)
    return jnp.where(squares < FAR**2, squares, FAR**2)
