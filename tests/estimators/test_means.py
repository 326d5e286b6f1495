"""`list_decode_mean` and `robust_mean`."""

import jax
import numpy as np
import pytest

import jax_oblivious as jo
from benchmarks.estimators import mean_cases
from benchmarks.estimators.list_decoding import best_errors
from benchmarks.estimators.robust_mean import SETTINGS
from benchmarks.support.common import rms
from tests.helpers import KEY, best_error, contaminated, keys, norm
from tests.properties import arrays, given, st


def decode(rows, **options):
    return jo.list_decode_mean(KEY, np.float32(rows), 0.25, **options)


def robust(rows):
    return jo.robust_mean(KEY, np.float32(rows), 0.75)


@pytest.mark.parametrize("name", mean_cases.CASES)
@pytest.mark.optimised
def test_the_list_holds_the_clean_mean(name):
    rng = np.random.default_rng(1)
    trials = [mean_cases.draw_trial(rng, name, 0.1, 50) for _ in range(10)]
    rows, truth, clairvoyant = map(np.stack, zip(*trials, strict=True))
    found = jax.vmap(lambda key, x: jo.list_decode_mean(key, x, 0.1))(keys(10), rows)
    assert found.valid.shape == (10, 40)
    far = mean_cases.CASES[name][2]
    assert rms(best_errors(found, truth)) <= (1.5 * rms(clairvoyant - truth) if far else 2)


@pytest.mark.integration
def test_there_are_candidates_at_every_scale():
    centres = np.repeat([[0, 0, 0], [30, 0, 0], [0, 3000, 0], [0, 3000, 1e6]], 50, axis=0)
    rows = contaminated(0, 200, 3, 1.0) + centres
    found = decode(rows)
    for part in (rows[:50], rows[50:100], rows[:100], rows[100:150], rows):
        assert best_error(found, part.mean(0)) < 1e-3 + 1e-6 * norm(part.mean(0))
    assert not found.means[~found.valid].any()


def test_sigma_rules_out_wide_candidates():
    found = decode(contaminated(0, 200, 3), sigma=1.0)
    assert norm(found.means[found.valid], 1).max() < 1
    assert found.mass[0] == pytest.approx(0.25)
    assert decode(contaminated(0, 200, 3), sigma=1e-3).status == jo.Status.ALPHA_TOO_LARGE


@pytest.mark.integration
def test_100_000_rows_need_no_square_matrix():
    rows = contaminated(0, 100_000, 2)
    compiled = jax.jit(lambda x: jo.list_decode_mean(KEY, x, 0.25)).lower(rows).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 1000 * len(rows)
    found = compiled(rows)
    assert norm(found.means[0] - rows[75_000:].mean(0)) < 1e-3
    assert found.mass[0] == pytest.approx(0.25, abs=1e-4)  # of all rows, and not of a subsample


@pytest.mark.parametrize(("scale", "origin"), [(1, 0), (1e-15, 0), (1e15, 0), (1, 1e4)])
@pytest.mark.parametrize("sigma", [0, 1])
@pytest.mark.parametrize("broken", [None, np.nan, -np.inf, 3e38])
def test_odd_numbers(scale, origin, sigma, broken):
    for alpha, mean in ((0.25, lambda x: decode(x).means[0]), (0.75, lambda x: robust(x).mean)):
        rows = contaminated(0, 200, 3, alpha, sigma)
        expected = rows[-round(200 * alpha) :].mean(0)
        rows = scale * (rows + origin)
        if broken is not None:
            rows[: round(200 * (1 - alpha)), 1] = broken
        assert norm(mean(rows) / scale - origin - expected) < (
            0.15 if sigma and alpha > 0.5 else 0.02
        )


def test_the_best_guess_is_a_whole_heavy_tailed_cluster_and_not_its_middle():
    for seed in range(20):
        rows, x = contaminated(seed, 200, 3) * 30, np.random.default_rng(seed).normal(size=(50, 3))
        rows[150:] = x * x.sum(1, keepdims=True)  # the gradients of a linear regression
        assert norm(decode(rows).means[0] - rows[150:].mean(0)) < 1e-4


def test_a_cluster_plus_a_few_strays_takes_no_slot():
    rows = contaminated(0, 200, 3, 1.0)
    rows[:150, 0] += np.append([25, 25.1], np.linspace(65, 85, 148))
    first = decode(rows).means[:, 0]
    assert not ((first > 0.7) & (first < 5)).any()  # the two strays would pull it to about 1


@pytest.mark.parametrize("clean", [44, 50])
def test_a_lone_cluster_of_about_the_clean_share_takes_one_slot(clean):
    rows = np.random.default_rng(0).normal(size=(200, 3))
    rows /= norm(rows, 1)[:, None]  # on a sphere, any small ball is a cap whose mean is off centre
    rows[clean:] *= 1000
    found = decode(rows)
    errors = norm(found.means[found.valid] - rows[:clean].mean(0), 1)
    assert errors[0] < 1e-4 and (errors[1:] > 1).all()


def test_statuses():
    nothing = np.full((200, 3), np.nan)
    assert decode(nothing).status == robust(nothing).status == jo.Status.NO_USABLE_ROWS
    assert not decode(nothing).valid.any()
    assert not robust(nothing).mean.any()
    few = contaminated(0, 200, 3, 0.1)
    assert decode(few).status == robust(few).status == jo.Status.ALPHA_TOO_LARGE
    assert decode(np.ones((200, 3))).status == robust(np.ones((200, 3))).status == jo.Status.OK


@given(arrays(np.float32, (200, 3)))
def test_any_input_gives_finite_means(rows):
    with jax.debug_nans(bool(np.isfinite(rows).all())):
        found, single = decode(rows), robust(rows)
    assert np.isfinite(found.means).all() and np.isfinite(single.mean).all()
    assert found.valid.any() or found.status != jo.Status.OK


@given(st.integers(0, 99), st.integers(-40, 40), st.floats(-100, 100))
def test_equivariance_and_row_order(seed, exponent, offset):
    rows = contaminated(seed, 200, 3, 0.75)
    changed = 2.0**exponent * (np.random.default_rng(seed).permutation(rows) + offset)
    for mean in (lambda x: decode(x).means[0], lambda x: robust(x).mean):
        assert norm(mean(changed) / 2.0**exponent - offset - mean(rows)) < 0.08


@pytest.mark.parametrize(
    "name", ["moved by 1 in every coordinate", "one point at the inliers' radius"]
)
def test_the_robust_mean_matches_the_inliers_mean(name):
    rows = np.random.default_rng(1).normal(size=(1000, 100)).astype("f")
    rows[:200] = SETTINGS[name](rows[:200])
    assert (
        norm(jo.robust_mean(KEY, rows, 0.8).mean)
        <= 1.05 * norm(rows[200:].mean(0))
        < norm(rows.mean(0)) / 4
    )


def test_a_few_huge_rows_do_not_blind_the_filter_to_near_ones():
    for rng in map(np.random.default_rng, range(10)):
        rows = rng.normal(size=(1000, 100))
        rows[:100] *= 10 ** rng.uniform(1, 12, (100, 1))
        rows[100:200, 0] += 6
        assert norm(jo.robust_mean(KEY, np.float32(rows), 0.8).mean - rows[200:].mean(0)) < 0.15
