"""`aggregate` on what ordinary runs do: small batches, unlike clients, and runs that change."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_oblivious as jo
from tests.helpers import KEY, norm

DIM, SEATS = 40, 64  # every batch is padded to one shape, so each alpha compiles once
OK = jo.Status.OK


@functools.cache
def stepper(alpha):
    return jax.jit(
        lambda rows, state, mask: jo.aggregate(KEY, alpha).update(rows, state, row_mask=mask)
    )


class Run:
    def __init__(self, alpha, slot=0, seed=0):
        self.alpha, self.statuses = alpha, []
        self.state = jo.aggregate(jax.random.key(seed), alpha, slot).init(np.zeros(DIM, "f"))

    def feed(self, rows):
        padded = np.zeros((SEATS, DIM), "f")
        padded[: len(rows)] = rows
        update, self.state = stepper(self.alpha)(padded, self.state, np.arange(SEATS) < len(rows))
        self.statuses.append(jo.Status(int(self.state.status)))
        return np.asarray(update)

    def descend(self, rows_at, steps=40, clients=20):
        """The RMS error of SGD towards 3."""
        rng, w = np.random.default_rng(0), np.zeros(DIM, "f")
        for step in range(steps):
            w = w - 0.3 * self.feed(rows_at(w - 3, rng.normal(size=(clients, DIM)), step))
        return np.sqrt(np.mean((w - 3) ** 2))


def by_alpha(*cases):
    """Cases that start with alpha. Each alpha is a program, so a quick run has only two."""
    cases = [case if isinstance(case, tuple) else (case,) for case in cases]
    slow = [pytest.mark.integration]
    return [pytest.param(*case, marks=[] if case[0] in (0.3, 0.7) else slow) for case in cases]


def scattered(seed, rows, bad):
    return (
        100
        * np.random.default_rng(seed).standard_cauchy((rows, DIM))
        * (np.arange(rows) < bad)[:, None]
    )


@pytest.mark.parametrize(("alpha", "dead"), by_alpha((0.7, 4), (0.55, 6), (0.5, 3), (0.5, 4)))
def test_a_minority_that_sends_zeros_does_not_stop_training(alpha, dead):
    silent = np.arange(14)[:, None] < dead
    assert Run(alpha).descend(lambda g, e, t: np.where(silent, 0, g + e), clients=14) < 0.3


@pytest.mark.parametrize("alpha", by_alpha(0.7, 0.9))
@pytest.mark.parametrize(
    "groups", [[10, 10], [7, 7, 6], [13, 7], [11, 5, 4], [5, 5, 5, 5]], ids=str
)
def test_honest_clients_in_groups_train_as_with_the_mean(groups, alpha):
    offsets = np.repeat(np.random.default_rng(1).normal(size=(len(groups), DIM)), groups, 0)
    assert Run(alpha).descend(lambda g, e, t: g + offsets - offsets.mean(0) + 0.1 * e) < 0.1


@pytest.mark.parametrize("alpha", by_alpha(0.3, 0.55, 0.7, 0.9))
def test_an_ok_result_rests_on_about_alpha_of_the_rows(alpha):
    fine = 0
    for seed in range(60):
        rng, run = np.random.default_rng(seed), Run(alpha, seed=seed)
        count = rng.integers(4, 40)
        sizes = rng.multinomial(count, rng.dirichlet(np.ones(3)))
        centres, spreads = (np.repeat(10.0 ** rng.integers(-3, 3, (3, 1)), sizes, 0) for _ in "ab")
        for _ in range(3):
            run.feed(centres + spreads * rng.normal(size=(count, DIM)))
            fine += run.statuses[-1] == OK
            assert run.statuses[-1] != OK or run.state.rows_used >= 0.7 * alpha * count
    assert fine > 90


@pytest.mark.parametrize(
    ("alpha", "active"), by_alpha((0.55, DIM), (0.7, DIM), (0.7, 3), (0.9, 3), (0.9, 1))
)
def test_a_minority_seldom_moves_slot_0_by_more_than_the_honest_spread(alpha, active):
    """It can with a few far rows, which might as well be a rare class."""
    moves = []
    for seed in range(100):
        rng, run = np.random.default_rng(seed), Run(alpha, seed=seed)
        count = rng.integers(4, SEATS)
        bad = int((1 - alpha) * count + 1e-6)
        for _ in range(3):  # the minority does something new at each step
            rows = np.zeros((count, DIM))
            rows[:, :active] = rng.normal(size=(count, active)) / np.sqrt(active)
            way = rng.normal(size=active)
            rows[:bad] *= rng.choice([0, 0.1, 1])
            rows[:bad, :active] += rng.choice([0.5, 1, 1.5, 2, 3, 5, 10, 1e3]) * way / norm(way)
            rows += rng.normal(size=DIM)
            spread = np.sqrt(rows[bad:].var(0, ddof=1).sum())
            moves.append(norm(run.feed(rows) - rows[bad:].mean(0)) / spread)
    assert np.mean(np.array(moves) > 1) < 0.05 and max(moves) < 4


def test_honest_rows_that_lie_together_by_chance_still_hold_the_update_in_place():
    honest = np.array([-1.1, -0.6, -0.6, -0.6, 0, 0, 0.2, 0.4])
    rows = np.outer(np.append(honest, [1.9, 2, 2.1]), np.eye(DIM)[0])
    assert abs(Run(0.7).feed(rows)[0] - honest.mean()) <= honest.std(ddof=1)


@pytest.mark.parametrize("alpha", by_alpha(0.3, 0.55, 0.7, 0.9))
def test_with_nothing_corrupted_the_update_is_close_to_the_mean(alpha):
    for seed in range(60):
        rng, run = np.random.default_rng(seed), Run(alpha, seed=seed)
        count = rng.integers(max(4, 3 / alpha), SEATS)
        for step in range(3):
            rows = step + rng.normal(size=(count, DIM))
            assert norm(run.feed(rows) - rows.mean(0)) < 0.5 * np.sqrt(DIM / count), (seed, count)


def test_a_clean_majority_is_guarded_against_colluders_inside_the_window():
    run, (first, honest) = Run(0.7), np.random.default_rng(0).normal(size=(2, SEATS, DIM)) / 7
    attacked = honest.copy()
    attacked[:12] = honest.mean(0) - 1.5 * honest.std(0)
    run.feed(first)
    update = run.feed(attacked)
    assert norm(update - honest[12:].mean(0)) < 1e-4 < 0.2 < norm(update - attacked.mean(0))


@pytest.mark.parametrize("scale", [1.5, 4])
def test_colluders_are_dropped_when_most_honest_rows_are_nearly_zero(scale):
    """As single examples' gradients are, late in training."""
    bad, shares = SEATS // 5, []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        rows = rng.normal(size=(SEATS, DIM)) * 10 ** rng.uniform(-4, 0, (SEATS, 1))
        rows[:bad] = -scale * rows[bad:].std(0)
        lie = rows[0] - rows[bad:].mean(0)
        moved = Run(0.7, seed=seed).feed(rows) - rows[bad:].mean(0)
        shares.append(moved @ lie / (lie @ lie))
    assert np.mean(shares) < 0.02  # the mean gives them 0.2


