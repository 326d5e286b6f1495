"""`aggregate` as an optax transformation: what it returns, reports and stores."""

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest

import jax_oblivious as jo
from jax_oblivious._cluster.sample import as_sample
from jax_oblivious._mean.offsets import offset_recipe
from jax_oblivious._training import aggregate_step
from tests.helpers import DIM, KEY, PARAMS, as_tree, contaminated, flat, norm
from tests.properties import arrays, given

TX = jo.aggregate(KEY, alpha=0.25)


def batch(seed, shift=0.0, **options):
    return contaminated(seed, 128, DIM, **options) + np.float32(shift)


def feed(*batches, tx=TX, state=None, **extra):
    """The last update as a vector, the last state, and every status."""
    state, statuses = tx.init(PARAMS) if state is None else state, []
    for rows in batches:
        update, state = tx.update(as_tree(np.float32(rows)), state, **extra)
        statuses.append(jo.Status(int(state.status)).name)
    return flat(update), state, statuses


def overlapping(seed, rows):
    rng = np.random.default_rng(seed)
    xi = 3 * rng.pareto(0.7, (rows, 1)) * (rng.random((rows, 1)) > 0.3)
    return np.float32(xi * np.ones(DIM) / 7 + rng.normal(size=(rows, DIM)) / 7)


@pytest.mark.parametrize(
    ("scale", "origin", "shift"),
    [(1, 0, 0.1), (1, 0, 1e3), (1, 1e3, 1), (1e-15, 0, 1), (1e15, 0, 1)],
)
@pytest.mark.parametrize("sigma", [0, 1])
def test_the_update_is_the_mean_of_the_clean_rows(scale, origin, shift, sigma):
    last = batch(1, origin + shift, sigma=sigma)
    update, state, statuses = feed(scale * batch(0, origin, sigma=sigma), scale * last)
    assert norm(update / scale - last[96:].mean(0)) < 5e-3
    first = "OK" if sigma or origin else "AMBIGUOUS"  # exact zeros could be padding
    assert (statuses, round(float(state.rows_used))) == ([first, "OK"], 32)


def test_the_window_follows_noise_that_grows_or_vanishes():
    last = batch(9, sigma=25)
    update, state, _ = feed(batch(0), batch(1, sigma=3), batch(2, sigma=9), last)
    assert norm(update - last[96:].mean(0)) < 1e-3
    assert norm(feed(batch(3, 1, sigma=0), state=state)[0] - 1) < 1e-4


@pytest.mark.parametrize(
    ("bad", "status"),
    [
        (batch(5) * np.nan, "NO_USABLE_ROWS"),
        (batch(5, 1e30), "NO_USABLE_ROWS"),
        (batch(5, alpha=0), "NO_MATCH"),
        (batch(5) * 0 + 1e6, "NO_MATCH"),
    ],
)
def test_a_bad_batch_gives_a_zero_update_and_loses_nothing(bad, status):
    update, state, statuses = feed(batch(0), bad)
    assert statuses[-1] == status and not update.any()
    np.testing.assert_array_equal(feed(batch(1), state=state)[0], feed(batch(0), batch(1))[0])


def test_the_anchor_waits_for_a_usable_batch():
    update, state, statuses = feed(batch(0) * np.nan, batch(0, 1e30))
    assert statuses == ["NO_USABLE_ROWS"] * 2 and not update.any() and not state.anchored
    assert norm(feed(batch(1), state=state)[0] - batch(1)[96:].mean(0)) < 1e-5


def test_an_anchor_that_nothing_confirms_is_taken_again():
    update, _, statuses = feed(batch(0, 1e6, alpha=1), *(batch(seed) * 1e3 for seed in range(20)))
    assert statuses[1] == "NO_MATCH" and statuses[-1] == "OK"
    assert norm(update - 1e3 * batch(19)[96:].mean(0)) < 1


def test_a_changed_law_is_reported_while_training_goes_on():
    scaled, mirrored = batch(1), batch(1)
    scaled[:96] *= 100
    mirrored[:96] *= -1
    for changed in (scaled, mirrored, batch(1, alpha=1)):
        update, _, statuses = feed(batch(0), changed)
        assert statuses == ["OK", "NOISE_CHANGED"] and norm(update) < 0.4


def test_an_overstated_alpha_stays_in_the_status():
    rows = [batch(seed, alpha=1) for seed in range(2)]
    for x in rows:
        x[:116] = np.nan
    assert feed(*rows)[2] == ["ALPHA_TOO_LARGE"] * 2


@given(arrays(np.float32, (128, DIM)), arrays(np.float32, (128, DIM)))
def test_any_input_leaves_the_update_and_the_state_finite(first, second):
    update, state, _ = feed(first, second)
    chex.assert_tree_all_finite((update, state))


