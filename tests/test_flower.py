"""`RobustFedAvg` in Flower's own loop, with nodes in this process."""

import pickle

import numpy as np
import pytest
from flwr.app import Array, RecordDict
from flwr.serverapp.strategy import FedAvg

import jax_oblivious as jo
from benchmarks.local_grid import LocalGrid, arrays_of, content, record
from jax_oblivious.flower import RobustFedAvg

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
    (ours, metrics), (theirs, _) = (run(s, honest) for s in (RobustFedAvg(0.7), FedAvg()))
    for name in ("w", "half", "far"):
        np.testing.assert_allclose(ours[name], theirs[name], rtol=0, atol=2e-3)
    assert {name: (x.dtype, x.shape) for name, x in ours.items()} == {
        name: (x.dtype, x.shape) for name, x in MODEL.items()
    }
    assert ours["seen"] == 2**60 + 5 and ours["flag"].tolist() == [False, True]
    counts = np.array([10 + node % 9 for node in NODES])
    np.testing.assert_allclose(shares(metrics), counts / counts.sum(), rtol=1e-5)
    assert metrics["status"] == jo.Status.OK and metrics["loss"] == pytest.approx(1)


def test_a_trusted_update_carries_it_through_a_faulty_majority():
    def answer(node, model, now):
        if node in NODES[:3]:
            return honest(node, model, now)
        return content(trained(node, model, now, goal=-3), 10**9, loss=99.0)

    ours = RobustFedAvg(0.3, lambda arrays: record(trained(0, arrays_of(arrays), 0)))
    model, metrics = run(ours, answer, 20)
    assert np.abs(model["w"] - 3).max() < 0.2 and shares(metrics)[3:].sum() == 0
    assert metrics["loss"] == pytest.approx(1)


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

    model, metrics = run(RobustFedAvg(0.7), answer)
    np.testing.assert_allclose(model["w"], run(FedAvg(), honest, 1, NODES[1:])[0]["w"], atol=1e-6)
    assert shares(metrics)[0] == 0 and shares(metrics)[1:].all()


def test_a_kept_node_can_spoil_neither_a_counter_nor_the_metrics():
    def answer(node, model, now):
        if node != NODES[-1]:
            return honest(node, model, now)
        return content(trained(node, model, now) | {"seen": np.array(-7)}, 10, loss=[1.0, 2.0])

    model, metrics = run(RobustFedAvg(0.7), answer)
    assert 0 < model["seen"] - 2**60 <= 5 and metrics["loss"] == pytest.approx(1)


def test_a_round_in_which_every_node_fails_leaves_the_model():
    model, _ = run(RobustFedAvg(0.7), lambda *x: honest(*x) if x[2] != 2 else None, 2)
    np.testing.assert_array_equal(model["w"], run(RobustFedAvg(0.7), honest)[0]["w"])


def one_reversed(node, model, now):
    goal = 2 * model["w"].mean() - 3 if node == NODES[0] else 3
    return content(trained(node, model, now, goal))


def test_nodes_join_and_leave_and_a_faulty_one_is_remembered():
    ours = RobustFedAvg(0.7)
    model, _ = run(ours, one_reversed, 15)
    model, metrics = run(ours, one_reversed, 3, NODES[2:], model)
    assert f"weight-{NODES[0]}" not in metrics
    nodes = [*NODES, 1, 2]
    _, metrics = run(ours, one_reversed, 1, nodes, model)
    _, forgetful = run(RobustFedAvg(0.7), one_reversed, 1, nodes, model)
    assert shares(metrics)[0] == 0 < shares(forgetful)[0] and shares(metrics, nodes)[1:].all()


def test_a_saved_strategy_goes_on_bit_for_bit(tmp_path):
    ours, restored = RobustFedAvg(0.7), RobustFedAvg(0.7, seed=9)
    model, _ = run(ours, one_reversed, 15)
    np.savez(tmp_path / "state.npz", **ours.state_dict())
    restored.load_state_dict(np.load(tmp_path / "state.npz"))
    copies = ours, restored, pickle.loads(pickle.dumps(ours))
    results = [(run(x, one_reversed, 2, model=model)[0], x.state_dict()) for x in copies]
    np.testing.assert_equal(results[1:], results[:1] * 2)
    with pytest.raises(ValueError, match="later format"):
        restored.load_state_dict(ours.state_dict() | {"format": np.array(2)})


def test_bad_arguments_are_refused_with_the_reason():
    with pytest.raises(ValueError, match=r"trusted_update.*honest majority"):
        RobustFedAvg(0.5)
    with pytest.raises(ValueError, match=r"trusted_update does not fit.*'w'"):
        run(RobustFedAvg(0.3, lambda _: record(MODEL | {"w": np.zeros(3)})), honest)
