"""Shift1D and ShiftHighD: each step against a reference, and what they report."""

import functools

import jax
import numpy as np
import pytest

import jax_oblivious as jo
from jax_oblivious import paper
from tests.helpers import KEY, keys, norm
from tests.paper import reference_shift

OK, KS = jo.Status.OK, [10, 14, 20, 28, 40, 56]


@pytest.mark.parametrize("rounds", [2, 3])  # a later round can hide the choice of an earlier one
def test_shift_1d_is_the_papers_algorithm_step_for_step(rounds):
    """A band of corruption lies on the first windows' edges, and more lies thinly all around."""
    rng, shape = np.random.default_rng(0), (2, 8, 1500)
    laws = 0, rng.uniform(18, 42, shape), rng.uniform(-300, 300, shape)
    xi = np.choose(rng.choice(3, shape, p=[0.5, 0.3, 0.2]), laws)
    moved, reference = np.float32(xi + rng.normal(size=shape) + [[[7]], [[0]]])
    options = {"alpha": 0.5, "sigma": 1.0, "eta": 0.5, "rounds": rounds, "ks": KS}
    found = jax.vmap(functools.partial(paper.shift_1d, **options))(moved, reference)
    expected = [
        reference_shift.shift_1d(*pair, **options) for pair in zip(moved, reference, strict=True)
    ]
    np.testing.assert_allclose(found.shift, [shift for shift, _ in expected], atol=2e-3)
    assert max(chosen[0] for _, chosen in expected) > KS[0]


@pytest.mark.integration
def test_the_error_bar_covers_the_error_and_little_more():
    rng, shape = np.random.default_rng(0), (2, 200, 1500)
    moved, reference = np.float32(rng.normal(size=shape) + 1e5 * (rng.random(shape) < 0.5))
    found = jax.vmap(lambda x, y: paper.shift_1d(x, y, 0.5, 1.0))(moved + 7, reference)
    errors = np.abs(found.shift - 7)
    assert np.mean(errors < found.error) > 0.95 and np.median(found.error) < 10 * errors.mean()


def test_samples_with_nothing_in_common_are_no_match():
    spread, normal = np.linspace(-1e6, 1e6, 2000), np.random.default_rng(0).normal(size=2000)
    found = paper.shift_1d(spread, normal, 0.1, 1.0)
    assert (found.status, found.shift, found.error) == (jo.Status.NO_MATCH, 0, np.inf)


@pytest.mark.integration
def test_the_wrong_atom_of_a_lattice_is_never_reported_as_right():
    rng, shape = np.random.default_rng(0), (2, 400, 600)
    xi = rng.integers(1, 10, shape) * 100 * (rng.random(shape) > 0.3)
    e = rng.exponential(size=shape) - 1
    pair = np.float32(xi[0] + e[0] + 7), np.float32(xi[1] - e[1])
    found = jax.vmap(lambda x, y: paper.shift_1d(x, y, 0.3, 1.0))(*pair)
    far = np.abs(found.shift - 7) > 3
    assert far.any() and not (far & (found.status == OK)).any()
    assert np.mean(found.status == OK) > 0.2


@functools.cache
def high_d(**options):
    return jax.jit(functools.partial(paper.shift_high_d, alpha=0.5, sigma=1.0, **options))


@pytest.mark.integration
def test_the_rotation_spreads_noise_that_lies_along_one_axis():
    """Without it the first coordinate's noise would overflow a window made for its share."""
    rng, rows = np.random.default_rng(0), np.zeros((2, 3000, 256), "f")
    rows[..., 0] = (rng.exponential(size=(2, 3000)) - 1) * [[1], [-1]]
    found = high_d(rounds=2, ks=(3,))(KEY, *rows)
    assert norm(found.shift) < 0.1


def test_windows_shrink_with_each_coordinates_share_of_sigma():
    """Windows made for the whole of sigma would take in the corruption, whose share differs."""
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(2, 3000, 256)) / 16
    rows += (rng.random((2, 3000, 1)) < [[[0.3]], [[0.2]]]) * 8 * rng.normal(size=256)
    found = high_d(rounds=2, ks=(3,))(KEY, *np.float32(rows))
    assert norm(found.shift) < 1 < 10 < norm(rows[0].mean(0) - rows[1].mean(0))


