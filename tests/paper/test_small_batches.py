"""The paper's steps on a few hundred rows, as `aggregate` and `noisy_grad_desc` run them."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_oblivious as jo
from benchmarks.estimators import paper_rows, shift_cases
from benchmarks.support import numpy_steps
from jax_oblivious._kernels import rotations
from jax_oblivious._tracking import packed_memory
from jax_oblivious.paper import _far_rows
from jax_oblivious.paper import _small_batch_1d as one_d
from jax_oblivious.paper._small_batch_1d import Reference
from jax_oblivious.paper._small_batch_high_d import Memory
from jax_oblivious.problems import digits
from tests.helpers import DIM, KEY, contaminated, keys, norm
from tests.oblivious.test_aggregate import overlapping, through_flax, through_orbax

ROWS, START = 128, np.zeros(DIM, "f")
TX = jo.aggregate(KEY, 0.25, estimator="paper")
STEP = jax.jit(lambda rows, state, mask: TX.update(rows, state, row_mask=mask))


def batch(seed, shift=0.0, **options):
    return contaminated(seed, ROWS, DIM, **options) + np.float32(shift)


def feed(*batches, state=None, present=ROWS):
    state, statuses = TX.init(START) if state is None else state, []
    for rows in batches:
        update, state = STEP(np.float32(rows), state, np.arange(ROWS) < present)
        statuses.append(jo.Status(int(state.status)).name)
    return np.asarray(update), state, statuses


@pytest.mark.parametrize("shift", [0.05, 3.0])
def test_a_step_is_the_one_that_numpy_takes(shift):
    state, rows = feed(overlapping(0, ROWS))[1], overlapping(1, ROWS) + np.float32(shift)
    signs = np.asarray(rotations._signs(state.anchor.seed, DIM, jnp.float32))
    expected = numpy_steps.step(rows, signs, numpy_steps.memory_of(state), 0.25)
    np.testing.assert_allclose(feed(rows, state=state)[0], expected, atol=1e-3)


@pytest.mark.integration
@pytest.mark.parametrize("dim", [1100, 8200])
def test_a_wide_step_is_numpys_too_whether_or_not_the_last_shift_still_fits(dim):
    rows = [contaminated(seed, ROWS, dim) for seed in range(2)]
    state = STEP(rows[0], TX.init(np.zeros(dim, "f")), np.ones(ROWS, bool))[1]
    signs = np.asarray(rotations._signs(state.anchor.seed, dim, jnp.float32))
    for shift in np.float32([0.003, 0.05, 3.0]):
        update, after = STEP(rows[1] + shift, state, np.ones(ROWS, bool))
        expected = numpy_steps.step(rows[1] + shift, signs, numpy_steps.memory_of(state), 0.25)
        np.testing.assert_allclose(update, expected, atol=1e-3)
        assert norm(update - shift - rows[1][96:].mean(0)) < 0.05 and after.status == jo.Status.OK


@pytest.mark.parametrize("scale", [1e-15, 1.0, 1e15])
def test_packing_a_memory_keeps_its_position_and_rounds_the_rest_as_stated(scale):
    rng, size = np.random.default_rng(0), rotations.padded_size(DIM)
    centre, quantiles, means = (rng.standard_cauchy((*n, size)) * scale for n in ((), (16,), (7,)))
    shells = rng.dirichlet(np.ones(9), size).T[:8] * (np.arange(8) < 7)[:, None]
    fields = centre, quantiles, np.sort(rng.random((2, size)), 0), shells.cumsum(0), means
    reference = Reference(*map(np.float32, (*fields, scale / 18, 200, 3 * scale, 0.25)))
    words = packed_memory.pack(Memory(reference, np.zeros(size, "f")))
    found = packed_memory.unpack(words, DIM, jnp.float32).reference
    np.testing.assert_array_equal([*found.centre, *found[5:]], [*reference.centre, *reference[5:]])
    for ours, exact in ((found.quantiles, quantiles), (found.means, means)):
        np.testing.assert_allclose(ours, exact, rtol=5e-4, atol=5e-4 * scale / 18)
    rounded = np.diff(found.masses, axis=0, prepend=0)
    assert (abs(rounded - shells) <= np.sqrt(shells / 65_000) + 5e-6).all()
    assert not rounded[-1].any()
    np.testing.assert_allclose(found.ranks, reference.ranks, atol=6e-3)


def test_the_state_is_at_most_16_times_the_parameters():
    state = jax.eval_shape(TX.init, np.zeros(20_011, "f"))
    assert sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(state)) <= 16 * 4 * 20_011


@pytest.mark.parametrize(
    ("scale", "origin", "shift"),
    [(1, 0, 0.1), (1, 0, 1e3), (1, 1e3, 1), (1e-15, 0, 1), (1e15, 0, 1)],
)
@pytest.mark.parametrize("sigma", [0, 1])
def test_the_update_is_the_mean_of_the_clean_rows(scale, origin, shift, sigma):
    last = batch(1, origin + shift, sigma=sigma)
    update, _, statuses = feed(scale * batch(0, origin, sigma=sigma), scale * last)
    first = "OK" if sigma or origin else "AMBIGUOUS"  # exact zeros could be padding
    assert norm(update / scale - last[96:].mean(0)) < 0.05 and statuses == [first, "OK"]


@pytest.mark.parametrize("value", [np.nan, np.inf, -1e30, 1e12])
def test_one_broken_entry_in_most_rows(value):
    batches = [batch(seed, seed, alpha=1) for seed in range(2)]
    for rows in batches:
        rows[:90, 7] = value
    assert norm(feed(*batches)[0] - batches[1][90:].mean(0)) < 0.05


def test_absent_rows_are_ignored():
    batches = np.zeros((2, ROWS, DIM))  # absent rows form a tight cluster of their own
    batches[:, :80] = [contaminated(seed, 80, DIM) + 1 + seed for seed in range(2)]
    assert norm(feed(*batches, present=80)[0] - batches[1, 60:80].mean(0)) < 0.05


@pytest.mark.parametrize(
    ("bad", "status"), [(batch(5) * np.nan, "NO_USABLE_ROWS"), (batch(5, alpha=0), "NO_MATCH")]
)
def test_a_bad_batch_gives_a_zero_update_and_loses_nothing(bad, status):
    update, state, statuses = feed(batch(0), bad)
    assert statuses[-1] == status and not update.any()
    np.testing.assert_array_equal(feed(batch(1), state=state)[0], feed(batch(0), batch(1))[0])


def test_the_anchor_waits_for_a_usable_batch_and_a_changed_law_is_reported():
    update, state, statuses = feed(batch(0) * np.nan, batch(0) * 0)
    assert statuses == ["NO_USABLE_ROWS", "OK"] and not update.any() and not state.anchored
    assert feed(batch(0), batch(1, alpha=1), state=state)[2] == ["OK", "NOISE_CHANGED"]


@pytest.mark.integration
def test_a_vmap_over_slots_follows_each_cluster_through_a_jump_onto_anothers_place():
    offsets = np.repeat([0.0, 9.0, -20.0], [36, 52, 40])[:, None]
    states = jax.vmap(lambda slot: jo.aggregate(KEY, 0.25, slot, estimator="paper").init(START))(
        jnp.arange(16)
    )
    step = jax.jit(jax.vmap(TX.update, (None, 0)))
    for shift in (0, 1, 10):
        updates, states = step(np.float32(batch(shift, shift, alpha=1) + offsets), states)
    np.testing.assert_allclose(np.sort(updates[:3].mean(1)), [-10, 10, 19], atol=0.1)
    assert states.status[-1] == jo.Status.UNUSED and not updates[-1].any()


@pytest.mark.parametrize("restore", [through_flax, through_orbax])
def test_a_restored_run_goes_on_bit_for_bit(restore, tmp_path):
    state = feed(batch(0), batch(1))[1]
    restored = restore(state, TX.init(START), tmp_path)
    chex.assert_trees_all_equal(*(feed(batch(2, 5), state=s)[:2] for s in (state, restored)))


@pytest.mark.parametrize(
    ("mass", "count"), [(0.236, 1024), (0.243, 1024), (0.249, 1024), (0.25, 1024), (0.255, 1030)]
)
def test_the_reach_lies_in_the_gap_though_the_mass_is_a_little_off(mass, count):
    """A reach inside the cluster would leave out every row that later becomes a hard example."""
    rows = np.random.default_rng(0).normal(size=(4096, 64)).astype("f")
    rows[1024:1030] += 10  # strays, which count only if the mass has room for them
    rows[1030:] += 1000
    reach = jax.jit(_far_rows.extent)(rows, np.zeros(64, "f"), mass, 0.25, 4096.0).reach
    distances = np.abs(rows).mean(1)
    assert 2 * distances[:count].max() < reach < distances[count:].min()


def test_k_keeps_its_edge_clear_of_a_heavy_band_and_widens_without_one():
    def chosen(*shells):
        masses = list(jnp.cumsum(jnp.array(shells))[:, None])
        return one_d.EDGES[int(one_d.choose_k(masses, jnp.float32(256))[0][0])]

    assert chosen(0.24, 0.01, 0, 0, 0, 0.75, 0, 0) == 168  # the band lies from 272 to 440
    assert chosen(0.24, 0.01, 0, 0, 0, 0, 0, 0) == 712


@pytest.mark.integration
@pytest.mark.optimised
def test_noisy_grad_desc_trains_on_real_gradients():
    task = digits.make_task("heavier-decoys")
    options = {
        "learner": optax.adam(1e-2),
        "steps": 40,
        "rows": 128,
        "decoder": jo.list_decode_mean,
    }
    found = jo.paper.noisy_grad_desc(KEY, task.oracle, task.init(KEY), task.alpha, **options)
    best = np.where(found.valid, jax.vmap(task.trusted_loss)(found.params), np.inf).argmin()
    assert jax.vmap(task.accuracy)(found.params)[best] > 0.85 and found.status[best] == jo.Status.OK


@pytest.mark.parametrize("width", [3, 31])
@pytest.mark.integration
def test_long_steps_in_few_dimensions(width):
    rng, state, wrong = np.random.default_rng(0), TX.init(jnp.zeros(width)), 0
    for _ in range(60):
        truth = 18 * rng.normal(size=width)
        xi = (rng.random((256, 1)) > 0.3) * 30 * rng.standard_cauchy((256, width))
        rows = np.float32(truth + rng.normal(size=(256, width)) / width**0.5 + xi)
        update, state = TX.update(rows, state)
        wrong += norm(update - truth) > 1
    assert wrong <= 1


def test_rare_hard_examples_count_in_full():
    rng = np.random.default_rng(0)
    hard = ((np.arange(ROWS)[:, None] < 6) - 0.05) / 0.23
    rows = 1 + (hard + 0.3 * rng.normal(size=(ROWS, DIM))) / DIM**0.5
    assert norm(feed(batch(0, 1, alpha=1), rows)[0] - rows.mean(0)) < 1e-4


@pytest.mark.parametrize("name", ["clean-skewed", "clean-hard-examples", "heavier-decoys"])
@pytest.mark.integration
def test_the_shift_keeps_up_with_the_clairvoyant_one_on_many_rows(name):
    case = dataclasses.replace(paper_rows.NAMED[name], rows=8192)
    ours, clairvoyant = paper_rows.errors(case, 2, 12, seed=0)
    assert ours < 1.2 * clairvoyant


@pytest.mark.integration
def test_hard_examples_count_when_unlike_noise_leaves_a_gap_before_theirs():
    case = dataclasses.replace(paper_rows.NAMED["clean-hard-examples"], rows=4096)
    ours, mean = paper_rows.errors(case, 31, 40, seed=1)
    assert ours < 1.01 * mean


@pytest.mark.integration
def test_the_error_bar_on_a_wide_lattice():
    case = shift_cases.Case("", 0.3, 256, shift_cases.atoms(-20, -10, 10, 20, collinear=True))
    moved, reference, shift, _ = shift_cases.draw_trials(case, 300, 20, 0)
    found = jax.vmap(paper_rows.estimator())(keys(20), moved, reference)
    assert (norm(found.shift - shift, 1) <= found.error).sum() >= 19
    assert np.median(found.error) < 0.5