@pytest.mark.integration
def test_absent_rows_are_ignored_and_nothing_recompiles():
    chex.clear_trace_counter()
    update = jax.jit(
        chex.assert_max_traces(lambda *args, mask: TX.update(*args, row_mask=mask, value=1), n=1)
    )
    state = first = TX.init(PARAMS)
    for step, present in enumerate([100, 128, 40, 0, 64]):
        rows = np.zeros((128, DIM), "f")  # absent rows form a tight cluster of their own
        rows[:present] = contaminated(step, present, DIM) + 1
        found, state = update(as_tree(rows), state, mask=np.arange(128) < present)
        expected = rows[present * 3 // 4 : present].mean(0) if present else 0
        assert norm(flat(found) - expected) < 1e-4
    chex.assert_trees_all_equal_shapes_and_dtypes(first, state)


@pytest.mark.integration
def test_a_larger_anchor_cancels_contamination_that_overlaps_the_clean_rows():
    anchor = jo.make_anchor(KEY, as_tree(overlapping(0, 8192)), 0.25)
    state, updates = None, []
    for seed in range(1, 201):
        update, state, _ = feed(
            overlapping(seed, 128) + 1, tx=jo.aggregate(KEY, 0.25, anchor=anchor), state=state
        )
        updates.append(update)
    rows = overlapping(0, 8192)
    assert norm(np.mean(updates, axis=0) - 1) < 0.15 < norm(rows[norm(rows, 1) < 3].mean(0))


@pytest.mark.parametrize(("decoy", "own_error"), [(0, 0.0), (0, 1.0), (3, 0.0)])
def test_an_offset_cancels_contamination_but_not_a_small_candidate_s_own_error(decoy, own_error):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(2000, 32)).astype("f") / 32**0.5
    rows[600:1500, 0] += rng.uniform(0, 10, 900)
    rows[1500:, 1] += decoy
    rows[:50, 2] += own_error
    candidate = np.float32(np.arange(2000) < 50)
    recipe, _ = offset_recipe(as_sample(rows, np.float32(1)), jnp.full(2000, 1 / 2000), candidate)
    assert norm(rows.mean(0) - recipe.weights @ rows) < 0.2


@pytest.mark.integration
def test_a_vmap_over_candidates_follows_each_cluster_and_decodes_once(monkeypatch):
    decodings, review = [], aggregate_step.review

    def counted(*args):
        jax.debug.callback(lambda: decodings.append(1))
        return review(*args)

    monkeypatch.setattr(aggregate_step, "review", counted)
    offsets = np.repeat([0.0, 9.0, -20.0], [36, 52, 40])[:, None]
    states = jax.vmap(lambda slot: jo.aggregate(KEY, 0.26, slot).init(PARAMS))(jnp.arange(15))
    step = jax.jit(jax.vmap(jo.aggregate(KEY, 0.26).update, (None, 0)))
    for shift in (0, 1, 10):  # the last move lands one cluster on another's old place
        updates, states = step(as_tree(np.float32(batch(shift, shift, alpha=1) + offsets)), states)
    jax.effects_barrier()
    np.testing.assert_allclose(updates["b"][:3], [19, -10, 10], atol=0.1)
    assert states.status[-1] == jo.Status.UNUSED and not updates["w"][-1].any()
    assert len(decodings) == 1


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.sgd(0.2),
        optax.adamw(0.1, b1=0.5),
        optax.sgd(optax.cosine_decay_schedule(0.5, 60)),
        optax.chain(optax.clip_by_global_norm(2.0), optax.sgd(0.3)),
        optax.MultiSteps(optax.sgd(0.5), 2),
    ],
    ids=["sgd", "adamw", "schedule", "clip", "MultiSteps"],
)
def test_trains_first_in_a_chain(optimizer):
    optimizer = optax.GradientTransformation(optimizer.init, jax.jit(optimizer.update))
    tx, params = optax.chain(TX, optimizer), PARAMS
    state = tx.init(params)
    for step in range(60):
        updates, state = tx.update(as_tree(batch(step) + flat(params) - 1), state, params)
        params = optax.apply_updates(params, updates)
    assert norm(flat(params) - 1) < 0.5


def through_flax(state, template, folder):
    return flax.serialization.from_bytes(template, flax.serialization.to_bytes(state))


def through_orbax(state, template, folder):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "state", state)
        checkpointer.wait_until_finished()
        return jax.device_get(checkpointer.restore(folder / "state", template))


@pytest.mark.parametrize("restore", [through_flax, through_orbax])
def test_a_restored_run_goes_on_bit_for_bit(restore, tmp_path):
    state = feed(batch(0), batch(1))[1]
    restored = restore(state, jo.aggregate(jax.random.key(9), 0.25).init(PARAMS), tmp_path)
    chex.assert_trees_all_equal(*(feed(batch(2, 500), state=s)[:2] for s in (state, restored)))


@pytest.mark.integration
def test_the_state_and_the_scratch_memory_are_small_beside_the_rows():
    params = {"a": jnp.zeros((128, 128)), "b": jnp.zeros(16384), "c": jnp.bfloat16(0), "none": None}
    rows = jax.tree.map(lambda x: jnp.full((128, *x.shape), 257, x.dtype), params)
    size = sum(x.nbytes for x in jax.tree.leaves(rows))
    compiled = jax.jit(TX.update).lower(rows, TX.init(params)).compile()
    update, state = compiled(rows, TX.init(params))
    assert compiled.memory_analysis().temp_size_in_bytes < size / 2
    assert sum(x.size for x in jax.tree.leaves(state)) < 1.01 * 32769
    chex.assert_trees_all_close(update, jax.tree.map(lambda x: x[0], rows))
    chex.assert_trees_all_equal_dtypes(update, params)


def test_without_a_chosen_candidate_a_rival_cluster_is_reported():
    rows = np.random.default_rng(0).normal(size=(2, 128, DIM)).astype("f")
    rows[:, :90] += 30
    assert feed(*rows)[1].status == jo.Status.AMBIGUOUS
    assert feed(*rows, state=jo.aggregate(KEY, 0.25, 0).init(PARAMS))[1].status == jo.Status.OK
