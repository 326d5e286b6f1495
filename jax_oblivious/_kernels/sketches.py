"""Random linear maps of full-width rows to a few columns, which keep lengths and angles.

The map of `narrow` is part of the checkpoint format: a state holds sketched points and the seed.
"""

import collections
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_oblivious._kernels import folds
from jax_oblivious._kernels.hashing import branch, hidden_branch, rough_signs
from jax_oblivious._kernels.passes import devices_that_may_share

SKETCH_SIZE = 32  # keeps distances to about 12%; narrower rows are used as they are
_MOST_KEPT, _MOST_COLUMNS = 16_384, 2048  # by the wide sketch: of one leaf, and in the end

Plan = tuple[folds.Fold, ...]


class _Folded(NamedTuple):
    """Alike leaves, folded and stacked on a new first axis; and a spare seed for each."""

    leaves: Array
    seeds: Array


def _fold_alone(leaf: Array, seeds: Array, steps: Plan, devices: int, dtype: Any) -> Array:
    for number, fold in enumerate(steps):
        if fold.straddles(devices):
            return folds.in_parts(leaf, seeds[number:], steps[number:], devices, dtype)
        leaf = folds.apply(leaf, seeds[number], fold, dtype)
    return leaf.astype(dtype)


def _fold_all(
    leaves: list[Array], seed: Array, plan: Callable[..., Plan], dtype: Any
) -> tuple[list[_Folded], int]:
    """The leaves by shape, and how many seeds they took: one for each fold, and the spare.

    After their first fold alike leaves are small, and go on as one array, which saves kernels.
    """
    groups, taken = collections.defaultdict(list), 0
    for leaf in leaves:
        if leaf.size:
            groups[leaf.shape[1:], leaf.dtype].append((leaf, taken))
            taken += len(plan(leaf.shape[1:])) + 1
    devices, found = devices_that_may_share(), []
    for (shape, _), members in groups.items():
        steps, firsts = plan(shape), np.array([first for _, first in members])
        seeds = branch(seed, firsts[:, None] + np.arange(len(steps) + 1))
        alike = [leaf for leaf, _ in members]
        if devices > 1 or len(alike) == 1:  # they may be split along different axes
            stacked = jnp.stack(
                [
                    _fold_alone(x, s, steps, devices, dtype)
                    for x, s in zip(alike, seeds, strict=True)
                ]
            )
        else:
            if steps:
                alike = [
                    folds.apply(x, hidden_branch(seed, n), steps[0], dtype) for x, n in members
                ]
            rest = functools.partial(_fold_alone, steps=steps[1:], devices=1, dtype=dtype)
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

    parts = map(project, _fold_all(leaves, seed, folds.plan, dtype)[0])
    return functools.reduce(jnp.add, parts) / math.sqrt(SKETCH_SIZE)


def _small_share(size: int, most: int) -> int:
    return min(max(size // 128, folds.LIMIT), most)


def _shallow_plan(shape: tuple[int, ...]) -> Plan:
    """Folds that stop early, so that a single row or column of a matrix keeps many entries."""
    return folds.plan(shape, _small_share(math.prod(shape), _MOST_KEPT))


def _prime_below(limit: int) -> int:
    return next(n for n in range(limit, 1, -1) if all(n % k for k in range(2, math.isqrt(n) + 1)))


def wide(leaves: list[Array], seed: Array, dtype: Any) -> Array:
    """The folds, joined and dealt out in turn to some hundreds or thousands of columns.

    A gradient's length often lies in one leaf, or a few of its columns. The number of columns is
    prime, so that such entries spread evenly over them.
    """
    groups, taken = _fold_all(leaves, seed, _shallow_plan, dtype)
    joined = jnp.concatenate([lax.collapse(g.leaves.swapaxes(0, 1), 1) for g in groups], axis=1)
    (rows, length), width = joined.shape, sum(math.prod(leaf.shape[1:]) for leaf in leaves)
    if length <= (most := _small_share(width, _MOST_COLUMNS)):
        return joined
    columns = _prime_below(most)
    signed = joined * rough_signs(branch(seed, taken), (1, length), dtype)
    return jnp.pad(signed, ((0, 0), (0, -length % columns))).reshape(rows, -1, columns).sum(1)
