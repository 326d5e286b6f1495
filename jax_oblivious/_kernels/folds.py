"""Folding: shortening a leaf's longest axis by adding groups of entries with random signs.

The plan and the signs are part of the checkpoint format. Three forms give the same result:
a fused reduction for accelerators; unrolled additions for the CPU, whose reductions over a major
axis are several times slower; and one for a leaf that may be split over devices where the groups
straddle the cuts.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_oblivious._kernels import hashing

LIMIT = 512  # a leaf is folded down to this size
_FOLD = 16  # entries added together by one fold
_LANES = 16  # neighbours that a fold of the last axis keeps apart, so that it vectorises
_FUSED = 8  # runs that are signed at once; with twice as many XLA would store the product


class Fold(NamedTuple):
    """The axis starts with `blocks` of `group` runs of `lanes` entries; the rest is kept."""

    shape: tuple[int, ...]  # of one row, before the fold
    axis: int
    blocks: int
    group: int
    lanes: int

    @property
    def head(self) -> int:
        return self.blocks * self.group * self.lanes

    @property
    def result(self) -> tuple[int, ...]:
        length = self.shape[self.axis] - self.head + self.blocks * self.lanes
        return (*self.shape[: self.axis], length, *self.shape[self.axis + 1 :])

    def destination(self, index: np.ndarray) -> np.ndarray:
        inside = index // (self.group * self.lanes) * self.lanes + index % self.lanes
        return np.where(index < self.head, inside, index - self.head + self.blocks * self.lanes)

    def straddles(self, devices: int) -> bool:
        """Whether the axis could be split evenly over devices in a way that cuts a block."""
        parts = math.gcd(self.shape[self.axis], devices)
        return parts > 1 and (self.blocks % parts > 0 or self.head < self.shape[self.axis])


@functools.cache
def plan(shape: tuple[int, ...], limit: int = LIMIT) -> tuple[Fold, ...]:
    """The folds that bring a row of this shape down to `limit`."""
    if math.prod(shape) <= limit:
        return ()
    axis = max(range(len(shape)), key=lambda i: shape[i])
    length, after = shape[axis], math.prod(shape[axis + 1 :])
    lanes = _LANES if after < _LANES // 2 and length >= 4 * _LANES else 1
    most = min(_FOLD, length // lanes, math.ceil(2 * math.prod(shape) / limit))
    group = next((g for g in range(most, max(most // 2, 1), -1) if length % (g * lanes) == 0), 0)
    layout = (length // (group * lanes), group, lanes) if group else (1, most, length // most)
    fold = Fold(shape, axis, *layout)
    return (fold, *plan(fold.result, limit))


def _blocks(x: Array, fold: Fold) -> Array:
    axis = fold.axis + 1
    head = lax.slice_in_dim(x, 0, fold.head, axis=axis)
    return head.reshape(*x.shape[:axis], fold.blocks, fold.group, fold.lanes, *x.shape[axis + 1 :])


def reduced(leaf: Array, seed: Array, fold: Fold, dtype: Any) -> Array:
    signs = hashing.rough_signs(seed, (1, *fold.shape), dtype)
    sums = (_blocks(leaf, fold).astype(dtype) * _blocks(signs, fold)).sum(fold.axis + 2)
    return sums.astype(leaf.dtype) if leaf.dtype == jnp.bfloat16 else sums


def unrolled(leaf: Array, seed: Array, fold: Fold, dtype: Any) -> Array:
    x, signs = leaf, hashing.rough_signs(seed, (1, *fold.shape), dtype)
    axis, run, terms = fold.axis + 1, fold.lanes, []
    if fold.blocks > 1:  # otherwise there may be a tail, and reshaping a slice would copy it
        x, signs, axis, run = _blocks(x, fold), _blocks(signs, fold), axis + 1, 1
    for first in range(0, fold.group * run, _FUSED * run):
        length = min(_FUSED * run, fold.group * run - first)
        part, own = (lax.slice_in_dim(y, first, first + length, axis=axis) for y in (x, signs))
        signed = part.astype(dtype) * own
        terms += [lax.slice_in_dim(signed, i, i + run, axis=axis) for i in range(0, length, run)]
    sums = functools.reduce(lax.add, terms)
    sums = lax.squeeze(sums, [axis]) if fold.blocks > 1 else lax.expand_dims(sums, [axis])
    return sums.astype(leaf.dtype) if leaf.dtype == jnp.bfloat16 else sums


@functools.partial(jax.jit, static_argnums=(2, 3))  # so that alike leaves are traced once
def apply(leaf: Array, seed: Array, fold: Fold, dtype: Any) -> Array:
    """One fold. The result is bfloat16 if the leaf is, which halves the scratch memory."""
    cpu, default = (functools.partial(f, fold=fold, dtype=dtype) for f in (unrolled, reduced))
    # Fused with the next fold, or just with the reshape, it would run at half the speed.
    sums = lax.optimization_barrier(lax.platform_dependent(leaf, seed, cpu=cpu, default=default))
    axis = fold.axis + 1
    sums = lax.collapse(sums, axis, axis + 2)
    tail = lax.slice_in_dim(leaf, fold.head, leaf.shape[axis], axis=axis)
    return jnp.concatenate([sums, tail.astype(sums.dtype)], axis) if tail.size else sums


def _regroup(fold: Fold, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each part of an axis, its new indices and the positions that add up to each; -1 pads."""
    targets = np.where(index >= 0, fold.destination(index), -1)
    found = [np.unique(part[part >= 0], return_counts=True) for part in targets]
    size, group = max(len(new) for new, _ in found), max(counts.max() for _, counts in found)
    indices, positions = np.full((len(index), size), -1), np.full((len(index), size, group), -1)
    for part, (new, counts) in enumerate(found):
        indices[part, : len(new)] = new
        order = np.argsort(targets[part], kind="stable")[-counts.sum() :]
        positions[part, : len(new)][np.arange(group) < counts[:, None]] = order
    return indices, positions


