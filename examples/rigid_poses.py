"""Find 64 rigid poses at once, from point clouds of unequal size whose pairs are mostly wrong."""

import jax
import jax.numpy as jnp
import numpy as np

import jax_oblivious as jo

SCANS, MOST_POINTS = 64, 200


def move(pose, point):
    """The quaternion need not have length one: `fit` leaves such a free scale alone."""
    turn = pose["quaternion"] / jnp.linalg.norm(pose["quaternion"])
    twist = 2 * jnp.cross(turn[1:], point)
    return point + turn[0] * twist + jnp.cross(turn[1:], twist) + pose["shift"]


def residual(pose, pair):
    return move(pose, pair[0]) - pair[1]


move_all = jax.vmap(jax.vmap(move, (None, 0)))
rng = np.random.default_rng(0)
truth = {"quaternion": rng.normal(size=(SCANS, 4)), "shift": rng.normal(size=(SCANS, 3))}
points = rng.uniform(-1, 1, (SCANS, MOST_POINTS, 3))
exact = move_all(truth, points)
wrong = rng.random((SCANS, MOST_POINTS, 1)) < 0.65
seen = np.where(
    wrong, rng.uniform(-3, 3, points.shape), exact + 0.01 * rng.normal(size=points.shape)
)
exists = np.arange(MOST_POINTS) < rng.integers(100, MOST_POINTS, (SCANS, 1))


@jax.jit
@jax.vmap
def register(key, pairs, exists):
    start = {"quaternion": jnp.array([1.0, 0, 0, 0]), "shift": jnp.zeros(3)}
    return jo.fit(key, residual, start, pairs, 0.2, row_mask=exists, sample_size=3).best()


poses = register(jax.random.split(jax.random.key(0), SCANS), (points, seen), exists)
errors = np.linalg.norm(move_all(poses, points) - exact, axis=2).mean(1)
print(f"The worst of {SCANS} poses is {errors.max():.3f} off, where the noise is 0.01.")
assert errors.max() < 0.01
