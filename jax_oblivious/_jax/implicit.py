"""The derivative of a root that is already known, by the implicit function theorem.

`lax.custom_root` does this too. But it traces the `custom_jvp` rules of a user's function outside
any request for full precision, and with JAX 0.11 it takes every call off the fast path of `jit`.
"""

from collections.abc import Callable

import jax
from jax import Array

from jax_oblivious._jax.numerics import matmul


def as_root(
    root: Array, function: Callable[[Array], Array], invert: Callable[[Array], Array]
) -> Array:
    """Return the vector `root`, with the derivative that keeps `function(root)` at zero.

    That derivative reaches whatever `function` closes over. `invert` inverts its Jacobian, and
    must close over no traced value.
    """
    traced = jax.make_jaxpr(function)(root)
    program = traced.jaxpr

    def evaluate(x: Array, closure: list[Array]) -> Array:
        return jax.core.eval_jaxpr(program, closure, x)[0]

    @jax.custom_jvp
    def solved(x: Array, closure: list[Array]) -> Array:
        return x

    @solved.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        x, closure = solved(*primals), primals[1]
        with jax.default_matmul_precision("highest"):
            inverse = invert(jax.jacfwd(evaluate)(x, closure))
            change = jax.jvp(lambda closure: evaluate(x, closure), (closure,), (tangents[1],))[1]
        return x, -matmul(inverse, change)

    return solved(root, list(traced.consts))
