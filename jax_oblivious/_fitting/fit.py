"""`fit` and its result: the checks, and the way from pytrees to vectors and back."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import keystr

from jax_oblivious._boundary import checks
from jax_oblivious._boundary.arrays import as_array
from jax_oblivious._boundary.cache import cached
from jax_oblivious._boundary.dataset import as_dataset
from jax_oblivious._boundary.oracle import Loss
from jax_oblivious._boundary.rows import PyTree
from jax_oblivious._boundary.sharding import compiled
from jax_oblivious._fitting.problem import Problem
from jax_oblivious._fitting.run import run
from jax_oblivious._fitting.subsets import Sampler
from jax_oblivious._jax import hashing
from jax_oblivious._jax.numerics import entries, take, working_dtype
from jax_oblivious._mean import choosing

Residual = Callable[[PyTree, PyTree], PyTree]
Solver = Callable[[PyTree], PyTree]

MOST_UNKNOWNS = 1000  # a step costs their square times the examples
_LONGEST_LIST, _USUAL_LIST = 64, 16


class Fit(NamedTuple):
    """A list of distinct models, best first. Every array has the list on axis 0.

    Attributes:
        params: like the parameters. Each model is least squares on its inliers.
        valid: False for unused slots, whose numbers are NaN.
        status: each slot's `Status` code.
        inliers: a mask of shape `(list, examples)`.
        residuals: of the same shape: each residual's length, which is infinite if it is broken.
        scale: the root mean square of the inliers' residuals.
        standard_errors: like `params`; infinite for a parameter that the inliers do not fix.
    """

    params: PyTree
    valid: Array
    status: Array
    inliers: Array
    residuals: Array
    scale: Array
    standard_errors: PyTree

    def best_index(self, trusted_loss: Loss | None = None) -> Array:
        """The slot of the valid model with the lowest `trusted_loss(params)`, or else the first.

        Without one, and outside `jit`, it warns if another model has about as many inliers.
        """
        return choosing.best_index(self, trusted_loss, *_standing(self.inliers))

    def best(self, trusted_loss: Loss | None = None) -> PyTree:
        """The parameters in the slot `best_index(trusted_loss)`.

        If no model is valid this raises `StatusError`, or under `jit` returns NaN.
        """
        return choosing.best(self, self.best_index(trusted_loss))


@jax.jit
def _standing(inliers: Array) -> tuple[Array, Array]:
    """Scores and verdicts in the order of the list. A rival is within two standard errors."""
    counts = inliers.sum(-1, dtype=jnp.float32)
    slots, first = jnp.arange(counts.shape[-1]), counts[..., :1]
    rivals = (slots > 0) & (first - counts < 2 * jnp.sqrt(first + counts))
    return slots.astype(counts.dtype), jnp.where(rivals, int(choosing.Verdict.RIVAL), 0)


def _problem(residual: Residual, params: PyTree, data: PyTree) -> tuple[Problem, Array, Callable]:
    """The problem on vectors, its start, and the way back to pytrees."""
    dtype = working_dtype(*(leaf.dtype for leaf in jax.tree.leaves((params, data))))
    start, unravel = ravel_pytree(jax.tree.map(lambda leaf: leaf.astype(dtype), params))

    data = jax.tree.map(
        lambda x: x.astype(working_dtype(x.dtype)) if jnp.issubdtype(x.dtype, jnp.floating) else x,
        data,
    )

    @jax.jit  # so that the user's function is traced once
    def flat(vector: Array, example: PyTree) -> Array:
        value = ravel_pytree(residual(unravel(vector), example))[0]
        if not value.size or not jnp.issubdtype(value.dtype, jnp.floating):
            raise TypeError(
                "residual(params, example) must return real floating-point numbers, got "
                f"{value.size} of type {value.dtype}. Stack the two parts of a complex one."
            )
        return value.astype(dtype)

    outputs = jax.eval_shape(flat, start, take(data, 0)).size
    examples = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), data)
    problem = Problem(flat, examples, outputs, jnp.ones((), dtype))
    widths = [leaf.size // problem.size for leaf in jax.tree.leaves(data)]
    if outputs == problem.size > max(*widths, 3):
        raise ValueError(
            f"residual(params, example) returned {outputs} numbers, as many as there are examples. "
            "It must return the residual of its one example, and not read the whole data set."
        )
    if problem.size * outputs < len(start):
        raise ValueError(
            f"data has {problem.size} examples, too few to fix {len(start)} parameters. "
            f"It needs at least {math.ceil(len(start) / outputs)}, on axis 0 of every leaf."
        )
    return problem, start, unravel


def _flat_solver(solver: Solver, params: PyTree, dtype: Any) -> Callable[[PyTree], Array]:
    def flat(examples: PyTree) -> Array:
        solved = solver(jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), examples))
        shapes, wanted = (jax.tree.map(jnp.shape, tree) for tree in (solved, params))
        if shapes != wanted:
            raise ValueError(f"solver must return one model like params, {wanted}, got {shapes}.")
        return ravel_pytree(solved)[0].astype(dtype)

    return flat


def _fitter(
    residual: Residual, solver: Solver | None, sample_size: int | None, alpha: float, list_size: int
) -> Callable[..., Fit]:
    def fitted(
        key: Array, params: PyTree, data: PyTree, weights: Array, masked: Array, most: Array
    ) -> Fit:
        # This spans the whole fit, since a residual's own `custom_jvp` rule is traced only when its
        # derivative is taken.
        with jax.default_matmul_precision("highest"):
            problem, start, unravel = _problem(residual, params, data)
            least = math.ceil(len(start) / problem.outputs)
            sampler = Sampler(
                sample_size or least, solver and _flat_solver(solver, params, start.dtype)
            )
            weights, most = weights.astype(start.dtype), jnp.asarray(most, start.dtype)
            found, valid, status = run(
                hashing.seed_of(key),
                problem,
                start,
                weights,
                masked,
                most,
                sampler,
                alpha,
                list_size,
            )

        def listed(x: Array) -> Array:
            return jax.vmap(lambda own, used: jnp.where(used, own, jnp.nan))(x, valid)

        return Fit(
            jax.vmap(unravel)(listed(found.params)),
            valid,
            status,
            found.inliers & valid[:, None],
            listed(found.lengths),
            listed(found.scale),
            jax.vmap(unravel)(listed(found.standard_errors)),
        )

    return compiled()(fitted)


def _as_params(params: PyTree) -> PyTree:
    params = jax.tree.map_with_path(lambda at, leaf: as_array(f"params{keystr(at)}", leaf), params)
    unknowns = entries(params)
    if not 0 < unknowns <= MOST_UNKNOWNS:
        raise ValueError(
            f"params holds {unknowns:,} numbers, but fit takes from 1 to {MOST_UNKNOWNS:,}. "
            "For a larger model, use minimize with dataset_oracle."
        )
    return params


def _weights(row_mask: Any, row_weights: Any, size: int) -> Any:
    weights: Any = np.ones(size, np.float32)
    for name, value in (("row_weights", row_weights), ("row_mask", row_mask)):
        if value is None:
            continue
        value = as_array(name, value)
        if value.shape != (size,):
            raise ValueError(
                f"{name} must have shape ({size},), one entry for each example, got {value.shape}."
            )
        if name == "row_mask" and value.dtype != bool:
            raise TypeError("row_mask must be boolean, and True for the examples that exist.")
        weights = jnp.where(value, weights, 0) if name == "row_mask" else value
    if (
        not isinstance(weights, jax.core.Tracer)
        and not (np.isfinite(weights) & (np.asarray(weights) >= 0)).all()
    ):
        raise ValueError("row_weights must be finite and not negative.")
    return weights


def fit(
    key: Array,
    residual: Residual,
    params: PyTree,
    data: PyTree,
    alpha: float,
    *,
    row_mask: Any = None,
    row_weights: Any = None,
    max_residual: checks.Scalar | None = None,
    solver: Solver | None = None,
    sample_size: int | None = None,
    list_size: int | None = None,
) -> Fit:
    """Fit a small model to data of which as little as `alpha` is right.

    It needs no threshold, no learning rate and no scaling. On clean data it is least squares.
    It works under `jit` and `vmap`, and `jax.grad` of the models reaches `data` and `row_weights`,
    with the inliers held fixed. New data of the same shape does not compile again, as long as
    `residual` and `solver` are the same objects.

    Args:
        key: a PRNG key.
        residual: `residual(params, example)` returns a scalar or a few numbers, which are zero if
            the model fits. `example` is `data` without its first axis.
        params: a rough start, as a pytree of up to 1,000 numbers.
        data: a pytree of arrays or frames with the examples on axis 0. An example that is masked,
            or whose residual is NaN, counts as wrong.
        alpha: a lower bound on the share of the examples that one model fits.
        row_mask: False for examples that do not exist, such as padding.
        row_weights: each example's weight in least squares and in the order of the list. One of
            weight zero does not exist.
        max_residual: the length of a residual beyond which no example is right. Without it,
            even pure noise is a model, with a large `scale`.
        solver: `solver(examples)` returns the parameters that fit `sample_size` examples. It
            is faster than the steps that it replaces, and needs no start.
        sample_size: the examples in a random subset. By default, as few as can fix the parameters.
        list_size: the most models to return. By default it is `1 / alpha + 1`, up to 16.

    >>> x = jnp.arange(100.0)
    >>> y = jnp.where(x % 4 == 0, 5 + 2 * x, 300 * jnp.sin(x * x))
    >>> residual = lambda w, point: w[0] + w[1] * point[0] - point[1]
    >>> found = jo.fit(jax.random.key(0), residual, jnp.zeros(2), (x, y), alpha=0.2)
    >>> found.best().round(2).tolist(), int(found.inliers[0].sum())
    ([5.0, 2.0], 25)
    """
    if not callable(residual):
        raise TypeError(
            f"residual must be a function of (params, example), got {type(residual).__name__}."
        )
    if solver is not None and not callable(solver):
        raise TypeError(f"solver must be a function of some examples, got {type(solver).__name__}.")
    alpha, params = checks.check_alpha(alpha), _as_params(params)
    data, masked = as_dataset(data, labels_only=True)
    if max_residual is not None and not isinstance(max_residual, jax.core.Tracer):
        max_residual = checks.check_positive("max_residual", max_residual)
    if sample_size is not None:
        sample_size = checks.check_count("sample_size", sample_size, most=len(masked))
    usual = min(checks.floor(1 / alpha) + 1, _USUAL_LIST)
    list_size = checks.check_count(
        "list_size", usual if list_size is None else list_size, most=_LONGEST_LIST
    )

    settings = {"residual": residual, "solver": solver, "sample_size": sample_size}
    fitted = cached(_fitter, settings | {"alpha": alpha, "list_size": list_size})
    weights = _weights(row_mask, row_weights, len(masked))
    most = math.inf if max_residual is None else max_residual
    return fitted(checks.check_key(key), params, data, weights, masked, most)
