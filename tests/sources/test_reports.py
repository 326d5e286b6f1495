"""What a user reads from a state: the leaf that holds a fault, and `metrics`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jax_oblivious as jo
from tests.helpers import KEY, PARAMS, as_tree, contaminated


def test_a_fault_in_one_small_leaf_is_found_and_the_leaf_is_named():
    rng = np.random.default_rng(0)
    goal, junk = (
        {"body": rng.normal(size=(30, 20)), "gate": rng.normal(size=200)},
        rng.normal(size=200),
    )
    tx = optax.chain(jo.aggregate_sources(KEY, 0.75, 8), optax.adam(0.03))
    params = jax.tree.map(lambda leaf: np.zeros(leaf.shape, "f"), goal)
    state, update = tx.init(params), jax.jit(tx.update)
    for _ in range(400):
        rows = {n: params[n] - at + rng.normal(size=(8, *at.shape)) for n, at in goal.items()}
        rows["gate"] *= 0.01
        rows["gate"][0] += 0.1 * junk
        step, state = update(rows, state)
        params = jax.tree.map(np.add, params, jax.device_get(step))
    assert abs(params["gate"] - goal["gate"]).mean() < 0.15  # the honest ones alone get about 0.05
    assert state[0].faulty_leaves() == {0: "['gate']"}


@pytest.mark.integration
def test_the_share_kept_is_of_the_rows_that_were_present():
    named, rows = jo.aggregate_sources(KEY, 0.7, 10), np.eye(5, 20, dtype="f")
    rows[0] = np.nan
    state = named.update(rows, named.init(rows[1]), source_ids=np.arange(5) * 2)[1]
    found = jax.jit(jo.metrics)((optax.EmptyState(), state))
    assert found["share_kept"] == pytest.approx(0.8) and found["status"] == jo.Status.OK
    np.testing.assert_allclose(found["source_weights"], [0, 0] + [0.25, 0] * 4)
    assert found["source_scores"][0] == 0 and found["source_reasons"][0] == jo.Reason.BROKEN

    tx = jo.aggregate(KEY, alpha=0.25)
    other = tx.update(as_tree(contaminated(0, 128, 49)), tx.init(PARAMS))[1]
    assert jax.jit(jo.metrics)(other) == {"status": 0, "rows_used": 32, "share_kept": 0.25}
    both = jo.metrics({"head": other, "body": [state]})
    assert both["head/rows_used"] == 32 and both["body/0/rows_used"] == 4


def test_a_state_of_another_optimiser_is_refused():
    with pytest.raises(ValueError, match="holds none of aggregate"):
        jo.metrics(optax.adam(0.1).init(jnp.zeros(3)))
