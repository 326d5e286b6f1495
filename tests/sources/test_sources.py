"""`aggregate_sources` on a quadratic: whom it keeps, what it reports and what it stores."""

import functools

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_oblivious as jo
from jax_oblivious._sources import records
from jax_oblivious.problems import federation
from tests.helpers import KEY, keys, norm

DIM, COUNT, OK = 200, 20, jo.Status.OK
EVERYONE = np.arange(COUNT)
GOAL, OTHER_GOAL = 3 * np.random.default_rng(7).normal(size=(2, DIM))
FAULTS = {  # of the gradient, its noise and the step
    "dead": lambda g, e, t: 0 * e,
    "stale": lambda g, e, t: e - GOAL,
    "wrong goal": lambda g, e, t: g + GOAL - OTHER_GOAL + e,
    "sign flip": lambda g, e, t: -g - e,
    "overscaled": lambda g, e, t: 64 * (g + GOAL - OTHER_GOAL + e),
    "sleepers": lambda g, e, t: g + e + (t >= 20) * (GOAL - OTHER_GOAL),
    "broken": lambda g, e, t: np.where(e > 2, np.nan, 1e30 * e),
}


@functools.cache
def stepper(alpha, count):
    return jax.jit(jo.aggregate_sources(KEY, alpha, count).update)


class Run:
    """SGD towards `GOAL`. All keywords are always passed, so that few programs are compiled."""

    def __init__(self, alpha, trusted=True, slot=0, count=COUNT):
        self.update, self.trusted = stepper(alpha, count), trusted
        self.state = jo.aggregate_sources(KEY, alpha, count, slot).init(np.zeros(DIM, "f"))
        self.w, self.step, self.statuses = np.zeros(DIM), 0, []

    def go(self, steps, fault="dead", bad=0, ids=EVERYONE, order=slice(None), **extra):
        """The first `bad` ids are faulty. Returns the weights; the last rows are in `self.rows`."""
        for _ in range(steps):
            rng, g = np.random.default_rng(self.step), self.w - GOAL
            e, own = rng.normal(size=(len(ids), DIM)), np.asarray(ids)
            self.rows = np.where((own < bad)[:, None], FAULTS[fault](g, e, self.step), g + e)
            ones = np.ones(len(ids), "f")
            options = {"source_ids": own[order], "row_weights": ones, "row_mask": ones > 0}
            options["trusted"] = np.float32(g + rng.normal(size=DIM)) if self.trusted else None
            rows = np.float32(self.rows[order])
            self.last, self.state = self.update(rows, self.state, **options | extra)
            self.w, self.step = self.w - 0.1 * np.asarray(self.last), self.step + 1
            self.statuses.append(jo.Status(int(self.state.status)))
        return np.asarray(self.state.source_weights)

    def feed(self, rows, trusted=None):
        ones = np.ones(COUNT, "f")
        options = {"source_ids": EVERYONE, "row_weights": ones, "row_mask": ones > 0}
        trusted = None if trusted is None else np.float32(trusted)
        self.state = self.update(np.float32(rows), self.state, trusted=trusted, **options)[1]
        return np.asarray(self.state.source_weights)

    @property
    def error(self):
        return norm(self.w - GOAL) / DIM**0.5


@pytest.mark.parametrize("fault", list(FAULTS)[1:])
@pytest.mark.parametrize(("alpha", "trusted"), [(0.3, True), (0.7, False)])
def test_faulty_sources_end_near_zero_and_honest_ones_count(fault, alpha, trusted):
    run, bad = Run(alpha, trusted), round((1 - alpha) * COUNT)
    weights = run.go(80, fault, bad)
    assert run.error < 0.15 and run.statuses[-1] == OK
    assert weights[:bad].sum() < 0.01 and weights[bad:].min() > 0.5 / (COUNT - bad)
    np.testing.assert_allclose(run.last, weights[bad:] @ run.rows[bad:], atol=0.02)


@pytest.mark.parametrize(("alpha", "trusted"), [(0.3, True), (0.7, False), (0.3, False)])
def test_with_no_faults_it_is_the_mean(alpha, trusted):
    run = Run(alpha, trusted)
    run.go(40)
    np.testing.assert_allclose(run.last, run.rows.mean(0), atol=1e-5)
    assert set(run.statuses) == {OK} and run.state.rows_used == COUNT


