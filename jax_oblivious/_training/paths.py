"""The state of a list of optimisation paths, and what can be done to it between steps."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_oblivious._boundary.checks import check_count
from jax_oblivious._boundary.oracle import Loss
from jax_oblivious._boundary.rows import PyTree
from jax_oblivious._boundary.status import Status
from jax_oblivious._jax.fusion import stack_in_one_kernel
from jax_oblivious._mean.choosing import trusted_losses
from jax_oblivious._tracking.interface import Anchor, check_format


class DescentState(NamedTuple):
    """Every path of a run, as plain arrays that can be checkpointed.

    Attributes:
        params: like the parameters, with a leading list axis.
        opt_state: the optimiser's state for each path.
        valid: which paths are still running.
        status: each path's latest `Status` code, or why it stopped.
        step: how many steps have been taken.
        anchor: each path's latest anchor; `anchor.version` is the format version of the state.
        keys: internal; the key data of each path.
        first_norms: internal; a row for each path, which starts with its first gradients' size.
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


class Role(enum.IntEnum):
    """What a path follows."""

    FIXED = 0  # a candidate that keeps its first anchor
    CLUSTER = 1  # rows that end at a gap, or all the rows
    CORE = 2  # the densest part of rows that show no gap
    SEARCH = 3  # the rows whose gradients are nearest to zero


class Ledger(NamedTuple):
    """The columns of `first_norms`, whose order is part of the format.

    Lengths are zero until they have been measured.
    """

    first_norm: Array  # the size of the first gradients, against which divergence shows
    role: Array
    may_split: Array  # 1 while the path may have children
    age: Array  # steps that have been measured since it began
    score: Array  # the running tightness of its rows around zero...
    noise: Array  # ...and around its own estimate
    anchor_noise: Array  # the noise just after its latest anchor
    round_score: Array  # the score when the search paths were last reviewed
    stage_score: Array  # and when the anchors were
    jumps: Array  # if its next step is a random one, by how much that is stretched
    verdict: Array  # a `choosing.Verdict`, which `minimize` gives at its end

    def pack(self) -> Array:
        return stack_in_one_kernel([jnp.asarray(x, self.first_norm.dtype) for x in self], -1)

    @classmethod
    def unpack(cls, table: Array) -> "Ledger":
        return cls._make(table[..., column] for column in range(len(cls._fields)))

    def has_role(self, role: Role) -> Array:
        return self.role == int(role)


def ledger_of(state: DescentState) -> Ledger:
    return Ledger.unpack(jnp.asarray(state.first_norms))


def with_ledger(state: DescentState, ledger: Ledger) -> DescentState:
    return state._replace(first_norms=ledger.pack())


def scores_of(state: DescentState) -> Array:
    ledger = ledger_of(state)
    return jnp.where(state.valid & (ledger.age > 0), ledger.score, jnp.inf)


def keep_lowest(state: DescentState, losses: Array, keep: int) -> DescentState:
    dropped = state.valid & (jnp.argsort(jnp.argsort(losses)) >= keep)
    status = jnp.where(dropped, int(Status.DROPPED), state.status)
    return state._replace(valid=state.valid & ~dropped, status=status)


def prune(state: DescentState, trusted_loss: Loss, keep: int = 1) -> DescentState:
    """Stop all but the `keep` paths of `state` that have the lowest `trusted_loss(params)`.

    Shapes do not change, so nothing recompiles, and stopped paths cost no more queries. If each
    remaining path follows a minority that a gap parts from the other rows, no new path starts
    afterwards. Otherwise the right model may be yet to come, so the search for it goes on. The loss
    of a search path counts double, because such a path leaves out the hard examples, and a
    classifier pays for that only later. `descent` has an example.
    """
    check_format("state", state.anchor)
    keep, ledger = check_count("keep", keep), ledger_of(state)
    losses = trusted_losses(state.params, state.valid, trusted_loss)
    doubled = (losses + jnp.abs(losses)).clip(max=float(jnp.finfo(losses.dtype).max))
    losses = jnp.where(state.valid & ledger.has_role(Role.SEARCH), doubled, losses)
    state = keep_lowest(state, losses, keep)
    apart = ledger.has_role(Role.CLUSTER) & (state.anchor.mass <= 0.5)
    may_split = jnp.where((state.valid & ~apart).any(), ledger.may_split, 0)
    return with_ledger(state, ledger._replace(may_split=may_split))
