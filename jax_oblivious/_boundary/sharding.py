"""The one way in which a public function is compiled, on any kind of mesh.

On an ordinary (auto) mesh the compiler places every step. Explicit axes would demand a sharding for
each product over the rows, so the library's own work runs with them switched to auto. For manual
axes, see `_jax/loops.py`.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding, PartitionSpec

from jax_oblivious._jax.loops import varying_like

Function = TypeVar("Function", bound=Callable[..., Any])


def explicit_mesh(tree: Any) -> Any:
    meshes = [jax.sharding.get_abstract_mesh()]
    meshes += [
        jax.typeof(leaf).sharding.mesh
        for leaf in jax.tree.leaves(tree)
        if isinstance(leaf, jax.Array)
    ]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def specs(tree: Any) -> Any:
    """How each leaf is split over explicit axes."""
    return jax.tree.map(lambda leaf: jax.typeof(leaf).sharding.spec, tree)


def _on(mesh: Any, tree: Any) -> Any:
    return jax.tree.map(lambda spec: NamedSharding(mesh, spec), tree)


def in_mode_of(mesh: Any, function: Function, spec: Any) -> Function:
    """A user's function of `(key, params)` or `params`, run with the explicit axes that it expects.

    `spec` is that of the parameters. With no `mesh` there are none.
    """

    def explicit(*args: Any) -> Any:
        if jax.sharding.get_abstract_mesh().explicit_axes:
            return function(*args)
        placed = (*[PartitionSpec()] * (len(args) - 1), spec)
        return jax.sharding.explicit_axes(function, axes=mesh.explicit_axes, in_sharding=placed)(
            *args
        )

    return function if mesh is None else cast(Function, explicit)


def compiled(
    *static: str, results: Callable[..., Any] | None = None
) -> Callable[[Function], Function]:
    """`jax.jit`, with the named arguments static.

    On explicit axes its results are replicated, or split as `results(*arguments)` says.
    """

    def decorate(function: Function) -> Function:
        names = function.__code__.co_varnames

        @functools.wraps(function)
        def placed(*args: Any) -> Any:
            named = dict(zip(names, args, strict=False))
            fixed = {name: named.pop(name) for name in static}

            def run(traced: dict[str, Any]) -> Any:
                with varying_like(traced):
                    return function(**traced, **fixed)

            if (mesh := explicit_mesh(named)) is None:
                return run(named)
            wanted = _on(mesh, PartitionSpec() if results is None else results(*args))
            return jax.sharding.auto_axes(run, axes=mesh.explicit_axes, out_sharding=wanted)(named)

        return cast(
            Function, jax.jit(placed, static_argnums=[names.index(name) for name in static])
        )

    return decorate


def on_this_process(tree: Any) -> Any:
    """The tree, with a whole copy of each array that spans several processes.

    If such an array is split, every process has to make this call.
    """

    def fetch(leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer) or getattr(leaf, "is_fully_addressable", True):
            return leaf
        return multihost_utils.process_allgather(leaf, tiled=True)

    return jax.tree.map(fetch, tree)
