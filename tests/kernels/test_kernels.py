"""Each kernel against plain NumPy."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_oblivious as jo
from jax_oblivious._cluster.sample import as_sample, norms
from jax_oblivious._jax import bits, blocks, branches, hashing, selection
from jax_oblivious._kernels import intervals, passes, rotations, sums
from jax_oblivious._kernels.sketch import count_sketch, narrow, wide
from jax_oblivious._mean.offsets import offset_recipe
from tests.helpers import KEY, keys, norm
from tests.properties import arrays, given, st


def wide_sketch(leaves, seed, dtype):
    sketches = wide.sketch_leaves(leaves, seed, dtype)
    return wide.join(sketches, jnp.ones((len(sketches.entries), 1)), seed)


EIGHTHS = st.integers(-200, 200).map(lambda n: n / 8) | st.sampled_from(
    [np.nan, np.inf, -(2.0**100)]
)
SAMPLES = arrays(np.float32, (30, 2), elements=EIGHTHS)


@given(
    arrays(np.float32, (3, 17), elements=st.floats(width=32, allow_nan=False)), st.integers(1, 17)
)
def test_selection(x, k):
    np.testing.assert_array_equal(jax.jit(selection.sort)(x), np.sort(x))
    np.testing.assert_array_equal(jax.jit(selection.kth_smallest)(x, k), np.sort(x)[:, k - 1])
    np.testing.assert_array_equal(jax.jit(selection._kth_by_sorting)(x, k), np.sort(x)[:, k - 1])


@given(SAMPLES)
def test_interval_masses(x):
    expected = [((np.abs(x) >= 2 * b) & (np.abs(x) < 2 * b + 2)).mean(0) for b in range(9)]
    np.testing.assert_allclose(jo.paper.interval_masses(x, 2.0, 9), expected, atol=1e-6)


@pytest.mark.parametrize("size", [1, 3, 7, 9])
def test_blocks_give_the_result_of_the_whole(size):
    x, y = np.arange(14.0).reshape(7, 2), np.arange(7.0)
    sums, rows = blocks.in_blocks(lambda x, y: (x.sum(1) * y, x), size, x, y)
    np.testing.assert_array_equal(sums, x.sum(1) * y)
    np.testing.assert_array_equal(rows, x)


@given(arrays(np.float32, 25, elements=st.floats(0, 1, width=32)))
def test_p_hat(masses):
    def between(low, high):
        return masses[max(low, 0) : high].sum()

    expected = [
        between(i - 5, i + 5) + sum(between(j - 4, j + 5) / (i - j) ** 2 for j in range(1, i))
        for i in range(21)
    ]
    np.testing.assert_allclose(jax.jit(jo.paper.p_hat)(masses), expected, atol=1e-4)


@given(
    arrays(np.float32, 12, elements=st.integers(1, 1000), unique=True),
    st.sampled_from([0.11, 0.73]),
)
def test_choose_k(bound, eta):
    ks = [2, 5, 7, 11]
    ratios = {k: k * bound[k] / bound[: k + 1].sum() for k in ks}
    passing = [k for k in ks if ratios[k] < eta]
    k, passed = jo.paper.choose_k(bound, ks, eta)
    assert (k, passed) == (passing[0] if passing else min(ks, key=ratios.get), bool(passing))


@given(SAMPLES, st.integers(-5, 5), st.integers(1, 20))
def test_conditional_mean(x, centre, radius):
    inside = np.abs(x - centre) <= radius
    expected = [x[inside[:, j], j].mean() if inside[:, j].any() else centre for j in range(2)]
    means, counts = jo.paper.conditional_mean(x, radius, centre)
    np.testing.assert_allclose(means, expected, atol=1e-5)
    np.testing.assert_array_equal(counts, inside.sum(0))


@pytest.mark.parametrize("dim", [1, 2, 37])
def test_rotations_are_orthogonal_and_the_fast_one_is_a_signed_cosine_transform(dim):
    haar, fast = jo.paper.haar_rotation(KEY, dim), jo.paper.fast_rotation(KEY, dim)
    for turn in (haar, fast):
        matrix = np.asarray(jax.jit(turn.apply)(jnp.eye(dim)))
        np.testing.assert_allclose(matrix @ matrix.T, np.eye(dim), atol=1e-5)
        np.testing.assert_allclose(jax.jit(turn.invert)(matrix), np.eye(dim), atol=1e-5)
    cosines = np.cos(np.pi * np.outer(np.arange(dim) + 0.5, np.arange(dim)) / dim)
    np.testing.assert_allclose(
        matrix, np.asarray(fast.factor)[:, None] * cosines / norm(cosines, 0), atol=1e-5
    )


def test_haar_rotations_have_no_preferred_direction():
    matrices = jax.vmap(lambda key: jo.paper.haar_rotation(key, 3).factor)(keys(4000))
    np.testing.assert_allclose(matrices.mean(0), 0, atol=0.04)


def test_the_fast_rotation_spreads_a_million_coordinates_and_inverts():
    turn, x = jo.paper.fast_rotation(KEY, 1_000_003), jnp.ones(1_000_003)
    y = jax.jit(turn.apply)(x)
    assert np.abs(y).max() < 7
    np.testing.assert_allclose(jax.jit(turn.invert)(y), x, atol=1e-4)


@pytest.mark.parametrize(
    "form", [sums.sum_grouped, sums.sum_skipping, sums.sum_reduced, sums.sum_gathered]
)
@pytest.mark.parametrize("rows", [5, 16, 23])
def test_weighted_sums_skip_broken_rows_and_accumulate_in_float32(form, rows):
    rng = np.random.default_rng(0)
    leaves = [rng.uniform(5e4, 6e4, (rows, 3, n)).astype(np.float16) for n in (5, 1500)]
    weights = np.append(0, rng.uniform(size=rows - 1)).astype("f")
    expected, total = [np.tensordot(weights, x.astype(float), 1) for x in leaves], jax.jit(form)
    for x in leaves:
        x[0] = np.nan
    chex.assert_trees_all_close(total(leaves, weights), expected, rtol=1e-6)
    assert not any(x.any() for x in total(leaves, 0 * weights))


def test_small_leaves_beside_a_large_one_skip_broken_rows_too():
    leaves = [np.arange(3 * size, dtype="f").reshape(3, size) for size in (2, 400, 3)]
    for leaf in leaves:
        leaf[1] = np.nan
    totals = jax.jit(sums.weighted_sum)(leaves, np.float32([1, 0, 2]))
    for found, leaf in zip(totals, leaves, strict=True):
        np.testing.assert_array_equal(found, leaf[0] + 2 * leaf[2])


@pytest.mark.parametrize("due", [[False, False], [True, False], [True, True]])
def test_a_rare_sum_replaces_the_old_one_only_in_the_trials_where_it_is_due(due):
    rows, old = np.float32([[1, 2], [np.nan, 0], [3, 4]]), np.float32([-1, -2])
    each = jax.vmap(lambda due: sums.rare_sum([rows], jnp.float32([1, 0, 2]), due, [old])[0])
    expected = [[7, 10] if each else old for each in due]
    np.testing.assert_array_equal(jax.jit(each)(np.array(due)), expected)


@pytest.mark.parametrize(
    "form", [count_sketch.unrolled, count_sketch.reduced, count_sketch.interleaved]
)
@pytest.mark.parametrize("layout", [(2, 4, 3), (1, 5, 4)])
@pytest.mark.parametrize("axis", [0, 1])
def test_every_form_of_a_stage_of_the_sketch(form, layout, axis):
    shape, seed = ((24, 2), (2, 24))[axis], jnp.uint32(5)
    x = np.random.default_rng(0).normal(size=(3, *shape)).astype("f")
    signed = np.moveaxis(x * np.asarray(hashing.rough_signs(seed, (1, *shape), "f")), axis + 1, 1)
    expected = signed[:, : np.prod(layout)].reshape(3, *layout, 2).sum(2)
    found = form(jnp.asarray(x), seed, count_sketch.Stage(shape, axis, *layout), jnp.float32)
    np.testing.assert_allclose(found, np.moveaxis(expected, 3, 1) if axis else expected, atol=1e-5)


@pytest.mark.parametrize("shape", [(784, 24), (5008,), (3, 3, 40, 56)])
def test_sketching_the_parts_of_a_split_leaf_gives_the_sketch_of_the_whole(shape):
    x = whole = np.random.default_rng(0).normal(size=(2, *shape)).astype("f")
    steps = count_sketch.plan(shape)
    seeds = jnp.arange(len(steps), dtype=jnp.uint32)
    for stage, seed in zip(steps, seeds, strict=True):
        whole = count_sketch.apply(whole, seed, stage, jnp.float32)
    found = jax.jit(count_sketch.in_parts, static_argnums=(2, 3, 4))(
        x, seeds, steps, 8, jnp.float32
    )
    np.testing.assert_allclose(found, whole, atol=1e-4)


@pytest.mark.parametrize("shape", [(100,), (5003,), (128, 128), (3, 3, 7, 9, 11)])
@pytest.mark.parametrize("form", [narrow.sketch, wide_sketch])
def test_the_sketch_keeps_the_length_of_dense_constant_and_sparse_vectors(form, shape):
    x = np.zeros((4, *shape), "f")
    x[0], x[1], x[2, ..., 0] = np.random.default_rng(0).normal(size=shape), 1, 1
    x[3].flat[-1] = 1
    sketched = jax.jit(jax.vmap(lambda seed: form([x], seed, jnp.float32)))
    ratios = norm(sketched(jnp.arange(200, dtype=jnp.uint32)), -1) / norm(x.reshape(4, -1), -1)
    np.testing.assert_allclose((ratios**2).mean(0), 1, atol=0.1)
    assert ratios.std(0).max() < 0.25


def test_the_wide_sketch_keeps_cosines_when_two_columns_of_one_leaf_hold_all_the_length():
    """As in the gradient of a language model's embedding."""
    rng, x = np.random.default_rng(0), np.zeros((2, 8192, 128), "f")
    x[..., [40, 77]] = rng.normal(size=(2, 8192, 2))
    leaves = [x, *np.zeros((30, 2, 500), "f")]
    sketched = jax.jit(lambda leaves, seed: wide_sketch(leaves, seed, jnp.float32))
    found = np.array([sketched(leaves, np.uint32(seed)) for seed in range(40)])
    cosines = found.prod(1).sum(-1) / norm(found, -1).prod(1)
    assert np.sqrt(np.mean(cosines**2)) < 0.15  # the rows themselves are at right angles


