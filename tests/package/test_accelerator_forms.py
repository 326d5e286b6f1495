"""The forms that an accelerator would run, forced on this machine and compared with its own."""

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
from tests.helpers import KEY, contaminated

pytestmark = pytest.mark.integration
ROWS = 64


def in_both_forms(function, *args):
    """The CPU's result and an accelerator's. JAX would otherwise reuse what it has traced."""
    results = []
    for platform in ("cpu", "default"):

        def forced(*args, platform=platform, **forms):
            return forms.get(platform, forms["default"])(*args)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(jax.lax, "platform_dependent", forced)
            jax.clear_caches()
            results.append(jax.device_get(jax.jit(function)(*args)))
    jax.clear_caches()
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
def test_a_step_asks_the_host_at_most_once(estimator, alpha, dim):
    start, tx = jnp.zeros(dim), jo.aggregate(KEY, alpha, estimator=estimator)
    assert decisions(tx.update, jnp.zeros((ROWS, dim)), tx.init(start)) == ["cond"]
    options = {"alpha": alpha, "optimizer": optax.sgd(0.1), "batch_size": ROWS}
    run = jo.descent(lambda key, x: x, estimator=estimator, **options)
    # One branch is the review's, and the loop is over the live paths.
    assert decisions(run.step, jax.eval_shape(run.init, KEY, start)) == ["cond", "while"]