def in_parts(leaf: Array, seeds: Array, folds: tuple[Fold, ...], devices: int, dtype: Any) -> Array:
    """All the folds, on each part that a device could hold; only the small results are added.

    Every axis becomes two, parts and positions, and `indices` names the entry at each position.
    """
    folded = {fold.axis for fold in folds}
    indices = [
        np.arange(length).reshape(math.gcd(length, devices) if axis in folded else 1, -1)
        for axis, length in enumerate(leaf.shape[1:])
    ]
    x = leaf.reshape(len(leaf), *(size for index in indices for size in index.shape))

    def along(axis: int, values: np.ndarray) -> Array:
        shape = [1] * x.ndim
        shape[1 + 2 * axis : 3 + 2 * axis] = values.shape
        return jnp.asarray(values.reshape(shape))

    for number, fold in enumerate(folds):
        flat = jnp.zeros((), jnp.uint32)
        for axis, index in enumerate(indices):
            flat = flat * jnp.uint32(fold.shape[axis]) + along(axis, index.astype(np.uint32))
        signs = hashing.signs_at(seeds[number], flat, dtype)
        x = x.astype(dtype) * jnp.where(along(fold.axis, indices[fold.axis] < fold.head), signs, 1)
        indices[fold.axis], positions = _regroup(fold, indices[fold.axis])
        picks = along(fold.axis, positions.reshape(len(positions), -1).astype(np.int32))
        axis = 2 + 2 * fold.axis
        x = jnp.where(picks >= 0, jnp.take_along_axis(x, picks.clip(0), axis, mode="clip"), 0)
        x = x.reshape(*x.shape[:axis], *positions.shape[1:], *x.shape[axis + 1 :]).sum(axis + 1)
    # Each part goes to its own places first, so that only one sum of the result's size crosses.
    for index, length in zip(indices, folds[-1].result, strict=True):
        merge = (index[..., None] == np.arange(length)).astype(dtype)
        x = jnp.einsum("rpi...,pil->r...pl", x, merge, precision=lax.Precision.HIGHEST)
    return x.sum(tuple(range(1, x.ndim, 2)))
