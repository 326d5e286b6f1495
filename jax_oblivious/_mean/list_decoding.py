"""List-decodable mean estimation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_oblivious import _checks
from jax_oblivious._kernels import hashing
from jax_oblivious._kernels.cloud import as_cloud, find_unit
from jax_oblivious._kernels.gaps import Ball
from jax_oblivious._kernels.lanes import when
from jax_oblivious._kernels.numerics import normalized, ratio, take
from jax_oblivious._mean.candidates import default_list_size, shortlist
from jax_oblivious._rows import Batch, PyTree, as_rows
from jax_oblivious._sharding import compiled


class MeanList(NamedTuple):
    """Candidates for the mean of the clean rows, best guess first.

    Attributes:
        means: like one row, with a leading list axis; zero in unused slots.
        valid: which slots hold a candidate.
        mass: the fraction of the rows behind each candidate.
        status: one `Status` code for the whole list.
    """

    means: PyTree
    valid: Array
    mass: Array
    status: Array


def map_valid(function: Callable[[Any], Any], items: Any, valid: Array) -> Any:
    """`function` of each valid item, one after the other, and zeros for the rest."""
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, take(items, 0)))
    return lax.map(lambda pair: when(pair[1], lambda: function(pair[0]), zeros), (items, valid))


@compiled("alpha", "size")
def decode_rows(key: Array, rows: Batch, alpha: float, sigma: Array | None, size: int) -> MeanList:
    seed = hashing.seed_of(key)
    sketch = rows.sketch(seed)
    unit = find_unit(sketch, alpha=alpha)
    sigma = None if sigma is None else sigma / unit
    cloud = as_cloud(sketch, unit)
    found = shortlist(seed, cloud, alpha, sigma)
    sets, valid = found.entries(jnp.arange(size))

    def average(ball: Ball) -> tuple[PyTree, Array]:
        members = ball.members(cloud)
        return rows.weighted_sum(normalized(members)), members.sum()

    means, counts = map_valid(average, sets.balls, valid)
    return MeanList(means, valid, ratio(counts, cloud.present), found.status)


def check_list_size(list_size: int | None, alpha: float) -> int:
    if list_size is None:
        return default_list_size(alpha)
    return _checks.check_count("list_size", list_size)


def list_decode_mean(
    key: Array,
    samples: PyTree,
    alpha: float,
    sigma: _checks.Scalar | None = None,
    *,
    list_size: int | None = None,
) -> MeanList:
    """A short list of means, one of which is close to the mean of the clean rows.

    Args:
        key: a PRNG key.
        samples: an array or pytree with rows on axis 0.
        alpha: a lower bound on the fraction of clean rows; a static number.
        sigma: an optional bound on the clean rows' spread, `E|x - mean|^2 <= sigma^2`.
            It rules out candidates that are too wide.
        list_size: the number of slots, by default `floor(4 / alpha)`. A shorter list keeps
            the best guesses, and may lose the right one.

    >>> rows = jax.random.normal(jax.random.key(0), (200, 3)).at[:150].add(50.0)
    >>> found = jo.list_decode_mean(jax.random.key(1), rows, alpha=0.25)
    >>> bool(jnp.linalg.norm(found.means[found.valid], axis=1).min() < 0.5)
    True
    """
    alpha, sigma = _checks.check_alpha(alpha), _checks.check_sigma(sigma)
    rows = as_rows("samples", samples)
    _checks.check_enough_rows("samples", rows.size, alpha)
    size = check_list_size(list_size, alpha)
    return decode_rows(_checks.check_key(key), rows, alpha, rows.scalar(sigma), size)
