"""Random linear maps of full-width rows to a few columns, which keep lengths and angles.

The map of `narrow` is part of the checkpoint format: a state holds sketched points and the seed.
"""

import collections
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_oblivious._kernels import folds
from jax_oblivious._kernels.hashing import branch, rough_signs
from jax_oblivious._kernels.passes import devices_that_may_share

SKETCH_SIZE = 32  # keeps distances to about 12%; narrower rows are used as they are


class _Folded(NamedTuple):
    """Alike leaves, folded and stacked on a new first axis; and a spare seed for each."""

    leaves: Array
    seeds: Array


def _fold_alone(leaf: Array, seeds: Array, devices: int, dtype: Any) -> Array:
    steps = folds.plan(leaf.shape[1:])
    for number, fold in enumerate(steps):
        if fold.straddles(devices):
            return folds.in_parts(leaf, seeds[number:], steps[number:], devices, dtype)
        leaf = folds.apply(leaf, seeds[number], fold, dtype)
    return leaf.astype(dtype)


def _fold_all(leaves: list[Array], seed: Array, dtype: Any) -> tuple[list[_Folded], int]:
    """The leaves by shape, and how many seeds they took: one for each fold, and the spare.

    After their first fold alike leaves are small, and go on as one array, which saves kernels.
    """
    groups, taken = collections.defaultdict(list), 0
    for leaf in leaves:
        if leaf.size:
            groups[leaf.shape[1:], leaf.dtype].append((leaf, taken))
            taken += len(folds.plan(leaf.shape[1:])) + 1
    devices, found = devices_that_may_share(), []
    for (shape, _), members in groups.items():
        steps, firsts = folds.plan(shape), np.array([first for _, first in members])
        seeds = branch(seed, firsts[:, None] + np.arange(len(steps) + 1))
        alike = [leaf for leaf, _ in members]
        if devices > 1 or len(alike) == 1:  # they may be split along different axes
            stacked = jnp.stack(
                [_fold_alone(x, s, devices, dtype) for x, s in zip(alike, seeds, strict=True)]
            )
        else:
            if steps:
                alike = [folds.apply(x, branch(seed, n), steps[0], dtype) for x, n in members]
            rest = functools.partial(_fold_alone, devices=1, dtype=dtype)
            stacked = jax.vmap(rest)(jnp.stack(alike), seeds[:, 1:])
        found.append(_Folded(stacked, seeds[:, -1]))
    return found, taken


def narrow(leaves: list[Array], seed: Array, dtype: Any) -> Array:
    """The folds and then a dense projection, to at most `SKETCH_SIZE` columns."""
    rows = len(leaves[0])
    if sum(leaf.size for leaf in leaves) <= SKETCH_SIZE * rows:
        flat = [leaf.reshape(rows, leaf.size // rows).astype(dtype) for leaf in leaves]
        return jnp.concatenate(flat, axis=1)

    def project(group: _Folded) -> Array:
        shape = (*group.leaves.shape[2:], SKETCH_SIZE)
        signs = jax.vmap(lambda seed: rough_signs(seed, shape, dtype))(group.seeds)
        axes = (0, *range(2, group.leaves.ndim)), tuple(range(signs.ndim - 1))
        return jnp.tensordot(group.leaves, signs, axes, precision=lax.Precision.HIGHEST)

    parts = map(project, _fold_all(leaves, seed, dtype)[0])
    return functools.reduce(jnp.add, parts) / math.sqrt(SKETCH_SIZE)


def wide(leaves: list[Array], seed: Array, dtype: Any) -> Array:
    """The folds alone, joined and folded again to a few hundred columns. Cosines keep to 0.05."""
    groups, taken = _fold_all(leaves, seed, dtype)
    joined = jnp.concatenate([lax.collapse(g.leaves.swapaxes(0, 1), 1) for g in groups], axis=1)
    for number, fold in enumerate(folds.plan(joined.shape[1:])):
        joined = folds.apply(joined, branch(seed, taken + number), fold, dtype)
    return joined
