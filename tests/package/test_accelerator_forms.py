"""The forms that an accelerator would run, forced on this machine and compared with its own."""

import contextlib
import functools
import re

import chex
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_oblivious as jo
from benchmarks.support.calls import CALLS
from jax_oblivious._boundary.rows import as_rows
from jax_oblivious.paper import _small_batch_high_d as small_batches
from jax_oblivious.problems import digits, oracle_runs
from tests.helpers import KEY, contaminated, norm

pytestmark = pytest.mark.integration
ROWS = 64


@contextlib.contextmanager
def forms_of(platform):
    """Run that platform's forms here. JAX would otherwise reuse what it has traced."""

    def forced(*args, **forms):
        return forms.get(platform, forms["default"])(*args)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax.lax, "platform_dependent", forced)
        jax.clear_caches()
        try:
            yield
        finally:
            jax.clear_caches()


def in_both_forms(function, *args):
    """Return the CPU's result and an accelerator's."""
    results = []
    for platform in ("cpu", "default"):
        with forms_of(platform):
            results.append(jax.device_get(jax.jit(function)(*args)))
    return results


def with_tangent(function, x):
    """The result, and its derivative as every entry of `x` grows by one."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


@pytest.mark.parametrize(
    ("make", "share", "dim"),
    [
        (functools.partial(jo.aggregate, KEY, 0.25), 0.25, 600),
        (functools.partial(jo.aggregate, KEY, 0.7), 0.75, 600),
        (functools.partial(jo.aggregate, KEY, 0.25, estimator="paper"), 0.25, 40),
        (functools.partial(jo.aggregate, KEY, 0.25, estimator="paper"), 0.25, 8200),
        (functools.partial(jo.aggregate_sources, KEY, 0.7, ROWS), 0.75, 600),
    ],
    ids=["joint", "majority", "paper", "wide paper", "sources"],
)
def test_steps_and_their_derivatives(make, share, dim):
    shifts = np.float32([0, 0, 0.001, 3])[:, None, None]
    batches = np.stack([contaminated(seed, ROWS, dim, alpha=share) for seed in range(4)]) + shifts

    def updates(batches):
        def step(state, rows):
            return make().update(rows, state)[::-1]

        return jax.lax.scan(step, make().init(batches[0, 0]), batches)[1]

    own, forced = in_both_forms(functools.partial(with_tangent, updates), batches)
    chex.assert_trees_all_close(own, forced, atol=2e-3)
    clean = batches[:, -round(share * ROWS) :].mean(1)
    assert np.linalg.norm(forced[0] - clean, axis=1).max() < 0.1
    np.testing.assert_allclose(forced[1], 1, atol=0.02)  # the update moves with the rows


@pytest.mark.parametrize("estimator", ["joint", "paper"])
def test_minimize(estimator):
    laws = jo.problems.atoms(20, 50), jo.problems.gaussian(0.3)
    oracle = jo.problems.corrupt(lambda key, x: x - 3, 0.25, *laws)

    def solve(key):
        found = jo.minimize(
            key, oracle, jnp.zeros(4), 0.25, optax.sgd(0.3), 30, 96, estimator=estimator
        )
        return found.params, found.valid, found.status

    own, forced = in_both_forms(solve, KEY)
    chex.assert_trees_all_close(own, forced, atol=1e-3)
    assert abs(forced[0] - 3).max(1).min() < 0.1


@pytest.mark.optimised
def test_the_digits_are_learnt_through_an_accelerators_forms():
    """All four slots are stepped at once, and their rows are rotated in bfloat16."""
    task = digits.make_task("cauchy")
    with forms_of("default"):
        run = oracle_runs.ours(task, 60, 128, estimator="paper", list_size=4).lower(KEY)
        assert re.search(r"dot_general.*tensor<4x[\dx]+xbf16>", run.as_text())
        accuracy = run.compile()(KEY)[-1]
    assert accuracy > oracle_runs.clairvoyant(task, 60, 128)(KEY)[-1] - 0.03 > 0.85


def test_rounding_costs_no_accuracy_after_a_shift_far_beyond_the_noise_whatever_the_guess():
    """Rounded offsets from the corrupted rows' mean would be blurred by many times the noise."""
    first, rows = (contaminated(seed, ROWS, 1100) for seed in range(2))
    rows, clean = rows + np.float32(100), np.arange(ROWS) >= 0.75 * ROWS
    seed, wanted = jnp.uint32(1), jnp.array(True)

    def error(guess):
        start = small_batches.summariser(seed, as_rows("first", jnp.asarray(first)), 0.25, None)
        memory = start(first[clean].mean(0), jnp.float32(0.25))
        step = small_batches.Step(seed, as_rows("rows", jnp.asarray(rows)), lambda: memory, 0.25)
        return step.find(wanted, lambda: guess / guess.sum()).position - rows[clean].mean(0, float)

    with forms_of("default"):
        errors = [norm(jax.jit(error)(np.float32(guess))) for guess in (clean, ~clean)]
    assert max(errors) < 0.01  # the clean rows' mean itself errs by 0.25


