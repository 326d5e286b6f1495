"""Adding one microbatch's gradient to a step, and finishing that step.

`add` reads the gradient twice: once to measure its distance from the last step's mean, and once to
add it to the total if `limits` admits it. Neither function has a branch or a loop.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_oblivious._accumulation import limits
from jax_oblivious._accumulation.limits import Limits
from jax_oblivious._boundary.data_parallel import Devices
from jax_oblivious._boundary.rows import PyTree
from jax_oblivious._boundary.status import Status, worst_of
from jax_oblivious._cluster.sample import fewest_clean
from jax_oblivious._jax.numerics import ratio, working_dtype

FORMAT_VERSION = 1
_REMEMBERED = 32  # the limits are set by the last so many microbatches of a step on each device
# No distance counts as shorter than this part of the last mean's length. Without any noise, the
# ordinary change of the gradient from step to step would otherwise look like a spike.
_FLOOR = 0.5


class Tally(NamedTuple):
    """What has been added in the current step, on this device.

    Attributes:
        total: the weighted sum of the gradients that were kept.
        weight: the sum of their weights.
        counts: how many microbatches were given, kept and not finite, and had an invalid weight.
        given_weight: the sum of the weights of all that were given.
        distances: those of the latest finite ones, newest first, and NaN where there is none.
        was_zero: which leaves were exactly zero in a gradient that was kept.
    """

    total: PyTree
    weight: Array
    counts: Array
    given_weight: Array
    distances: Array
    was_zero: Array


class AccumulateState(NamedTuple):
    """The state of `accumulate`, as plain arrays that can be checkpointed, also within a step.

    Attributes:
        status: the `Status` code of the latest finished step.
        rows_used: how many microbatches that step kept.
        rows_broken: how many it dropped because they were not finite.
        share_kept: the share of its microbatches that it kept.
        version: the format version.
        last: internal; the latest mean.
        last_lengths: internal; the logarithm of each of its leaves' lengths.
        usual_weight: internal; the mean weight of a microbatch in the latest step.
        limits: internal; how far from the latest mean a gradient may lie.
        tally: internal; what has been added since.
    """

    status: Array
    rows_used: Array
    rows_broken: Array
    share_kept: Array
    version: Array
    last: PyTree
    last_lengths: Array
    usual_weight: Array
    limits: Limits
    tally: Tally


def _empty_tally(zeros: PyTree, dtype: Any) -> Tally:
    entries = 1 + len(jax.tree.leaves(zeros))
    return Tally(
        total=zeros,
        weight=jnp.zeros((), dtype),
        counts=jnp.zeros(4, jnp.int32),
        given_weight=jnp.zeros((), dtype),
        distances=jnp.full((_REMEMBERED, entries), jnp.nan, dtype),
        was_zero=jnp.zeros(entries, bool),
    )


def first_state(params: PyTree) -> AccumulateState:
    leaves = jax.tree.leaves(params)
    dtype = working_dtype(*(leaf.dtype for leaf in leaves))
    return AccumulateState(
        status=jnp.int32(Status.OK),
        rows_used=jnp.zeros((), dtype),
        rows_broken=jnp.zeros((), dtype),
        share_kept=jnp.zeros((), dtype),
        version=jnp.int32(FORMAT_VERSION),
        last=jax.tree.map(jnp.zeros_like, params),
        last_lengths=jnp.full(len(leaves), -jnp.inf, dtype),
        usual_weight=jnp.zeros((), dtype),
        limits=limits.unknown(1 + len(leaves), dtype),
        tally=_empty_tally(jax.tree.map(lambda leaf: jnp.zeros_like(leaf, dtype), params), dtype),
    )


def _log_lengths(leaves: list[Array], log_units: Array) -> Array:
    """Return the logarithm of each leaf's length. Its unit keeps the squares in range."""
    factors = jnp.exp(-log_units)
    squares = jnp.stack([jnp.sum((x * f) ** 2) for x, f in zip(leaves, factors, strict=True)])
    return log_units + jnp.log(squares) / 2


