"""Work on many independent columns or paths, as many at a time as a cache or a budget holds."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jax_oblivious._jax import loops
from jax_oblivious._jax.branches import max_over_vmap, vmap_size
from jax_oblivious._jax.fusion import once
from jax_oblivious._jax.numerics import take
from jax_oblivious._jax.selection import indices_of

_CPU_ENTRIES = 2**14  # with its temporaries, this stays in a core's own cache
# XLA shares a CPU kernel's result among threads, and vectorises it only if the shares are even.
ALIGNED = 64
_CPU_BUDGET, _ACCELERATOR_BUDGET = 2**28, 2**32  # bytes; a CPU gains nothing from larger batches
_BUSY = 64  # from so many mapped copies of a small computation, an accelerator has enough to do
_LEAST_GROUPS = 8  # of a full list on the CPU, where dead slots would cost as much as live ones


def in_blocks(function: Callable[..., Any], size: int, *arrays: Array) -> Any:
    """`function(*arrays)`, computed on `size` entries of axis 0 at a time.

    It pads the last block, where `lax.map(batch_size=size)` would compile `function` again for it.
    """
    if (length := len(arrays[0])) <= size:
        return function(*arrays)

    def split(x: Array) -> Array:
        padded = jnp.pad(x, [(0, -length % size)] + [(0, 0)] * (x.ndim - 1), mode="edge")
        return padded.reshape(-1, size, *x.shape[1:])

    results = lax.map(lambda block: function(*block), [split(x) for x in arrays])
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:length], results)


def by_columns(function: Callable[..., Any], columns: Array, *others: Array) -> Any:
    """`function(columns, *others)`: in blocks on the CPU, where that is several times faster."""
    size = max(_CPU_ENTRIES // columns.shape[1], 1)
    if len(columns) <= size:
        return function(columns, *others)
    return lax.platform_dependent(
        columns, *others, cpu=lambda *x: in_blocks(function, size, *x), default=function
    )


def block_size(count: int, bytes_each: int, budget: int) -> int:
    """The size of the fewest even blocks that each fit in `budget`; at least one."""
    return math.ceil(count / math.ceil(count / max(budget // bytes_each, 1)))


def within_budget(
    function: Callable[..., Any], bytes_each: int, budget: int | None, *arrays: Array
) -> Any:
    """`function(*arrays)`, in blocks if it would need more than `budget`, or the platform's own."""
    cpu, default = (
        block_size(len(arrays[0]), bytes_each, budget or usual)
        for usual in (_CPU_BUDGET, _ACCELERATOR_BUDGET)
    )
    if cpu == default:
        return in_blocks(function, cpu, *arrays)
    return lax.platform_dependent(
        *arrays,
        cpu=functools.partial(in_blocks, function, cpu),
        default=functools.partial(in_blocks, function, default),
    )


def widened_if_idle(function: Callable[[int], Any], factor: int, mapped: Array) -> Any:
    """Return `function(factor)` on an accelerator with room to spare, and else `function(1)`.

    There is no room if `vmap` makes many copies of the integer `mapped`. XLA knows their number,
    so it compiles only one of the two.
    """
    plain = jax.jit(lambda: function(1))  # so that it is traced once for both
    return lax.platform_dependent(
        cpu=plain,
        default=lambda: lax.cond(vmap_size(mapped) < _BUSY, lambda: function(factor), plain),
    )


def map_live(function: Callable[[Array, Any], Any], paths: Any, live: Array, at_once: int) -> Any:
    """Replace each live path by `function(slot, path)`, `at_once` at a time.

    Dead slots cost nothing, except to fill the last group, or if all slots are to run at once.
    """
    size = len(live)

    def unless_dead(slot: Array, path: Any, alive: Array) -> Any:
        return optax.tree.where(alive, function(slot, path), path)

    if size == 1:  # no loop, which would be a round trip to the host
        return take(unless_dead(jnp.uint32(0), take(paths, 0), live[0]), None)
    if at_once >= size:
        return jax.vmap(unless_dead)(jnp.arange(size, dtype=jnp.uint32), paths, live)
    order = indices_of(live, at_once)

    def fetch(paths: Any, slots: Array) -> tuple[Array, Any]:
        """Past the last live path the first one stands in, and its result is dropped."""
        slots = once(jnp.where(slots < size, slots, order[0]).astype(jnp.uint32))
        return slots, take(paths, slots)

    def advance(group: Array, paths: Any) -> Any:
        if at_once == 1:  # without vmap, whose batched loops and products are slower
            slots = once(order[group])
            done = function(*fetch(paths, slots))
        else:
            slots = lax.dynamic_slice_in_dim(order, group * at_once, at_once)
            done = jax.vmap(function)(*fetch(paths, slots))
        slots = slots.astype(jnp.uint32)  # so that no kernel has to wrap negative ones
        return jax.tree.map(lambda old, new: old.at[slots].set(new, mode="drop"), paths, done)

    groups = -(-live.sum(dtype=jnp.int32) // at_once)
    return loops.fori_loop(0, max_over_vmap(groups), advance, paths)


def map_live_within(
    function: Callable[[Array, Any], Any],
    paths: Any,
    live: Array,
    bytes_each: int,
    budget: int | None,
) -> Any:
    """`map_live` in groups that fit `budget`.

    An accelerator takes all slots at once if they fit, since a few paths would leave it idle. The
    CPU takes one path at a time, unless it is given a budget.
    """
    size = len(live)
    cpu = min(block_size(size, bytes_each, budget or 0), math.ceil(size / _LEAST_GROUPS))
    default = block_size(size, bytes_each, budget or _ACCELERATOR_BUDGET)
    if cpu == default:
        return map_live(function, paths, live, cpu)
    function = jax.jit(function)  # so that it is traced once for both
    return lax.platform_dependent(
        cpu=lambda: map_live(function, paths, live, cpu),
        default=lambda: map_live(function, paths, live, default),
    )