@pytest.mark.parametrize(("stretch", "one_axis"), [(10.0, True), (1.0, False)])
def test_an_offset_keeps_to_one_axis_only_if_that_axis_fills_the_window(stretch, one_axis):
    """The window is far wider than the candidate either way, as with heavy-tailed clean rows."""
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(2000, 10)).astype("f")
    rows[500:] *= 4
    rows[500:, 0] = stretch * rows[500:, 0] + 4
    members, window = np.float32(np.arange(2000) < 500), np.full(2000, 1 / 2000, "f")
    recipe, _ = jax.jit(offset_recipe)(as_sample(rows, jnp.float32(1)), window, members)
    assert recipe.window.any() == one_axis


@pytest.mark.parametrize("asking", [[], [0], [4], [1, 2, 5]])
def test_a_branch_under_nested_vmap_runs_only_if_some_trial_asks(asking):
    calls = []

    def double_if(condition, x):
        def double():
            jax.debug.callback(lambda: calls.append(1))
            return 2 * x

        return branches.when(condition, double, -x)

    x, asks = np.arange(1.0, 7).reshape(2, 3), np.isin(np.arange(6), asking).reshape(2, 3)
    found = jax.jit(jax.vmap(jax.vmap(double_if)))(asks, x)
    np.testing.assert_array_equal(found, np.where(asks, 2 * x, -x))
    jax.effects_barrier()
    assert bool(calls) == bool(asking)


