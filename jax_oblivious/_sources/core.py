"""Step 1: the core, the `alpha` share of this round's sources that is most like the reference.

The core need not be pure. It only sets the standard by which `verdict` judges every source, and
that takes medians.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_oblivious._kernels.cloud import row_sizes
from jax_oblivious._kernels.numerics import matmul, ratio, squared_norm
from jax_oblivious._kernels.selection import quantile_of_sorted, sort
from jax_oblivious._sources.records import Records, rate

# Memories are in a source's own reports, and prices in cosine with the reference. All were chosen
# on `benchmarks.sources`.
_LIKENESS_MEMORY = 200  # long, because the trusted gradient is mostly noise late in training
_GAP_MEMORY = 20  # short, because the gaps are precise, and show a source that turns bad
_CROWD_PRICE = 0.7  # colluders can be nearer the reference than any honest source
_SIZE_PRICE = 0.1  # per e-fold
_SURGE = 2.0  # e-folds of growth in one round, beyond which a row leaves the core at once
_DOUBT_PRICE = 0.15  # more than the reference's own noise, which never averages out


class Directions(NamedTuple):
    """Sketched rows as unit vectors and log lengths; both zero for a row without a direction."""

    units: Array
    sizes: Array
    usable: Array  # present, finite, not huge and not zero
    zero: Array

    def cosines(self, among: Array) -> Array:
        """Each row's mean cosine with the other rows `among`."""
        among = among.astype(self.units.dtype)
        return (matmul(self.units, matmul(among, self.units)) - among) / (among.sum() - among).clip(
            1
        )


def directions(sketch: Array, present: Array) -> Directions:
    top = row_sizes(sketch)
    usable = present & (top >= jnp.finfo(top.dtype).tiny) & (top < jnp.inf)
    scaled = jnp.where(usable[:, None], sketch / jnp.where(usable, top, 1)[:, None], 0)
    lengths = jnp.sqrt(squared_norm(scaled))
    units, sizes = ratio(scaled, lengths[:, None]), jnp.log(jnp.where(usable, top * lengths, 1))
    return Directions(units, sizes, usable, present & ~usable & (top < jnp.inf))


class Reference(NamedTuple):
    """What the core should be like. One that is not `known` this round changes no record."""

    cosines: Array  # of each row with it
    crowd: Array  # its own mean cosine with the rows
    size: Array
    known: Array


def row_as_reference(rows: Directions, unit: Array, size: Array, known: Array) -> Reference:
    cosines = matmul(rows.units, unit)
    return Reference(cosines, ratio(cosines.sum(), rows.usable.sum(dtype=size.dtype)), size, known)


def median_as_reference(rows: Directions, ordered: Array) -> Reference:
    """The typical source. It has no direction, for honest sources may point anywhere.

    `ordered` holds the usable rows' cosines with the crowd, and their sizes, each sorted.
    """
    middle = quantile_of_sorted(ordered, rows.usable.sum(dtype=ordered.dtype), 0.5)
    return Reference(jnp.zeros_like(rows.sizes), middle[0], middle[1], rows.usable.any())


def leader_as_reference(rows: Directions, crowd: Array, index: Array, known: Array) -> Reference:
    """One of the rows, whose cosine with the `crowd` is at hand."""
    count = rows.usable.sum(dtype=crowd.dtype).clip(1)
    with_itself = crowd[index] + (1 - crowd[index]) / count
    return Reference(matmul(rows.units, rows.units[index]), with_itself, rows.sizes[index], known)


def core_size(alpha: float, present: Array, sources: int) -> Array:
    """`alpha` of the rows, less one standard deviation if they are a sample of the sources."""
    expected = alpha * present
    chance = jnp.sqrt(expected * (1 - alpha) * (1 - present / sources).clip(0))
    return jnp.round(jnp.maximum(expected - chance, expected / 2)).clip(1)


def find_core(
    records: Records,
    rows: Directions,
    crowd: Array,
    reference: Reference,
    by_median: Array,
    size: Array,
) -> tuple[Array, Records]:
    """Which rows form the core, and the records with this round's comparison added."""

    def follow(mean: Array, value: Array, memory: int) -> Array:
        return mean + jnp.where(reference.known, rate(records.reports, memory) * (value - mean), 0)

    size_gap = rows.sizes - reference.size
    surge = jnp.where(reference.known & (records.reports > 1), size_gap - records.size_gap, 0)
    records = records._replace(
        likeness=follow(records.likeness, reference.cosines, _LIKENESS_MEMORY),
        crowd_gap=follow(records.crowd_gap, crowd - reference.crowd, _GAP_MEMORY),
        size_gap=follow(
            records.size_gap, size_gap - surge + surge.clip(-2 * _SURGE, 2 * _SURGE), _GAP_MEMORY
        ),
    )
    # Sources that have been trained on are smaller than trusted data that has not.
    excess = jnp.where(by_median, jnp.abs(records.size_gap), records.size_gap.clip(0))
    merit = (
        records.likeness
        - _CROWD_PRICE * jnp.abs(records.crowd_gap)
        - _SIZE_PRICE * excess
        - (surge - _SURGE).clip(0)
        - _DOUBT_PRICE * records.doubt
    )
    ranked = sort(jnp.where(rows.usable, -merit, jnp.inf))
    return rows.usable & (-merit <= ranked[size.astype(jnp.int32) - 1]), records
