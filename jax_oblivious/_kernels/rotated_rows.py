"""A batch of wide rows in rotated coordinates, as the paper's step reads it.

The step needs three things: a few coordinates of every row, which show where the clean rows lie;
the mean of some rows; and the counts and sums inside each coordinate's windows. Rotating every row
in full precision would cost more than all of that, so `with_rotated_rows` chooses a cheaper form.

- An accelerator subtracts a point near the clean rows, and rotates these offsets in bfloat16 on its
  tensor cores. A clean row's offset is as long as its noise, so rounding adds under 1% of that
  noise, however long the gradient is. The offsets are `Stored`, and read in two passes.
- On the CPU very wide rows are `Streamed`. It rotates only the near rows, a block at a time, and
  adds each block to the totals of every window.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_oblivious._jax import loops
from jax_oblivious._jax.branches import max_over_vmap
from jax_oblivious._jax.fusion import once
from jax_oblivious._jax.numerics import entries, huge
from jax_oblivious._jax.selection import indices_of, spread_rows
from jax_oblivious._kernels.intervals import counts_within, pack_counts, sum_within, unpack_counts
from jax_oblivious._kernels.passes import in_cached_blocks, map_rows, row_distances
from jax_oblivious._kernels.rotations import Layout, first_coordinates, to_coordinates
from jax_oblivious._kernels.sums import weighted_sum

# So many coordinates give a row's distance within 2.5%, or 5%. The CPU picks them one by one.
_FEW, _FEW_ON_A_CPU = 1024, 256
_TENSOR_CORE = 8  # bfloat16 products are fastest if every length is a multiple of this
_STREAMED = 8192  # from so many coordinates, a block of rows is worth the CPU's loop
_BLOCK = 8  # rows that the CPU rotates at a time
_MARGIN = 1.5  # the first coordinates overstate a row's distance by at most the root of two


class Source(NamedTuple):
    """The rows before they are rotated."""

    seed: Array  # of the rotation
    leaves: list[Array]
    flatten: Callable[[list[Array]], Array]  # turns any rows of the leaves into one matrix
    present: Array

    def mean(self, shares: Array) -> Array:
        """Return the sum of the rows times `shares`, as a matrix of one row."""
        return self.flatten([x[None] for x in weighted_sum(self.leaves, shares)])


class Windows(NamedTuple):
    """What the windows of one sample hold."""

    near: Array  # which rows were let in
    counts: Array  # (edges, coordinates)
    offsets: Callable[[Array, Array], Array]  # their sum, given each window's index and radius


def windows_of(
    sample: Array, near: Array, centre: Array, width: Array, edges: tuple[int, ...]
) -> Windows:
    """Return the windows that reach `edges` times `width` from `centre`, on the `near` rows."""
    counts = counts_within(sample, near, centre, width, edges)
    return Windows(near, counts, lambda _, radius: sum_within(sample, near, centre, radius[None]))


def _unusable_as_infinite(turned: Array, present: Array, axis: int) -> Array:
    """The result is the same whichever `axis` holds the coordinates while it is worked out."""
    turned = jnp.moveaxis(turned, 1, axis)
    first = lax.slice_in_dim(turned, 0, 1, axis=axis)
    usable = (jnp.abs(first) < huge(turned.dtype)) & jnp.expand_dims(present, axis)
    return jnp.moveaxis(jnp.where(usable & jnp.isfinite(turned), turned, jnp.inf), axis, 1)


def rotate_all(source: Source) -> Array:
    """Return every coordinate, in full precision. Absent and broken rows are infinite."""
    # On a GPU, axis 0 lets XLA lay out an anchor's rows for their sort without a third copy.
    cpu, default = (functools.partial(_unusable_as_infinite, axis=axis) for axis in (1, 0))

    def turn(block: Array, present: Array) -> Array:
        turned = to_coordinates(source.seed, block)
        return lax.platform_dependent(turned, present, cpu=cpu, default=default)

    return map_rows(turn, source.flatten(source.leaves), source.present)


@dataclasses.dataclass(frozen=True)
class Stored:
    """All rows are rotated at once, and kept as their `offsets` from an `origin`.

    Attributes:
        few: the coordinates of every row at these `indices`. An unusable row is infinite.
        offsets: each row's other coordinates too, in this `layout` and perhaps in bfloat16.
    """

    few: Array
    indices: np.ndarray
    offsets: Array
    layout: Layout
    origin: Array

    @classmethod
    def of(cls, source: Source, guess: Array | None = None, count: int = _FEW) -> "Stored":
        """With a `guess` of the clean rows' shares, float32 offsets from their mean are rounded."""
        seed, rows = source.seed, source.flatten(source.leaves)
        if guess is None or rows.dtype != jnp.float32:
            layout = Layout(rows.shape[1])
            offsets = map_rows(functools.partial(to_coordinates, seed), rows)
            origin = jnp.zeros(offsets.shape[1], rows.dtype)
        else:
            layout, centre = Layout(rows.shape[1], _TENSOR_CORE), source.mean(guess)
            offsets = to_coordinates(seed, (rows - centre).astype(jnp.bfloat16), layout.multiple)
            origin = to_coordinates(seed, centre)[0]
        indices = spread_rows(len(origin), count)
        few = offsets[:, layout.places(indices)].astype(rows.dtype) + origin[None, indices]
        return cls(_unusable_as_infinite(few, source.present, 1), indices, offsets, layout, origin)

    def mean(self, shares: Array) -> Array:
        """Return the sum of the rotated rows times `shares`, which sum to one."""
        return self.origin + self.layout.unpadded(weighted_sum([self.offsets], shares)[0])

    def is_precise(self, position: Array, radius: Array) -> Array | bool:
        """Say whether rounding is negligible for rows within about `radius` of `position`."""
        if self.offsets.dtype == position.dtype:
            return True
        return jnp.abs(position - self.origin).mean() <= radius

    def windows(
        self, distances: Array, reach: Array, position: Array, width: Array, edges: tuple[int, ...]
    ) -> Windows:
        """Return the windows around `position`, on the rows within `reach` of it.

        The rows' `distances` are measured on the few coordinates, and NaN leaves a row out.
        """
        pad, unpad = self.layout.padded, self.layout.unpadded
        found = windows_of(
            self.offsets, distances <= reach, pad(position - self.origin), width, edges
        )
        return Windows(
            found.near,
            unpad(found.counts),
            lambda index, radius: unpad(found.offsets(index, pad(radius))),
        )


