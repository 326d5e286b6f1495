import functools
import gc
import weakref

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_oblivious as jo
from tests.helpers import KEY, keys, norm

START = jnp.zeros(4)
ORACLE = jo.problems.corrupt(
    lambda key, x: x - 3, 0.25, jo.problems.atoms(20, 50), jo.problems.gaussian(0.3)
)
SETTINGS = {"alpha": 0.25, "optimizer": optax.sgd(0.3), "batch_size": 96}
RUN = jo.descent(ORACLE, **SETTINGS)
STEP = jax.jit(RUN.step)


def loss(x):
    return jnp.sum((x - 3) ** 2)


def solve(key=KEY, oracle=ORACLE, **options):
    return jo.minimize(key, oracle, START, **{**SETTINGS, "steps": 30, **options})


def no_shift(key, moved, reference, alpha, sigma):
    """For tests of what lies around the estimator, since it compiles at once."""
    return jo.ShiftEstimate(0 * moved[0], jnp.zeros(()), jnp.int32(jo.Status.OK))


@functools.cache
def default_solution():
    return solve(monitor=loss)


def test_one_path_per_cluster_and_the_trusted_loss_picks_the_right_one():
    solution = default_solution()
    for offset in (0, 20 * jo.problems.direction(4, 0), 50 * jo.problems.direction(4, 1)):
        assert norm(solution.params[solution.valid] - (3 - offset), 1).min() < 0.1
    assert norm(solution.best(loss) - 3) < 0.1
    history, best = solution.history, solution.best_index(loss)
    assert history.status.shape == (16, 30)
    assert history.gradient_norm[best, 0] == pytest.approx(6, abs=0.2)
    assert history.rows_used[best].mean() == pytest.approx(24, abs=3)
    assert history.monitored[best, -1] == pytest.approx(loss(solution.best(loss)))
    assert (solution.status[~solution.valid] == jo.Status.UNUSED).all()
    jo.check(solution)


@pytest.mark.integration
def test_the_public_step_is_the_same_run_and_survives_a_checkpoint():
    state = template = RUN.init(KEY, START)
    for _ in range(20):
        state, _ = STEP(state)
    restored = flax.serialization.from_bytes(template, flax.serialization.to_bytes(state))
    for _ in range(10):
        (state, _), (restored, _) = STEP(state), STEP(restored)
    chex.assert_trees_all_equal(state, restored)
    chex.assert_trees_all_equal_shapes_and_dtypes(state, template)
    np.testing.assert_allclose(state.params, default_solution().params, atol=1e-4)


@pytest.mark.integration
def test_jit_of_vmap_over_keys_with_paths_in_groups_and_microbatches():
    run = functools.partial(solve, parallel_paths=3, microbatch_size=40)
    solutions = jax.jit(jax.vmap(run))(jnp.stack([KEY, *keys(2)]))
    np.testing.assert_allclose(solutions.params[0], default_solution().params, atol=1e-3)
    assert norm(jax.vmap(lambda s: s.best(loss))(solutions) - 3, 1).max() < 0.1


@pytest.mark.integration
def test_pruning_keeps_the_right_path_and_stops_querying_for_the_rest(capsys):
    queries = []

    def counted(key, x):
        jax.debug.callback(lambda: queries.append(1))  # once per batch
        return ORACLE(key, x)

    solution = solve(oracle=counted, trusted_loss=loss, prune_after=5, progress=True)
    jax.effects_barrier()
    live = default_solution().valid.sum()
    assert len(queries) == 4 + 5 * live + 25
    assert (solution.valid.sum(), (solution.status == jo.Status.DROPPED).sum()) == (1, live - 1)
    np.testing.assert_allclose(solution.best(loss), default_solution().best(loss), atol=1e-5)
    assert "30/30" in capsys.readouterr().err


@pytest.mark.parametrize("parallel_paths", [1, 2])
@pytest.mark.integration
def test_a_diverging_path_changes_no_other(parallel_paths):
    oracle = jo.problems.corrupt(
        lambda key, x: x**3 - 1, 0.25, jo.problems.cauchy(1e3), jo.problems.gaussian(0.1)
    )
    run = functools.partial(solve, oracle=oracle, parallel_paths=parallel_paths)
    calm = run(candidates=jnp.stack([START - 1, START]))
    assert calm.valid.all()
    for far in (30.0, 1e10, 3e38):  # a few growing steps, or overflow at once
        wild = run(candidates=jnp.stack([START - 1, START + far]))
        assert wild.valid.tolist() == [True, False] and wild.status[1] == jo.Status.DIVERGED
        np.testing.assert_array_equal(wild.params[0], calm.params[0])
        assert norm(wild.best(lambda x: -jnp.sum(x**2)) - 1) < 0.1


