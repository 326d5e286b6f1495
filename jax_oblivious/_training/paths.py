"""The state of a list of optimisation paths, and what can be done to it between steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_oblivious._boundary.checks import check_count
from jax_oblivious._boundary.oracle import Loss
from jax_oblivious._boundary.rows import PyTree
from jax_oblivious._boundary.status import Status
from jax_oblivious._tracking.interface import Anchor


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


def trusted_losses(params: PyTree, valid: Array, trusted_loss: Loss) -> Array:
    """Each path's loss; the largest float where it is NaN, and infinite for an invalid path."""
    losses = jax.vmap(trusted_loss)(params)
    if jnp.shape(losses) != valid.shape:
        raise ValueError(f"trusted_loss must return a scalar, got shape {jnp.shape(losses)[1:]}.")
    losses = losses.astype(jnp.result_type(float))
    worst = float(jnp.finfo(losses.dtype).max)
    return jnp.where(valid, jnp.where(losses < worst, losses, worst), jnp.inf)


def prune(state: DescentState, trusted_loss: Loss, keep: int = 1) -> DescentState:
    """Stop all but the `keep` paths of `state` that have the lowest `trusted_loss(params)`.

    Shapes do not change, so nothing recompiles, and stopped paths cost no more queries.
    `descent` has an example.
    """
    keep = check_count("keep", keep)
    ranks = jnp.argsort(jnp.argsort(trusted_losses(state.params, state.valid, trusted_loss)))
    dropped = state.valid & (ranks >= keep)
    return state._replace(
        valid=state.valid & ~dropped, status=jnp.where(dropped, int(Status.DROPPED), state.status)
    )
