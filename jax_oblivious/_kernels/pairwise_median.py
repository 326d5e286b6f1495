"""The exact median of all pairwise differences, without forming them.

With `a` ascending and `b` descending, the table of `a_i - b_j` is sorted along both axes. A pivot
is located in every row by binary search, and the count below it closes one side of a bracket.

`column_medians` chooses between two forms. The CPU starts from a coarse table, takes few pivots by
interpolating the counts, and each row searches only the columns that may still hold the median. On
an accelerator each such decision would be a round trip to the host, so it bisects the float's bits
in a fixed number of steps. `quantile_medians` serves a few quantiles of each sample, which are
already sorted.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_oblivious._jax import loops
from jax_oblivious._jax.blocks import by_columns
from jax_oblivious._jax.fusion import once
from jax_oblivious._jax.selection import from_ordinal, midpoint, sort, to_ordinal

_MOST_PARTS = 256  # of each axis of the coarse table
# Columns up to which the table of their quantiles is sorted. The CPU compiles that sooner. An
# accelerator does it in one kernel where a search launches over a hundred, but it takes memory.
_MOST_SORTED_ON_A_CPU, _MOST_SORTED = 32, 1024
_SHORT = 256  # up to this length a column's time goes on its loops, not its arithmetic


class _Side(NamedTuple):
    """One end of the bracket around the lower median."""

    value: Array
    columns: Array  # per row: how many entries lie below the bracket, or within or below it
    excess: Array  # twice their total, less the number of pairs; scaled down while it idles


def _difference(a: Array, b: Array) -> Array:
    """`a - b`, where equal infinities differ by zero."""
    equal = a == b
    return jnp.where(equal, 0, a) - jnp.where(equal, 0, b)


def _excess(terms: Array) -> Array:
    """The sum of int32 terms as a float whose sign is exact, however large the sum.

    The integer sum wraps round, but is right whenever the rounded float sum shows it is small.
    """
    rough = terms.astype(jnp.float32).sum()
    return jnp.where(
        jnp.abs(rough) < 2.0**30, terms.sum(dtype=jnp.int32).astype(jnp.float32), rough
    )


class _Table(NamedTuple):
    """The differences of the first `m` of ascending `a` and the first `n` of descending `b`."""

    a: Array
    b: Array
    m: Array
    n: Array

    @property
    def real(self) -> Array:
        return jnp.arange(len(self.a), dtype=jnp.int32) < self.m

    def entries(self, columns: Array) -> Array:
        return _difference(self.a, self.b.at[columns].get(mode="clip", wrap_negative_indices=False))

    def excess(self, columns: Array) -> Array:
        terms = jnp.where(self.real, 2 * columns - self.n, 0)
        fits = len(self.a) * len(self.b) < 2**31
        return terms.sum(dtype=jnp.int32).astype(jnp.float32) if fits else _excess(terms)

    def advance(self, found: Array, stride: Array | int, high: Array, pivot: Array) -> Array:
        """One step of each row's search for how many of its entries are at most `pivot`."""
        further = found + stride
        return jnp.where((further <= high) & (self.entries(further - 1) <= pivot), further, found)

    def median(self, columns: Array) -> Array:
        """Given how many entries of each row are at most the lower median."""
        lower = jnp.where(self.real & (columns > 0), self.entries(columns - 1), -jnp.inf).max()
        beyond = jnp.where(self.real & (columns < self.n), self.entries(columns), jnp.inf).min()
        upper = jnp.where(self.excess(columns) > 0, lower, beyond)
        return jnp.where(lower == upper, lower, _difference(lower / 2, -upper / 2))


