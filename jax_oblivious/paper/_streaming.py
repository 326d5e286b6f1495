"""Shift1D's windows on wide rows, as the CPU fills them: only the near rows are rotated.

1. The first few coordinates of every row cost one pass, and show which rows are far.
2. The other rows are rotated a block at a time. Each block is added to the interval masses and the
   conditional means of every window, so the rotated rows are never stored.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_oblivious._boundary.rows import Rows
from jax_oblivious._jax import loops
from jax_oblivious._jax.branches import max_over_vmap
from jax_oblivious._jax.fusion import once
from jax_oblivious._jax.selection import indices_of
from jax_oblivious._kernels.intervals import pack_counts, unpack_counts
from jax_oblivious._kernels.rotations import to_coordinates
from jax_oblivious.paper import _far_rows
from jax_oblivious.paper import _small_batch_1d as one_d
from jax_oblivious.paper._small_batch_1d import EDGES, Fit, Reference, Windows

_BLOCK = 8  # rows
_MARGIN = 1.5  # the first coordinates overstate a row's distance by at most the root of two


class _Totals(NamedTuple):
    near: Array
    words: list[Array]  # the packed counts within each edge
    offsets: list[Array]  # the sum within each k


def _add_rows(totals: _Totals, offsets: list[Array], widths: list[Array], rows: int) -> _Totals:
    """The sums are written out, so that each total is one vectorised kernel."""
    words, sums = totals.words, totals.offsets
    for offset, width in zip(offsets, widths, strict=True):
        within = [jnp.abs(offset) <= edge * width for edge in EDGES]
        words = list(map(lax.add, words, pack_counts(within, rows)))
        sums = [x + jnp.where(inside, offset, 0) for x, inside in zip(sums, within, strict=False)]
    return totals._replace(words=words, offsets=sums)


def tally(
    seed: Array, rows: Rows, wanted: Array, position: Array, width: Array, reach: Array
) -> Windows:
    """Step 2, on those of the `wanted` rows that lie within `reach`."""
    order = indices_of(wanted, _BLOCK).astype(jnp.uint32)

    def add(block: Array, totals: _Totals) -> _Totals:
        indices = lax.dynamic_slice_in_dim(order, block * _BLOCK, _BLOCK)
        part = rows.taken(indices.clip(max=rows.size - 1)).deciding().matrix()
        turned = once(to_coordinates(seed, part))
        near = (indices < rows.size) & (_far_rows.row_distances(turned, position) <= reach)
        totals = totals._replace(near=totals.near.at[indices].set(near, mode="drop"))
        widths = list(once(jnp.where(near, width, -1)))
        return _add_rows(totals, [row - position for row in turned], widths, rows.size)

    words = pack_counts([jnp.zeros(len(position), bool)] * len(EDGES), rows.size)
    blank = _Totals(jnp.zeros_like(wanted), words, [jnp.zeros_like(position)] * (len(EDGES) - 1))
    blocks = max_over_vmap(-(-wanted.sum(dtype=jnp.int32) // _BLOCK))
    near, words, offsets = loops.wide_loop(blocks, add, blank)
    counts = unpack_counts(words, len(EDGES), rows.size, position.dtype)
    return Windows(near, counts, lambda index, _: lax.select_n(index, *offsets))


def from_position(
    seed: Array, rows: Rows, first: Array, s2: Reference, position: Array, active: Array
) -> Fit:
    """`one_d.from_position`, given the `first` coordinates. Unless `active`, it rotates no row."""
    distances = _far_rows.row_distances(first, position[: first.shape[1]])
    reach = _far_rows.reach_for(first, distances, s2.reach, s2.near)
    wanted = active & jnp.isfinite(first[:, 0]) & (distances <= _MARGIN * reach)
    windows = tally(seed, rows, wanted, position, s2.width, reach)
    return one_d.refine(s2, windows, position, s2.width, one_d.usable_rows(first))
