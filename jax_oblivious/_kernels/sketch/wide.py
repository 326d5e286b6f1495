"""The sketch of `aggregate_sources`, to some hundreds or thousands of columns.

Each leaf is sketched by itself, so that the leaves can be rescaled before they are joined. The map
stays the same through a run, so that sketches can be averaged over rounds. It is no part of a
stored format: if it changes, as with the number of devices, the running means soon forget it.
"""

import collections
import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_oblivious._jax.hashing import branch, hidden_branch, rough_signs
from jax_oblivious._jax.loops import devices_that_may_share
from jax_oblivious._kernels.sketch import count_sketch

_REDUCTION = 128  # entries for each column, so that a sketch is small beside its row
_LEAST_COLUMNS, _MOST_COLUMNS = 1024, 2048  # these keep cosines to 0.03 and 0.02
_MOST_KEPT = 16_384  # entries of a leaf after its stages: a matrix keeps a hundred rows and columns
_MOST_TURNS = 17  # of a deal, up to which the CPU adds them one by one: its reduction is slow


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LeafSketches:
    """Arrays of shape `(alike leaves, rows, columns)`, with each leaf's size and its number."""

    groups: list[Array]
    entries: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    numbers: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    @property
    def dtype(self) -> Any:
        return self.groups[0].dtype


def _columns(entries: int, most: int) -> int:
    return min(max(entries // _REDUCTION, _LEAST_COLUMNS), most)


def _prime_below(limit: int) -> int:
    return next(n for n in range(limit, 1, -1) if all(n % k for k in range(2, math.isqrt(n) + 1)))


def deal_reduced(x: Array, signs: Array, columns: int) -> Array:
    signed = jnp.pad(x * signs, ((0, 0), (0, -x.shape[1] % columns)))
    return signed.reshape(len(x), -1, columns).sum(1)


def deal_unrolled(x: Array, signs: Array, columns: int) -> Array:
    turns = (slice(first, first + columns) for first in range(0, x.shape[1], columns))
    *whole, last = (x[:, turn] * signs[:, turn] for turn in turns)
    return functools.reduce(lax.add, [*whole, jnp.pad(last, ((0, 0), (0, -x.shape[1] % columns)))])


def _deal(x: Array, seed: Array, columns: int) -> Array:
    """Deal the entries of `(rows, length)` out in turn, with random signs.

    A gradient's length often lies in a few columns of one matrix. The number of columns is prime,
    so that such entries spread evenly over them.
    """
    length, columns = x.shape[1], _prime_below(columns)
    signs = rough_signs(seed, (1, length), x.dtype)
    cpu, default = (functools.partial(f, columns=columns) for f in (deal_unrolled, deal_reduced))
    if length > _MOST_TURNS * columns:
        return default(x, signs)
    return lax.platform_dependent(x, signs, cpu=cpu, default=default)


def _finish(leaf: Array, seed: Array, stages: count_sketch.Plan, columns: int, dtype: Any) -> Array:
    for number, stage in enumerate(stages):
        leaf = count_sketch.apply(leaf, branch(seed, number), stage, dtype)
    flat = leaf.reshape(len(leaf), -1).astype(dtype)
    return flat if flat.shape[1] <= columns else _deal(flat, branch(seed, len(stages)), columns)


def _in_parts(leaf: Array, seed: Array, devices: int, dtype: Any) -> Array:
    """Sketch each part that a device could hold, so that only the final columns cross devices."""
    parts, entries = [math.gcd(n, devices) for n in leaf.shape[1:]], math.prod(leaf.shape[1:])
    shape, count = (
        tuple(n // p for n, p in zip(leaf.shape[1:], parts, strict=True)),
        math.prod(parts),
    )
    stages = count_sketch.plan(shape, max(_columns(entries, _MOST_KEPT) // count, 1))

    def one(part: Array, seed: Array) -> Array:
        flat = _finish(part, seed, stages, entries, dtype)
        columns = _prime_below(_columns(entries, _MOST_COLUMNS))
        dealt = _deal(flat, branch(seed, len(stages)), columns)
        return jnp.roll(dealt, (seed % columns).astype(jnp.int32), axis=1)

    sketch = one
    for axis in reversed(range(len(parts))):
        sketch = jax.vmap(sketch, (axis + 1, 0))
    split = leaf.reshape(len(leaf), *(n for pair in zip(parts, shape, strict=True) for n in pair))
    seeds = branch(seed, np.arange(count).reshape(parts))
    return sketch(split, seeds).sum(tuple(range(len(parts))))


def sketch_leaves(
    leaves: list[Array], seed: Array, dtype: Any, sizes: tuple[int, ...] = ()
) -> LeafSketches:
    """After their first stage alike leaves are small, and go on as one array.

    If the leaves are already projections, `sizes` holds the numbers of entries that they stand for.
    """
    alike, devices = collections.defaultdict(list), devices_that_may_share(leaves)
    for number, leaf in enumerate(leaves):
        if leaf.size:
            alike[leaf.shape[1:]].append((leaf, number))
    groups, entries = [], []
    for shape, members in alike.items():
        size = math.prod(shape)
        entries += [sizes[n] if sizes else size for _, n in members]
        stages = count_sketch.plan(shape, _columns(size, _MOST_KEPT))
        if stages and devices > 1:
            parts = [_in_parts(x, branch(seed, n), devices, dtype) for x, n in members]
            groups.append(jnp.stack(parts))
            continue
        firsts = [
            count_sketch.apply(x, hidden_branch(seed, n), stages[0], dtype) if stages else x
            for x, n in members
        ]
        common = functools.reduce(jnp.promote_types, (x.dtype for x in firsts))
        stacked = jnp.stack([x.astype(common) for x in firsts])
        rest = functools.partial(_finish, stages=stages[1:], columns=_MOST_KEPT, dtype=dtype)
        groups.append(jax.vmap(rest)(stacked, branch(seed, np.array([n for _, n in members]))))
    numbers = tuple(n for members in alike.values() for _, n in members)
    return LeafSketches(groups, tuple(entries), numbers)


def join(sketches: LeafSketches, scales: Array, seed: Array) -> Array:
    """One `(rows, columns)` sketch, with its leaves multiplied by `(leaves, rows)` scales."""
    factors = jnp.split(scales, np.cumsum([len(group) for group in sketches.groups])[:-1])
    scaled = (group * f[..., None] for group, f in zip(sketches.groups, factors, strict=True))
    joined = jnp.concatenate([lax.collapse(group.swapaxes(0, 1), 1) for group in scaled], axis=1)
    columns = _columns(sum(sketches.entries), _MOST_COLUMNS)
    return joined if joined.shape[1] <= columns else _deal(joined, seed, columns)


def narrowed(sketch: Array, seed: Array, columns: int) -> Array:
    """A joined sketch, reduced or padded to exactly this many columns."""
    if sketch.shape[1] > columns:
        sketch = _deal(sketch, branch(~seed, 0), columns)
    return jnp.pad(sketch, ((0, 0), (0, columns - sketch.shape[1])))
