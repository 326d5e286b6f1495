"""The sketch of anonymous rows: a random linear map to 32 columns, which keeps distances.

The map is part of the checkpoint format: a state holds sketched points and the seed.
"""

import collections
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_oblivious._jax.hashing import branch, hidden_branch, rough_signs
from jax_oblivious._jax.loops import devices_that_may_share
from jax_oblivious._jax.numerics import entries
from jax_oblivious._kernels.sketch import count_sketch

SKETCH_SIZE = 32  # keeps distances to about 12%; narrower rows are used as they are


class _Reduced(NamedTuple):
    """Alike leaves, reduced and stacked on a new first axis; with their numbers and spare seeds."""

    leaves: Array
    seeds: Array
    numbers: list[int]


def _reduce_alone(
    leaf: Array, seeds: Array, steps: count_sketch.Plan, devices: int, dtype: Any
) -> Array:
    for number, stage in enumerate(steps):
        if stage.straddles(devices):
            return count_sketch.in_parts(leaf, seeds[number:], steps[number:], devices, dtype)
        leaf = count_sketch.apply(leaf, seeds[number], stage, dtype)
    return leaf.astype(dtype)


def _reduce_all(leaves: list[Array], seed: Array, dtype: Any) -> list[_Reduced]:
    """The leaves by shape. Each takes one seed for each stage, and a spare one.

    After their first stage alike leaves are small, and go on as one array, which saves kernels.
    """
    groups, taken = collections.defaultdict(list), 0
    for number, leaf in enumerate(leaves):
        if leaf.size:
            groups[leaf.shape[1:], leaf.dtype].append((leaf, taken, number))
            taken += len(count_sketch.plan(leaf.shape[1:])) + 1
    devices, found = devices_that_may_share(leaves), []
    for (shape, _), members in groups.items():
        steps, (alike, firsts, numbers) = (
            count_sketch.plan(shape),
            map(list, zip(*members, strict=True)),
        )
        seeds = branch(seed, np.array(firsts)[:, None] + np.arange(len(steps) + 1))
        if devices > 1 or len(alike) == 1:  # they may be split along different axes
            stacked = jnp.stack(
                [
                    _reduce_alone(x, s, steps, devices, dtype)
                    for x, s in zip(alike, seeds, strict=True)
                ]
            )
        else:
            if steps:
                alike = [
                    count_sketch.apply(x, hidden_branch(seed, n), steps[0], dtype)
                    for x, n, _ in members
                ]
            rest = functools.partial(_reduce_alone, steps=steps[1:], devices=1, dtype=dtype)
            stacked = jax.vmap(rest)(jnp.stack(alike), seeds[:, 1:])
        found.append(_Reduced(stacked, seeds[:, -1], numbers))
    return found


def _signs(group: _Reduced, dtype: Any) -> Array:
    shape = (*group.leaves.shape[2:], SKETCH_SIZE)
    return jax.vmap(lambda seed: rough_signs(seed, shape, dtype))(group.seeds)


def sketch(leaves: list[Array], seed: Array, dtype: Any) -> Array:
    """The stages and then a dense projection, to at most `SKETCH_SIZE` columns."""
    rows = len(leaves[0])
    if entries(leaves) <= SKETCH_SIZE * rows:
        flat = [leaf.reshape(rows, leaf.size // rows).astype(dtype) for leaf in leaves]
        return jnp.concatenate(flat, axis=1)

    def project(group: _Reduced) -> Array:
        axes = (0, *range(2, group.leaves.ndim)), tuple(range(group.leaves.ndim - 1))
        return jnp.tensordot(group.leaves, _signs(group, dtype), axes, precision="highest")

    parts = map(project, _reduce_all(leaves, seed, dtype))
    return functools.reduce(jnp.add, parts) / math.sqrt(SKETCH_SIZE)


def leaf_sketches(leaves: list[Array], seed: Array, dtype: Any) -> Array:
    """Each leaf's term of the `sketch`, as `(rows, leaves, columns)`."""
    sizes = [math.prod(leaf.shape[1:]) for leaf in leaves]
    if sum(sizes) <= SKETCH_SIZE:
        own = np.repeat(np.eye(len(sizes), dtype=bool), sizes, axis=1)
        return jnp.where(own[None], sketch(leaves, seed, dtype)[:, None], 0)

    def project(group: _Reduced) -> Array:
        signs = _signs(group, dtype)
        return jnp.einsum("lr...,l...c->rlc", group.leaves, signs, precision="highest")

    groups = _reduce_all(leaves, seed, dtype)
    numbers = [number for group in groups for number in group.numbers]
    empty = [number for number, size in enumerate(sizes) if not size]
    terms = jnp.concatenate([project(group) for group in groups], axis=1)
    terms = jnp.pad(terms, ((0, 0), (0, len(empty)), (0, 0))) / math.sqrt(SKETCH_SIZE)
    return terms[:, np.argsort(numbers + empty)]


def joined(sketches: Array, scales: Array) -> Array:
    """The sketch of the rows whose leaves are multiplied by `scales`."""
    return jnp.einsum("rlc,l->rc", sketches, scales, precision="highest")