class _Totals(NamedTuple):
    near: Array
    words: list[Array]  # the packed counts within each edge
    offsets: list[Array]  # the sum within each edge but the last


def _add_rows(
    totals: _Totals, offsets: list[Array], widths: list[Array], edges: tuple[int, ...]
) -> _Totals:
    """The sums are written out, so that each total is one vectorised kernel."""
    words, sums = totals.words, totals.offsets
    for offset, width in zip(offsets, widths, strict=True):
        within = [jnp.abs(offset) <= edge * width for edge in edges]
        words = list(map(lax.add, words, pack_counts(within, len(totals.near))))
        sums = [x + jnp.where(inside, offset, 0) for x, inside in zip(sums, within, strict=False)]
    return totals._replace(words=words, offsets=sums)


@dataclasses.dataclass(frozen=True)
class Streamed:
    """This has the interface of `Stored`, but keeps only the first few coordinates of the rows."""

    few: Array
    indices: np.ndarray
    source: Source

    @classmethod
    def of(cls, source: Source) -> "Streamed":
        like = source.flatten([leaf[:1] for leaf in source.leaves])
        turn = first_coordinates(source.seed, like.size, like.dtype)
        few = in_cached_blocks(lambda *leaves: turn(source.flatten(list(leaves))), *source.leaves)
        return cls(_unusable_as_infinite(few, source.present, 1), np.arange(few.shape[1]), source)

    def mean(self, shares: Array) -> Array:
        return to_coordinates(self.source.seed, self.source.mean(shares))[0]

    def is_precise(self, position: Array, radius: Array) -> Array | bool:
        return True

    def windows(
        self, distances: Array, reach: Array, position: Array, width: Array, edges: tuple[int, ...]
    ) -> Windows:
        """Each row that could be near is rotated, and its distance is then measured in full."""
        (seed, leaves, flatten, _), rows = self.source, len(distances)
        wanted = distances <= _MARGIN * reach
        order = indices_of(wanted, _BLOCK).astype(jnp.uint32)

        def add(block: Array, totals: _Totals) -> _Totals:
            indices = lax.dynamic_slice_in_dim(order, block * _BLOCK, _BLOCK)
            part = flatten([leaf[indices.clip(max=rows - 1)] for leaf in leaves])
            turned = once(to_coordinates(seed, part))
            near = (indices < rows) & (row_distances(turned, position) <= reach)
            totals = totals._replace(near=totals.near.at[indices].set(near, mode="drop"))
            widths = list(once(jnp.where(near, width, -1)))
            return _add_rows(totals, [row - position for row in turned], widths, edges)

        words = pack_counts([jnp.zeros(len(position), bool)] * len(edges), rows)
        blank = _Totals(jnp.zeros_like(wanted), words, [jnp.zeros_like(position)] * len(edges[1:]))
        blocks = max_over_vmap(-(-wanted.sum(dtype=jnp.int32) // _BLOCK))
        near, words, offsets = loops.wide_loop(blocks, add, blank)
        counts = unpack_counts(words, len(edges), rows, position.dtype)
        return Windows(near, counts, lambda index, _: lax.select_n(index, *offsets))


Rotated = Stored | Streamed


def with_rotated_rows(
    function: Callable[[Rotated], Any], source: Source, guess: Array | None
) -> Any:
    """Return `function` of the rotated rows, in the form that suits the platform.

    `guess` gives a share to each row that is probably clean. Without one, nothing is rounded.
    """
    width = entries(source.leaves) // len(source.present)
    cpu = Streamed.of if width >= _STREAMED else functools.partial(Stored.of, count=_FEW_ON_A_CPU)
    return lax.platform_dependent(
        cpu=lambda: loops.vary(function(cpu(source))),
        default=lambda: loops.vary(function(Stored.of(source, guess))),
    )