@pytest.mark.parametrize("condition", [False, True])
def test_results_that_travel_as_vectors_come_back_bit_for_bit(condition):
    old = np.float32([np.nan, -0.0, 1e-40]), np.bool_([[True, False]]), np.int32(-7)
    old += (np.arange(70_000, dtype="f"), np.float32(3))  # the large one travels by itself
    new = jax.tree.map(lambda x: np.flip(x) if x.ndim else -x, old)
    found = branches._when_as_vectors(jnp.array(condition), lambda: new, old)
    for x, y in zip(found, new if condition else old, strict=True):
        assert (x.dtype, x.shape, x.tobytes()) == (y.dtype, y.shape, y.tobytes())


@pytest.mark.parametrize("rows", [1, 255, 256, 70_000])
def test_counts_that_share_an_integer_do_not_spill_into_each_other(rows):
    masks = np.random.default_rng(0).random((7, 2, rows)) < np.reshape(
        [1, 0, 1, 1, 0.5, 0.9, 1], (7, 1, 1)
    )
    found = intervals.count_each(
        lambda _, each: list(each.swapaxes(0, 1)),
        np.zeros((rows, 2), "f"),
        masks.transpose(2, 0, 1),
    )
    np.testing.assert_array_equal(found, masks.sum(-1))


