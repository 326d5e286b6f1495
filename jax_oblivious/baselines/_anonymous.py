"""Defences that see the rows alone. All need a clean majority."""

import jax
import jax.numpy as jnp
from jax import Array

from jax_oblivious._boundary.checks import (
    Scalar,
    check_count,
    check_positive,
    check_share,
    static_number,
)
from jax_oblivious._boundary.rows import PyTree
from jax_oblivious._jax import loops
from jax_oblivious._jax.numerics import matmul, normalized, working_dtype
from jax_oblivious._jax.selection import kth_smallest, sort
from jax_oblivious.baselines._rule import (
    Inputs,
    Transformation,
    lengths,
    remembering,
    setting,
    stateless,
)


def _distances(seen: Inputs) -> Array:
    """Squared distances between the rows; the largest float where they overflow."""
    gram = matmul(seen.matrix, seen.matrix.T)
    distances = jnp.diagonal(gram)[:, None] + jnp.diagonal(gram)[None] - 2 * gram
    return jnp.where(jnp.isfinite(distances), distances, jnp.finfo(gram.dtype).max)


def _middle(seen: Inputs, cut: Array) -> Array:
    """Each column's mean without its `cut` lowest and highest entries, or else its median."""
    cut = jnp.minimum(cut, (seen.count - 1) // 2).clip(0)
    ranks = jnp.arange(len(seen.matrix), dtype=cut.dtype)
    inside = (ranks >= cut) & (ranks < seen.count - cut)
    ordered = sort(jnp.where(seen.usable[:, None], seen.matrix, jnp.inf).T)
    return matmul(jnp.where(inside[None], ordered, 0), normalized(inside.astype(cut.dtype)))


def mean() -> Transformation:
    """No defence."""
    return stateless(Inputs.mean)


def clipped_mean(alpha: Scalar) -> Transformation:
    """The mean, with each row clipped to the length that a fraction `alpha` of them stay under."""
    alpha = setting("alpha", alpha, check_share)

    def rule(seen: Inputs) -> Array:
        sizes = lengths(seen.matrix)
        rank = jnp.ceil(alpha * seen.count - 1e-3)
        limit = kth_smallest(jnp.where(seen.usable, sizes, jnp.inf), rank)
        shares = normalized(seen.usable.astype(sizes.dtype))
        return matmul(shares * jnp.where(sizes > limit, limit / sizes, 1), seen.matrix)

    return stateless(rule)


def median() -> Transformation:
    """The median of each coordinate."""
    return stateless(lambda seen: _middle(seen, seen.count))


def trimmed_mean(trim: Scalar) -> Transformation:
    """Each coordinate's mean without a fraction `trim` of the rows at either end.

    Yin, Chen, Ramchandran and Bartlett, arXiv 1803.01498. From a half on it is the median.
    """
    if not isinstance(trim, jax.core.Tracer) and not 0 <= static_number("trim", trim) <= 1:
        raise ValueError(f"trim must be in [0, 1], got {trim}.")
    return stateless(lambda seen: _middle(seen, jnp.floor(trim * seen.count + 1e-3)))


def geometric_median(iterations: int = 8) -> Transformation:
    """The point of least total distance to the rows, by Weiszfeld's `iterations` from zero."""
    iterations = check_count("iterations", iterations)

    def rule(seen: Inputs) -> Array:
        def improve(_: int, centre: Array) -> Array:
            return seen.mean(1 / lengths(seen.matrix - centre[None]).clip(1e-6))

        return loops.fori_loop(0, iterations, improve, jnp.zeros_like(seen.matrix[0]))

    return stateless(rule)


def multi_krum(alpha: Scalar) -> Transformation:
    """The mean of the `alpha * n` rows that are closest to their `alpha * n - 2` nearest.

    Blanchard, El Mhamdi, Guerraoui and Stainer, arXiv 1703.02757.
    """
    alpha = setting("alpha", alpha, check_share)

    def rule(seen: Inputs) -> Array:
        keep = seen.share(alpha).clip(3)
        ordered = sort(jnp.where(seen.usable[None], _distances(seen).clip(max=1e30), 1e30))
        nearest = jnp.arange(len(ordered), dtype=keep.dtype) < keep - 1  # itself among them
        return seen.mean(seen.lowest(matmul(ordered, nearest.astype(keep.dtype)), keep))

    return stateless(rule)


def nearest_neighbour_mixing(alpha: Scalar) -> Transformation:
    """Each row becomes the mean of its `alpha * n` nearest. Chain another defence after it.

    Allouah, Farhadkhani, Guerraoui, Gupta, Pinot and Stephan, arXiv 2302.01772.
    """
    alpha = setting("alpha", alpha, check_share)

    def rule(seen: Inputs) -> Array:
        nearest = seen.lowest(_distances(seen), seen.share(alpha)).astype(seen.matrix.dtype)
        return jnp.where(seen.usable[:, None], matmul(normalized(nearest), seen.matrix), jnp.nan)

    return stateless(rule)


def centred_clipping(radius: Scalar, iterations: int = 1) -> Transformation:
    """The last result, plus the mean of the rows' differences from it clipped to `radius`.

    That is done `iterations` times. Karimireddy, He and Jaggi, arXiv 2012.10333.
    """
    radius = setting("radius", radius, check_positive)
    iterations = check_count("iterations", iterations)

    def rule(seen: Inputs, last: Array) -> tuple[Array, Array]:
        def improve(_: int, centre: Array) -> Array:
            sizes = lengths(seen.matrix - centre[None])
            shares = normalized(seen.usable.astype(sizes.dtype))
            shares *= jnp.where(sizes > radius, radius / sizes, 1)
            return (1 - shares.sum()) * centre + matmul(shares, seen.matrix)

        centre = loops.fori_loop(0, iterations, improve, last)
        return centre, centre

    def start(params: PyTree) -> Array:
        leaves = jax.tree.leaves(params)
        return jnp.zeros(sum(map(jnp.size, leaves)), working_dtype(*map(jnp.result_type, leaves)))

    return remembering(rule, start)