def test_a_fit_with_nearly_dependent_and_unused_features():
    rng = np.random.default_rng(0)
    x = np.float32(np.linspace(2, 3, 300)[:, None] ** np.arange(4))  # its condition is 50,000
    exact = x @ [3, -2, 1, 0.5]
    y = np.where(
        np.arange(300) % 5 < 2, exact + 0.01 * rng.normal(size=300), rng.uniform(0, 40, 300)
    )
    with forms_of("default"):
        found = jo.fit(KEY, lambda w, e: e[0] @ w[:4] - e[1], jnp.ones(5), (x, y), 0.25)
    right = np.asarray(found.inliers[0])
    expected = np.linalg.lstsq(x[right].astype(float), y[right])[0]
    np.testing.assert_allclose(x @ np.asarray(found.best()[:4], float), x @ expected, atol=1e-3)
    assert abs(x @ expected - exact).max() < 0.02 and found.status[0] == jo.Status.OK
    assert np.isinf(found.standard_errors[0]).tolist() == [False] * 4 + [True]


def test_fit_and_its_derivative():
    rng = np.random.default_rng(0)
    x = np.float32(rng.uniform(0, 2, 200))
    y = np.where(
        np.arange(200) < 70, 5 + 2 * x + 0.1 * rng.normal(size=200), rng.uniform(-30, 80, 200)
    )

    def line(y):
        return jo.fit(
            KEY, lambda w, p: w[0] + w[1] * p[0] - p[1], jnp.zeros(2), (x, y), 0.25
        ).best()

    own, forced = in_both_forms(functools.partial(with_tangent, line), np.float32(y))
    chex.assert_trees_all_close(own, forced, atol=1e-3)
    np.testing.assert_allclose(forced, [[5, 2], [1, 0]], atol=0.1)


def for_accelerators(function, *args, platforms=("cuda",)):
    leaves = jax.jit(lambda *args: jax.tree.leaves(function(*args)))
    return jax.export.export(leaves, platforms=platforms)(*args).mlir_module()


@pytest.mark.parametrize("name", ["aggregate paper", "aggregate_sources", "pairwise_median", "fit"])
def test_no_64_bit_number_is_cast_to_its_bits_on_a_tpu(name):
    wide_cast = re.compile(r"bitcast_convert.*64>")
    with jax.enable_x64():
        args = CALLS[name], KEY, jax.ShapeDtypeStruct((ROWS, 40), "float64")
        assert wide_cast.search(for_accelerators(*args))
        assert not wide_cast.search(for_accelerators(*args, platforms=["tpu"]))


def test_a_residuals_own_derivative_rule_gets_full_precision_in_the_fit_and_in_its_gradient():
    @jax.custom_jvp
    def predict(w, x):
        return jnp.tanh(x @ w)

    @predict.defjvp
    def _(primals, tangents):
        (w, x), (dw, dx), value = primals, tangents, predict(*primals)
        return value, (1 - value**2) * (x @ dw + dx @ w)

    def size(x):
        return jo.fit(KEY, lambda w, e: predict(w, e) - 0.5, jnp.zeros(3), x, 0.25).best().sum()

    text = for_accelerators(jax.value_and_grad(size), jax.ShapeDtypeStruct((50, 3), "float32"))
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


def decisions(function, *args):
    """How many branches, and loops of unknown length, an accelerator meets outside any branch."""

    def inside(jaxpr):
        for equation in jaxpr.eqns:
            parts = [x for x in jax.tree.leaves(equation.params) if hasattr(x, "eqns")]
            if equation.params.get("branches_platforms"):
                parts = parts[-1:]  # the default form
            elif equation.primitive.name in ("cond", "while"):
                yield equation.primitive.name
                parts = parts if equation.primitive.name == "while" else []
            for part in parts:
                yield from inside(part)

    return sorted(inside(jax.make_jaxpr(function)(*args)))


@pytest.mark.parametrize("estimator", ["joint", "paper"])
@pytest.mark.parametrize("alpha", [0.25, 0.7])
@pytest.mark.parametrize("dim", [40, 9000])
def test_a_step_asks_the_host_only_about_work_that_is_rare_and_costly(estimator, alpha, dim):
    """That is the review, and on wide rows the paper's two ways to a rough estimate."""
    expected = ["cond"] * (3 if estimator == "paper" and dim > 1024 else 1)
    start, tx = jnp.zeros(dim), jo.aggregate(KEY, alpha, estimator=estimator)
    assert decisions(tx.update, jnp.zeros((ROWS, dim)), tx.init(start)) == expected
    options = {"alpha": alpha, "optimizer": optax.sgd(0.1), "batch_size": ROWS}
    run = jo.descent(lambda key, x: x, estimator=estimator, **options)
    assert decisions(run.step, jax.eval_shape(run.init, KEY, start)) == expected


def test_the_slots_run_in_groups_only_if_the_memory_budget_requires_it():
    def loops(budget):
        options = {"alpha": 0.25, "optimizer": optax.sgd(0.1), "batch_size": ROWS}
        run = jo.descent(lambda key, x: x, memory_budget=budget, reanchor=False, **options)
        return decisions(run.step, jax.eval_shape(run.init, KEY, jnp.zeros(40)))

    assert loops(2**24) == [] and loops(2**17) == ["while"]
