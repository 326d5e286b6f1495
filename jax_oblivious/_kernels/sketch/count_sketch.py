"""CountSketch in stages, each of which adds up groups along a leaf's longest axis with signs.

The plan and the signs are part of the checkpoint format. `apply` runs one stage, in a form that
suits the platform: a fused reduction on an accelerator, and unrolled additions on the CPU, whose
reductions over a major axis are several times slower. `in_parts` gives the same result for a leaf
that may be split over devices where the groups straddle the cuts.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_oblivious._jax import hashing
from jax_oblivious._jax.blocks import ALIGNED
from jax_oblivious._jax.loops import devices_that_may_share

LIMIT = 512  # a leaf is reduced down to this size
_GROUP = 16  # entries added together by one stage
_RUN = 16  # neighbours that a stage of the last axis keeps apart, so that it vectorises
_FEW = 2**16  # up to so many signs, a kernel that stores them costs more than it saves
_CACHED_SIGNS = 2**22  # so many signs take 16 MB, which is a third of the L2 cache of an H100


class Stage(NamedTuple):
    """The axis starts with `blocks` of `group` runs of `stride` entries; the rest is kept."""

    shape: tuple[int, ...]  # of one row, before the stage
    axis: int
    blocks: int
    group: int
    stride: int

    @property
    def head(self) -> int:
        return self.blocks * self.group * self.stride

    @property
    def result(self) -> tuple[int, ...]:
        length = self.shape[self.axis] - self.head + self.blocks * self.stride
        return (*self.shape[: self.axis], length, *self.shape[self.axis + 1 :])

    def destination(self, index: np.ndarray) -> np.ndarray:
        inside = index // (self.group * self.stride) * self.stride + index % self.stride
        return np.where(index < self.head, inside, index - self.head + self.blocks * self.stride)

    def straddles(self, devices: int) -> bool:
        """Whether the axis could be split evenly over devices in a way that cuts a block."""
        parts = math.gcd(self.shape[self.axis], devices)
        return parts > 1 and (self.blocks % parts > 0 or self.head < self.shape[self.axis])


Plan = tuple[Stage, ...]


@functools.cache
def plan(shape: tuple[int, ...], limit: int = LIMIT) -> Plan:
    """The stages that bring a row of this shape down to `limit`."""
    if math.prod(shape) <= limit:
        return ()
    axis = max(range(len(shape)), key=lambda i: shape[i])
    length, after = shape[axis], math.prod(shape[axis + 1 :])
    stride = _RUN if after < _RUN // 2 and length >= 4 * _RUN else 1
    most = min(_GROUP, length // stride, math.ceil(2 * math.prod(shape) / limit))
    group = next((g for g in range(most, max(most // 2, 1), -1) if length % (g * stride) == 0), 0)
    layout = (length // (group * stride), group, stride) if group else (1, most, length // most)
    stage = Stage(shape, axis, *layout)
    return (stage, *plan(stage.result, limit))


def _blocks(x: Array, stage: Stage) -> Array:
    axis = stage.axis + 1
    head = lax.slice_in_dim(x, 0, stage.head, axis=axis)
    return head.reshape(
        *x.shape[:axis], stage.blocks, stage.group, stage.stride, *x.shape[axis + 1 :]
    )


def reduced(leaf: Array, seed: Array, stage: Stage, dtype: Any) -> Array:
    """Return a stage's sums as one reduction, which an accelerator fuses with the product.

    The barrier stores the signs. Without it XLA may hash them again for every row and read the leaf
    one entry at a time, which takes eight times as many instructions.
    """
    signs = _blocks(hashing.rough_signs(seed, (1, *stage.shape), dtype), stage)
    signs = lax.optimization_barrier(signs) if len(leaf) > 1 and signs.size > _FEW else signs
    sums = (_blocks(leaf, stage).astype(dtype) * signs).sum(stage.axis + 2)
    return sums.astype(leaf.dtype) if leaf.dtype == jnp.bfloat16 else sums


def interleaved(leaf: Array, seed: Array, stage: Stage, dtype: Any) -> Array:
    """Return the same sums, for a matrix whose signs are too many for an accelerator's cache.

    A kernel works in the order of its result, so `reduced` would fetch all the signs from memory
    once for each row. Here the stored result takes one line from each row in turn, and the rows
    share each line of signs. It is stored flat, or else XLA would choose the old order again.
    """
    sums = reduced(leaf, seed, stage, dtype)
    lines = sums.reshape(len(leaf), -1, math.prod(sums.shape[2 if stage.axis else 3 :]))
    stored = lax.optimization_barrier(lines.swapaxes(0, 1).ravel())
    return stored.reshape(-1, len(leaf), lines.shape[2]).swapaxes(0, 1).reshape(sums.shape)


def unrolled(leaf: Array, seed: Array, stage: Stage, dtype: Any) -> Array:
    # Spare signs after the first axis make their number aligned, and change none of the others.
    length, *others = stage.shape
    spare = -length % (ALIGNED // math.gcd(ALIGNED, math.prod(others)))
    signs = hashing.rough_signs(seed, (1, length + spare, *others), dtype)
    signs = lax.optimization_barrier(signs) if spare else signs
    signs = signs[:, :length] if stage.axis else signs
    x, axis, run = leaf, stage.axis + 1, stage.stride
    if stage.blocks > 1:  # otherwise there may be a tail, and reshaping a slice would copy it
        x, signs, axis, run = _blocks(x, stage), _blocks(signs, stage), axis + 1, 1

    def term(first: int) -> Array:
        """Sliced and then signed: some versions of XLA store a product that several slices read."""
        part, own = (lax.slice_in_dim(y, first, first + run, axis=axis) for y in (x, signs))
        return part.astype(dtype) * own

    sums = functools.reduce(lax.add, map(term, range(0, stage.group * run, run)))
    sums = lax.squeeze(sums, [axis]) if stage.blocks > 1 else lax.expand_dims(sums, [axis])
    return sums.astype(leaf.dtype) if leaf.dtype == jnp.bfloat16 else sums


@functools.partial(jax.jit, static_argnums=(2, 3))  # so that alike leaves are traced once
def apply(leaf: Array, seed: Array, stage: Stage, dtype: Any) -> Array:
    """One stage. The result is bfloat16 if the leaf is, which halves the scratch memory."""
    is_large = len(stage.shape) > 1 and math.prod(stage.shape) > _CACHED_SIGNS
    forms = unrolled, interleaved if is_large and devices_that_may_share([leaf]) == 1 else reduced
    cpu, default = (functools.partial(form, stage=stage, dtype=dtype) for form in forms)
    # Fused with the next stage, or just with the reshape, it would run at half the speed.
    sums = lax.optimization_barrier(lax.platform_dependent(leaf, seed, cpu=cpu, default=default))
    axis = stage.axis + 1
    sums = lax.collapse(sums, axis, axis + 2)
    tail = lax.slice_in_dim(leaf, stage.head, leaf.shape[axis], axis=axis)
    return jnp.concatenate([sums, tail.astype(sums.dtype)], axis) if tail.size else sums


def _regroup(stage: Stage, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each part of an axis, its new indices and the positions that add up to each; -1 pads."""
    targets = np.where(index >= 0, stage.destination(index), -1)
    found = [np.unique(part[part >= 0], return_counts=True) for part in targets]
    size, group = max(len(new) for new, _ in found), max(counts.max() for _, counts in found)
    indices, positions = np.full((len(index), size), -1), np.full((len(index), size, group), -1)
    for part, (new, counts) in enumerate(found):
        indices[part, : len(new)] = new
        order = np.argsort(targets[part], kind="stable")[-counts.sum() :]
        positions[part, : len(new)][np.arange(group) < counts[:, None]] = order
    return indices, positions