@jax.jit
def add(state: AccumulateState, gradient: PyTree, weight: Array) -> AccumulateState:
    tally, dtype = state.tally, state.usual_weight.dtype
    leaves = [leaf.astype(dtype) for leaf in jax.tree.leaves(gradient)]
    pairs = lax.stop_gradient(list(zip(leaves, jax.tree.leaves(state.last), strict=True)))
    largest = jnp.stack([jnp.abs(leaf).max(initial=0) for leaf, _ in pairs])
    own = _log_lengths([x - last.astype(dtype) for x, last in pairs], state.limits.typical[1:])
    own = jnp.where(own < jnp.inf, own, jnp.log(largest))  # a square overflowed
    own = jnp.logaddexp(2 * own, 2 * (state.last_lengths + jnp.log(_FLOOR).astype(dtype))) / 2
    distances = jnp.append(jax.nn.logsumexp(2 * own) / 2, own)
    # A microbatch of few tokens is noisier, by the root of their number.
    distances += jnp.log(ratio(weight, jnp.maximum(weight, state.usual_weight))) / 2
    distances = distances.clip(jnp.log(jnp.finfo(dtype).tiny) / 2, -jnp.log(jnp.finfo(dtype).tiny))

    given, invalid = (weight > 0) & (weight < jnp.inf), ~((weight >= 0) & (weight < jnp.inf))
    usable = given & jnp.isfinite(largest).all()
    kept = usable & state.limits.admit(distances) & (state.version == FORMAT_VERSION)
    terms = jax.tree.unflatten(jax.tree.structure(gradient), leaves)
    remembered = jnp.concatenate([distances[None], tally.distances[:-1]])
    tally = Tally(
        total=jax.tree.map(lambda old, x: old + jnp.where(kept, weight * x, 0), tally.total, terms),
        weight=tally.weight + jnp.where(kept, weight, 0),
        counts=tally.counts + jnp.stack([given, kept, given & ~usable, invalid]).astype(jnp.int32),
        given_weight=tally.given_weight + jnp.where(given, weight, 0),
        distances=jnp.where(usable, remembered, tally.distances),
        was_zero=tally.was_zero | (kept & jnp.append(False, largest == 0)),
    )
    return state._replace(tally=tally)


@functools.partial(jax.jit, static_argnums=(1, 2))
def finish(
    state: AccumulateState, alpha: float, devices: Devices
) -> tuple[PyTree, AccumulateState]:
    tally, dtype = state.tally, state.usual_weight.dtype
    weight, given_weight, counts, were_zero = devices.sum(
        (tally.weight, tally.given_weight, tally.counts, tally.was_zero.astype(jnp.int32))
    )
    given, kept, broken, invalid = counts.astype(dtype)

    # If nothing was kept, the last mean stays. It travels in the total's place, so that JAX knows
    # it to be the same on every device without a second sum of that size.
    def share(total: Array, last: Array) -> Array:
        return jnp.where(kept > 0, ratio(total, weight), last.astype(dtype) / devices.count)

    mean = devices.sum(jax.tree.map(share, tally.total, state.last))
    last = jax.tree.map(lambda x, old: x.astype(old.dtype), mean, state.last)
    old, usual_weight, version = devices.agreed((state.limits, state.usual_weight, state.version))
    new = old.after(devices.gather(tally.distances), were_zero > 0, alpha)
    # These zeros depend on the mean, or the compiler would not split them over devices as it is.
    zeros = jax.tree.map(lambda x: jnp.where(kept < 0, x, 0), mean)
    status = worst_of(
        (~old.known, Status.FEW_ROWS),
        (old.known & (kept < fewest_clean(alpha, given)), Status.ALPHA_TOO_LARGE),
        (invalid > 0, Status.BAD_ARGUMENT),
        (old.known & (kept == 0), Status.NO_MATCH),
        (broken == given, Status.NO_USABLE_ROWS),
        (version != FORMAT_VERSION, Status.WRONG_STATE),
    )
    return jax.tree.map(lambda x: jnp.where(kept > 0, x, 0), last), AccumulateState(
        status=status,
        rows_used=kept,
        rows_broken=broken,
        share_kept=ratio(kept, given),
        version=version,
        last=last,
        last_lengths=_log_lengths(lax.stop_gradient(jax.tree.leaves(mean)), new.typical[1:]),
        usual_weight=jnp.where(given > 0, ratio(given_weight, given), usual_weight),
        limits=new,
        tally=_empty_tally(zeros, dtype),
    )
