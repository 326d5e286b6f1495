"""Models through random minimal subsets of the examples, as in RANSAC."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jax_oblivious._boundary.rows import PyTree
from jax_oblivious._fitting import least_squares
from jax_oblivious._fitting.problem import TINY, Problem
from jax_oblivious._jax import hashing, loops
from jax_oblivious._jax.blocks import widened_if_idle
from jax_oblivious._jax.branches import max_over_vmap
from jax_oblivious._jax.numerics import matmul, take, total
from jax_oblivious._jax.selection import indices_of, sort

BATCH = 64  # subsets that are solved at once
_BATCHES_AT_ONCE = 4  # on an accelerator that has few fits to do, and so waits for its launches
_MOST_STEPS = 6  # on a subset
_SOLVED = 1e-8  # of its first cost; the steps end when half of a batch is below this
_LEVERAGE = 10.0  # a derivative counts in the whitening up to this many times the median one
# A guess is scored on squares between these, times the best quantile.
_DEPTH, _HEIGHT = 1 / 400, 2.0


class Sampler(NamedTuple):
    """`solver(examples)` returns a vector of parameters. If it is None, steps find them."""

    size: int
    solver: Callable[[PyTree], Array] | None


class Guess(NamedTuple):
    params: Array
    quantile: Array  # the squared length within which it holds the wanted share of the examples


class Group(NamedTuple):
    """Examples to draw from: the first `size` of `indices`."""

    indices: Array
    size: Array

    @classmethod
    def of(cls, mask: Array) -> "Group":
        return cls(indices_of(mask, 0), total(mask, jnp.float32))

    def at(self, levels: Array) -> Array:
        places = jnp.minimum(levels * self.size, self.size - 1).astype(jnp.int32)
        return self.indices.at[places].get(mode="clip", wrap_negative_indices=False)

    def spread(self, seed: Array, count: int) -> Array:
        """One from each equal stretch, which keeps the sample fair if the data are sorted."""
        return self.at(
            (jnp.arange(count, dtype=jnp.float32) + hashing.uniform(seed, (count,))) / count
        )


def typical(sizes: Array, level: float = 0.5) -> Array:
    """A quantile, along the last axis, of the entries that are neither zero nor broken; or 1."""
    counted = (sizes > 0) & (sizes < jnp.inf)
    rank = (total(counted, jnp.float32) * level).astype(jnp.int32)
    ordered = sort(jnp.where(counted, sizes, jnp.inf))
    found = jnp.take_along_axis(ordered, rank[..., None], -1, mode="clip")[..., 0]
    return jnp.where(found < jnp.inf, found, 1)


def _directions(problem: Problem, params: Array) -> Array:
    """A whitening that examples with wild features do not spoil."""
    jacobian = problem.jacobian(params)
    sizes = jnp.abs(jacobian).max(1)
    weights = (_LEVERAGE / (sizes / typical(sizes)[:, None]).max(0).clip(_LEVERAGE)) ** 2
    return least_squares.whiten(jacobian, weights / problem.size).directions


def _solved(problem: Problem, subsets: Array, start: Array, directions: Array) -> Array:
    """A model through each subset. The damping limits how far the other predictions move."""
    ones = jnp.ones(subsets.shape[1], start.dtype)

    def step(data: PyTree, params: Array, damping: Array, first: Array) -> tuple[Array, ...]:
        part = problem.on(data)
        residuals, jacobian = part.linearised(params, directions)
        move, _ = least_squares.damped_move(
            residuals, jacobian, ones, jnp.full_like(params, damping)
        )
        moved = least_squares.attempt(part, params, matmul(move, directions), residuals, ones)
        first = jnp.maximum(first, moved.before)
        damping = jnp.where(moved.taken, damping / 10, jnp.maximum(30 * damping, 0.01))
        return moved.params, damping, first, moved.after > _SOLVED * first

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        return carry[0] + 1, *jax.vmap(step)(parts, *carry[1:4])

    def going(carry: tuple[Array, ...]) -> Array:
        return (carry[0] < _MOST_STEPS) & max_over_vmap(total(carry[4], jnp.float32) > BATCH / 2)

    parts = jax.vmap(lambda subset: problem.subset(subset).data)(subsets)
    zeros = jnp.zeros(BATCH, start.dtype)
    return loops.while_loop(
        going,
        advance,
        (jnp.int32(0), zeros[:, None] + start[None], zeros + 1e-6, zeros, zeros == 0),
    )[1]


def _rough_log(x: Array) -> Array:
    """A float's bits are its logarithm, up to a scale, an offset and a few per cent."""
    return lax.bitcast_convert_type(x.astype(jnp.float32), jnp.int32).astype(jnp.float32)


def best_guess(
    seed: Array,
    problem: Problem,
    sampler: Sampler | None,
    among: Array,
    share: Array,
    starts: Array,
    starts_compete: Array,
    batches: Array,
    scored: int,
) -> Guess:
    """The model that fits a `share` of the examples `among` most tightly.

    It is the best of so many `batches` of subsets, solved from each of the `starts` in turn. The
    best start is among them if `starts_compete`, or if there is no batch. A model's score is its
    mean logarithmic residual, clipped around the best quantile so far: from above, so that wrong
    examples have no say, and from below, so that a few exact ones cannot outweigh many good ones.
    """
    group = Group.of(among)
    sample = problem.subset(group.spread(seed, scored))
    rank = (jnp.ceil(share * scored) - 1).astype(jnp.int32)
    squares = jax.vmap(sample.squares)(starts)
    quantiles = lax.dynamic_index_in_dim(sort(squares), rank, 1, keepdims=False)
    best = take(Guess(starts, quantiles), quantiles.argmin())
    if sampler is None:
        return best
    solver = sampler.solver
    directions = None if solver else jax.vmap(_directions, (None, 0))(sample, starts)

    @jax.jit  # so that it is traced once, however many batches run at a time
    def propose(number: Array) -> Array:
        subsets = group.at(hashing.uniform(hashing.branch(seed, number), (BATCH, sampler.size)))
        if solver is None:
            return _solved(problem, subsets, *take((starts, directions), number % len(starts)))
        return jax.vmap(lambda subset: solver(problem.subset(subset).data))(subsets)

    def improve(at_once: int, trip: Array, best: Guess) -> Guess:
        if at_once == 1:
            models = propose(trip)
        else:  # the last batch stands in for any beyond it
            numbers = at_once * trip + jnp.arange(at_once, dtype=trip.dtype)
            models = lax.collapse(jax.vmap(propose)(jnp.minimum(numbers, batches - 1)), 0, 2)
        models = models.at[0].set(jnp.where(starts_compete | (trip > 0), best.params, models[0]))
        squares = jnp.minimum(jax.vmap(sample.squares)(models), _HEIGHT * best.quantile)
        params = models[total(_rough_log(squares + _DEPTH * best.quantile + TINY)).argmin()]
        quantile = lax.dynamic_index_in_dim(sort(sample.squares(params)), rank, keepdims=False)
        return optax.tree.where(at_once * trip < batches, Guess(params, quantile), best)

    def all_batches(at_once: int) -> Guess:
        trips = max_over_vmap(-(-batches // at_once))
        return loops.fori_loop(jnp.int32(0), trips, functools.partial(improve, at_once), best)

    return widened_if_idle(all_batches, _BATCHES_AT_ONCE, batches)