def in_parts(leaf: Array, seeds: Array, stages: Plan, devices: int, dtype: Any) -> Array:
    """All the stages, on each part that a device could hold; only the small results are added.

    Every axis becomes two, parts and positions, and `indices` names the entry at each position.
    """
    shortened = {stage.axis for stage in stages}
    indices = [
        np.arange(length).reshape(math.gcd(length, devices) if axis in shortened else 1, -1)
        for axis, length in enumerate(leaf.shape[1:])
    ]
    x = leaf.reshape(len(leaf), *(size for index in indices for size in index.shape))

    def along(axis: int, values: np.ndarray) -> Array:
        shape = [1] * x.ndim
        shape[1 + 2 * axis : 3 + 2 * axis] = values.shape
        return jnp.asarray(values.reshape(shape))

    for number, stage in enumerate(stages):
        flat = jnp.zeros((), jnp.uint32)
        for axis, index in enumerate(indices):
            flat = flat * jnp.uint32(stage.shape[axis]) + along(axis, index.astype(np.uint32))
        signs = hashing.signs_at(seeds[number], flat, dtype)
        x = x.astype(dtype) * jnp.where(
            along(stage.axis, indices[stage.axis] < stage.head), signs, 1
        )
        indices[stage.axis], positions = _regroup(stage, indices[stage.axis])
        picks = along(stage.axis, positions.reshape(len(positions), -1).astype(np.int32))
        axis = 2 + 2 * stage.axis
        x = jnp.where(picks >= 0, jnp.take_along_axis(x, picks.clip(0), axis, mode="clip"), 0)
        x = x.reshape(*x.shape[:axis], *positions.shape[1:], *x.shape[axis + 1 :]).sum(axis + 1)
    # Each part goes to its own places first, so that only one sum of the result's size crosses.
    for index, length in zip(indices, stages[-1].result, strict=True):
        merge = (index[..., None] == np.arange(length)).astype(dtype)
        x = jnp.einsum("rpi...,pil->r...pl", x, merge, precision=lax.Precision.HIGHEST)
    return x.sum(tuple(range(1, x.ndim, 2)))
