"""The usual defences against Flower's, against outputs of ByzFL, and against plain NumPy."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import optax
import pytest

from benchmarks.estimators.shift_cases import geometric_median
from jax_oblivious import baselines
from tests.helpers import norm

X = np.random.default_rng(0).normal(1, size=(20, 5)).astype("f")
X[:4] *= -3
BROKEN = np.vstack([X, np.full((1, 5), np.nan, "f")])
TRUSTED, PARAMS = np.float32([1, 2, 1, 0, 1]), np.full(5, 2, "f")
RESULTS = [([row], 1) for row in X]
# What ByzFL 0.0.11 returns for `X`, with f = 5; it needs PyTorch, so the outputs are stored.
BYZFL = json.loads((Path(__file__).parents[1] / "data" / "byzfl.json").read_text())


def apply(tx, times=1):
    state = tx.init(PARAMS)
    for _ in range(times):
        update, state = tx.update(BROKEN, state, PARAMS, trusted=TRUSTED)
    return update


def loss(x):
    return jnp.sum(x**2)


@pytest.mark.parametrize(
    ("tx", "theirs", "settings"),
    [
        (baselines.mean(), "aggregate", ()),
        (baselines.median(), "aggregate_median", ()),
        (baselines.trimmed_mean(0.25), "aggregate_trimmed_avg", (0.25,)),
        (baselines.multi_krum(0.75), "aggregate_krum", (5, 15)),
    ],
    ids=["mean", "median", "trimmed_mean", "multi_krum"],
)
def test_against_flower(tx, theirs, settings):
    from flwr.server.strategy import aggregate as flower

    np.testing.assert_allclose(apply(tx), getattr(flower, theirs)(RESULTS, *settings)[0], atol=1e-5)


@pytest.mark.parametrize(
    ("name", "tx", "times"),
    [
        ("Median", baselines.median(), 1),
        ("TrMean", baselines.trimmed_mean(0.25), 1),
        ("GeometricMedian", baselines.geometric_median(100), 1),
        ("CenteredClipping", baselines.centred_clipping(1.5, 2), 2),
        (
            "NNM, Median",
            optax.chain(baselines.nearest_neighbour_mixing(0.75), baselines.median()),
            1,
        ),
    ],
)
def test_against_byzfl(name, tx, times):
    np.testing.assert_allclose(apply(tx, times), BYZFL[name], atol=1e-4)


def test_against_the_published_formulas():
    lengths = norm(X, 1)
    cosines, units = X @ TRUSTED / lengths / norm(TRUSTED), X / lengths[:, None]
    gains = norm(PARAMS) ** 2 - norm(PARAMS - 0.1 * X, 1) ** 2
    cases = [
        (baselines.clipped_mean(0.5), np.minimum(lengths, np.sort(lengths)[9]) @ units / 20),
        (baselines.geometric_median(100), geometric_median(X)),
        (baselines.fltrust(), norm(TRUSTED) * np.average(units, 0, cosines.clip(0))),
        (baselines.zeno(loss, 0.5, 0.1, 0.2), X[np.argsort(0.2 * lengths**2 - gains)[:10]].mean(0)),
        (baselines.bant(loss, 21, 0.1), 0.75 * np.average(X, 0, gains.clip(0))),
        (baselines.bygars(21, 0.5), 0.75 * cosines @ units),
    ]
    for tx, expected in cases:
        np.testing.assert_allclose(apply(tx, 2), expected, atol=1e-4)


def test_a_defence_says_what_it_lacks():
    with pytest.raises(ValueError, match="needs trusted"):
        baselines.fltrust().update(X, optax.EmptyState())
    with pytest.raises(ValueError, match="num_sources is 3"):
        apply(baselines.bygars(3, 0.5))