def test_newcomers_outside_the_core_wait_only_where_most_sources_may_be_faulty():
    rng = np.random.default_rng(0)
    rows = 1 + rng.normal(size=(COUNT, DIM))
    rows[:4] -= 0.65  # too little to be accused of
    assert not Run(0.3).feed(rows, np.ones(DIM))[:4].any()
    assert Run(0.7).feed(rows, np.ones(DIM)).all()


def test_without_trusted_data_the_list_holds_both_goals():
    runs = [Run(0.3, False, slot) for slot in range(13)]
    for run in runs:
        run.go(60, "wrong goal", 14)
    assert min(run.error for run in runs) < 0.15 and norm(runs[0].w - OTHER_GOAL) < 2


@pytest.mark.parametrize("fault", ["wrong goal", "overscaled"])
def test_a_source_that_recovers_returns(fault):
    run = Run(0.7, False)
    assert not run.go(40, fault, 4)[:4].any()
    assert run.go(1000, fault, 2)[2:4].min() > 0.5 / COUNT


def test_a_reversed_source_stays_out_long_after_it_has_begun_to_look_like_the_rest():
    assert not Run(0.7, False).go(500, "sign flip", 4)[:4].any()


def test_a_broken_row_leaves_its_sources_history_as_it_was_but_lowers_its_score():
    run = Run(0.7, False)
    run.go(10)
    before = records.unpack(run.state.records[:, :4])
    run.go(3, "broken", 4)
    after = records.unpack(run.state.records[:, :4])
    verdict = {name: getattr(before, name) for name in ("suspicion", "reason", "weight")}
    chex.assert_trees_all_equal(after._replace(**verdict), before)
    assert (run.state.source_reasons[:4] == jo.Reason.BROKEN).all()
    assert run.state.source_scores[:4].max() < 0.8 < run.state.source_scores[4:].min()


def test_a_huge_row_goes_today_whatever_its_past_and_its_source_is_back_tomorrow():
    run = Run(0.7, False)
    run.go(40)
    assert run.go(1, "overscaled", 1)[0] == 0 and run.go(1)[0] > 0.5 / COUNT


def test_the_sketch_depends_on_the_key_and_the_path_is_the_sum_of_the_updates():
    tx, rows = jo.aggregate_sources(KEY, 0.7, 4), np.random.default_rng(0).normal(size=(4, 2048))
    states = [jo.aggregate_sources(key, 0.7, 4).init(rows[0]) for key in keys(2)]
    assert not np.array_equal(*(tx.update(rows, state)[1].records for state in states))
    run = Run(0.3)
    run.go(5)
    np.testing.assert_allclose(-0.1 * run.state.path, run.w, atol=1e-5)


def test_rows_may_come_in_any_order():
    plain, shuffled = Run(0.3), Run(0.3)
    for step in range(20):
        order = np.random.default_rng(step).permutation(COUNT)
        weights = plain.go(1, "stale", 14), shuffled.go(1, "stale", 14, order=order)
    np.testing.assert_allclose(*weights, atol=1e-4)


@pytest.mark.integration
def test_ten_thousand_sources_are_sampled_and_the_state_is_linear_in_them():
    run, rng = Run(0.3, count=10_000), np.random.default_rng(0)
    for _ in range(60):
        ids = rng.choice(10_000, 200, replace=False)
        weights = run.go(1, "wrong goal", 7000, ids)
    assert run.error < 0.15 and weights[:7000].sum() < 0.02
    assert not np.delete(weights, ids).any()
    assert optax.tree.size(run.state) < 145 * 10_000
    million = jax.eval_shape(jo.aggregate_sources(KEY, 0.3, 10**6).init, np.zeros(DIM, "f"))
    assert 47e6 < sum(x.size for x in jax.tree.leaves(million)) < 49e6


def test_an_absent_source_keeps_its_history():
    run = Run(0.7, False)
    run.go(20, "sign flip", 3)
    before = np.asarray(run.state.records)
    assert not run.go(30, row_mask=EVERYONE > 4)[:5].any()
    np.testing.assert_array_equal(run.state.records[:, :5], before[:, :5])
    weights = run.go(1, "sign flip", 3)  # by now a reversed row looks like any other
    assert not weights[:3].any() and weights[3:].all()


