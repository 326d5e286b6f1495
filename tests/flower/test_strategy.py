"""`Robust` and `RobustFedAvg` in Flower's own loop, with nodes in this process."""

import copy
import logging
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from flwr.app import Array, MetricRecord, RecordDict
from flwr.serverapp import strategy as strategies
from flwr.serverapp.strategy import FedAvg

import jax_oblivious as jo
from benchmarks.support.local_grid import LocalGrid, arrays_of, content, record
from jax_oblivious.flower import Robust, RobustFedAvg

DATA = Path(__file__).parents[1] / "data"
NODES = [2**64 - 1 - 7 * i for i in range(10)]
MODEL = {
    "w": np.zeros((6, 8), np.float32),
    "half": np.zeros(4, np.float16),
    "far": np.full(3, 1e9),
    "seen": np.array(2**60),
    "flag": np.array([False, True]),
}


def trained(node, model, now, goal=3):
    rng = np.random.default_rng([node, now])
    step = {
        name: 0.3 * (goal + MODEL[name] - model[name]) + 0.05 * rng.normal(size=model[name].shape)
        for name in ("w", "half", "far")
    }
    step["seen"] = 5
    return model | {
        name: np.asarray(model[name] + x, MODEL[name].dtype) for name, x in step.items()
    }


def honest(node, model, now):
    return content(trained(node, model, now), 10 + node % 9, loss=1.0)


def run(strategy, answer, rounds=1, nodes=NODES, model=MODEL):
    result = strategy.start(LocalGrid(nodes, answer), record(model), rounds)
    return arrays_of(result.arrays), result.train_metrics_clientapp.get(rounds)


def shares(metrics, nodes=NODES):
    return np.array([metrics[f"weight-{node}"] for node in nodes])


def test_with_no_faults_it_is_fedavg_and_keeps_every_dtype():
    (ours, metrics), (theirs, _) = (run(s, honest) for s in (RobustFedAvg(0.7, seed=0), FedAvg()))
    for name in ("w", "half", "far"):
        np.testing.assert_allclose(ours[name], theirs[name], rtol=0, atol=2e-3)
    assert {name: (x.dtype, x.shape) for name, x in ours.items()} == {
        name: (x.dtype, x.shape) for name, x in MODEL.items()
    }
    assert ours["seen"] == 2**60 + 5 and ours["flag"].tolist() == [False, True]
    counts = np.array([10 + node % 9 for node in NODES])
    np.testing.assert_allclose(shares(metrics), counts / counts.sum(), rtol=1e-5)
    assert metrics["jax-oblivious-status"] == jo.Status.OK and metrics["loss"] == pytest.approx(1)


def test_a_trusted_update_carries_it_through_a_faulty_majority():
    def answer(node, model, now):
        if node in NODES[:3]:
            return honest(node, model, now)
        return content(trained(node, model, now, goal=-3), 10**9, loss=99.0)

    ours = RobustFedAvg(0.3, lambda arrays: record(trained(0, arrays_of(arrays), 0)), seed=0)
    model, metrics = run(ours, answer, 20)
    assert np.abs(model["w"] - 3).max() < 0.2 and shares(metrics)[3:].sum() == 0
    assert metrics["loss"] == pytest.approx(1)


def test_weak_evidence_is_logged_with_its_remedy(caplog):
    """Two nodes in three are reversed, all are noisy, and none comes twice."""

    def answer(node, model, now):
        step = 0.1 * (3 - model["w"]) + 0.6 * np.random.default_rng(node).normal(size=(6, 8))
        return content(model | {"w": np.float32(model["w"] + (-step if node % 3 else step))})

    def trusted(arrays):
        return record({"w": 0.9 * arrays_of(arrays)["w"] + 0.3})

    ours, model = RobustFedAvg(0.3, trusted, seed=0), {"w": MODEL["w"]}
    for now in range(25):
        model, metrics = run(ours, answer, 1, range(15 * now, 15 * now + 15), model)
    assert metrics["jax-oblivious-status"] == jo.Status.WEAK_EVIDENCE
    assert jo.Status.WEAK_EVIDENCE.message in caplog.text


