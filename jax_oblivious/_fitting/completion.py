"""Fixing the parameters that a model's inliers leave loose, such as a factor's rare levels.

A random subset seldom holds an example of every level, so a search ends on a model that is right
for the common ones. The examples of the others have a high leverage: the model can pass through one
of them and hardly move at its inliers. Each round tries that, and keeps what gains most inliers.
"""

import jax.numpy as jnp
from jax import Array, lax

from jax_oblivious._fitting import least_squares
from jax_oblivious._fitting.least_squares import weighted
from jax_oblivious._fitting.problem import FAR, Problem, add_outputs, squares_of
from jax_oblivious._jax import hashing, loops
from jax_oblivious._jax.branches import max_over_vmap
from jax_oblivious._jax.numerics import matmul, ratio, total
from jax_oblivious._kernels import small_matrices

_TRIED = 32  # examples in a round
_FAINT = 1e-5  # an outlier's weight, which keeps the directions that only outliers fix
_GAIN = 2  # inliers: the example itself, and one that agrees with it
_LOSS = 4  # inliers that a move may cost: the wrong examples by which a level was fixed


def complete(
    seed: Array, problem: Problem, params: Array, cut: Array, usable: Array, taken: Array
) -> Array:
    """`cut` is the squared length within which an example is an inlier.

    The examples that are `taken` by some model are no gain.
    """

    def one_round(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, params, _ = carry
        residuals, jacobian = problem.linearised(params)
        squares = squares_of(residuals)
        inliers, readable = usable & (squares < cut), usable & (squares < FAR**2)
        weights = jnp.where(inliers, 1, _FAINT * readable.astype(params.dtype))
        directions = least_squares.whiten(jacobian, weights).directions
        rows = small_matrices.product(directions, weighted(jacobian, readable.astype(params.dtype)))
        leverage = (rows**2).sum(0).reshape(residuals.shape)

        luck = hashing.uniform(hashing.branch(seed, number), (problem.size,)).astype(params.dtype)
        priority = jnp.where(inliers | taken, 0, add_outputs(leverage).clip(max=1) / (luck + 1e-3))
        picks = lax.top_k(priority, min(_TRIED, problem.size))[1]
        moves = add_outputs(
            rows.reshape(jacobian.shape)[..., picks] * ratio(-residuals, leverage)[None, :, picks]
        )
        moved = residuals[None] + matmul(moves.T, rows).reshape(-1, *residuals.shape)
        held = readable[None] & (squares_of(moved) < cut)
        gained, lost = total(
            jnp.stack([held & ~(inliers | taken)[None], inliers[None] & ~held]), cut.dtype
        )
        tried = params + matmul(
            moves[:, jnp.where(lost <= _LOSS, gained - lost, 0).argmax()], directions
        )
        now = usable & (problem.squares(tried) < cut)
        gained, lost = total(jnp.stack([now & ~(inliers | taken), inliers & ~now]), cut.dtype)
        gains = (lost <= _LOSS) & (gained - lost >= _GAIN)
        return number + 1, jnp.where(gains & carry[2], tried, params), gains & carry[2]

    def going(carry: tuple[Array, Array, Array]) -> Array:
        return max_over_vmap(carry[2]) & (carry[0] < 2 * len(params))

    return loops.while_loop(going, one_round, (jnp.int32(0), params, cut > 0))[1]