@pytest.mark.integration
def test_a_small_memory_budget_makes_blocks_and_changes_nothing():
    """The histograms are long, so that they outweigh the copies of the samples on any platform."""
    rows = np.random.default_rng(0).normal(size=(2, 600, 40)).astype("f") / 6
    whole, blocked = (
        high_d(memory_budget=budget, ks=(20, 2000)).lower(KEY, *rows).compile()
        for budget in (2**30, 2**18)
    )
    np.testing.assert_allclose(whole(KEY, *rows).shift, blocked(KEY, *rows).shift, atol=1e-5)
    scratch = [program.memory_analysis().temp_size_in_bytes for program in (whole, blocked)]
    assert scratch[1] < 0.5 * scratch[0]


@pytest.mark.parametrize("width", [np.float32(-1), np.array([0.0]), -1])
def test_numpy_numbers_are_checked_like_any_other(width):
    with pytest.raises(ValueError, match="width"):
        paper.interval_masses([0.5, 1.5, 2.5], width, 4)


def skewed_pair(trials, rows, alpha, scale=1e5):
    """Two samples, shifted by 7, whose exponential noises lean opposite ways."""
    rng = np.random.default_rng(0)
    shape = 2, trials, rows
    xi = scale * np.abs(rng.standard_cauchy(shape)) * (rng.random(shape) > alpha)
    e = rng.exponential(size=shape) - 1
    return np.float32(xi[0] + e[0] + 7), np.float32(xi[1] - e[1])


@pytest.mark.integration
def test_the_rough_estimate_is_within_sigma_over_root_alpha():
    moved, reference = skewed_pair(40, 4000, 0.3)
    rough = jax.vmap(functools.partial(paper.shift_1d, alpha=0.3, sigma=1.0, rounds=1))(
        moved, reference
    )
    assert np.abs(rough.shift - 7).max() < 1 / np.sqrt(0.3)
    assert np.abs(np.median(moved, 1) - np.median(reference, 1) - 7).min() > 10


@pytest.mark.parametrize("ks", ["ladder", "bounded-variance"])
@pytest.mark.integration
def test_refinement_removes_the_medians_bias(ks):
    moved, reference = skewed_pair(10, 40_000, 0.5)
    refined = jax.vmap(functools.partial(paper.shift_1d, alpha=0.5, sigma=1.0, ks=ks))(
        moved, reference
    )
    assert abs(refined.shift.mean() - 7) < 0.03 and (refined.status == jo.Status.OK).all()
    assert abs(jo.pairwise_median(moved[0], reference[0]) - 7) > 0.25


def test_a_heavy_edge_and_too_few_rows_are_reported():
    x, y = np.random.default_rng(0).uniform(-800, 800, (2, 4000))
    assert paper.shift_1d(x, y, 0.5, 1.0).status == jo.Status.NO_WINDOW
    assert paper.shift_1d(x[:60], y[:60], 0.5, 1e3).status == jo.Status.FEW_ROWS


def test_a_round_without_a_window_is_reported_though_the_last_has_one():
    """The atom lies on the edge of the first window, and far outside the second."""
    rng, shape = np.random.default_rng(0), (2, 1500)
    pair = rng.normal(size=shape) + 28 * (rng.random(shape) < 0.45)
    assert paper.shift_1d(*pair, 0.5, 1.0, rounds=3, ks=[10]).status == jo.Status.NO_WINDOW
    pair[pair > 14] += 1000
    assert paper.shift_1d(*pair, 0.5, 1.0, rounds=3, ks=[10]).status == OK


@pytest.mark.integration
def test_amplification_lowers_the_failure_rate():
    # One row in 3,000 is 50 sigma out, and spoils the run that it falls in.
    rng = np.random.default_rng(0)
    moved, reference = 0.1 * rng.normal(size=(2, 400, 1000, 2)).astype("f")
    moved[..., 0] += 50 * (rng.random((400, 1000)) < 1 / 3000)

    def failures(delta):
        run = functools.partial(
            paper.shift_high_d, alpha=1.0, sigma=1.0, delta=delta, rounds=2, ks=[60]
        )
        return np.mean(norm(jax.vmap(run)(keys(400), moved, reference).shift, 1) > 0.08)

    assert failures(0.01) < 0.01 and failures(0.5) > 0.1