def test_honest_rows_that_repeat_are_not_all_taken_for_colluders():
    """As when a batch draws a few examples again and again."""
    run, rows = Run(0.7), np.random.default_rng(0).normal(size=(40, DIM))
    run.feed(np.repeat(rows, [3] * 12 + [1] * 28, axis=0))
    assert run.state.rows_used >= 0.9 * SEATS


@pytest.mark.integration
def test_far_rows_stay_out_when_alpha_is_too_high_for_good():
    run, rng = Run(0.9), np.random.default_rng(0)
    for step in range(30):
        rows = rng.normal(size=(SEATS, DIM)) + scattered(step, SEATS, 13)
        update = run.feed(rows)
    assert norm(update - rows[13:].mean(0)) < 0.01 and run.statuses[-1] == jo.Status.ALPHA_TOO_LARGE


def test_the_window_stays_ahead_of_noise_that_grows_slowly():
    run, rng, errors = Run(0.3), np.random.default_rng(0), []
    for step in range(60):
        noise = 1.05**step * rng.normal(size=(SEATS, DIM))
        rows = noise + 1e3 * scattered(step, SEATS, 32)
        errors.append(norm(run.feed(rows) - rows[32:].mean(0)) / 1.05**step)
    assert np.mean(errors) < 0.02