@pytest.mark.parametrize("rows", [32, 45])
@pytest.mark.parametrize("down", [passes.down_in_slabs, passes.down_at_once])
def test_the_passes_of_each_platform_give_numpys_sums(rows, down):
    x, weights = np.random.default_rng(0).normal(size=(rows, 7)), np.arange(rows, dtype="f")

    def terms(x, weights):
        return jnp.abs(x) * weights[:, None], (x > 0).astype(jnp.uint32)

    sums, counts = down(terms, jnp.asarray(x), jnp.asarray(weights))
    np.testing.assert_allclose(sums, weights @ abs(x), rtol=1e-5)
    np.testing.assert_array_equal(counts, (x > 0).sum(0))
    along = passes.in_cached_blocks(lambda *each: terms(*each)[0].sum(1), jnp.asarray(x), weights)
    np.testing.assert_allclose(along, weights * abs(x).sum(1), rtol=1e-5)


def test_p_hat_of_shells_is_p_hat_of_their_evenly_spread_masses():
    edges, masses = (6, 11, 20, 33), np.array([0.4, 0.1, 0.3, 0.2])
    widths = np.diff(edges, prepend=0)
    expected = np.asarray(jo.paper.p_hat(np.repeat(masses / widths, widths)))
    bound, total = intervals.p_hat_of_shells(edges)
    np.testing.assert_allclose(bound @ masses, expected[[6, 11, 20]], atol=1e-5)
    np.testing.assert_allclose(total @ masses, expected.cumsum()[[6, 11, 20]], atol=1e-4)


@pytest.mark.parametrize("form", [rotations.batched, rotations.written_out])
def test_both_forms_of_a_transform(form):
    rng = np.random.default_rng(0)
    matrix, x = (rng.normal(size=shape).astype("f") for shape in ((5, 5), (3, 5, 7)))
    np.testing.assert_allclose(jax.jit(form)(matrix, x), matrix @ x, atol=1e-5)


