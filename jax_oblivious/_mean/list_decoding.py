"""List-decodable mean estimation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_oblivious._boundary import checks
from jax_oblivious._boundary.rows import Batch, PyTree, as_rows, check_like
from jax_oblivious._boundary.sharding import compiled
from jax_oblivious._boundary.status import Status
from jax_oblivious._cluster.enclosure import enclose
from jax_oblivious._cluster.sample import Sample, as_sample, find_unit
from jax_oblivious._jax import hashing
from jax_oblivious._jax.branches import when
from jax_oblivious._jax.numerics import all_finite, normalized, ratio, take, working_dtype
from jax_oblivious._mean.candidates import Sets, default_list_size, shortlist
from jax_oblivious._mean.offsets import Recipe, offset_recipe, sharpened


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


class MeanRecipe(NamedTuple):
    """How to make a candidate from the rows, as far as the sketch can tell."""

    members: Array
    offset: Recipe


def mean_recipe(sample: Sample, entry: Sets) -> MeanRecipe:
    members = entry.balls.members(sample)
    window = normalized(enclose(sample, members, ~entry.is_mode).weights)
    return MeanRecipe(
        members, offset_recipe(sample, jnp.where(entry.is_mode, window, 0), members)[0]
    )


def mean_of(rows: Batch, recipe: MeanRecipe) -> PyTree:
    """A mode is a biased few of a cluster. Where it can be, it is corrected along one axis."""
    (members, offset), corrected = recipe, recipe.offset.window.any()
    scale = when(corrected, lambda: sharpened(rows, offset)[1], jnp.ones_like(offset.rows))
    weights = jnp.where(corrected, offset.window - scale * offset.weights, normalized(members))
    return rows.weighted_sum(weights)


@compiled("alpha")
def decode_rows(
    key: Array,
    rows: Batch,
    alpha: float,
    sigma: Array | None,
    slots: Array,
    present: Array | None = None,
) -> MeanList:
    """The entries of the list at the indices `slots`."""
    seed = hashing.seed_of(key)
    sketch = rows.sketch(seed)
    unit = find_unit(sketch, alpha=alpha, present=present)
    sigma = None if sigma is None else sigma / unit
    sample = as_sample(sketch, unit, present)
    found = shortlist(seed, sample, alpha, sigma)
    sets, valid = found.entries(slots)

    def average(entry: Sets) -> tuple[PyTree, Array]:
        """The shortlist's own mass may come from a subsample."""
        recipe = mean_recipe(sample, entry)
        return mean_of(rows, recipe), ratio(recipe.members.sum(), sample.present)

    means, masses = map_valid(average, sets, valid)
    return MeanList(means, valid, masses, found.status)


def check_list_size(list_size: int | None, alpha: float) -> int:
    checks.check_least_alpha(alpha)
    if list_size is None:
        return default_list_size(alpha)
    return checks.check_count("list_size", list_size, most=checks.LONGEST_LIST)


def list_decode_mean(
    key: Array,
    samples: PyTree,
    alpha: float,
    sigma: checks.Scalar | None = None,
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
    alpha, sigma = checks.check_alpha(alpha), checks.check_sigma(sigma)
    rows = as_rows("samples", samples)
    checks.check_enough_rows("samples", rows.size, alpha)
    size = check_list_size(list_size, alpha)
    return decode_rows(checks.check_key(key), rows, alpha, rows.scalar(sigma), jnp.arange(size))


Decoder = Callable[..., MeanList]
"""Called as `decoder(key, rows, alpha=alpha, sigma=sigma)`."""


def as_candidates(candidates: Any, params: PyTree) -> MeanList:
    """A checked list from a `MeanList`, or from gradients stacked on axis 0."""
    is_list = all(hasattr(candidates, field) for field in ("means", "valid"))
    rows = as_rows("candidates", candidates.means if is_list else candidates, known_layout=True)
    advice = "Stack the candidates on a new first axis."
    check_like("candidates", rows.tree, "params", params, lambda x: x.shape[1:], advice)
    dtype = working_dtype(*(leaf.dtype for leaf in jax.tree.leaves(params)))
    valid = jnp.asarray(candidates.valid, bool) if is_list else jnp.ones(rows.size, bool)
    valid &= jax.vmap(all_finite)(rows.leaves)
    means = jax.vmap(lambda ok, x: jax.tree.map(lambda v: jnp.where(ok, v, 0).astype(dtype), x))(
        valid, rows.tree
    )
    mass = jnp.asarray(getattr(candidates, "mass", jnp.zeros(rows.size)), dtype)
    return MeanList(means, valid, mass, jnp.int32(getattr(candidates, "status", Status.OK)))
