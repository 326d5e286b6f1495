"""A whole fit, on vectors of parameters: search, rank, finish, and say what went wrong."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_oblivious._boundary.status import Status, slot_statuses, worst_of
from jax_oblivious._fitting import ranking, search
from jax_oblivious._fitting.completion import complete
from jax_oblivious._fitting.finish import Finished, blank, finish, with_gradient
from jax_oblivious._fitting.problem import FAR, Problem
from jax_oblivious._fitting.subsets import Group, Sampler, typical
from jax_oblivious._fitting.windows import Limits
from jax_oblivious._jax import hashing, loops
from jax_oblivious._jax.branches import max_over_vmap
from jax_oblivious._jax.numerics import copies, total

_SEARCHED = 8192  # examples at least, if there are so many
_SEARCHED_EACH = 64  # and at least this many right ones for each unknown


def _to_search(
    seed: Array, problem: Problem, weights: Array, size: int
) -> tuple[Problem, Array, Array]:
    """At most `size` examples, their weights, and which part they are of those with any weight."""
    if problem.size <= size:
        return problem, weights, jnp.ones((), weights.dtype)
    group = Group.of(weights > 0)
    rows = jnp.where(group.size > size, group.spread(seed, size), group.indices[:size])
    part = jnp.minimum(size / group.size, 1).astype(weights.dtype)
    return problem.subset(rows), weights.at[rows].get(mode="fill", fill_value=0), part


def _mended(seed: Array, problem: Problem, start: Array, usable: Array, sampler: Sampler) -> Array:
    """With a solver, `start` need only give the parameters' shape."""
    if sampler.solver is None:
        return start
    solved = sampler.solver(problem.subset(Group.of(usable).spread(seed, sampler.size)).data)
    return jnp.where(jnp.isfinite(problem.residuals(start)).any(), start, solved)


def run(
    seed: Array,
    given: Problem,
    start: Array,
    given_weights: Array,
    masked: Array,
    max_residual: Array,
    sampler: Sampler,
    alpha: float,
    list_size: int,
) -> tuple[Finished, Array, Array]:
    """The list, which of its slots are valid, and their statuses.

    Only its parameters carry a gradient, to the `given` problem and weights.
    """
    data, start, weights, max_residual = lax.stop_gradient(
        (given.data, start, given_weights, max_residual)
    )
    problem, present = given.on(data), (weights > 0) & (weights < jnp.inf)
    # A NaN in the data does no harm if the residual does not read it.
    works = jnp.isfinite(problem.residuals(start)).all(0)
    usable, malformed = present & ~masked & (problem.finite() | works), ~present & (weights != 0)
    existing, count, working, faults = total(
        jnp.stack([present, usable, usable & works, malformed]), start.dtype
    )
    mean_weight = total(jnp.where(usable, weights, 0)) / count
    weights = jnp.where(usable, weights / mean_weight, 0)
    wanted = (search.LEAST * alpha if alpha < 1 else 1) * existing

    size = max(_SEARCHED, math.ceil(_SEARCHED_EACH * len(start) / alpha))
    part, votes, share = _to_search(hashing.branch(seed, 0), problem, weights, size)
    start = _mended(hashing.branch(seed, 1), part, start, votes > 0, sampler)
    lengths = lax.stop_gradient(jnp.abs(part.residuals(start)).max(0))
    unit = typical(jnp.where(votes > 0, lengths, 0), alpha / 2)
    votes = jnp.where((lengths / FAR > unit) & (lengths < jnp.inf), 0, votes)  # fill values
    given, problem, part = (dataclasses.replace(x, unit=unit) for x in (given, problem, part))
    least = jnp.minimum(share * jnp.maximum(wanted, sampler.size + 2), total(votes > 0, unit.dtype))
    limits = Limits(votes > 0, least, jnp.minimum(max_residual / unit, FAR / 4) ** 2)

    pool = search.search(hashing.branch(seed, 2), part, start, limits, sampler, alpha, list_size)
    models, cuts, held = lax.stop_gradient(ranking.best_first(pool, votes, list_size))

    def store(slot: Array, every: Finished) -> Finished:
        model = complete(
            hashing.branch(seed, 3), part, models[slot], cuts[slot], limits.usable, held
        )
        found = finish(problem, model, cuts[slot], weights, limits.farthest)
        return jax.tree.map(lambda old, new: old.at[slot].set(new), every, found)

    # One model at a time, so that unused slots cost nothing.
    used = max_over_vmap((cuts > 0).sum(dtype=jnp.uint32))
    found = copies(blank(problem, start), list_size)
    found = lax.stop_gradient(loops.fori_loop(jnp.uint32(0), used, store, found))

    stuck = found.status == int(Status.BAD_START)
    valid = (cuts > 0) & ~stuck & (found.size * problem.outputs >= len(start))
    own = worst_of(
        (valid, found.status),
        (found.size < 0.9 * wanted, Status.ALPHA_TOO_LARGE),
        (faults > 0, Status.BAD_ARGUMENT),
    )
    cause = worst_of(
        (True, Status.NO_MODEL),
        (stuck[0] | (working < count / 2), Status.BAD_START),
        (count * problem.outputs < len(start), Status.NO_USABLE_ROWS),
    )
    # An unused slot takes the best model's place, so that no NaN of its own reaches a gradient.
    filled = jax.tree.map(lambda x: x[jnp.where(valid, jnp.arange(list_size), 0)], found)
    params = jax.vmap(lambda one: with_gradient(given, one, given_weights / mean_weight))(filled)
    return found._replace(params=params), valid, slot_statuses(valid, own, cause)
