"""The paper's list decoder, and its reduction of list decoding to optimisation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_oblivious._boundary import checks
from jax_oblivious._boundary.oracle import Oracle
from jax_oblivious._boundary.rows import PyTree, Rows, as_rows
from jax_oblivious._boundary.sharding import compiled
from jax_oblivious._boundary.status import Status, worst_of
from jax_oblivious._cluster.sample import row_sizes
from jax_oblivious._jax.numerics import take
from jax_oblivious._mean.filtering import robust_mean
from jax_oblivious._mean.list_decoding import MeanList
from jax_oblivious.paper._bounds import chance_of_no_clean_subset, subsample_list_size, subset_rows
from jax_oblivious.paper._schedule import check_limit

MAX_LIST_SIZE = 2**16
_SMALL_CORRUPTION = 0.25  # the paper's "sufficiently small constant" c


@compiled("size", "subset", "few")
def _subset_means(key: Array, rows: Rows, size: int, subset: int, few: bool) -> MeanList:
    matrix = rows.matrix()
    usable = jnp.isfinite(row_sizes(matrix))
    picks = jax.random.randint(key, (size, subset), 0, rows.size)
    valid = usable[picks].all(axis=1)
    means = jnp.where(usable[:, None], matrix, 0)[picks].mean(axis=1)
    mass = jnp.where(valid, subset / rows.size, 0).astype(rows.dtype)
    status = worst_of((~valid.any(), Status.NO_USABLE_ROWS), (few, Status.FEW_ROWS))
    return MeanList(rows.unflatten(jnp.where(valid[:, None], means, 0)), valid, mass, status)


def is_singleton(alpha: float, eta: float) -> bool:
    return bool(1 - alpha < min(_SMALL_CORRUPTION, eta**2))


def subsample_list_decode(
    key: Array,
    samples: PyTree,
    alpha: float,
    sigma: checks.Scalar | None = None,
    *,
    eta: float = 0.5,
    delta: float = 0.05,
    list_size: int | None = None,
    max_list_size: int = MAX_LIST_SIZE,
) -> MeanList:
    """The means of many random subsets of `ceil(1 / eta^2)` `samples`, one of which is clean.

    The list has `subsample_list_size(alpha, eta, delta)` entries, unless `list_size` is given.
    If `1 - alpha` is below both 1/4 and `eta^2`, it is the single entry `robust_mean`.

    That size takes the clean share of the rows to be `alpha`, and a small sample often has less.
    The status is `FEW_ROWS` if this leaves a chance above `delta` that no subset is clean.

    >>> rows = jnp.array([0.0, 100.0] * 50)
    >>> found = jo.paper.subsample_list_decode(jax.random.key(0), rows, alpha=0.5)
    >>> len(found.means), float(found.means.min())
    (64, 0.0)
    """
    size = usual = subsample_list_size(alpha, eta, delta)
    sigma, rows = checks.check_sigma(sigma), as_rows("samples", samples)
    checks.check_enough_rows("samples", rows.size, alpha)
    if list_size is not None:
        size = checks.check_count("list_size", list_size)
    elif is_singleton(alpha, eta):
        mean, status = robust_mean(key, samples, alpha, sigma)
        valid = (status != int(Status.NO_USABLE_ROWS))[None]
        return MeanList(take(mean, None), valid, jnp.full(1, alpha, rows.dtype), status)
    check_limit(
        "list entries", size, "max_list_size", max_list_size, "Use a larger eta or a list_size"
    )
    few = chance_of_no_clean_subset(float(alpha), eta, max(size, usual), rows.size) > float(delta)
    return _subset_means(checks.check_key(key), rows, int(size), subset_rows(eta), few)


def mean_from_optimizer(
    key: Array, samples: PyTree, optimize: Callable[[Array, Oracle, PyTree], Any]
) -> MeanList:
    """The reverse reduction: list-decode the mean of `samples` with a list-decodable optimiser.

    `x + sample` is a noisy gradient of `|x + mean|^2 / 2`, so minus the minimisers are the means.
    `optimize(key, oracle, start)` must return something with `.params`, `.valid` and `.status`,
    as `minimize` and `noisy_grad_desc` do. The masses of the result are unknown, and zero.

    >>> import functools
    >>> optimize = functools.partial(jo.minimize, alpha=0.3, optimizer=optax.sgd(0.5),
    ...                              steps=20, batch_size=64)
    >>> rows = jnp.array([4.0, 50.0, 50.0] * 20)
    >>> found = jo.paper.mean_from_optimizer(jax.random.key(0), rows, optimize)
    >>> 4.0 in found.means[found.valid].round().tolist()
    True
    """
    rows = as_rows("samples", samples)
    tree = jax.tree.map(lambda leaf: leaf.astype(rows.dtype), rows.tree)

    def oracle(key: Array, x: PyTree) -> PyTree:
        return jax.tree.map(jnp.add, x, take(tree, jax.random.randint(key, (), 0, rows.size)))

    found = optimize(key, oracle, jax.tree.map(lambda leaf: jnp.zeros_like(leaf[0]), tree))
    status = found.status[found.valid.argmax()]
    mass = jnp.zeros(len(found.valid), rows.dtype)
    return MeanList(jax.tree.map(jnp.negative, found.params), found.valid, mass, status)