@pytest.mark.parametrize("form", [wide.deal_reduced, wide.deal_unrolled])
def test_both_forms_of_dealing_entries_to_columns(form):
    x, signs = np.random.default_rng(0).normal(size=(2, 3, 31)).astype("f")
    expected = [np.bincount(np.arange(31) % 7, row * signs[0]) for row in x]
    found = jax.jit(form, static_argnums=2)(x, signs[:1], 7)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_norms_neither_overflow_nor_underflow():
    x = np.float32([[3e22, 4e22], [3e-30, -4e-30], [0, 0], [1, np.nan], [1, 1e30]])
    np.testing.assert_allclose(jax.jit(norms)(x), [5e22, 5e-30, 0, np.inf, np.inf], rtol=1e-6)


@pytest.mark.parametrize("dim", [1, 37, 131])
def test_the_kronecker_rotation_keeps_lengths_spreads_and_inverts(dim):
    seed = jnp.uint32(3)
    matrix = np.asarray(jax.jit(rotations.to_coordinates)(seed, jnp.eye(dim))).T
    np.testing.assert_allclose(matrix.T @ matrix, np.eye(dim), atol=1e-5)
    assert 0 < np.abs(matrix).min() <= np.abs(matrix).max() < 3 / dim**0.5
    back = jax.jit(rotations.from_coordinates, static_argnums=2)(seed, matrix[:, 0], dim)
    np.testing.assert_allclose(back, np.eye(dim)[0], atol=1e-5)


@pytest.mark.parametrize("rows", [5, 23])
def test_a_sum_of_odd_width_takes_in_its_tail(rows):
    x, weights = (
        np.random.default_rng(0).normal(size=(rows, 3, 67)).astype("f"),
        np.arange(rows, dtype="f"),
    )
    expected, x[0] = np.tensordot(weights, x, 1), np.nan
    np.testing.assert_allclose(jax.jit(sums.sum_skipping)([x], weights)[0], expected, atol=1e-4)


def test_the_wide_sketch_of_a_leaf_in_parts_keeps_its_length():
    x = np.zeros((2, 512, 64), "f")
    x[0], x[1, :, 0] = 1, 1
    sketched = jax.jit(jax.vmap(lambda seed: wide._in_parts(x, seed, 4, jnp.float32)))
    ratios = norm(sketched(jnp.arange(50, dtype=jnp.uint32)), -1) / norm(x.reshape(2, -1), -1)
    np.testing.assert_allclose((ratios**2).mean(0), 1, atol=0.1)


def test_the_bits_of_a_float64_by_arithmetic_are_numpys():
    rng = np.random.default_rng(0)
    x = rng.normal(size=500) * 10.0 ** rng.uniform(-300, 300, 500)
    x = np.append(x, [0, 1, -2, np.inf, -np.inf, np.nan, np.finfo(float).max, np.finfo(float).tiny])
    with jax.enable_x64():
        np.testing.assert_array_equal(jax.jit(bits.bits_by_arithmetic)(x), x.view(np.int64))
        np.testing.assert_array_equal(jax.jit(bits.floats_by_arithmetic)(x.view(np.int64)), x)
        np.testing.assert_array_equal(jax.jit(bits.to_words)(x), x.view(np.uint32))
        np.testing.assert_array_equal(bits.from_words(jnp.asarray(x.view(np.uint32)), float), x)


@pytest.mark.parametrize("dim", [1000, 1103])
def test_the_first_coordinates_are_those_of_the_whole_rotation(dim):
    x, seed = np.random.default_rng(0).normal(size=(3, dim)).astype("f"), jnp.uint32(5)
    found = jax.jit(lambda x: rotations.first_coordinates(seed, dim, x.dtype)(x))(x)
    whole = jax.jit(rotations.to_coordinates)(seed, x)
    assert found.shape[1] == whole.shape[1] // 10
    np.testing.assert_allclose(found, whole[:, : found.shape[1]], atol=1e-5)


def test_vmap_size_counts_the_copies_of_nested_maps():
    sizes = jax.vmap(jax.vmap(branches.vmap_size))(np.zeros((2, 3), np.int32))
    assert branches.vmap_size(jnp.int32(7)) == 1 and (sizes == 6).all()
