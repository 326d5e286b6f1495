"""The derivative of a root that is already known, by the implicit function theorem.

`lax.custom_root` does this too. But it traces the `custom_jvp` rules of a user's function outside
any request for full precision, and with JAX 0.11 it takes every call off the fast path of `jit`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jax_oblivious._jax.numerics import matmul


def as_root(
    root: Array,
    directions: Array,
    function: Callable[[Array], Array],
    invert: Callable[[Array], Array],
) -> Array:
    """Return the vector `root`, with the derivative that keeps `function(root)` at zero.

    That derivative reaches whatever `function` closes over. The root moves only along the rows of
    `directions`, and `function` returns one number for each; both are zero for an unused row.
    `invert` inverts a matrix.
    """
    traced = jax.make_jaxpr(function)(root)
    program = traced.jaxpr

    def evaluate(x: Array, closure: list[Array]) -> Array:
        return jax.core.eval_jaxpr(program, closure, x)[0]

    @jax.custom_jvp
    def solved(x: Array, directions: Array, closure: list[Array]) -> Array:
        return x

    @solved.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        x, (_, directions, closure) = solved(*primals), primals

        def along(direction: Array) -> Array:
            return jax.jvp(lambda x: evaluate(x, closure), (x,), (direction,))[1]

        with jax.default_matmul_precision("highest"):
            jacobian = jax.vmap(along, out_axes=1)(directions)
            change = jax.jvp(lambda closure: evaluate(x, closure), (closure,), (tangents[2],))[1]
        unused = jnp.diag((directions == 0).all(1).astype(x.dtype))
        return x, -matmul(matmul(invert(jacobian + unused), change), directions)

    return solved(root, directions, list(traced.consts))
