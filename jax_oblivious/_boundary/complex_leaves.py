"""Complex leaves, which the aggregators see as real ones with a last axis of length 2."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import lax

from jax_oblivious._boundary.rows import PyTree


def _is_complex(leaf: Any) -> bool:
    dtype = complex if isinstance(leaf, complex) else getattr(leaf, "dtype", None)
    return dtype is complex or getattr(dtype, "kind", "") == "c"


def _parts(leaf: Any) -> jax.Array:
    return jnp.stack([jnp.real(leaf), jnp.imag(leaf)], axis=-1)


def as_real(tree: PyTree) -> PyTree:
    if not any(map(_is_complex, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda leaf: _parts(leaf) if _is_complex(leaf) else leaf, tree)


def accepting_complex(
    real: optax.GradientTransformationExtraArgs,
) -> optax.GradientTransformationExtraArgs:
    """The transformation `real`, for parameters and rows that may be complex."""

    def init(params: PyTree) -> Any:
        return real.init(as_real(params))

    def update(updates: PyTree, state: Any, params: PyTree = None, **extra: Any) -> Any:
        if not any(map(_is_complex, jax.tree.leaves(updates))):
            return real.update(updates, state, as_real(params), **extra)
        if "trusted" in extra:
            extra["trusted"] = as_real(extra["trusted"])
        found, state = real.update(as_real(updates), state, as_real(params), **extra)

        def restore(like: Any, parts: jax.Array) -> jax.Array:
            return lax.complex(parts[..., 0], parts[..., 1]) if _is_complex(like) else parts

        return jax.tree.map(restore, updates, found), state

    return optax.GradientTransformationExtraArgs(init, update)
