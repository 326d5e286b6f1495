"""What `fit` finds, on lines."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_oblivious as jo
from tests.fitting.cases import ALPHA, design, fit_line, is_the_line, least_squares, line, straight
from tests.helpers import KEY

seeds = pytest.mark.parametrize("seed", range(3))


@seeds
def test_the_result_is_least_squares_on_the_inliers_that_it_names(seed):
    x, y = line(seed, 70)
    found = fit_line(x, y)
    inliers, lengths = np.asarray(found.inliers[0]), abs(design(x) @ found.best() - y)
    assert is_the_line(found.best()) and inliers[:70].mean() > 0.95 > 0.1 > inliers[70:].mean()
    np.testing.assert_allclose(found.best(), least_squares(x[inliers], y[inliers]), rtol=1e-4)
    np.testing.assert_allclose(found.residuals[0], lengths, atol=1e-4)
    np.testing.assert_allclose(found.scale[0], np.sqrt(np.mean(lengths[inliers] ** 2)), rtol=1e-3)
    assert found.status.tolist() == [jo.Status.OK] + [jo.Status.UNUSED] * 4
    assert np.isnan(found.params[1:]).all() and not found.inliers[1:].any()


@seeds
@pytest.mark.parametrize("value", [0, 25, 1e9, np.nan, np.inf, 9.97e36])
def test_a_quarter_of_the_targets_are_stuck(seed, value):
    x, y = line(seed, 140)
    y[150:] = value
    assert is_the_line(fit_line(x, y).best())


@seeds
@pytest.mark.parametrize("value", [100, 1e9, np.nan])
def test_wrong_features_do_not_pull_the_line(seed, value):
    x, y = line(seed, 100)
    x[140:] = value
    assert is_the_line(fit_line(x, y).params[0])


@pytest.mark.parametrize("value", [1e20, 9.97e36, -np.inf])
def test_most_targets_are_a_fill_value(value):
    x, y = line(0, 60)
    y[70:] = value
    assert is_the_line(fit_line(x, y).best())


def test_targets_that_are_all_zero():
    found = fit_line(line(0, 0)[0], np.zeros(200))
    assert found.best().tolist() == [0, 0] and found.inliers[0].all() and found.status[0] == 0


@seeds
def test_junk_within_far_junk_does_not_hide_the_line(seed):
    x, y = line(seed, 56)
    y[130:] *= 1e3
    assert is_the_line(fit_line(x, y).best())


@pytest.mark.parametrize("unit", [1e-20, 1e-6, 1e20])
def test_units_do_not_matter(unit):
    x, y = line(0, 70)
    found, usual = fit_line(x / unit**0.5, y * unit), fit_line(x, y)
    np.testing.assert_array_equal(found.inliers, usual.inliers)
    for name in ("params", "standard_errors"):
        expected = np.float64(getattr(usual, name)[0]) * [unit, unit**1.5]
        np.testing.assert_allclose(getattr(found, name)[0], expected, rtol=2e-3)


@seeds
def test_exact_data_keeps_all_its_right_examples(seed):
    found = fit_line(*line(seed, 70, noise=0))
    jo.check(found)
    assert found.inliers[0].tolist() == [True] * 70 + [False] * 130


@seeds
def test_noise_is_a_model_unless_max_residual_says_otherwise(seed):
    assert fit_line(*line(seed, 0)).scale[0] > 15
    found = fit_line(*line(seed, 70), max_residual=0.5)
    assert is_the_line(found.best()) and found.residuals[0][found.inliers[0]].max() <= 0.5
    with pytest.raises(jo.StatusError, match="NO_MODEL"):
        fit_line(*line(seed, 0), max_residual=3.0).best()


@seeds
def test_padding_is_not_fitted(seed):
    found = fit_line(*line(seed, 20, 40))
    assert is_the_line(found.best()) and not found.inliers[:, 40:].any()


CLEAN = {  # the error at t, from 0 to 1, given standard normal z
    "even noise": lambda t, z: z,
    "growing noise": lambda t, z: z * (0.2 + 2 * t),
    "two instruments": lambda t, z: z * np.resize([1, 0.3], len(z)),
    "a slight bend": lambda t, z: z + 12 * (t - 0.5) ** 2,
    "a bend with little noise": lambda t, z: 0.1 * z + 12 * (t - 0.5) ** 2,
}


@pytest.mark.parametrize(
    ("kind", "size"),
    [(kind, size) for kind in CLEAN for size in (12, 30, 200) if size > 12 or "little" not in kind],
)
def test_clean_data_gives_least_squares(kind, size):
    same = []
    for seed in range(40):
        x, z = line(seed, 0, size)[0], np.random.default_rng([seed, 1]).normal(size=size)
        y = 5 + 2 * x[:, 0] + 0.3 * CLEAN[kind](x[:, 0] / 20, z)
        found, plain = fit_line(x, y), least_squares(x, y)
        error = np.std(design(x) @ plain - y) * np.sqrt(2 / size)
        same.append(np.sqrt(np.mean((design(x) @ (found.params[0] - plain)) ** 2)) < error)
    assert np.mean(same) >= 0.9


@pytest.mark.parametrize(("right", "size", "growth"), [(12, 12, 0), (70, 200, 0), (200, 200, 9)])
def test_intervals_cover_the_truth(right, size, growth):
    covered = []
    for seed in range(300):
        x, y = line(seed, right, size)
        y += growth * (x[:, 0] / 20) * (y - 5 - 2 * x[:, 0])
        found = fit_line(x, y)
        covered.append(abs(found.params[0] - np.array([5, 2])) < 1.96 * found.standard_errors[0])
    assert 0.9 < np.mean(covered) < 0.98


def three_lines():
    x, y = line(0, 80)
    y[80:] = np.where(np.arange(120) < 64, 60 - 3 * x[80:, 0], -10 + 0.5 * x[80:, 0])
    y[80:] += 0.3 * np.random.default_rng(1).normal(size=120)
    return x, y


def test_each_structure_has_an_entry_and_trusted_data_can_choose():
    found = fit_line(*three_lines())
    np.testing.assert_allclose(found.params[found.valid], [[5, 2], [60, -3], [-10, 0.5]], atol=0.3)
    assert found.best_index(lambda w: abs(w[1] + 3)) == 1
    with pytest.warns(UserWarning, match="trusted_loss"):
        assert found.best_index() == 0


def test_weights_count_in_least_squares_and_in_the_order():
    (x, y), weights = three_lines(), np.linspace(0, 1, 200) ** 3
    found = fit_line(x, y, row_weights=1e6 * weights)
    root = np.sqrt(weights * found.inliers[0])
    expected = np.linalg.lstsq(design(x) * root[:, None], y * root)[0]
    np.testing.assert_allclose(found.params[0], expected, rtol=1e-3)
    assert abs(expected[0] + 10) < 0.5 and not found.inliers[:, 0].any()


def test_the_plot_shows_the_inliers_and_the_cut():
    found = fit_line(*line(0, 70))
    ax = jo.plots.residuals(found)
    others, inliers = (dots.get_offsets()[:, 1] for dots in ax.collections)
    assert len(inliers) == found.inliers[0].sum() == 200 - len(others)
    assert ax.lines[0].get_ydata()[0] == inliers.max() < 2
    with pytest.raises(ValueError, match="valid slot"):
        jo.plots.residuals(found, slot=1)


@pytest.mark.integration
def test_data_sets_of_unequal_size_are_mapped():
    sets = [line(seed, right) for seed, right in enumerate([70, 200, 20, 70])]
    masks = np.arange(200) < np.array([[200], [30], [40], [0]])

    def one(data, mask):
        found = jo.fit(KEY, straight, jnp.zeros(2), data, ALPHA, row_mask=mask)
        return found.best(), found.status[0]

    models, status = jax.jit(jax.vmap(one))(tuple(map(np.stack, zip(*sets, strict=True))), masks)
    for model, data, mask in zip(models[:3], sets, masks, strict=False):
        np.testing.assert_allclose(model, fit_line(*data, row_mask=mask).best(), rtol=1e-3)
    assert status.tolist() == [0, 0, 0, jo.Status.NO_USABLE_ROWS] and np.isnan(models[3]).all()


@pytest.mark.integration
def test_many_examples_are_searched_in_part_and_fitted_whole():
    x, y = line(0, 9000, 30_000)
    found = jo.fit(KEY, straight, jnp.zeros(2), (x, y), ALPHA)
    assert found.inliers[0, :9000].mean() > 0.99
    np.testing.assert_allclose(found.best(), least_squares(x[:9000], y[:9000]), atol=5e-3)
    few = jo.fit(KEY, straight, jnp.zeros(2), (x, y), ALPHA, row_mask=np.arange(30_000) % 500 == 0)
    assert is_the_line(few.best())
