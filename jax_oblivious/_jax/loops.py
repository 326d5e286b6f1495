"""Loops that also work inside `jax.shard_map`.

There a value's type says over which mesh axes it varies, and a loop's state may not change type. So
a state that starts from constants is first marked as varying like the data that it will meet.
"""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

_AXES: contextvars.ContextVar[frozenset] = contextvars.ContextVar("axes", default=frozenset())


def _axes_of(kind: Any) -> frozenset:
    manual = getattr(kind, "manual_axis_type", None)  # newer JAX; it was `vma`
    return frozenset(getattr(kind, "vma", ()) if manual is None else manual.varying)


def varying_axes(array: Array) -> frozenset:
    return _axes_of(jax.typeof(array))


def inside_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def devices_that_may_share(leaves: list[Array]) -> int:
    """Over how many devices these arrays could be split. A trace sees their mesh, but not how."""
    meshes = {jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in leaves)}
    return max(
        math.prod(mesh.shape[a] for a in mesh.axis_names if a not in mesh.manual_axes)
        for mesh in meshes
    )


@contextlib.contextmanager
def varying_like(*trees: Any, results_of: Callable[[], Any] | None = None) -> Iterator[None]:
    """Within this, `vary` marks values as varying wherever these arrays or those results do."""
    kinds = []
    if inside_shard_map():
        kinds = [jax.typeof(x) for x in jax.tree.leaves(trees) if isinstance(x, jax.Array)]
        kinds += [] if results_of is None else jax.make_jaxpr(results_of)().out_avals
    token = _AXES.set(frozenset().union(*map(_axes_of, kinds)))
    try:
        yield
    finally:
        _AXES.reset(token)


def vary(tree: Any) -> Any:
    def mark(leaf: Any) -> Any:
        axes = tuple(sorted(_AXES.get() - varying_axes(leaf)))
        if not axes:
            return leaf
        if hasattr(lax, "pcast"):
            return lax.pcast(leaf, axes, to="varying")
        return lax.pvary(leaf, axes)  # type: ignore[attr-defined]  # older JAX

    return jax.tree.map(mark, tree) if _AXES.get() else tree


def fori_loop(low: Any, high: Any, body: Callable[[Any, Any], Any], state: Any) -> Any:
    low, high = (low, high) if isinstance(high, int) else vary((low, high))
    return lax.fori_loop(low, high, lambda index, state: vary(body(index, state)), vary(state))


def while_loop(go_on: Callable[[Any], Array], body: Callable[[Any], Any], state: Any) -> Any:
    return lax.while_loop(go_on, lambda state: vary(body(state)), vary(state))


def scan(body: Callable[[Any, Any], Any], state: Any, inputs: Any = None, **options: Any) -> Any:
    def marked(state: Any, now: Any) -> tuple[Any, Any]:
        state, output = body(state, now)
        return vary(state), output

    return lax.scan(marked, vary(state), inputs, **options)


def wide_loop(trips: Any, body: Callable[[Any, Any], Any], state: Any) -> Any:
    """A loop over large arrays. XLA would make it one CPU kernel, which runs on one thread."""
    with set_xla_metadata(xla_cpu_small_call=False):
        return fori_loop(0, trips, body, state)