@pytest.mark.parametrize("broken", [np.nan, np.inf, 0.0])
def test_a_broken_trusted_gradient_is_reported_and_the_history_carries_on(broken):
    run = Run(0.3)
    run.go(20, "wrong goal", 14)
    assert not run.go(3, "wrong goal", 14, trusted=np.full(DIM, broken, "f"))[:14].any()
    run.go(40, "wrong goal", 14)
    assert run.statuses[22] == jo.Status.NO_AGREEMENT and run.statuses[-1] == OK
    assert run.error < 0.15
    chex.assert_tree_all_finite(run.state)


@pytest.mark.parametrize(("fault", "bad"), [("sign flip", 20), ("wrong goal", 20), ("stale", 19)])
def test_it_says_when_no_alpha_share_agrees_with_the_trusted_gradient(fault, bad):
    run = Run(0.3)
    run.go(60, fault, bad)
    assert run.statuses[-1] == jo.Status.NO_AGREEMENT


def test_traced_mistakes_come_back_as_a_status():
    for wrong in {"source_ids": np.r_[1, 1:COUNT]}, {"row_weights": np.float32(EVERYONE - 0.5)}:
        run = Run(0.7, False)
        assert run.go(1, **wrong)[0] == 0 and run.statuses == [jo.Status.BAD_ARGUMENT]
    run = Run(0.7, False)
    run.go(1, source_ids=EVERYONE + 1)
    assert run.statuses == [jo.Status.BAD_ARGUMENT] and run.state.rows_used == COUNT - 1


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"source_ids": [0, 1, 1, 2]}, "1 repeated"),
        ({"source_ids": [0, 1, 2, 4]}, "range 0 to 3"),
        ({"source_ids": [0, 1, 2, -1]}, "range 0 to 3"),
        ({"source_ids": [0.0, 1.0, 2.0, 3.0]}, "integers"),
        ({"source_ids": [0, 1]}, "one entry per row"),
        ({"row_weights": [1, 1, 1, -1]}, "negative"),
        ({"trusted": np.ones((4, 3))}, "without an axis of rows"),
        ({"trusted": {"w": np.ones(3)}}, "structure of trusted"),
    ],
)
def test_visible_mistakes_get_a_clear_error(extra, message):
    tx = jo.aggregate_sources(KEY, 0.75, 4)
    with pytest.raises((TypeError, ValueError), match=message):
        tx.update(np.ones((4, 3), "f"), tx.init(jnp.zeros(3)), **extra)


def test_a_restored_run_goes_on_bit_for_bit():
    run, restored = Run(0.3), Run(0.3)
    run.go(10, "stale", 14)
    stored = flax.serialization.to_bytes(run.state)
    restored.state = flax.serialization.from_bytes(restored.state, stored)
    restored.w, restored.step = run.w, run.step
    chex.assert_trees_all_equal(*((x.go(5, "stale", 14), x.last, x.state) for x in (run, restored)))


def test_a_state_of_a_later_format_is_reported_and_left_alone():
    run = Run(0.3)
    run.go(2)
    later = run.state = run.state._replace(version=jnp.int32(records.FORMAT_VERSION + 1))
    run.go(1)
    assert run.statuses[-1] == jo.Status.WRONG_STATE and not run.last.any()
    chex.assert_trees_all_equal(run.state.records, later.records)


@pytest.mark.integration
def test_unlike_honest_clients_that_take_local_steps_all_count_in_the_end():
    world = federation.make_world(**federation.WORLDS["minority-skewed"], local_steps=5)
    tx, rows = jo.aggregate_sources(KEY, world.alpha, 14), jax.jit(world.rows)
    params, state, update = world.start, tx.init(world.start), jax.jit(tx.update)
    for step in range(60):
        delta, state = update(-0.5 * rows(jax.random.fold_in(KEY, step), params, step, 0), state)
        params += delta
    assert state.source_weights.min() > 0.5 / 14


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("broken", "BROKEN"),
        ("overscaled", "LONG"),
        ("sleepers", "OUTLIER"),
        ("sign flip", "REVERSED"),
    ],
)
def test_each_source_has_a_score_and_a_reason(fault, reason):
    run = Run(0.7, False)
    run.go(80, fault, 1)
    assert [jo.Reason(code).name for code in run.state.source_reasons.tolist()] == [reason] + [
        "NONE"
    ] * 19
    assert run.state.source_scores[0] < 0.1 < 0.9 < run.state.source_scores[1:].min()
    both = jax.tree.map(lambda x: jnp.stack([x, x]), run.state)  # as under `vmap` over trials
    np.testing.assert_array_equal(both.source_scores[1], run.state.source_scores)