def _count_at_most(a: Array, b: Array, pivot: Array) -> Array:
    """For each entry of `a`, count the entries of descending `b` with `a - b <= pivot`.

    NaN entries must come last, and are never counted. The search splits its range in four. XLA
    launches a kernel for each level, so this halves the launches of a binary search, and reads
    only half as many entries again. Each gathered entry is read once, or XLA would store them all.
    """
    length, found = b.shape[-1], jnp.zeros(a.shape, jnp.int32)
    for level in reversed(range((length.bit_length() + 1) // 2)):
        stride, is_top = 4**level, 4 ** (level + 1) > length
        passed = []
        for place in range(stride - 1, min(3 * stride, length), stride):
            if is_top:  # every search starts at the same entries, so they need no gather
                passed.append(a - b[:, place, None] <= pivot)
            else:
                index = jnp.minimum(found + place, length - 1).astype(jnp.uint32)
                other = jnp.take_along_axis(b, index, -1, mode="promise_in_bounds")
                passed.append((a - other <= pivot) & (found + place < length))
        found += stride * functools.reduce(lax.add, (test.astype(jnp.int32) for test in passed))
    return found


def _bisect(enough: Callable[[Array], Array], low: Array, high: Array, loop: Callable) -> Array:
    """Return the least floats from `low` to `high` that are `enough`, by halving their bits.

    The loop is not unrolled, which could make XLA compile for minutes.
    """

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = midpoint(low, high)
        holds, above = enough(from_ordinal(middle)), jnp.minimum(middle + 1, high)
        return jnp.where(holds, low, above), jnp.where(holds, middle, high)

    ends = to_ordinal(low), to_ordinal(high)
    return from_ordinal(loop(8 * low.dtype.itemsize, halve, ends)[1])


def _lower_medians(tables: _Table, count: Callable[[Array], Array]) -> Array:
    """Return each column's lower median. `count(pivots)` gives the entries at most each pivot."""

    def enough(pivots: Array) -> Array:
        return (
            jax.vmap(_Table.excess)(tables, count(lax.optimization_barrier(pivots)[:, None])) >= 0
        )

    infinity = jnp.full_like(tables.a[:, 0], jnp.inf)
    return _bisect(enough, -infinity, infinity, functools.partial(loops.fori_loop, 0))


def _coarse_median(table: _Table, parts: int) -> Array:
    """A lower bound, a guess and an upper bound, from the middles of `parts^2` equal cells.

    The border between the entries below and above any value cuts off at most half a cell in each
    row and column of cells. So its rank among their middles is right to within `parts`.
    """

    def middles(x: Array, length: Array) -> Array:
        odd, halves = jnp.arange(1, 2 * parts, 2, dtype=jnp.int32), 2 * parts
        return x[odd * (length // halves) + odd * (length % halves) // halves]  # without overflow

    cells = _difference(middles(table.a, table.m)[:, None], middles(table.b, table.n)[None])
    return sort(cells.ravel())[parts**2 // 2 - parts - 1 :: parts + 1][:3]


def _interpolate(low: _Side, high: _Side, streak: Array) -> Array:
    """The next pivot; halfway through the floats if one side has moved four times running."""
    share = (low.excess / (low.excess - high.excess)).astype(low.value.dtype)
    finite = jnp.isfinite(low.value) & jnp.isfinite(high.value)
    pivot = jnp.where(finite, low.value, 0) * (1 - share) + jnp.where(finite, high.value, 0) * share
    halfway = from_ordinal(midpoint(to_ordinal(low.value), to_ordinal(high.value)))
    pivot = jnp.where(finite & (jnp.abs(streak) < 4), pivot, halfway)
    return from_ordinal(jnp.minimum(to_ordinal(pivot), to_ordinal(high.value) - 1))


def by_interpolation(table: _Table) -> Array:
    (a, _, m, n), real, entries, excess = table, table.real, table.entries, table.excess

    def count(pivot: Array, low: Array, high: Array) -> Array:
        def descend(state: tuple[Array, Array]) -> tuple[Array, Array]:
            return table.advance(*state, high, pivot), state[1] >> 1

        widest = (high - low).max()
        stride = jnp.int32(1) << (31 - lax.clz(jnp.maximum(widest, 1)))
        return loops.while_loop(lambda state: state[1] > 0, descend, (low, stride))[0]

    def narrow(state: tuple[_Side, _Side, Array, Array]) -> tuple[_Side, _Side, Array, Array]:
        low, high, streak, pivot = state
        pivot = jnp.where((low.value <= pivot) & (pivot < high.value), pivot, low.value)

        columns = count(pivot, low.columns, high.columns)
        surplus = excess(columns)
        enough = surplus >= 0
        # Snap the side that moved to the nearest entry, which settles ties at once.
        edge = columns - enough.astype(jnp.int32)
        nearest = jnp.where(enough, entries(edge), -entries(edge))
        nearest = jnp.where(real & (edge >= 0) & (edge < n), nearest, -jnp.inf).max()
        streak = jnp.where(enough, jnp.maximum(streak, 0) + 1, jnp.minimum(streak, 0) - 1)
        idle = jnp.where(jnp.abs(streak) > 1, jnp.float32(0.25), jnp.float32(1))
        low = _Side(
            jnp.where(enough, low.value, -nearest),
            jnp.where(enough, low.columns, columns),
            jnp.where(enough, jnp.minimum(low.excess * idle, -0.5), surplus),
        )
        high = _Side(
            jnp.where(enough, nearest, high.value),
            jnp.where(enough, columns, high.columns),
            jnp.where(enough, surplus, high.excess * idle),
        )
        return low, high, streak, _interpolate(low, high, streak)

    parts = min(max(math.isqrt(len(a) // 2), 4), _MOST_PARTS)
    lowest, first, highest = _coarse_median(table, parts)
    # Too little on purpose: the second pivot then overshoots, and the bracket closes on both sides.
    guess = m.astype(jnp.float32) * n.astype(jnp.float32) / parts
    none = jnp.zeros(len(a), jnp.int32)
    low, high = _Side(lowest, none, -guess), _Side(highest, jnp.where(real, n, none), guess)
    low, high, _, _ = loops.while_loop(
        lambda state: state[0].value < state[1].value, narrow, (low, high, jnp.int32(0), first)
    )
    return table.median(count(high.value, low.columns, high.columns))


def _tables(a: Array, b: Array) -> _Table:
    """One for each column. Sorting them in one call lets the CPU use all its cores."""
    m, n = (jnp.sum(~jnp.isnan(x), axis=1, dtype=jnp.int32).clip(1) for x in (a, b))
    ascending = sort(jnp.where(jnp.isnan(a), jnp.inf, a))
    return _Table(ascending, -sort(jnp.where(jnp.isnan(b), jnp.inf, -b)), m, n)


def medians_at_once(a: Array, b: Array) -> Array:
    """For an accelerator: every kernel takes all columns, and none forms their tables."""
    tables = _tables(a, b)
    a, n = tables.a, tables.n[:, None]
    b = jnp.where(jnp.arange(b.shape[1], dtype=jnp.int32)[None] < n, tables.b, jnp.nan)
    infinite = (b == jnp.inf).sum(axis=1, keepdims=True, dtype=jnp.int32)

    def count(pivots: Array) -> Array:
        """The search takes the difference of equal infinities for NaN, but we take it for zero."""
        found = jnp.where((a == -jnp.inf) & (pivots >= 0), n, _count_at_most(a, b, pivots))
        of_infinity = jnp.where(pivots == jnp.inf, n, jnp.where(pivots >= 0, infinite, 0))
        return jnp.where(a == jnp.inf, of_infinity, found)

    return jax.vmap(_Table.median)(tables, count(_lower_medians(tables, count)[:, None]))


def medians_in_turn(a: Array, b: Array) -> Array:
    """For the CPU: a long column stays in cache, and none waits for the slowest to converge."""
    if a.shape[1] <= _SHORT:
        return by_columns(lambda a, b: jax.vmap(by_interpolation)(_tables(a, b)), a, b)
    return lax.map(by_interpolation, _tables(a, b))


def column_medians(a: Array, b: Array) -> Array:
    """Pairwise medians of `(columns, m)` and `(columns, n)`, leaving out NaN entries.

    A column with nothing left gives zero.
    """
    chex.assert_rank([a, b], 2)
    chex.assert_equal_shape_prefix([a, b], 1)
    if a.shape[1] > b.shape[1]:  # a step costs one search per row of the table
        return 0 - column_medians(b, a)
    medians = lax.platform_dependent(a, b, cpu=medians_in_turn, default=medians_at_once)
    return jnp.where(jnp.isnan(a).all(axis=1) | jnp.isnan(b).all(axis=1), 0, medians)


def _has_half_below(a: Array, b: Array, pivot: Array) -> Array:
    """Every comparison is written out, so that they run along the columns.

    The table is sorted, so an entry in either corner is known to lie on one side of the median.
    """
    m, n = len(a), len(b)
    rank, pairs = (m * n + 1) // 2, list(itertools.product(range(m), range(n)))
    low_corner = {(i, j) for i, j in pairs if (m - i) * (j + 1) > m * n - rank + 1}
    band = [(i, j) for i, j in pairs if (i + 1) * (n - j) <= rank and (i, j) not in low_corner]
    lowered, others = [x - pivot for x in a], list(b)
    below = (lax.le(lowered[i], others[j]) for i, j in band)
    count = functools.reduce(lax.add, (lax.convert_element_type(x, jnp.int32) for x in below))
    return count >= rank - len(low_corner)


def quantiles_by_counting(a: Array, b: Array) -> Array:
    """For the CPU, where the columns lie side by side in its vectors."""

    def enough(pivot: Array) -> Array:
        return once(_has_half_below(a, b, pivot))

    return _bisect(enough, a[0] - b[-1], a[-1] - b[0], loops.wide_loop)


def quantiles_by_searching(a: Array, b: Array) -> Array:
    """For an accelerator, with the search of `medians_at_once`."""
    m, n = (jnp.full(a.shape[1], len(x), jnp.int32) for x in (a, b))
    tables = _Table(a.T, b[::-1].T, m, n)
    return _lower_medians(tables, functools.partial(_count_at_most, tables.a, tables.b))


def quantiles_by_sorting(a: Array, b: Array) -> Array:
    """For few columns, whose tables fit in one small kernel."""
    table = (a.T[:, :, None] - b.T[:, None, :]).reshape(a.shape[1], -1)
    return sort(table)[:, (table.shape[1] - 1) // 2]


def quantile_medians(a: Array, b: Array) -> Array:
    """Return the lower pairwise medians of finite, ascending `(m, columns)` and `(n, columns)`.

    The CPU makes about `m * n / 2` comparisons for each bit, so `m` and `n` must be small.
    """
    chex.assert_rank([a, b], 2)
    chex.assert_equal_shape_suffix([a, b], 1)
    if a.shape[1] <= _MOST_SORTED_ON_A_CPU:
        return quantiles_by_sorting(a, b)
    default = quantiles_by_sorting if a.shape[1] <= _MOST_SORTED else quantiles_by_searching
    return lax.platform_dependent(a, b, cpu=quantiles_by_counting, default=default)
