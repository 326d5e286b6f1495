"""Every file in `data` opens through `migrate`, and training goes on. Never regenerate them."""

import functools
from pathlib import Path

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest

import jax_oblivious as jo
from tests.helpers import KEY, PARAMS, flat, norm
from tests.oblivious import released, test_aggregate, test_fits, test_minimize
from tests.oblivious.released import START
from tests.sources.test_sources import GOAL, Run

DATA = Path(__file__).parents[1] / "data"
FILES = [path for path in sorted(DATA.rglob("*.*")) if path.suffix[1:].isalpha()]
FILES.remove(DATA / "byzfl.json")  # a peer's results
FILES = [path for path in FILES if path.stem != "accumulate"]  # `tests/accumulation` opens those
NAMES = sorted({path.relative_to(DATA).as_posix().removesuffix(path.suffix) for path in FILES})
descent, majority_descent = map(functools.cache, (released.descent, released.majority_descent))


def through_orbax(state, folder):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "state", jax.tree.map(np.asarray, state))
    return folder / "state"


def forms_of(name, folder):
    """The checkpoint in each form that `migrate` takes."""
    for path in FILES:
        if path == DATA / f"{name}.msgpack":
            restored = flax.serialization.msgpack_restore(path.read_bytes())
            yield from [restored, through_orbax(restored, folder)]
        elif path == DATA / f"{name}.npz":
            yield dict(np.load(path))
        elif path == DATA / f"{name}.pickle":
            yield path.read_bytes()


def errors(state, goal=3):
    vectors = jax.vmap(lambda x: jax.flatten_util.ravel_pytree(x)[0])(state.params)
    return np.where(state.valid, np.abs(vectors - goal).max(1), np.inf)


def descended(run, opened, start=START, steps=30):
    first = state = opened(jax.eval_shape(run.init, KEY, start))
    for _ in range(steps):
        state, _ = run.step(state)
    return first, state


def a_list(estimator, opened):
    first, last = descended(descent(estimator), opened)
    assert first.step == 3 and errors(first)[1] > 0.5
    assert errors(last)[1] < 0.05 < 5 < errors(last)[0] and not last.status.any()


def a_majority(estimator, opened):
    first, last = descended(majority_descent(estimator), opened)
    assert first.step == 3 and errors(last)[0] < 0.1 < 0.5 < errors(first)[0]


def a_search(opened):
    run = jo.descent(jo.dataset_oracle(test_fits.loss, test_fits.data(0)), **test_fits.SETTINGS)
    first, last = descended(run, opened, test_fits.START, test_fits.STEPS - 34)
    assert first.valid.sum() >= 8
    assert errors(last, test_fits.TRUTH).min() < min(errors(first, test_fits.TRUTH).min(), 0.1)


def given_candidates(opened):
    """The true gradient at the start is -3, and the candidates were -5, -3 and 1."""
    last = descended(descent("joint"), opened)[1]
    assert max(errors(last, goal)[slot] for slot, goal in enumerate([5, 3, -1])) < 0.05


def inside_nnx(opened):
    from flax import nnx

    model = nnx.Dict(w=nnx.Param(jnp.zeros((10, 7))))
    optimizer = nnx.Optimizer(model, released.chain("joint"), wrt=nnx.Param)
    nnx.update(optimizer, opened(nnx.state(optimizer)))
    for step in range(3, 25):
        optimizer.update(
            model, nnx.State({"w": nnx.Param(released.rows_at(step, model["w"][...]))})
        )
    assert optimizer.step[...] == 25 and np.abs(model["w"][...] - 3).max() < 0.05


def the_first_list(opened):
    first, last = descended(test_minimize.RUN, opened, test_minimize.START)
    assert first.step == 3 and errors(last).min() < 0.1 < 0.5 < errors(first).min()


def a_coordinate_wise_list(opened):
    last = descended(released.coordinate_wise_descent(), opened, released.COORDINATE_WISE_START)[1]
    assert errors(last)[1] < 0.1 and errors(last)[0] > 100


def trains(tx, state, rows_at):
    params, update = START, jax.jit(tx.update)
    for step in range(3, 25):
        updates, state = update(rows_at(step, params), state)
        params = optax.apply_updates(params, updates)
        assert state[0].status == jo.Status.OK
    assert np.abs(flat(params) - 3).max() < 0.05


def a_chain(chain, rows_at, estimator, opened):
    trains(chain(estimator), opened(chain(estimator).init(START)), rows_at)


def an_anchor(anchor, chain, rows_at, estimator, opened):
    stored = opened(jax.eval_shape(lambda: anchor(estimator)))
    trains(chain(estimator), chain(estimator, anchor=stored).init(START), rows_at)