@pytest.mark.integration
def test_a_candidate_outside_the_cluster_is_not_taken_for_its_mean_with_strays():
    oracle = jo.problems.corrupt(
        lambda key, x: x, 0.25, jo.problems.cauchy(1e3), jo.problems.gaussian(0.1)
    )
    candidates = jnp.outer(jnp.array([2.0, 5, 10, 20]), jnp.ones(4))  # towards the strays
    run = functools.partial(solve, oracle=oracle, candidates=candidates)
    assert norm(jax.vmap(run)(keys(20)).params + candidates, -1).max() < 0.1


def test_no_usable_gradient_is_an_error_not_a_model():
    options = {"candidates": jnp.full((1, 4), jnp.nan), "estimator": no_shift}
    solution = solve(oracle=lambda key, x: x * jnp.nan, steps=2, **options)
    with pytest.raises(jo.StatusError):
        solution.best(loss)
    assert jnp.isnan(jax.jit(lambda s: s.best(loss))(solution)).all()


def test_a_blank_step_skips_the_optimiser():
    def no_match(*args, **options):
        return no_shift(*args, **options)._replace(status=jnp.int32(jo.Status.NO_MATCH))

    options = {"estimator": no_match, "candidates": START[None]}
    decay = optax.add_decayed_weights(0.1)  # it would move the parameters even on a zero gradient
    found = jo.minimize(KEY, lambda key, x: x, START + 1, 0.25, decay, 3, 16, **options)
    assert (found.params == 1).all() and found.status == jo.Status.NO_MATCH


def test_a_second_call_traces_nothing_and_the_cache_lets_an_oracles_data_go():
    def run():
        data, traces = np.ones(4, "f"), []

        def oracle(key, x):
            traces.append(1)
            return x - data

        counts = []
        for _ in range(2):
            solve(oracle=oracle, steps=1, candidates=START[None], estimator=no_shift)
            counts.append(len(traces))
        assert counts[0] == counts[1]
        return weakref.ref(data)

    alive = run()
    gc.collect()
    assert alive() is None


@pytest.mark.integration
def test_the_papers_estimator_trains_with_a_bound_on_the_noise():
    assert norm(solve(estimator="paper", sigma=0.3).best(loss) - 3) < 0.2


@pytest.mark.integration
def test_the_papers_decoder_and_estimator_plug_in():
    oracle = jo.problems.corrupt(
        lambda key, x: x - 3, 0.5, jo.problems.atoms(1e4), jo.problems.gaussian(0.1)
    )
    decoder = functools.partial(jo.paper.subsample_list_decode, eta=0.9)
    solution = solve(
        oracle=oracle,
        alpha=0.5,
        batch_size=256,
        steps=15,
        sigma=0.1,
        estimator="paper",
        decoder=decoder,
    )
    assert len(solution.valid) == jo.paper.subsample_list_size(0.5, 0.9)
    assert norm(solution.best(loss) - 3) < 0.2


@pytest.mark.integration
def test_the_robust_mean_gives_one_model_under_an_adversary_who_sees_the_parameters():
    def oracle(key, x):
        coin, noise = jax.random.split(key)
        honest = x - 3 + 0.1 * jax.random.normal(noise, x.shape)
        return jnp.where(jax.random.bernoulli(coin, 0.85), honest, -10 * (x - 3) + 1)

    solution = solve(oracle=oracle, alpha=0.85, estimator="robust_mean")
    assert solution.params.shape == (1, 4) and norm(solution.params - 3) < 0.1


def test_plots_show_the_live_paths_and_the_window():
    assert len(jo.plots.paths(default_solution()).lines) == default_solution().valid.sum()
    rows = jax.vmap(ORACLE, (0, None))(keys(200), START)
    anchor = jo.make_anchor(KEY, rows, 0.25)
    inside = jo.plots.cloud(KEY, rows, 0.25).collections[1].get_offsets()
    assert len(inside) == round(200 * float(anchor.mass[0]))
