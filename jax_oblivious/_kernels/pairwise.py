"""The exact median of all pairwise differences, without forming them.

With `a` ascending and `b` descending, the table of `a_i - b_j` is sorted along both axes. Each
row keeps the range of columns that may still hold the median. A pivot is located in every row
by binary search within that range, and the count below it closes one side. Pivots come from
interpolating the counts, with bisection of the float's bits whenever that stalls.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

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


def sorted_pairwise_median(a: Array, b: Array, m: Array, n: Array) -> Array:
    """The median over the first `m` of ascending `a` and the first `n` of descending `b`."""
    real = jnp.arange(len(a), dtype=jnp.int32) < m

    def entries(columns: Array) -> Array:
        return _difference(a, b.at[columns].get(mode="clip", wrap_negative_indices=False))

    def excess(columns: Array) -> Array:
        return _excess(jnp.where(real, 2 * columns - n, 0))

    def least_from(columns: Array) -> Array:
        return jnp.where(real & (columns < n), entries(columns), jnp.inf).min()

    def count(pivot: Array, low: Array, high: Array) -> Array:
        def descend(state: tuple[Array, Array]) -> tuple[Array, Array]:
            found, stride = state
            further = found + stride
            return jnp.where(
                (further <= high) & (entries(further - 1) <= pivot), further, found
            ), stride >> 1

        widest = (high - low).max()
        stride = jnp.int32(1) << (31 - lax.clz(jnp.maximum(widest, 1)))
        return lax.while_loop(lambda state: state[1] > 0, descend, (low, stride))[0]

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
    low, high, _ = lax.while_loop(lambda state: state[0].value < state[1].value, narrow, start)

    lower = high.value
    columns = count(lower, low.columns, high.columns)
    upper = jnp.where(excess(columns) > 0, lower, least_from(columns))
    return jnp.where(lower == upper, lower, _difference(lower / 2, -upper / 2))


def _column_median(a: Array, b: Array) -> Array:
    m, n = (jnp.sum(~jnp.isnan(x), dtype=jnp.int32) for x in (a, b))
    ascending = sort(jnp.where(jnp.isnan(a), jnp.inf, a))
    descending = -sort(jnp.where(jnp.isnan(b), jnp.inf, -b))
    median = sorted_pairwise_median(ascending, descending, m.clip(1), n.clip(1))
    return jnp.where((m > 0) & (n > 0), median, 0)


def medians_at_once(a: Array, b: Array) -> Array:
    return jax.vmap(_column_median)(a, b)


def medians_in_turn(a: Array, b: Array) -> Array:
    """For the CPU: a long column stays in cache, and none waits for the slowest to converge."""
    if a.shape[1] <= _SHORT:
        return by_columns(medians_at_once, a, b)
    return lax.map(lambda pair: _column_median(*pair), (a, b))


def column_medians(a: Array, b: Array) -> Array:
    """Pairwise medians of `(columns, m)` and `(columns, n)`, leaving out NaN entries.

    A column with nothing left gives zero.
    """
    if a.shape[1] > b.shape[1]:  # a step costs one search per row of the table
        return 0 - column_medians(b, a)
    return lax.platform_dependent(a, b, cpu=medians_in_turn, default=medians_at_once)
