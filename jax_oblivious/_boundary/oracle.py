"""Batches of oracle queries, held whole or a few rows at a time."""

import dataclasses
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jax_oblivious._boundary.checks import wrap_key
from jax_oblivious._boundary.rows import PyTree, Rows, as_rows, check_like
from jax_oblivious._jax import hashing, loops
from jax_oblivious._jax.fusion import once

Oracle = Callable[[Array, PyTree], PyTree]
"""`oracle(key, params)` is one noisy gradient, a pytree like `params`."""

Loss = Callable[[PyTree], Array]

_ANCHOR_ENTRIES = 2**27  # an anchor holds no more numbers than this, unless one batch does


def check_params(params: PyTree, *, counters: bool = False) -> PyTree:
    """`params` as arrays of a fixed floating dtype; with `counters`, whole numbers may join in."""
    named = jax.tree_util.tree_leaves_with_path(params)
    dtypes = [getattr(leaf, "dtype", type(leaf)) for _, leaf in named]
    kinds: list[Any] = [jnp.floating]
    if counters and any(jnp.issubdtype(dtype, jnp.floating) for dtype in dtypes):
        kinds += [jnp.integer, jnp.bool]
    for (path, _), dtype in zip(named, dtypes, strict=True):
        if not any(jnp.issubdtype(dtype, kind) for kind in kinds):
            raise TypeError(
                f"params{jax.tree_util.keystr(path)} must be a real floating-point array, "
                f"got {dtype}. Cast it, or keep it out of params."
            )
    if not any(jnp.size(leaf) for leaf in jax.tree.leaves(params)):
        raise ValueError("params holds no numbers to optimise.")
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), params)


def check_oracle(oracle: Oracle) -> Oracle:
    if not callable(oracle):
        raise TypeError(f"oracle must be a function of (key, params), got {oracle!r}.")
    return oracle


def query(oracle: Oracle, keys: Array, params: PyTree) -> Rows:
    """One checked gradient per key."""

    def one(key: Array) -> PyTree:
        gradient = oracle(key, params)
        advice = "The oracle must return one gradient, like params; the library batches it."
        check_like("the oracle's output", gradient, "params", params, advice=advice)
        return gradient

    return as_rows("the oracle's output", jax.vmap(one)(keys), known_layout=True)


@dataclasses.dataclass(frozen=True)
class Replayed:
    """A batch that is queried again for each pass, one microbatch at a time."""

    oracle: Oracle
    keys: Array
    params: PyTree
    microbatch_size: int

    def _split(self, x: Array, filler: Array) -> Array:
        short = -len(x) % self.microbatch_size
        padded = jnp.concatenate([x, jnp.broadcast_to(filler, (short,))])
        return padded.reshape(-1, self.microbatch_size)

    def _per_row(self, function: Callable[[Rows], Array]) -> Array:
        keys = self._split(self.keys, self.keys[0])
        parts = lax.map(lambda part: function(query(self.oracle, part, self.params)), keys)
        return lax.collapse(parts, 0, 2)[: len(self.keys)]

    def sketch(self, seed: Array) -> Array:
        return self._per_row(lambda rows: rows.sketch(seed))

    def leaf_sketches(self, seed: Array) -> Array:
        return self._per_row(lambda rows: rows.leaf_sketches(seed))

    def project(self, direction: PyTree) -> Array:
        return self._per_row(lambda rows: rows.project(direction))

    def weighted_sum(self, weights: Array) -> PyTree:
        def add(total: PyTree, part: tuple[Array, Array]) -> tuple[PyTree, None]:
            rows = query(self.oracle, part[0], self.params)
            return optax.tree.add(total, rows.weighted_sum(part[1])), None

        parts = (
            self._split(self.keys, self.keys[0]),
            self._split(weights, jnp.zeros((), weights.dtype)),
        )
        return loops.scan(add, optax.tree.zeros_like(self.params, weights.dtype), parts)[0]


def _keys(key: Array, count: int) -> Array:
    return wrap_key(once(hashing.split(once(jax.random.key_data(key)), count)))


def batch_keys(key: Array, size: int) -> tuple[Array, Array]:
    """Return a key for each of `size` queries, and two more."""
    keys = _keys(key, size + 2)
    return keys[2:], keys[:2]


def draw_batch(
    oracle: Oracle, key: Array, params: PyTree, size: int, microbatch_size: int | None = None
) -> tuple[Rows | Replayed, Array]:
    """`size` gradients at `params`, each from a key of its own, and two unused keys."""
    keys, spare = batch_keys(key, size)
    if microbatch_size is None or microbatch_size >= size:
        return query(oracle, keys, params), spare
    return Replayed(oracle, keys, params, microbatch_size), spare


def draw_batches(
    oracle: Oracle, key: Array, params: PyTree, size: int, each: int, microbatch_size: int | None
) -> Rows | Replayed:
    """A large batch, drawn `each` rows at a time so that it shares the kernels of a step's."""
    if size % each:
        return draw_batch(oracle, key, params, size, microbatch_size)[0]
    keys = wrap_key(hashing.split(jax.random.key_data(key), size // each))
    if microbatch_size is not None:
        keys = lax.map(lambda key: _keys(key, each + 2)[2:], keys)
        return Replayed(oracle, keys.ravel(), params, min(microbatch_size, size))
    parts = lax.map(lambda key: draw_batch(oracle, key, params, each)[0], keys)
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), parts)


def optimizer_step(optimizer: optax.GradientTransformation, *arguments: Any) -> tuple[Any, Any]:
    try:
        return optimizer.update(*arguments)
    except TypeError as error:
        if not re.search(
            r"missing .* argument.*'(value|grad|value_fn|obj_fn|grad_fn)'", str(error)
        ):
            raise
        raise TypeError(
            "This optimizer needs the loss's value or function, as optax.lbfgs and "
            "optax.polyak_sgd do, but an oracle gives only gradients. Use one that needs no more, "
            "such as optax.adam or optax.lbfgs(learning_rate, linesearch=None); or chain it after "
            f"jo.aggregate in your own loop, and pass it a trusted value. It said: {error}"
        ) from error


def anchor_size(batch_size: int, params: PyTree, batches: int) -> int:
    """The number of queries in so many batches, or in as many as are affordable."""
    affordable = _ANCHOR_ENTRIES // (batch_size * optax.tree.size(params))
    return batch_size * min(batches, max(affordable, 1))