def undecodable(arrays):
    reply = content(arrays)
    reply["arrays"]["w"] = Array("float32", (6, 8), "numpy.ndarray", b"no array")
    return reply


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: None,
        lambda x: RecordDict(),
        lambda x: content(x | {"w": x["w"].T}),
        lambda x: content(x | {"w": x["w"] * np.nan}),
        lambda x: content(x | {"w": x["w"].astype(str)}),
        lambda x: content({"w": x["w"]}),
        lambda x: content(x, -1),
        lambda x: content(x, [1, 2]),
        undecodable,
    ],
    ids=["error", "empty", "shape", "nan", "text", "names", "negative", "list", "bytes"],
)
def test_a_malformed_reply_is_left_out(spoil):
    def answer(node, model, now):
        return spoil(trained(node, model, now)) if node == NODES[0] else honest(node, model, now)

    model, metrics = run(RobustFedAvg(0.7, seed=0), answer)
    np.testing.assert_allclose(model["w"], run(FedAvg(), honest, 1, NODES[1:])[0]["w"], atol=1e-6)
    assert shares(metrics)[0] == 0 and shares(metrics)[1:].all()


def test_a_kept_node_can_spoil_neither_a_counter_nor_the_metrics():
    def answer(node, model, now):
        if node != NODES[-1]:
            return honest(node, model, now)
        return content(trained(node, model, now) | {"seen": np.array(-7)}, 10, loss=[1.0, 2.0])

    model, metrics = run(RobustFedAvg(0.7, seed=0), answer)
    assert 0 < model["seen"] - 2**60 <= 5 and metrics["loss"] == pytest.approx(1)


def test_a_round_in_which_every_node_fails_leaves_the_model():
    model, _ = run(RobustFedAvg(0.7, seed=0), lambda *x: honest(*x) if x[2] != 2 else None, 2)
    np.testing.assert_array_equal(model["w"], run(RobustFedAvg(0.7, seed=0), honest)[0]["w"])


def one_reversed(node, model, now):
    goal = 2 * model["w"].mean() - 3 if node == NODES[0] else 3
    return content(trained(node, model, now, goal))


def test_nodes_join_and_leave_and_a_faulty_one_is_remembered():
    ours = RobustFedAvg(0.7, seed=0)
    model, _ = run(ours, one_reversed, 15)
    model, metrics = run(ours, one_reversed, 3, NODES[2:], model)
    assert f"weight-{NODES[0]}" not in metrics
    nodes = [*NODES, 1, 2]
    _, metrics = run(ours, one_reversed, 1, nodes, model)
    _, forgetful = run(RobustFedAvg(0.7, seed=0), one_reversed, 1, nodes, model)
    assert shares(metrics)[0] == 0 < shares(forgetful)[0] and shares(metrics, nodes)[1:].all()


def test_a_saved_strategy_goes_on_bit_for_bit(tmp_path):
    ours, restored = RobustFedAvg(0.7, seed=0), RobustFedAvg(0.7, seed=9)
    model, _ = run(ours, one_reversed, 15)
    np.savez(tmp_path / "state.npz", **ours.state_dict())
    restored.load_state_dict(np.load(tmp_path / "state.npz"))
    copies = ours, restored, pickle.loads(pickle.dumps(ours))
    results = [(run(x, one_reversed, 2, model=model)[0], x.state_dict()) for x in copies]
    np.testing.assert_equal(results[1:], results[:1] * 2)
    with pytest.raises(ValueError, match="later format"):
        restored.load_state_dict(ours.state_dict() | {"format": np.array(99)})


def test_bad_arguments_are_refused_with_the_reason():
    with pytest.raises(ValueError, match=r"trusted_update.*honest majority"):
        RobustFedAvg(0.5)
    with pytest.raises(ValueError, match=r"trusted_update does not fit.*'w'"):
        run(RobustFedAvg(0.3, lambda _: record(MODEL | {"w": np.zeros(3)})), honest)


