"""`fit` on other models, and its gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_oblivious as jo
from benchmarks.fits import draw_cases, homography_cases
from benchmarks.oblivious.fit_cases import many_unknowns, simulated_errors
from tests.fitting.cases import straight
from tests.helpers import KEY


@pytest.mark.integration
@pytest.mark.parametrize("model", ["peak", "rigid"])
def test_random_draws(model):
    shape = next(shape for shape in draw_cases.SHAPES if shape[0] == model)
    for seed in range(15):
        case = draw_cases.draw(seed, *shape)
        found = jo.fit(KEY, case.residual, case.start, case.data, case.alpha)
        assert case.error(found.params[0]) <= case.allowed, case.name


def decay(p, example):
    return p["height"] * jnp.exp(-example[0] / p["time"]) + p["floor"] - example[1]


def counts():
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 300, 300)
    right = 1200 * np.exp(-t / 45) + 80 + 10 * rng.normal(size=300)
    return t, np.where(np.arange(300) < 195, rng.uniform(0, 1500, 300), right)


START = {"height": 1000, "time": 100.0, "floor": 0.0, "unused": 7.0}


@pytest.mark.parametrize("height", [1000, 0])
def test_a_decay_in_its_own_units_with_a_parameter_that_nothing_fixes(height):
    found = jo.fit(KEY, decay, START | {"height": height}, counts(), 0.25)
    best, errors = found.best(), found.standard_errors
    np.testing.assert_allclose([best[name] for name in START], [1200, 45, 80, 7], rtol=0.06)
    assert errors["unused"][0] == np.inf and errors["time"][0] < 1 and found.status[0] == 0


@pytest.mark.parametrize("change", [{"time": 0.0}, {"floor": np.nan}])
def test_a_start_without_a_value_or_a_derivative_has_a_status(change):
    with pytest.raises(jo.StatusError, match="BAD_START"):
        jo.fit(KEY, decay, START | change, counts(), 0.25).best()


@pytest.mark.integration
def test_the_gradient_is_that_of_finite_differences():
    t, y = counts()
    t[0] = np.nan

    def lifetime(t, y, weights, bend):
        def residual(p, example):
            return decay(p, example) + bend * example[0]

        return jo.fit(KEY, residual, START, (t, y), 0.25, row_weights=weights).best()["time"]

    with jax.enable_x64():
        point, rng = (t, y, np.linspace(1, 2, 300), np.float64(0)), np.random.default_rng(1)
        function = jax.jit(jax.value_and_grad(lifetime, range(4)))
        for number, slope in enumerate(function(*point)[1]):
            way = 1e-5 * rng.normal(size=slope.shape)
            ends = (
                [x + side * way * (i == number) if i == number else x for i, x in enumerate(point)]
                for side in (1, -1)
            )
            ahead, behind = (function(*end)[0] for end in ends)
            np.testing.assert_allclose(np.sum(slope * way), (ahead - behind) / 2, rtol=1e-3)


@pytest.mark.integration
def test_rare_levels_of_a_factor():
    levels = np.repeat(np.eye(8)[:, 1:], [300, 100, 60, 40, 30, 30, 20, 20], axis=0)
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x, truth = np.c_[rng.normal(size=600), levels], rng.uniform(-15, 15, 9)
        y = truth[0] + x @ truth[1:] + 0.5 * rng.normal(size=600)
        y = np.where(rng.random(600) < 0.6, y, rng.uniform(-40, 60, 600))
        found = jo.fit(KEY, straight, jnp.zeros(9), (x, y), 0.4)
        np.testing.assert_allclose(found.best(), truth, atol=0.9)


@pytest.mark.integration
def test_many_unknowns_under_one_sided_errors():
    problem = many_unknowns(simulated_errors(8000), 50)
    found = jo.fit(
        KEY, lambda w, e: e[0] @ w - e[1], jnp.zeros((50, 1)), (problem.x, problem.y), 0.2
    )
    assert problem.solved_by(problem.error(found.best()))


def with_a_free_scale(h, match):
    return homography_cases.residual(h[:8] / h[8], match)


@pytest.mark.integration
@pytest.mark.parametrize("solver", [False, True], ids=["free scale", "solver and no start"])
def test_each_plane_has_an_entry(solver):
    residual, start, options = with_a_free_scale, jnp.eye(3).ravel(), {}
    if solver:
        residual, start = homography_cases.residual, jnp.full(8, jnp.nan)
        options = {"solver": homography_cases.four_points, "sample_size": 4}
    for seed in range(5):
        scene = homography_cases.synthetic(seed, 400, [0.3, 0.25, 0.22])
        found = jo.fit(KEY, residual, start, scene.matches, 0.2, **options)
        jo.check(found)
        planes = [
            np.bincount(scene.labels[mask]) for mask in np.asarray(found.inliers[found.valid])
        ]
        assert sorted(plane.argmax() for plane in planes) == [1, 2, 3]
        assert all(plane.max() > 0.95 * plane.sum() > 75 for plane in planes)


@pytest.mark.integration
def test_complex_data_and_labels_with_no_example_wrong():
    rng = np.random.default_rng(0)
    group, x = rng.integers(0, 2, 50), np.exp(1j * rng.uniform(0, 6, 50))
    y = (1 + group) * x + rng.normal(size=50) * np.linspace(0, 1, 50) ** 2

    def residual(gains, example):
        error = gains[example[0]] * example[1] - example[2]
        return error.real, error.imag

    expected = [np.mean((y / x).real[group == k]) for k in range(2)]
    found = jo.fit(KEY, residual, jnp.zeros(2), (group, x, y), alpha=1)
    np.testing.assert_allclose(found.best(), expected, rtol=1e-4)
