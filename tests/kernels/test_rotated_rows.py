"""Every form of the rotated rows against SciPy's cosine transform and NumPy's sums."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.support import numpy_steps
from jax_oblivious._kernels import rotated_rows, rotations
from jax_oblivious._kernels.passes import row_distances
from jax_oblivious._kernels.rotated_rows import Source, Stored, Streamed

SEED, DIM, ROWS, EDGES = np.uint32(3), 1100, 21, (4, 10, 25, 60)
ABSENT, FAR, BROKEN = 4, 7, 9
CLEAN = ~np.isin(np.arange(ROWS), [ABSENT, FAR, BROKEN])
SHARES = np.float32(CLEAN / CLEAN.sum())
FORMS = {
    "streamed": Streamed.of,
    "stored": Stored.of,
    "rounded": lambda source: Stored.of(source, jnp.asarray(SHARES)),
}


def source_of(x):
    present = jnp.arange(ROWS) != ABSENT
    return Source(jnp.asarray(SEED), [x[:, :90], x[:, 90:]], jnp.hstack, present)


def in_numpy(x):
    signed = x * np.asarray(rotations._signs(SEED, DIM, jnp.float32), float)
    return numpy_steps.transform(
        np.pad(signed, ((0, 0), (0, rotations.padded_size(DIM) - DIM))), DIM
    )


@pytest.mark.parametrize("form", FORMS)
def test_every_form_holds_what_numpy_counts_though_the_gradient_dwarfs_the_noise(form):
    rng = np.random.default_rng(0)
    x = np.float32(rng.normal(size=(ROWS, DIM)) + 300 * rng.normal(size=DIM))
    x[FAR, 100] += 400
    x[BROKEN, 5] = np.nan
    turned = in_numpy(x[CLEAN])
    position, width = np.float32(turned.mean(0)), np.float32(0.1)
    index = np.int32(rng.integers(len(EDGES) - 1, size=len(position)))

    @jax.jit
    def read(x):
        rotated = FORMS[form](source_of(x))
        distances = row_distances(rotated.few, position[rotated.indices])
        windows = rotated.windows(distances, jnp.float32(2), jnp.asarray(position), width, EDGES)
        sums = windows.offsets(index, jnp.asarray(EDGES)[index] * width)
        return (
            rotated.few,
            rotated.indices,
            rotated.mean(SHARES),
            windows.near,
            windows.counts,
            sums,
        )

    few, indices, mean, near, counts, sums = jax.device_get(read(x))
    # This is the most that rounding moves an entry. In bfloat16 a CPU rounds every partial sum too.
    blur = 0.06 if form == "rounded" else 1e-3
    np.testing.assert_allclose(few[CLEAN], turned[:, indices], atol=blur)
    np.testing.assert_allclose(mean, position, atol=blur / 4 + 1e-3)
    np.testing.assert_array_equal(near, CLEAN)
    assert np.isinf(few[[ABSENT, BROKEN]]).all()

    offsets, radii = turned - position, width * np.reshape(EDGES, (-1, 1, 1))
    surely, perhaps = ((abs(offsets) <= radii + side).sum(1) for side in (-blur, blur))
    assert ((surely <= counts) & (counts <= perhaps)).all()
    clear = (surely == perhaps)[index, range(len(index))]  # no entry lies on the window's edge
    expected = np.where(abs(offsets) <= radii[index, 0, 0], offsets, 0).sum(0)
    assert clear.mean() > 0.4
    np.testing.assert_allclose(sums[clear], expected[clear], atol=5 * blur)


def test_64_bit_rows_are_not_rounded():
    x = np.random.default_rng(0).normal(size=(ROWS, DIM))
    with jax.enable_x64():
        found = jax.jit(lambda x: FORMS["rounded"](source_of(x)).mean(SHARES.astype(float)))(x)
    np.testing.assert_allclose(found, SHARES @ in_numpy(x), atol=1e-12)


@pytest.mark.parametrize("axis", [0, 1])
def test_unusable_rows_become_infinite_in_both_layouts(axis):
    x = np.float32([[1, 2, 3], [np.nan] * 3, [4, 5, 6], [1e30, 1, 1], [7, -np.inf, 8]])
    found = jax.jit(rotated_rows._unusable_as_infinite, static_argnums=2)(
        x, np.arange(5) != 2, axis
    )
    np.testing.assert_array_equal(found, [[1, 2, 3], *[[np.inf] * 3] * 3, [7, np.inf, 8]])