@pytest.mark.parametrize("noise", [0, 0.01, 0.1])
@pytest.mark.parametrize(("alpha", "copies"), [(0.3, 13), (0.7, 5)])
def test_copies_share_the_weight_of_one_source(alpha, copies, noise):
    run, rng = Run(alpha), np.random.default_rng(0)
    rows = 1 + rng.normal(size=(COUNT, DIM))
    rows[:copies] = rows[copies] + noise * rng.normal(size=(copies, DIM))
    run.feed(rows, np.ones(DIM))
    state = run.state
    assert state.source_weights[: copies + 1].sum() == pytest.approx(1 / (COUNT - copies), rel=1e-3)
    assert (state.source_reasons[: copies + 1] == jo.Reason.COPY).all()


def test_the_statuses_of_sources_name_only_its_own_arguments():
    for name in ("FEW_ROWS", "ALPHA_TOO_LARGE", "NO_USABLE_ROWS", "NO_AGREEMENT", "BAD_ARGUMENT"):
        assert not any(word in jo.Status[name].message for word in ("sigma", "anchor", "eta"))


def test_a_warm_start_raises_no_alarm():
    run = Run(0.3)
    run.w = GOAL
    run.go(60)
    assert set(run.statuses) == {OK}


def test_sources_that_always_send_huge_rows_build_up_a_history_and_stay_out_of_the_core():
    run = Run(0.3)
    run.go(30, "overscaled", 14)
    assert (records.unpack(run.state.records).reports == 30).all()


@pytest.mark.parametrize(("present", "status"), [(4, jo.Status.FEW_ROWS), (12, OK)])
def test_a_sample_that_often_holds_no_honest_source_is_reported(present, status):
    run = Run(0.3)
    run.go(5, row_mask=present > EVERYONE)
    assert run.statuses[-1] == status


def test_a_long_row_is_clipped_and_a_source_that_is_always_long_is_scaled_to_the_rest():
    run, rows = Run(0.7, False), 1 + np.random.default_rng(0).normal(size=(COUNT, DIM))
    for _ in range(10):
        run.feed(rows / norm(rows, 1)[:, None])
    rows *= np.r_[9, np.ones(COUNT - 1)][:, None] / norm(rows, 1)[:, None]
    weights = run.feed(rows)
    assert weights[0] / weights[1] == pytest.approx(4.5 / 9, rel=1e-3)
    weights = [run.feed(rows) for _ in range(15)][-1]
    assert weights[0] / weights[1] == pytest.approx(1 / 9, rel=1e-3)


def test_rows_that_are_always_too_long_stay_out_when_they_come_to_agree_with_the_trusted_data():
    """As they do once the model has fitted the honest data, and not theirs."""
    run, rng = Run(0.3), np.random.default_rng(0)
    for step in range(60):
        trusted, rows = rng.normal(size=DIM), rng.normal(size=(COUNT, DIM))
        rows[14:] += 0.3 * trusted * (step < 10)
        rows[:14] = 64 * (rows[:14] + 0.15 * trusted * (step >= 10))
        assert not run.feed(rows, trusted)[:14].any(), step


def test_a_reversed_source_is_found_by_its_changes_though_all_have_goals_of_their_own():
    run, rng, found = Run(0.7, False), np.random.default_rng(0), []
    goals = GOAL + 6 * rng.normal(size=(COUNT, DIM))
    for _ in range(60):
        rows = np.r_[-1, np.ones(COUNT - 1)][:, None] * (
            run.w - goals + rng.normal(size=goals.shape)
        )
        run.w = run.w - 0.1 * run.feed(rows) @ rows
        found.append(run.state.source_reasons == jo.Reason.REVERSED)
    assert np.flatnonzero(np.any(found, axis=0)).tolist() == [0] and found[-1][0]
