"""Rows as real clients send them, for a softmax regression on scikit-learn's digits."""

import numpy as np
import pytest
from sklearn.datasets import load_digits

import jax_oblivious as jo
from benchmarks.sources import harm
from tests.helpers import KEY

pytestmark = pytest.mark.integration
X, Y = load_digits(return_X_y=True)
ORDER = np.random.default_rng(0).permutation(len(Y))
X, Y = np.c_[(X - X.mean(0)) / 16, np.ones(len(Y))].astype("f")[ORDER], Y[ORDER]
TRAIN, TRUSTED, TEST = np.split(np.arange(len(Y)), [1370, 1400])


def gradient(w, picks, flipped=False):
    return np.float32(harm.gradient(w, X[picks], 9 - Y[picks] if flipped else Y[picks]))


def train(rows_of, alpha, rounds=100, rate=1.0, trusted=None, anonymous=False, **options):
    """Test accuracy and the sources' mean weights. `rows_of(rng, w)["w"]` moves the model."""
    rng, w, state, shares = np.random.default_rng(0), np.zeros((65, 10), "f"), None, []
    for _ in range(rounds):
        rows = rows_of(rng, w)
        if state is None:
            tx = jo.aggregate_sources(KEY, alpha, len(rows["w"]))
            tx = jo.aggregate(KEY, alpha) if anonymous else tx
            state = tx.init({name: leaf[0] for name, leaf in rows.items()})
        extra = {"trusted": {"w": trusted(rng, w)}} if trusted else {}
        update, state = tx.update(rows, state, **options, **extra)
        w = w - rate * np.asarray(update["w"])
        shares.append(np.asarray(getattr(state, "source_weights", 0)))
    return ((X[TEST] @ w).argmax(1) == Y[TEST]).mean(), np.mean(shares[rounds // 2 :], 0)


def ranks(rng, w, count, flipped=0):
    return np.stack([gradient(w, rng.choice(TRAIN, 32), rank < flipped) for rank in range(count)])


@pytest.mark.parametrize("anonymous", [False, True])
def test_most_batches_have_no_labels(anonymous):
    def rows(rng, w):
        return {"w": ranks(rng, w, 16) * np.float32(rng.random((16, 1, 1)) > 0.85)}

    assert train(rows, 0.75, 200, 3.0, anonymous=anonymous)[0] > 0.92  # the plain mean gets 0.95


def test_noisy_copies_of_one_client_cost_nothing():
    pools = [TRAIN[np.isin(Y[TRAIN], [c % 10, (c + 1) % 10])] for c in range(15)]

    def rows(rng, w):
        honest = np.stack([gradient(w, rng.choice(pool, 24)) for pool in pools])
        noise = 0.2 * honest[3].std() * rng.normal(size=(7, *w.shape))
        copies = honest[3] * rng.uniform(0.8, 1.2, (7, 1, 1)) + noise
        return {"w": np.float32(np.r_[honest, copies])}

    assert train(rows, 0.65)[0] > 0.925  # the plain mean gets about 0.93


def test_statistics_that_each_client_keeps_for_itself_hide_no_wrong_labels():
    own = np.random.default_rng(1).normal(size=(20, 200))

    def rows(rng, w):
        return {"w": ranks(rng, w, 20, 8), "mean": np.float32(5 * own + rng.normal(size=own.shape))}

    assert train(rows, 0.6)[0] > 0.93  # the twelve honest ones alone get about 0.95


def test_a_worker_that_is_stuck_at_ten_times_its_gradient_pulls_as_one():
    def rows(rng, w):
        return {"w": ranks(rng, w, 8) * np.float32([10] + [1] * 7)[:, None, None]}

    shares = train(rows, 0.75, 60)[1]
    assert 10 * shares[0] < 1.5 * shares[1:].mean()


def test_copying_one_honest_client_does_not_take_over():
    pools = [TRAIN[np.isin(Y[TRAIN], [c % 10, (c + 3) % 10])] for c in range(12)]

    def rows(rng, w):
        honest = np.stack([gradient(w, rng.choice(pool, 32)) for pool in pools])
        return {"w": np.r_[honest, honest[[0] * 8]]}

    assert train(rows, 0.6)[0] > 0.93


def test_large_clients_count_though_their_epochs_are_longer():
    pools = np.split(TRAIN, [700, 1000, 1100, 1150, 1200, 1250, 1310])

    def rows(rng, w):
        return {"w": np.stack([harm.local_epoch(rng, w, X[p], Y[p], 0.02) for p in pools])}

    accuracy, shares = train(rows, 0.7, 15, row_weights=np.float32([len(p) for p in pools]))
    assert shares[:2].min() > 1 / 8 and accuracy > 0.885  # FedAvg gets 0.907


def test_the_only_client_with_six_of_the_classes_counts():
    pools = [TRAIN[Y[TRAIN] >= 4], *np.array_split(TRAIN[Y[TRAIN] < 4], 9)]

    def rows(rng, w):
        return {"w": np.stack([gradient(w, rng.choice(pool, 32)) for pool in pools])}

    def trusted(rng, w):
        return gradient(w, TRUSTED)

    assert (
        train(rows, 0.7, trusted=trusted, row_weights=np.float32([len(p) for p in pools]))[0] > 0.9
    )


@pytest.mark.parametrize(
    ("size", "width"), [(30, 64), (1e-9, 5000)], ids=["running statistics", "rounding errors"]
)
def test_a_leaf_of_noise_hides_no_faulty_client(size, width):
    def rows(rng, w):
        weights = ranks(rng, w, 20, 8)
        return {"w": weights, "running_var": np.float32(size * rng.normal(size=(20, width)))}

    assert train(rows, 0.6)[1][:8].sum() < 0.05  # without that leaf, 0


@pytest.mark.parametrize("encoding", harm.ENCODINGS)
@pytest.mark.parametrize("skew", [0.1, 100.0])
def test_with_no_faults_it_ends_within_a_point_of_the_weighted_mean(skew, encoding):
    found = harm.compare(8, skew, encoding, rounds=40, seed=0)
    assert found["ours"] >= found["mean"] - 0.01 > 0.5


@pytest.mark.parametrize("seed", [8, 19, 100])
def test_a_client_with_classes_of_its_own_is_not_taken_for_reversed(seed):
    found = harm.compare(8, 0.1, "plain", rounds=60, seed=seed)
    assert found["ours"] >= found["mean"] - 0.01
    assert not found["reasons"][jo.Reason.REVERSED]


def test_a_client_with_far_more_examples_than_the_rest_is_no_outlier():
    found = harm.compare(20, 0.5, "top 2%", rounds=60, seed=3)
    assert found["ours"] >= found["mean"] - 0.01 and not found["reasons"][jo.Reason.OUTLIER]
