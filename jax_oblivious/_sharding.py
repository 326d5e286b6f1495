"""Support for meshes with explicit axes.

On an ordinary (auto) mesh the compiler places every step, and nothing here is needed. Explicit
axes would demand a sharding for each product over the rows, so the library's own work runs with
them switched to auto, and its results come back replicated.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax.sharding import NamedSharding, PartitionSpec

Function = TypeVar("Function", bound=Callable[..., Any])


def _explicit_mesh(tree: Any) -> Any:
    meshes = [jax.sharding.get_abstract_mesh()]
    meshes += [
        jax.typeof(leaf).sharding.mesh
        for leaf in jax.tree.leaves(tree)
        if isinstance(leaf, jax.Array)
    ]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def compiled(*static: str) -> Callable[[Function], Function]:
    """`jax.jit`, with the named arguments static, that also accepts explicitly sharded arrays."""

    def decorate(function: Function) -> Function:
        names = function.__code__.co_varnames

        @functools.wraps(function)
        def placed(*args: Any) -> Any:
            traced = {
                name: arg for name, arg in zip(names, args, strict=False) if name not in static
            }
            mesh = _explicit_mesh(traced)
            if mesh is None:
                return function(*args)
            bound = functools.partial(
                function, **{name: args[names.index(name)] for name in static}
            )
            replicated = NamedSharding(mesh, PartitionSpec())
            return jax.sharding.auto_axes(lambda kwargs: bound(**kwargs), out_sharding=replicated)(
                traced
            )

        return cast(
            Function, jax.jit(placed, static_argnums=[names.index(name) for name in static])
        )

    return decorate
