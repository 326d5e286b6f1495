"""The exact median of all pairwise differences, without forming them.

With `a` ascending and `b` descending, the table of `a_i - b_j` is sorted along both axes. A pivot
is located in every row by binary search, and the count below it closes one side of a bracket.

The CPU takes few pivots, by interpolating the counts, and each row searches only the columns that
may still hold the median. On an accelerator each such decision would be a round trip to the host,
so it bisects the float's bits in a fixed number of steps.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_oblivious._kernels import manual
from jax_oblivious._kernels.blocks import by_columns
from jax_oblivious._kernels.selection import from_ordinal, midpoint, sort, to_ordinal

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
        return _excess(jnp.where(self.real, 2 * columns - self.n, 0))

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


def by_bisection(table: _Table) -> Array:
    def count(ordinal: Array) -> Array:
        found = jnp.zeros(len(table.a), jnp.int32)
        for bit in reversed(range(len(table.b).bit_length())):
            found = table.advance(found, 1 << bit, table.n, from_ordinal(ordinal))
        return found

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = midpoint(low, high)
        enough = table.excess(count(middle)) >= 0
        return jnp.where(enough, low, jnp.minimum(middle + 1, high)), jnp.where(
            enough, middle, high
        )

    ends = tuple(to_ordinal(jnp.array(end, table.a.dtype)) for end in (-jnp.inf, jnp.inf))
    return table.median(count(manual.fori_loop(0, 8 * table.a.dtype.itemsize, halve, ends)[1]))


def by_interpolation(table: _Table) -> Array:
    (a, b, m, n), real, entries, excess = table, table.real, table.entries, table.excess

    def count(pivot: Array, low: Array, high: Array) -> Array:
        def descend(state: tuple[Array, Array]) -> tuple[Array, Array]:
            return table.advance(*state, high, pivot), state[1] >> 1

        widest = (high - low).max()
        stride = jnp.int32(1) << (31 - lax.clz(jnp.maximum(widest, 1)))
        return manual.while_loop(lambda state: state[1] > 0, descend, (low, stride))[0]

    def narrow(state: tuple[_Side, _Side, Array]) -> tuple[_Side, _Side, Array]:
        low, high, streak = state
        share = (low.excess / (low.excess - high.excess)).astype(a.dtype)
        finite = jnp.isfinite(low.value) & jnp.isfinite(high.value)
        pivot = (
            jnp.where(finite, low.value, 0) * (1 - share) + jnp.where(finite, high.value, 0) * share
        )
        halfway = from_ordinal(midpoint(to_ordinal(low.value), to_ordinal(high.value)))
        pivot = jnp.where(finite & (jnp.abs(streak) < 4), pivot, halfway)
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
        return low, high, streak

    # More than half of the pairs lie on the inner side of either difference of quartiles.
    lowest = _difference(a[(m - 1) // 4], b[(n - 1) // 4])
    highest = _difference(a[m - 1 - (m - 1) // 4], b[n - 1 - (n - 1) // 4])
    guess = 0.6 * m.astype(jnp.float32) * n.astype(jnp.float32)
    none = jnp.zeros(len(a), jnp.int32)
    start = (
        _Side(lowest, none, -guess - 1),
        _Side(highest, jnp.where(real, n, none), guess),
        jnp.int32(0),
    )
    low, high, _ = manual.while_loop(lambda state: state[0].value < state[1].value, narrow, start)
    return table.median(count(high.value, low.columns, high.columns))


def sorted_pairwise_median(a: Array, b: Array) -> Array:
    """For ascending `a` and descending `b`."""
    table = _Table(a, b, jnp.int32(len(a)), jnp.int32(len(b)))
    return lax.platform_dependent(table, cpu=by_interpolation, default=by_bisection)


def _column_median(search: Callable[[_Table], Array], a: Array, b: Array) -> Array:
    m, n = (jnp.sum(~jnp.isnan(x), dtype=jnp.int32) for x in (a, b))
    ascending = sort(jnp.where(jnp.isnan(a), jnp.inf, a))
    descending = -sort(jnp.where(jnp.isnan(b), jnp.inf, -b))
    median = search(_Table(ascending, descending, m.clip(1), n.clip(1)))
    return jnp.where((m > 0) & (n > 0), median, 0)


def medians_at_once(a: Array, b: Array) -> Array:
    return jax.vmap(functools.partial(_column_median, by_bisection))(a, b)


def medians_in_turn(a: Array, b: Array) -> Array:
    """For the CPU: a long column stays in cache, and none waits for the slowest to converge."""
    median = functools.partial(_column_median, by_interpolation)
    if a.shape[1] <= _SHORT:
        return by_columns(jax.vmap(median), a, b)
    return lax.map(lambda pair: median(*pair), (a, b))


def column_medians(a: Array, b: Array) -> Array:
    """Pairwise medians of `(columns, m)` and `(columns, n)`, leaving out NaN entries.

    A column with nothing left gives zero.
    """
    if a.shape[1] > b.shape[1]:  # a step costs one search per row of the table
        return 0 - column_medians(b, a)
    return lax.platform_dependent(a, b, cpu=medians_in_turn, default=medians_at_once)