FLOATS = {"w": MODEL["w"], "b": np.zeros(5, "f")}


def plain(node, model, now):
    rng = np.random.default_rng([node, now])
    moved = {
        n: np.float32(x + 0.3 * (3 - x) + 0.05 * rng.normal(size=x.shape)) for n, x in model.items()
    }
    return content(moved, 10 + node % 9, train_loss=1.0)


WRAPPED = [
    FedAvg(),
    strategies.FedAvgM(server_momentum=0.5),
    strategies.FedAdam(),
    strategies.FedYogi(),
    strategies.FedAdagrad(),
    strategies.FedProx(proximal_mu=0.1),
    strategies.FedMedian(),
    strategies.FedTrimmedAvg(),
    strategies.MultiKrum(num_malicious_nodes=1, num_nodes_to_select=5),
]


@pytest.mark.parametrize("inner", WRAPPED, ids=lambda inner: type(inner).__name__)
def test_a_guarded_strategy_gives_flowers_own_result_on_the_honest_nodes(inner):
    def answer(node, model, now):
        if node in NODES:
            return plain(node, model, now)
        return content({name: x - 50 * (3 - x) for name, x in model.items()}, 10**6, train_loss=1.0)

    theirs = run(copy.deepcopy(inner), plain, 5, model=FLOATS)[0]
    for nodes in NODES, [*NODES, 1, 2]:
        ours = run(Robust(copy.deepcopy(inner), 0.7, seed=0), answer, 5, nodes, FLOATS)[0]
        for name in FLOATS:
            np.testing.assert_allclose(ours[name], theirs[name], atol=1e-5)


def test_replies_in_another_order_or_dtype_or_under_other_keys_are_read_alike():
    def answer(node, model, now):
        reply = plain(node, model, now)
        if node != NODES[-1]:
            return reply
        arrays = {
            n: np.asfortranarray(x, float) for n, x in reversed(arrays_of(reply["arrays"]).items())
        }
        return RecordDict({"mine": record(arrays), "numbers": reply["metrics"]})

    ours, theirs = (
        run(Robust(strategies.FedAvgM(server_momentum=0.5), 0.7, seed=0), each, 3, model=FLOATS)[0]
        for each in (answer, plain)
    )
    np.testing.assert_equal(ours, theirs)


def private(inner, kind="ServerSideFixedClipping"):
    options = {"clipping_norm": 1.0} if "Fixed" in kind else {"clipped_count_stddev": 1.0}
    wrapper = getattr(strategies, f"DifferentialPrivacy{kind}")
    return wrapper(inner, noise_multiplier=0.1, num_sampled_clients=10, **options)


@pytest.mark.parametrize("side", ["ServerSide", "ClientSide"])
@pytest.mark.parametrize("clipping", ["FixedClipping", "AdaptiveClipping"])
def test_central_privacy_is_refused_on_either_side(side, clipping):
    with pytest.raises(ValueError, match=f"{side}{clipping}: its noise is sized"):
        Robust(private(FedAvg(), side + clipping), 0.7)
    with pytest.raises(ValueError, match=f"{side}{clipping} cannot wrap Robust"):
        run(private(RobustFedAvg(0.7), side + clipping), plain, model=FLOATS)


@pytest.mark.parametrize(
    ("inner", "name"),
    [(strategies.FedXgbBagging(), "FedXgbBagging"), (FedAvg, "FedAvg"), (1, "int")],
)
def test_what_cannot_be_wrapped_is_refused_by_name(inner, name):
    with pytest.raises((TypeError, ValueError), match=f"cannot wrap {name}"):
        Robust(inner, 0.7)


def test_the_default_seed_is_secret_and_a_given_one_is_reproducible(caplog):
    def seed(strategy):
        run(strategy, plain, model=FLOATS)
        return int(strategy.state_dict()["seed"])

    with caplog.at_level(logging.DEBUG, "flwr"):
        drawn = [seed(RobustFedAvg(0.7)), seed(RobustFedAvg(0.7)), seed(Robust(FedAvg(), 0.7))]
    assert len(set(drawn)) == 3 and "alpha = 0.7" in caplog.text
    assert not any(str(each) in caplog.text for each in drawn)
    assert seed(RobustFedAvg(0.7, seed=5)) == seed(Robust(FedAvg(), 0.7, seed=5))


