"""The usual robust aggregators, to compare against. Each takes `(rows, alpha)`.

They get the finite rows only, which is kinder than real life.
"""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jax_oblivious._kernels.numerics import matmul, normalized
from jax_oblivious._kernels.selection import kth_smallest, sort

Defence = Callable[[Array, float], Array]


def _finite(rows: Array) -> tuple[Array, Array]:
    """The rows with the broken ones zeroed, and a 0/1 weight for each."""
    finite = jnp.isfinite(rows).all(axis=1)
    return jnp.where(finite[:, None], rows, 0), finite.astype(rows.dtype)


def _lengths(rows: Array) -> Array:
    return jnp.sqrt(jnp.einsum("ij,ij->i", rows, rows))


def mean(rows: Array, alpha: float) -> Array:
    rows, weights = _finite(rows)
    return matmul(normalized(weights), rows)


def clipped_mean(rows: Array, alpha: float) -> Array:
    """Each row is clipped to the length that a fraction `alpha` of them stay under."""
    rows, weights = _finite(rows)
    lengths = _lengths(rows)
    limit = kth_smallest(jnp.where(weights > 0, lengths, jnp.inf), jnp.ceil(alpha * weights.sum()))
    return matmul(normalized(weights) * jnp.where(lengths > limit, limit / lengths, 1), rows)


def median(rows: Array, alpha: float) -> Array:
    rows, weights = _finite(rows)
    ordered = sort(jnp.where(weights[:, None] > 0, rows, jnp.inf).T)
    count = weights.sum().astype(int)
    return ordered[:, (count - 1) // 2] / 2 + ordered[:, count // 2] / 2


def geometric_median(rows: Array, alpha: float) -> Array:
    """Weiszfeld's iteration, from the origin."""
    rows, weights = _finite(rows)

    def improve(_: int, centre: Array) -> Array:
        return matmul(normalized(weights / _lengths(rows - centre[None]).clip(1e-6)), rows)

    return lax.fori_loop(0, 8, improve, jnp.zeros_like(rows[0]))


def multi_krum(rows: Array, alpha: float) -> Array:
    """The mean of the `alpha * n` rows that are closest to their nearest neighbours."""
    rows, weights = _finite(rows)
    keep = max(math.floor(alpha * len(rows)), 3)
    gram = matmul(rows, rows.T)
    distances = jnp.diagonal(gram)[:, None] + jnp.diagonal(gram)[None] - 2 * gram
    distances = jnp.where(
        (jnp.outer(weights, weights) > 0) & ~jnp.isnan(distances), distances, jnp.inf
    )
    scores = sort(distances.clip(max=1e30))[:, : keep - 1].sum(axis=1)
    chosen = jnp.zeros_like(weights).at[jnp.argsort(scores)[:keep]].set(1)
    return matmul(normalized(chosen * weights), rows)


DEFENCES: dict[str, Defence] = {
    "mean": mean,
    "clipping": clipped_mean,
    "coordinate median": median,
    "geometric median": geometric_median,
    "multi-Krum": multi_krum,
}


def defend(index: Array, rows: Array, alpha: float) -> Array:
    """The defence at `index` of `DEFENCES`, which may be traced."""
    return lax.switch(index, [functools.partial(f, rows, alpha) for f in DEFENCES.values()])
