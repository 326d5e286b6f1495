"""The state of a list of optimisation paths, and what can be done to it between steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_oblivious._checks import check_count
from jax_oblivious._kernels import manual
from jax_oblivious._kernels.lanes import across_lanes
from jax_oblivious._kernels.numerics import select, take
from jax_oblivious._kernels.selection import indices_of
from jax_oblivious._rows import PyTree
from jax_oblivious._status import Status
from jax_oblivious._tracking.interface import Anchor

Loss = Callable[[PyTree], Array]


class DescentState(NamedTuple):
    """Every path of a run, as plain arrays that can be checkpointed.

    Attributes:
        params: like the parameters, with a leading list axis.
        opt_state: the optimiser's state for each path.
        valid: which paths are still running.
        status: each path's latest `Status` code, or why it stopped.
        step: how many steps have been taken.
        anchor: the anchor; `anchor.version` is the format version of the whole state.
        keys: internal; the key data of each path.
        first_norms: internal; the size of the first gradients, against which divergence shows.
        strikes: internal; counts a surge of the gradient and the unusable batches after it.
    """

    params: PyTree
    opt_state: Any
    valid: Array
    status: Array
    step: Array
    anchor: Anchor
    keys: Array
    first_norms: Array
    strikes: Array


def map_live(function: Callable[[Any], Any], paths: Any, live: Array, at_once: int) -> Any:
    """Replace each live path by `function` of it, `at_once` at a time. Idle slots cost nothing."""
    size = len(live)

    def run(paths: Any, live: Array) -> Any:
        return jax.vmap(lambda path, alive: select(alive, function(path), path))(paths, live)

    if at_once >= size > 1:
        return run(paths, live)
    order = indices_of(live, at_once)

    def fetch(paths: Any, slots: Array) -> Any:
        """Past the last live path the first one stands in, and its result is dropped."""
        return take(paths, jnp.where(slots < size, slots, order[0]))

    def advance(group: Array, paths: Any) -> Any:
        if at_once == 1:  # without vmap, whose batched loops and products are slower
            slots = order[group]
            done = function(fetch(paths, slots))
        else:
            slots = lax.dynamic_slice_in_dim(order, group * at_once, at_once)
            done = jax.vmap(function)(fetch(paths, slots))
        return jax.tree.map(lambda old, new: old.at[slots].set(new, mode="drop"), paths, done)

    groups = -(-live.sum(dtype=jnp.int32) // at_once)
    return manual.fori_loop(0, across_lanes(groups), advance, paths)


def trusted_losses(params: PyTree, valid: Array, trusted_loss: Loss) -> Array:
    """Each path's loss; the largest float where it is NaN, and infinite for an invalid path."""
    losses = jax.vmap(trusted_loss)(params)
    if jnp.shape(losses) != valid.shape:
        raise ValueError(f"trusted_loss must return a scalar, got shape {jnp.shape(losses)[1:]}.")
    losses = losses.astype(jnp.result_type(float))
    worst = float(jnp.finfo(losses.dtype).max)
    return jnp.where(valid, jnp.where(losses < worst, losses, worst), jnp.inf)


def prune(state: DescentState, trusted_loss: Loss, keep: int = 1) -> DescentState:
    """Stop all but the `keep` paths of lowest `trusted_loss(params)`.

    Shapes do not change, so nothing recompiles, and stopped paths cost no more queries.
    `descent` has an example.
    """
    keep = check_count("keep", keep)
    ranks = jnp.argsort(jnp.argsort(trusted_losses(state.params, state.valid, trusted_loss)))
    dropped = state.valid & (ranks >= keep)
    return state._replace(
        valid=state.valid & ~dropped, status=jnp.where(dropped, int(Status.DROPPED), state.status)
    )
