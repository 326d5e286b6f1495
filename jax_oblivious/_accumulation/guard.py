"""The public face of the guard: its checks, and its form as an optax transformation."""

import dataclasses
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jax_oblivious._accumulation import step
from jax_oblivious._accumulation.step import AccumulateState
from jax_oblivious._boundary import checks
from jax_oblivious._boundary.arrays import as_array
from jax_oblivious._boundary.data_parallel import Devices
from jax_oblivious._boundary.oracle import check_params
from jax_oblivious._boundary.rows import PyTree, check_like
from jax_oblivious._jax import loops


class WrappedState(NamedTuple):
    """The state of `Accumulator.wrap`.

    Attributes:
        mini_step: how many microbatches the current step has had.
        guard: the `AccumulateState`.
        inner_opt_state: the optimiser's own.
    """

    mini_step: Array
    guard: AccumulateState
    inner_opt_state: Any


def _check_weight(weight: Any, dtype: Any) -> Array:
    if jnp.ndim(weight):
        raise ValueError(f"weight must be one number, got the shape {jnp.shape(weight)}.")
    # An array's value is not read, since that would wait for its device. It gets a status instead.
    if not isinstance(weight, jax.Array) and not 0 <= weight < math.inf:
        raise ValueError(f"weight must be finite and not negative, got {weight}.")
    return jnp.asarray(weight).astype(dtype)


@dataclasses.dataclass(frozen=True)
class Accumulator:
    """The guard that `accumulate` returns. Its methods are pure functions of a state."""

    alpha: float
    devices: Devices

    def init(self, params: PyTree) -> AccumulateState:
        """Return the state before the first microbatch. It is shaped and sharded like `params`."""
        return step.first_state(check_params(params))

    def add(
        self, state: AccumulateState, gradient: PyTree, weight: checks.Scalar = 1.0
    ) -> AccumulateState:
        """Judge one microbatch's mean `gradient`, and return the state with it added or dropped.

        `weight` is its weight in the step's mean, such as its number of tokens. A microbatch of
        weight zero does not exist.
        """
        checks.check_state("state", state, AccumulateState)
        advice = "add takes one microbatch's gradient. For a stack of them, use aggregate."
        check_like("gradient", gradient, "params", state.last, advice=advice)
        gradient = jax.tree.map(lambda leaf: as_array("gradient", leaf), gradient)
        self.devices.check_unsummed(gradient)
        return step.add(state, gradient, _check_weight(weight, state.usual_weight.dtype))

    def finish(self, state: AccumulateState) -> tuple[PyTree, AccumulateState]:
        """Return the weighted mean of the gradients that were kept, and the next step's state.

        The mean has the parameters' dtypes. It is zero if none was kept, and the status says why.
        """
        checks.check_state("state", state, AccumulateState)
        return step.finish(state, self.alpha, self.devices)

    def wrap(
        self, optimizer: optax.GradientTransformation, every_k: int
    ) -> optax.GradientTransformationExtraArgs:
        """Return a transformation to use in the place of `optax.MultiSteps(optimizer, every_k)`.

        Its `update` takes one microbatch's gradient, and the optional keyword `weight`. The updates
        are zero but for every `every_k`-th. If a step keeps nothing, the optimiser does not run.
        """
        every_k = checks.check_count("every_k", every_k)
        inner = optax.with_extra_args_support(optimizer)

        def init(params: PyTree) -> WrappedState:
            return WrappedState(jnp.int32(0), self.init(params), inner.init(params))

        def update(
            updates: PyTree, state: Any, params: PyTree = None, *, weight: Any = 1.0, **extra: Any
        ) -> tuple[PyTree, WrappedState]:
            checks.check_state("state", state, WrappedState)
            added, old = self.add(state.guard, updates, weight), state.inner_opt_state
            zeros, count = optax.tree.zeros_like(added.last), (state.mini_step + 1) % every_k

            def end_step() -> tuple[PyTree, WrappedState]:
                mean, guard = self.finish(added)
                found = optax.tree.cast_like(inner.update(mean, old, params, **extra), (zeros, old))
                moves, new = optax.tree.where(guard.rows_used > 0, found, (zeros, old))
                return loops.vary((moves, WrappedState(count, guard, new)))

            with loops.varying_like(added):
                waiting = loops.vary((zeros, WrappedState(count, added, old)))
                return lax.cond(count == 0, end_step, lambda: waiting)

        return optax.GradientTransformationExtraArgs(init, update)


def accumulate(alpha: float, axis_name: Hashable | None = None) -> Accumulator:
    """Return a guard for gradient accumulation, which drops a faulty microbatch and goes on.

    It judges each gradient as it arrives, by its distance from the last step's mean. So its state
    is two copies of the parameters, however many microbatches there are. The first step has nothing
    to compare with: it only measures, and gives a zero gradient with the status `FEW_ROWS`.

    Args:
        alpha: a lower bound on the fraction of clean microbatches; a static number above 1/2.
        axis_name: inside `jax.shard_map` or `jax.pmap`, the axis over which the microbatches are
            spread. `finish` then replaces your `pmean`, and `add` sends nothing.

    >>> guard = jo.accumulate(0.7)
    >>> state = guard.init(jnp.zeros(3))
    >>> for _ in range(2):
    ...     for size in (1.0, 0.8, -300.0, 1.2):
    ...         state = guard.add(state, jnp.full(3, size))
    ...     gradient, state = guard.finish(state)
    >>> gradient.round(3).tolist(), int(state.rows_used)
    ([1.0, 1.0, 1.0], 3)
    """
    if (alpha := checks.check_alpha(alpha)) <= 0.5:
        raise ValueError(
            f"accumulate needs a clean majority, so alpha must be above 1/2, got {alpha}. "
            "If most gradients may be faulty, stack them and use aggregate."
        )
    return Accumulator(alpha, Devices(axis_name))