def wide_leaves(name, rows, opened):
    tx = jo.aggregate(KEY, released.RUNS[name][0])
    state = opened(tx.init(released.PARAMS))
    assert state.candidate == released.RUNS[name][1]
    for step in range(3, 6):
        batch = released.gradients(name, step)
        update, state = tx.update(batch, state)
        expected = {leaf: x[rows].mean(0) for leaf, x in batch.items()}
        assert state.status == jo.Status.OK
        np.testing.assert_allclose(flat(update), flat(expected), atol=1e-4)


def overlapping_rows(opened):
    """Saved one step after anchoring on `overlapping(0, 8192)`."""
    state, w = opened(test_aggregate.TX.init(PARAMS)), 5
    for seed in range(20):
        update, state, statuses = test_aggregate.feed(
            test_aggregate.overlapping(seed, 128) + w, state=state
        )
        assert statuses == ["OK"]
        w = w - 0.3 * update
    assert norm(w) < 0.3


def sources(alpha, trusted, fault, bad, opened):
    """Saved after 60 steps of this run."""
    run = Run(alpha, trusted)
    run.state, run.w = opened(run.state), GOAL  # where a reversed row looks like any other
    weights = run.go(5, fault, bad)
    assert not weights[:bad].any() and weights[bad:].all() and run.error < 0.15


def a_strategy(used, opened):
    """Saved after 15 rounds of `one_reversed`, or before the first."""
    from tests.flower.test_strategy import MODEL, RobustFedAvg, one_reversed, run, shares

    ours = RobustFedAvg(0.7)
    ours.load_state_dict(opened(ours.state_dict()))
    goal = MODEL | {name: MODEL[name] + 3 for name in ("w", "half", "far")}
    rounds, start = (3, goal) if used else (15, MODEL)  # at the goal a reversed node looks honest
    model, metrics = run(ours, one_reversed, rounds, model=start)
    assert shares(metrics)[0] == 0 and shares(metrics)[1:].all()
    assert np.abs(model["w"] - 3).max() < 0.2


MINORITY = released.chain, released.rows_at
MAJORITY = released.majority_chain, released.majority_rows_at
GOES_ON = {  # a check, and its first arguments
    "aggregate-v1": (overlapping_rows,),
    "third-cluster-v1": (wide_leaves, "third-cluster", slice(18)),
    "guarded-v1": (wide_leaves, "guarded", slice(48)),
    "descent-v1": (the_first_list,),
    "descent-paper-v1": (a_coordinate_wise_list,),
    "descent-coordinatewise-v1": (a_coordinate_wise_list,),
    "descent-candidates": (given_candidates,),
    "nnx": (inside_nnx,),
    "descent-searching": (a_search,),
    "descent-majority-robust_mean": (a_majority, "robust_mean"),
    "descent-majority-function": (a_majority, "function"),
    "sources-v1": (sources, 0.3, True, "sign flip", 14),
    "sources": (sources, 0.3, True, "sign flip", 14),
    "sources-majority": (sources, 0.7, False, "sign flip", 4),
    "sources-list": (sources, 0.3, False, "wrong goal", 14),
    "flower-v1": (a_strategy, True),
    "flower": (a_strategy, True),
    "flower-unused": (a_strategy, False),
}
for each in released.ESTIMATORS:
    GOES_ON |= {
        f"descent-{each}": (a_list, each),
        f"descent-majority-{each}": (a_majority, each),
        f"aggregate-{each}": (a_chain, *MINORITY, each),
        f"aggregate-majority-{each}": (a_chain, *MAJORITY, each),
        f"anchor-{each}": (an_anchor, released.anchor, *MINORITY, each),
        f"anchor-majority-{each}": (an_anchor, released.majority_anchor, *MAJORITY, each),
    }


def case(name):
    quick = Path(name).name.startswith(("sources", "flower", "aggregate-v1"))
    return pytest.param(name, marks=[] if quick else [pytest.mark.integration])


@pytest.mark.parametrize("name", [case(x) for x in sorted(NAMES, key=lambda x: Path(x).name)])
def test_it_opens_and_training_goes_on(name, tmp_path):
    def opened(template):
        forms = list(forms_of(name, tmp_path))
        first, *others = (jo.migrate(form, template) for form in forms)
        for other in others:
            chex.assert_trees_all_equal(first, other)
        if "flower" in name:  # its shapes depend on its nodes
            return first
        chex.assert_trees_all_equal_shapes_and_dtypes(first, template)
        if isinstance(first, jo.DescentState):
            today = jax.device_get(flax.serialization.to_state_dict(first))
            for part in ("params", "opt_state", "valid", "step"):
                np.testing.assert_equal(today[part], forms[0][part])
        return first

    check, *arguments = GOES_ON[Path(name).name]
    check(*arguments, opened)