@pytest.mark.parametrize(
    ("lie", "least"), [("excluded", 2.0), ("kept", 1.0), ("not a number", 2.0)]
)
def test_no_node_writes_the_evaluation(lie, least):
    def answer(node, model, now):
        reversed_ = node in NODES[:2] and lie == "excluded"
        return (
            content({n: x - 3 * (3 - x) for n, x in model.items()})
            if reversed_
            else plain(node, model, now)
        )

    def evaluate(node):
        metrics = {"num-examples": 50, "loss": 2.0}
        if node in NODES[:2]:
            metrics = {"num-examples": 10**6, "loss": np.nan if lie == "not a number" else 0.0}
        return RecordDict({"metrics": MetricRecord(metrics)})

    result = RobustFedAvg(0.7, seed=0).start(LocalGrid(NODES, answer, evaluate), record(FLOATS), 4)
    assert least - 1e-5 <= result.evaluate_metrics_clientapp[4]["loss"] <= 2.0 + 1e-5


def test_an_excluded_node_is_forgotten_last():
    ours = RobustFedAvg(0.7, seed=0)
    model, _ = run(ours, one_reversed, 15)
    for now in range(30):
        model, _ = run(ours, honest, 1, range(10**6 + 10 * now, 10**6 + 10 * now + 10), model)
    assert set(NODES) & set(ours.verdicts()) == {NODES[0]}


def test_nodes_that_come_and_go_cause_no_growth_and_no_compilation(caplog):
    ours, model, sizes = RobustFedAvg(0.7, seed=0, fraction_evaluate=0.0), FLOATS, []
    for now in range(80):
        with jax.log_compiles(now > 1):
            model, _ = run(ours, plain, 1, range(5 * now, 5 * now + 6 + now % 10), model)
        sizes.append(sum(x.nbytes for x in ours.state_dict().values()))
    assert max(sizes[60:]) <= max(sizes[:60]) and "Compiling" not in caplog.text


@pytest.mark.parametrize("form", ["npz", "pickle"])
@pytest.mark.parametrize("name", ["flower-v1", "0.3.0/flower"])
def test_what_a_release_stored_opens_with_its_faulty_node_still_out(name, form):
    """Saved after 15 rounds of `one_reversed`. Never regenerate these files."""
    ours, stored = RobustFedAvg(0.7), dict(np.load(DATA / f"{name}.npz"))
    with pytest.raises(ValueError, match=r"jo\.migrate"):
        ours.load_state_dict(stored)
    stored = (DATA / f"{name}.pickle").read_bytes() if form == "pickle" else stored
    ours.load_state_dict(jo.migrate(stored, ours.state_dict()))
    goal = MODEL | {name: MODEL[name] + 3 for name in ("w", "half", "far")}
    _, metrics = run(ours, one_reversed, 3, model=goal)  # here a reversed node looks like any other
    assert shares(metrics)[0] == 0 and shares(metrics)[1:].all()
    assert ours.verdicts()[NODES[0]][1] == jo.Reason.REVERSED and ours.verdicts()[NODES[1]][0] > 0.9


@pytest.mark.parametrize(
    "spoil", [lambda step: -step, lambda step: step + 99, lambda step: step * np.nan]
)
def test_a_fault_in_a_large_array_is_seen(spoil):
    def answer(node, model, now):
        step = np.random.default_rng(0).normal(size=(301, 300)) + 0.3 * np.random.default_rng(
            [node, now]
        ).normal(size=(301, 300))
        return content(
            {"w": np.float32(model["w"] + 1e-3 * (spoil(step) if node == NODES[0] else step))}
        )

    _, metrics = run(RobustFedAvg(0.7, seed=0), answer, 3, model={"w": np.ones((301, 300), "f")})
    assert shares(metrics)[0] < 0.01 and shares(metrics)[1:].min() > 0.1