def test_a_lone_cluster_that_is_anchored_on_again_raises_no_lasting_alarm():
    run, rng = Run(0.3), np.random.default_rng(0)
    for step in range(40):
        rows = rng.normal(size=(SEATS, DIM)) + 500 * (step > 2)
        rows[: 40 if step > 2 else 5] = np.nan
        run.feed(rows)
    assert run.statuses[3] != OK == run.statuses[-1]


ALONG = np.eye(DIM)


@pytest.mark.parametrize(
    ("alpha", "bad", "corrupt", "most"),
    [
        (0.7, 19, lambda x, rng: x + 10 * ALONG[0] * (1 + rng.pareto(0.7, (19, 1))), 0.5),
        (0.3, 44, lambda x, rng: 3 * x, 1.1),
        (0.3, 44, lambda x, rng: 1.3 * x + 16 * ALONG[np.arange(44) // 22], 2.6),
        (0.3, 53, lambda x, rng: x + 100 * rng.standard_cauchy(x.shape), 0.5),
    ],
    ids=["a ray", "a halo", "looser decoys", "few clean rows by bad luck"],
)
def test_slot_0_follows_the_clean_rows_where_they_are_the_tightest(alpha, bad, corrupt, most):
    errors = []
    for seed in range(30):
        rng, run = np.random.default_rng(seed), Run(alpha, seed=seed)
        for _ in range(3):
            rows = rng.normal(size=(SEATS, DIM))
            rows[:bad] = corrupt(rows[:bad], rng)
            update = run.feed(rows)
        errors.append(norm(update - rows[bad:].mean(0)))
    assert np.mean(errors) < most


@pytest.mark.integration
def test_noisier_honest_clients_count_where_alpha_says_that_they_must():
    run, rng = Run(0.9), np.random.default_rng(0)
    for _ in range(30):
        rows = rng.normal(size=(SEATS, DIM)) * np.where(np.arange(SEATS) < 10, 6, 1)[:, None]
        update = run.feed(rows)
    assert norm(update - rows.mean(0)) < 0.3


@pytest.mark.integration
def test_a_majority_is_kept_through_batches_in_which_chance_outvotes_it():
    run, rng, errors = Run(0.55), np.random.default_rng(3), []
    for step in range(100):
        clean = rng.random((SEATS, 1)) < (0.55 if step else 0.7)
        errors.append(norm(run.feed(rng.normal(size=(SEATS, DIM)) + 30 * ~clean)))
    assert max(errors[3:]) < 3


@pytest.mark.parametrize(("alpha", "worst"), [(0.9, 17), (0.7, 34)])
@pytest.mark.integration
def test_far_rows_stay_out_of_the_one_batch_in_a_long_run_that_is_very_unlucky(alpha, worst):
    run, rng = Run(alpha), np.random.default_rng(0)
    misses = []
    for step, bad in enumerate([*rng.binomial(SEATS, 1 - alpha, 60), worst]):
        rows = rng.normal(size=(SEATS, DIM)) + scattered(step, SEATS, bad)
        misses.append(norm(run.feed(rows) - rows[bad:].mean(0)) > 0.01)
    assert not misses[-1] and sum(misses) <= 1  # a lone row may pass for a rare honest one


@pytest.mark.parametrize("alpha", [0.7, 0.9])
@pytest.mark.integration
def test_decoys_stay_out_as_the_honest_rows_grow_heavy_tails(alpha):
    """As single examples' gradients do: the largest stay as they were, and most shrink."""
    run, rng, errors = Run(alpha), np.random.default_rng(0), []
    for step in range(100):
        rows = rng.normal(size=(SEATS, DIM)) * rng.random((SEATS, 1)) ** min(step / 10, 4)
        bad = rng.random(SEATS) > alpha
        rows[bad, :2] += np.diag([30, 70])[rng.integers(2, size=bad.sum())]
        errors.append(norm(run.feed(rows) - rows[~bad].mean(0)))
    assert np.mean(errors[25:]) < 0.02  # it takes some batches to learn where the decoys lie


@pytest.mark.parametrize("alpha", [0.3, 0.7])
@pytest.mark.parametrize(
    "scale",
    [
        lambda t: float(t > 0),
        lambda t: min(t / 10, 1),
        lambda t: 0.8**t,
        lambda t: 1.5**t,
        lambda t: 1024.0 ** (t // 10 % 2),
        lambda t: float(t % 10 < 7),
    ],
    ids=["first-zero", "warm-up", "decay", "growth", "loss-scale", "pauses"],
)
@pytest.mark.parametrize("clustered", [False, True])
def test_all_rows_may_grow_shrink_or_be_zero_together(scale, alpha, clustered):
    bad, rng, run = 12 if alpha < 0.5 else 6, np.random.default_rng(0), Run(alpha)
    if clustered:  # three decoys, each too small to be the clean cluster
        decoys = 10 * rng.normal(size=(3, DIM))[np.arange(20) % 3] * (np.arange(20) < bad)[:, None]
    for step in range(40):
        rows = (
            1
            + 0.1 * rng.normal(size=(20, DIM))
            + (decoys if clustered else scattered(step, 20, bad))
        )
        update = run.feed(scale(step) * rows)
        assert norm(update - scale(step) * rows[bad:].mean(0)) <= 0.3 * scale(step), step
    assert run.statuses[-1] == OK and run.statuses.count(OK) > 30


@pytest.mark.parametrize(("alpha", "bad"), [(0.3, 14), (0.7, 6)])
@pytest.mark.parametrize(
    "exponent",
    [
        lambda t: max(13 - t // 3, 3),
        lambda t: min(t // 3, 13),
        lambda t: 13 * (t < 10),
        lambda t: 13 - t % 12,
    ],
    ids=["backs-off", "grows", "drops", "saws"],
)
def test_a_loss_scale_may_change_while_float16_overflows(exponent, alpha, bad):
    run, rng, w = Run(alpha), np.random.default_rng(3), np.zeros(DIM, "f")
    for step in range(45):
        rows = w - 3 + 0.1 * rng.normal(size=(24, DIM)) + scattered(step, 24, bad)
        with np.errstate(over="ignore"):
            w = w - 0.3 * run.feed(np.float16(rows * 2.0 ** exponent(step))) / 2.0 ** exponent(step)
    assert np.sqrt(np.mean((w - 3) ** 2)) < 0.1


@pytest.mark.parametrize(("alpha", "bad"), [(0.7, 0), (0.3, 0), (0.3, 12), (1.0, 0)])
@pytest.mark.integration
def test_a_noisy_layer_is_unfrozen(alpha, bad):
    head = np.arange(DIM) < 4

    def rows(g, e, t):
        return (g + np.where(head, 0.1, 3) * e) * (head | (t >= 10)) + scattered(t, 20, bad)

    run = Run(alpha)
    assert run.descend(rows, 60) < 1 and run.statuses[-1] == OK


def test_bursts_of_corrupted_rows_alone_do_not_capture_the_window():
    run, rng = Run(0.3), np.random.default_rng(0)
    for step in range(500):
        burst = step % 25 >= 5
        rows = rng.normal(size=(SEATS, DIM)) + scattered(step, SEATS, SEATS if burst else 44)
        update = run.feed(rows * (np.arange(DIM) < 16))
        assert norm(update) < 3 and (run.statuses[-1] != OK or not burst), step


def clusters(step, *offsets):
    noise = np.random.default_rng(step).normal(size=(63, DIM))
    return noise + np.repeat(offsets, 63 // len(offsets))[:, None]


def test_a_lasting_change_of_the_corruption_heals_along_the_same_cluster():
    run = Run(0.3)
    own = round(float(run.feed(clusters(0, 0, 20, 50)).mean()), -1)
    run.feed(clusters(1, 0, 20, 50))
    for step in range(2, 40):
        assert abs(run.feed(clusters(step, own, -300, 700)).mean() - own) < 0.2
    assert run.statuses[2] == jo.Status.NOISE_CHANGED and run.statuses[-1] == OK


def test_a_path_that_loses_its_cluster_says_so_from_then_on():
    run, elsewhere = Run(0.3), 500 + 20 * np.random.default_rng(0).normal(size=(3, DIM))
    for step in range(50):
        moved = clusters(step, 0) + np.repeat(elsewhere, 21, axis=0)
        update = run.feed(clusters(step, 0, 20, 50) if step < 3 else moved)
    assert OK not in run.statuses[3:] and run.statuses[-1] == jo.Status.AMBIGUOUS and update.any()


def test_faults_that_depend_on_the_parameters_are_reported_with_advice():
    flipped = np.where(np.arange(60)[:, None] < 40, -1, 1)
    for slot in range(2):
        run = Run(0.3, slot)
        run.descend(lambda g, e, t: flipped * g + 0.1 * e, 20, 60)
        assert sum("aggregate_sources" in status.message for status in run.statuses) > 5


@pytest.mark.parametrize(("made", "used"), [(0.3, 0.7), (0.7, 0.3), (0.3, 0.5)])
@pytest.mark.integration
def test_a_state_that_does_not_fit_alpha_is_reported(made, used):
    run, bad = Run(made), 42 if made < 0.5 else 0
    rows = np.random.default_rng(0).normal(size=(60, DIM)) + scattered(0, 60, bad)
    run.feed(rows)
    run.alpha = used
    run.feed(rows)
    assert run.statuses[0] == OK != run.statuses[1]


def counted(rng):
    w = (0.01 + 0.001 * rng.normal(size=(20, 36))).astype("f")
    w[:4] += 5
    return {"w": w, "batches_seen": rng.integers(20, 2000, 20), "done": rng.random(20) < 0.5}


@pytest.mark.parametrize(
    "mean",
    [
        lambda x: jo.robust_mean(KEY, x, 0.7).mean,
        lambda x: jax.tree.map(lambda y: y[0], jo.list_decode_mean(KEY, x, 0.7).means),
    ],
    ids=["robust_mean", "list_decode_mean"],
)
@pytest.mark.integration
def test_counters_are_averaged_but_decide_nothing(mean):
    rows = counted(np.random.default_rng(0))
    found = mean(rows)
    assert abs(found["w"].mean() - 0.01) < 0.01
    assert found["batches_seen"] == pytest.approx(rows["batches_seen"][4:].mean(), rel=0.2)


@pytest.mark.parametrize("estimator", ["joint", "paper", jo.paper.shift_high_d])
@pytest.mark.integration
def test_counters_do_not_blur_a_shift(estimator):
    rng = np.random.default_rng(0)
    moved, reference = (
        {"w": np.float32(shift + 0.01 * rng.normal(size=(400, 2))), "n": rng.integers(0, 999, 400)}
        for shift in (1, 0)
    )
    moved["w"][:80] += 50
    reference["w"][:100] += 50
    found = jo.estimate_shift(KEY, moved, reference, 0.7, estimator=estimator)
    np.testing.assert_allclose(found.shift["w"], 1, atol=0.02)
    assert abs(found.shift["n"]) < 200


def test_a_list_with_one_entry_per_client_gets_advice():
    clients = list(1 + 0.1 * np.random.default_rng(0).normal(size=(10, 40)).astype("f"))
    with pytest.warns(UserWarning, match="stack"):  # it is a valid pytree too, so no refusal
        jo.robust_mean(KEY, clients, 0.7)
    with pytest.raises(ValueError, match="stack"):
        jo.robust_mean(KEY, [[np.ones((8, 4), "f"), np.ones(4, "f")] for _ in range(10)], 0.7)
    tx = jo.aggregate(KEY, 0.7)
    with pytest.raises(ValueError, match="stack them"):
        tx.update(clients, tx.init(jnp.zeros(40)))


def test_three_clusters_give_three_paths_and_the_whole_sample():
    centres = np.array([[0, 0], [18, 4], [8, 20]])
    for seed in range(10):
        rng = np.random.default_rng(seed)
        rows = centres[rng.choice(3, 400, p=[0.2, 0.4, 0.4])] + rng.normal(size=(400, 2)) / 2**0.5
        assert jo.list_decode_mean(KEY, rows, 0.2).valid.sum() == 4
