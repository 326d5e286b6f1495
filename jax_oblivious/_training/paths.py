"""The state of a list of optimisation paths, and what can be done to it between steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_oblivious._boundary.checks import check_count, check_state, wrap_key
from jax_oblivious._boundary.oracle import Loss
from jax_oblivious._boundary.rows import PyTree
from jax_oblivious._boundary.status import Status, worst_of
from jax_oblivious._cluster.sample import norms
from jax_oblivious._jax import hashing
from jax_oblivious._jax.numerics import resolution
from jax_oblivious._mean.choosing import EXACT, trusted_losses
from jax_oblivious._tracking.review import NOISE_CHANGE
from jax_oblivious._tracking.state import Anchor
from jax_oblivious._tracking.window import Kind


class Health(NamedTuple):
    """What shows that a path is diverging.

    Attributes:
        first_norm: the size of its first gradients.
        strikes: counts a surge of the gradient, and the unusable batches after it.
    """

    first_norm: Array
    strikes: Array


class Ledger(NamedTuple):
    """What the reviews note about each path. A length is zero until it has been measured.

    Attributes:
        reviewed_noise: its window's noise when its batch was last reviewed.
        reviewed_step: when that was.
        period_score: its score when the last period ended.
        stage_score: and when the last stage did.
        jump: if its next step is a random one, by how much that is stretched.
        verdict: a `choosing.Verdict`, which `minimize` gives at its end.
        reviewed: one flag for the list. It is False if the user gave the candidates.
        may_split: another, for whether new paths may start.
    """

    reviewed_noise: Array
    reviewed_step: Array
    period_score: Array
    stage_score: Array
    jump: Array
    verdict: Array
    reviewed: Array
    may_split: Array


class DescentState(NamedTuple):
    """Every path of a run, as plain arrays that can be checkpointed.

    Attributes:
        params: like the parameters, with a leading list axis.
        opt_state: the optimiser's state for each path.
        valid: which paths are still running.
        status: each path's latest `Status` code, or why it stopped.
        step: how many steps have been taken.
        anchor: how each path finds its rows; `anchor.version` is the format version of the state.
        key_data: internal; that of the run's key.
        health: internal; a `Health`.
        ledger: internal; a `Ledger`.
    """

    params: PyTree
    opt_state: Any
    valid: Array
    status: Array
    step: Array
    anchor: Anchor
    key_data: Array
    health: Health
    ledger: Ledger


def key_for(state: DescentState, slot: Array) -> Array:
    """A key of its own for each step and slot. Hashing compiles to fewer kernels than `fold_in`."""
    numbers = jnp.stack([state.step.astype(jnp.uint32), slot.astype(jnp.uint32)])
    return wrap_key(state.key_data ^ hashing.branch(jnp.uint32(0), numbers))


@jax.jit
def scores_of(state: DescentState) -> Array:
    """About the distance from zero that holds `0.75 * alpha` of each path's rows."""
    windows = state.anchor.tracks.window
    return jnp.where(state.valid, jnp.hypot(windows.noise, norms(windows.centre)), jnp.inf)


def flag_grown_noise(state: DescentState, first_noise: Array) -> DescentState:
    """Give `NOISE_CHANGED` to the paths whose noise has grown far, if the tightest is among them.

    Corruption that hides within a path's noise is a bias, and a path that it leads astray gets
    noisier still. Wrong entries of a list often do that, so alone they raise no alarm.

    `first_noise` is zero in the slots that had no path at the start. Their paths are held to the
    least noise of the others, apart from any that was next to none.
    """
    windows, counts = state.anchor.tracks.window, first_noise > EXACT * first_noise.max()
    start = jnp.where(first_noise > 0, first_noise, jnp.where(counts, first_noise, jnp.inf).min())
    grown = state.valid & (windows.noise > NOISE_CHANGE * start + resolution(norms(windows.centre)))
    grown &= grown[scores_of(state).argmin()]
    return state._replace(status=worst_of((True, state.status), (grown, Status.NOISE_CHANGED)))


def keep_lowest(state: DescentState, losses: Array, keep: int) -> DescentState:
    dropped = state.valid & (jnp.argsort(jnp.argsort(losses)) >= keep)
    status = jnp.where(dropped, int(Status.DROPPED), state.status)
    return state._replace(valid=state.valid & ~dropped, status=status)


def prune(state: DescentState, trusted_loss: Loss, keep: int = 1) -> DescentState:
    """Stop all but the `keep` paths of `state` that have the lowest `trusted_loss(params)`.

    Shapes do not change, so nothing recompiles. Stopped paths cost no more queries, unless the
    whole list is stepped at once, as it is by default on an accelerator. If each
    remaining path follows a minority that a gap parts from the other rows, no new path starts
    afterwards. Otherwise the right model may be yet to come, so the search for it goes on. The loss
    of a search path counts double, because such a path leaves out the hard examples, and a
    classifier pays for that only later. `descent` has an example.
    """
    check_state("state", state, DescentState)
    state = jax.tree.map(jnp.asarray, state)  # a restored checkpoint holds NumPy arrays
    keep, windows = check_count("keep", keep), state.anchor.tracks.window
    losses = trusted_losses(state.params, state.valid, trusted_loss)
    doubled = (losses + jnp.abs(losses)).clip(max=float(jnp.finfo(losses.dtype).max))
    losses = jnp.where(state.valid & windows.explores, doubled, losses)
    state = keep_lowest(state, losses, keep)
    apart = windows.is_a(Kind.CLUSTER) & (windows.label.mass <= 0.5)
    may_split = state.ledger.may_split & (state.valid & ~apart).any()
    return state._replace(ledger=state.ledger._replace(may_split=may_split))
