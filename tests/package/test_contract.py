"""What optax and JAX users may expect of both transformations."""

import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_oblivious as jo
from tests.helpers import KEY

# `frozen` is as `optax.masked` leaves it, so that masking needs no program of its own.
PARAMS = {
    "w": jnp.zeros(40),
    "b": jnp.zeros(3),
    "seen": jnp.zeros(()),
    "frozen": optax.MaskedNode(),
}
NOISE = np.random.default_rng(0).normal(size=(20, 43)).astype("f")
ROWS = PARAMS | {
    "w": np.float32(1 + 0.1 * NOISE[:, 3:] + 50 * (np.arange(20) < 4)[:, None]),
    "b": NOISE[:, :3] / 10,
    "seen": np.int32(np.arange(20) % 2 * 64),  # a counter, which is averaged but decides nothing
}
CLEAN = jax.tree.map(lambda x: np.float32(x[4:].mean(0)), ROWS)


@pytest.fixture(
    params=["aggregate", pytest.param("paper", marks=pytest.mark.integration), "aggregate_sources"]
)
def make(request):
    if request.param == "paper":
        return lambda key=KEY, alpha=0.7: jo.aggregate(key, alpha, estimator="paper")
    count = [20] * (request.param == "aggregate_sources")
    return lambda key=KEY, alpha=0.7: getattr(jo, request.param)(key, alpha, *count)


def once(tx, rows=ROWS, params=PARAMS, **extra):
    """Both keywords are always passed, so that one program is compiled."""
    usual = {"row_mask": np.ones(20, bool), "row_weights": np.ones(20)}
    return tx.update(rows, tx.init(params), params, **usual | extra)[0]


def assert_close(found, expected):
    chex.assert_trees_all_close(found, expected, atol=1e-5, rtol=1e-6)


def test_the_state_shares_no_buffer_so_that_it_can_be_donated(make):
    key = jax.random.key(5)
    leaves = jax.tree.leaves((key, PARAMS, make(key).init(PARAMS)))
    assert len({x.unsafe_buffer_pointer() for x in leaves}) == len(leaves)


@pytest.mark.integration
def test_trials_are_vmapped_and_their_donated_state_keeps_its_form(make):
    def start():
        return jax.vmap(lambda key: make(key).init(PARAMS))(jax.random.split(KEY, 3))

    rows, expected = (
        jax.tree.map(lambda x: np.stack([x, x + 1, x + 2]), tree) for tree in (ROWS, CLEAN)
    )
    state, step = start(), jax.jit(jax.vmap(make().update), donate_argnums=1)
    for _ in range(2):
        update, state = step(rows, state)
        assert_close(update, expected)
    assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, start())


def test_tree_map_params_reaches_just_what_is_like_the_parameters(make):
    tx = optax.chain(make(), optax.adam(0.1))
    marked = optax.tree_map_params(tx, lambda x: x + 7, tx.init(PARAMS))
    changed = [x.shape for x in jax.tree.leaves(marked[0]) if (x == 7).all()]
    assert sorted(changed) == [(), (3,), (40,)] and (marked[1][0].mu["w"] == 7).all()


@pytest.mark.integration
def test_masked_and_partition_work_on_either_side(make):
    mask = {"w": True, "b": True, "seen": True, "frozen": False}
    labels = jax.tree.map(lambda ours: "ours" if ours else "mean", mask)
    whole = ROWS | {"frozen": NOISE[:, :2]}, PARAMS | {"frozen": jnp.zeros(2)}
    assert_close(once(optax.masked(make(), mask), *whole)["w"], CLEAN["w"])
    found = once(optax.partition({"ours": make(), "mean": jo.baselines.mean()}, labels), *whole)
    assert_close(found, CLEAN | {"frozen": NOISE[:, :2].mean(0)})
    frozen = optax.chain(jo.baselines.mean(), optax.set_to_zero())
    found = once(optax.partition({"ours": make(), "mean": frozen}, labels), *whole)
    chex.assert_trees_all_equal_shapes(optax.apply_updates(whole[1], found), whole[1])
    assert not found["frozen"].any()
    found = once(
        optax.chain(make(), optax.masked(optax.scale(2.0), mask | {"b": False, "seen": False}))
    )
    assert_close(found, CLEAN | {"w": 2 * CLEAN["w"]})


@pytest.mark.skipif(optax.__version__ == "0.2.6", reason="its MultiSteps fails on the shapes first")
def test_multisteps_around_the_chain_is_told_where_to_go(make):
    with pytest.raises(ValueError, match="MultiSteps goes after"):
        once(optax.MultiSteps(optax.chain(make(), optax.sgd(1.0)), 2))


def test_weights_are_honoured_among_the_rows_kept(make):
    counts = np.array([100] * 16 + [300] * 4)
    expected = jax.tree.map(lambda x: np.average(x[4:], 0, counts[4:]), ROWS)
    assert_close(once(make(), row_weights=counts), expected)


@pytest.mark.parametrize("liar", [0, 19], ids=["faulty", "kept"])
@pytest.mark.parametrize("weight", [1e9, np.inf])
def test_no_claimed_weight_takes_over(make, liar, weight):
    found = once(make(), row_weights=np.where(np.arange(20) == liar, weight, 100))
    assert np.linalg.norm(found["w"] - CLEAN["w"]) < 0.2 * np.linalg.norm(ROWS["w"][19] - 1)


def test_counts_as_a_mask_get_advice(make):
    with pytest.warns(UserWarning, match="row_weights"):
        assert_close(once(make(), row_mask=np.arange(1, 21)), CLEAN)


@pytest.mark.parametrize(
    ("name", "meant"),
    [("trusted_grad", "trusted"), ("weights", "row_weights"), ("client_ids", "source_ids")],
)
def test_a_near_miss_of_a_keyword_gets_a_warning(make, name, meant):
    with pytest.warns(UserWarning, match=f"Did you mean '{meant}'"):
        once(make(), **{name: 1})


def test_the_keywords_of_other_links_pass_in_silence(make):
    with warnings.catch_warnings(action="error"):
        assert_close(once(make(), value=1.0, grad=PARAMS, value_fn=sum, loss=1.0), CLEAN)


def test_flax_nnx_takes_the_stacked_gradients():
    from flax import nnx  # it uses private parts of JAX, so a new release can break it

    model = nnx.Dict(w=nnx.Param(PARAMS["w"]), b=nnx.Param(PARAMS["b"]))
    tx = optax.chain(jo.aggregate_sources(KEY, 0.7, 20), optax.sgd(1.0))
    gradients = nnx.State({name: nnx.Param(jnp.asarray(ROWS[name])) for name in ("w", "b")})
    nnx.Optimizer(model, tx, wrt=nnx.Param).update(model, gradients)
    assert_close(-model["w"][...], CLEAN["w"])
