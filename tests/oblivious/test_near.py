"""Corruption that overlaps the clean rows, the cost of the list, plug-ins and sweeps."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_oblivious as jo
from benchmarks.oblivious import near_cases
from tests.helpers import KEY, keys, norm

pytestmark = [pytest.mark.integration, pytest.mark.optimised]
TRUTH, SGD = jnp.linspace(-1, 1, 10), optax.sgd(0.2)


@pytest.mark.parametrize("estimator", ["joint", "paper"])
def test_random_regressions_under_near_corruption_converge(estimator):
    draws = [(jax.random.key(seed), near_cases.draw(seed, 10)) for seed in range(25)]
    _, errors, statuses = np.transpose([near_cases.result(*draw, estimator) for draw in draws])
    assert errors.max() < 0.5 and np.median(errors) < 0.06 and not statuses.any()


def gradient(key, w):
    x, noise = jnp.split(jax.random.normal(key, (20,)), 2)
    return x * (x @ (w - TRUTH)) + 0.5 * noise


@functools.cache
def sweep(**options):
    """Return the solutions of 4 trials each at two clean shares and two scales."""

    def solve(key, share, scale):
        oracle = jo.problems.corrupt(gradient, share, jo.problems.cauchy(scale))
        settings = {"steps": 60, "batch_size": 256, "monitor": lambda w: optax.tree.norm(w - TRUTH)}
        return jo.minimize(key, oracle, 0 * TRUTH, 0.3, SGD, **settings, **options)

    shares, scales = np.tile(np.float32([0.3, 0.4]), 8), np.repeat(np.float32([10, 1e3]), 8)
    return jax.vmap(solve)(keys(16), shares, scales)


def errors(solutions):
    return norm(jax.vmap(jo.Solution.best)(solutions) - TRUTH, 1)


def test_the_true_share_may_be_traced():
    law = jax.vmap(lambda share, key: jo.problems.oblivious(share, jo.problems.atoms(9.0))(key, 1))
    rows = law(np.repeat(np.float32([0.2, 0.7]), 4000), keys(8000))
    np.testing.assert_allclose((rows == 0).reshape(2, -1).mean(1), [0.2, 0.7], atol=0.03)


def test_moderate_and_far_noise_in_one_sweep():
    assert errors(sweep()).max() < 0.35 and np.median(errors(sweep())) < 0.1


def test_far_noise_gives_no_reason_to_search():
    live = (sweep().history.rows_used[8:] > 0).sum(1)
    assert live.mean() <= 3


@pytest.mark.parametrize(
    "plug_in",
    [{"decoder": jo.list_decode_mean}, {"estimator": jo.estimate_shift}],
    ids=["decoder", "estimator"],
)
def test_a_plug_in_keeps_the_reviews(plug_in):
    """With one anchor, the error of the first candidate would stay."""
    oracle = jo.problems.corrupt(gradient, 0.3, jo.problems.cauchy(10.0))
    settings = {"steps": 60, "batch_size": 256, "anchor_batch_size": 1024, **plug_in}
    for key in keys(3):
        found = jo.minimize(key, oracle, 0 * TRUTH, 0.3, SGD, **settings)
        assert norm(found.params[found.valid] - TRUTH, 1).min() < 0.2


def test_a_mapped_solution_is_drawn_as_a_median_and_a_band():
    solutions = sweep()
    ax = jo.plots.paths(solutions, label="ours")
    (line,), (band,) = ax.lines, ax.collections
    assert line.get_ydata()[-1] == pytest.approx(np.median(errors(solutions)), rel=1e-4)
    ends = [y for x, y in band.get_paths()[0].vertices if x == 60]
    expected = np.quantile(errors(solutions), [0.1, 0.9])
    np.testing.assert_allclose([min(ends), max(ends)], expected, rtol=1e-4)


def test_a_path_that_corruption_leads_astray_does_not_report_ok():
    """With room for one path there is no one-sided one, so the feedback loop runs its course."""
    solutions = jax.tree.map(lambda x: x[:8], sweep(list_size=1))
    astray = errors(solutions) > 10 * norm(TRUTH)
    assert astray.any() and (solutions.status[astray, 0] != jo.Status.OK).all()


def test_aggregate_leaves_out_one_sided_cauchy_noise_along_a_ray():
    """In about one first batch in ten, the whole of it looks tighter than its mode."""

    @jax.jit
    def error(key):
        tx = optax.chain(jo.aggregate(key, 0.3), optax.sgd(0.1))

        def step(carry, key):
            a, b, c = jax.random.split(key, 3)
            xi = (jax.random.uniform(c, (256, 1)) < 0.6) * jnp.abs(jax.random.cauchy(b, (256, 1)))
            rows = carry[0] - 3 + 0.3 * jax.random.normal(a, (256, 40)) + xi
            update, state = tx.update(rows, carry[1])
            return (carry[0] + update, state), None

        start = jnp.zeros(40)
        w = jax.lax.scan(step, (start, tx.init(start)), jax.random.split(key, 200))[0][0]
        return jnp.abs(w - 3).mean()

    assert max(error(jax.random.key(seed)) for seed in range(20)) < 0.6  # the plain mean errs by 3


def test_best_does_not_prefer_a_classifier_that_ignores_classes():
    from sklearn.datasets import load_digits

    x, y = load_digits(return_X_y=True)
    x = np.c_[x / 16, np.ones(len(x))]

    def loss(w, example):
        return optax.softmax_cross_entropy_with_integer_labels(example[0] @ w, example[1])

    oracle, adam = jo.dataset_oracle(loss, (x, y)), optax.adam(optax.linear_schedule(0, 0.02, 100))
    least = []
    for key in KEY, jax.random.key(1), jax.random.key(2):
        solution = jo.minimize(key, oracle, jnp.zeros((65, 10)), 0.25, adam, 304, 256)
        accuracies = ((x @ np.asarray(solution.params)).argmax(-1) == y).mean(1)
        assert accuracies[jax.jit(jo.Solution.best_index)(solution)] > 0.9
        least.append(accuracies[solution.scores.argmin()])
    assert min(least) < 0.7  # the tightest model is such a classifier
