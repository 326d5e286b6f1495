"""What FedAvg trains, `Robust` trains; and no one reply ends or freezes a run."""

import io

import jax
import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, RecordDict
from flwr.serverapp import strategy as strategies

import jax_oblivious as jo
from benchmarks.support.local_grid import content
from jax_oblivious.flower import Robust
from tests.flower.test_strategy import FLOATS, NODES, plain, run, shares


def guarded(inner=None):
    return Robust(inner or strategies.FedAvg(), 0.7, seed=0)


def changed(change, nodes=NODES[:1]):
    """`plain` replies, of which `change` edits some in place."""

    def answer(node, model, now):
        reply = plain(node, {name: model.get(name, x) for name, x in FLOATS.items()}, now)
        return (change(reply, model) if node in nodes else None) or reply

    return answer


@pytest.mark.parametrize("start", [FLOATS | {"base": np.ones(9, "f")}, {}], ids=["part", "empty"])
def test_nodes_return_other_arrays_than_the_server_had(start):
    answer = changed(lambda reply, model: None)
    ours, theirs = (run(x, answer, 3, model=start)[0] for x in (guarded(), strategies.FedAvg()))
    assert set(ours) == set(theirs) == set(FLOATS)
    np.testing.assert_allclose(ours["w"], theirs["w"], atol=1e-5)


@pytest.mark.parametrize("low", [-np.inf, np.finfo("f").min, -1e9])
def test_a_causal_mask_neither_rejects_the_nodes_nor_hides_a_fault(low):
    def answer(node, model, now):
        reply = plain(node, {name: model[name] for name in FLOATS}, now)
        reply["arrays"]["mask"] = Array(model["mask"] + np.float32(node == NODES[0]) * 100)
        return reply

    mask = np.triu(np.full((300, 300), low, "f"), 1)
    model, metrics = run(guarded(), answer, 8, model=FLOATS | {"mask": mask})
    assert abs(model["w"] - 3).max() < 0.3 and shares(metrics)[1:].all()
    assert abs(np.tril(model["mask"])).max() == 0


def test_a_header_with_a_negative_length_costs_only_its_own_reply():
    def change(reply, model):
        data, header = io.BytesIO(), {"descr": "<f4", "fortran_order": False, "shape": (-1, 8)}
        np.lib.format.write_array_header_1_0(data, header)
        data.write(model["w"].tobytes())
        reply["arrays"]["w"] = Array("float32", (6, 8), "numpy.ndarray", data.getvalue())

    metrics = run(guarded(), changed(change), model=FLOATS)[1]
    assert shares(metrics)[0] == 0 and shares(metrics)[1:].all()


@pytest.mark.parametrize("loss", [0.0, 1e200])
def test_no_reported_loss_freezes_or_takes_over_qfedavg(loss, monkeypatch):
    monkeypatch.setattr("gc.collect", lambda: 0)  # QFedAvg collects after every array that it reads

    def change(reply, model):
        reply["metrics"]["train_loss"] = loss

    honest, lied = (
        run(guarded(strategies.QFedAvg(0.1)), x, 5, model=FLOATS) for x in (plain, changed(change))
    )
    assert lied[0]["w"].mean() == pytest.approx(honest[0]["w"].mean(), rel=0.5)
    assert lied[1]["train_loss"] < 3


def test_a_strategy_that_gives_up_is_reported():
    bulyan = strategies.Bulyan(num_malicious_nodes=2)
    assert (
        run(guarded(bulyan), plain, model=FLOATS)[1]["jax-oblivious-status"] == jo.Status.FEW_ROWS
    )


def test_the_superlink_is_no_node_and_the_nodes_keep_their_own_status():
    def answer(node, model, now):
        return None if node == 1 else content(model | {"w": model["w"] + 1}, status=77)

    metrics = run(guarded(), answer, nodes=[1, *NODES], model=FLOATS)[1]
    assert "weight-1" not in metrics and metrics["status"] == pytest.approx(77)
    assert metrics["jax-oblivious-status"] == jo.Status.OK


def test_one_node_cannot_rename_the_records():
    class Strict(strategies.FedAvg):
        def aggregate_train(self, server_round, replies):
            assert all(set(reply.content) == {"arrays", "metrics"} for reply in replies)
            return super().aggregate_train(server_round, replies)

    def rename(reply, model):
        return RecordDict({"mine": reply["arrays"], "numbers": reply["metrics"]})

    assert shares(run(guarded(Strict()), changed(rename, [min(NODES)]), model=FLOATS)[1]).all()


def test_a_start_that_will_not_be_called_draws_a_warning():
    class OwnLoop(strategies.FedAvg):
        def start(self, *args, **options):
            raise AssertionError

    with pytest.warns(UserWarning, match=r"OwnLoop\.start will not be called"):
        guarded(OwnLoop())


def test_every_bit_of_the_seed_counts_under_any_default_generator():
    def stored(seed):
        return int(Robust(strategies.FedAvg(), 0.7, seed=seed).state_dict()["seed"])

    usual = [stored(seed) for seed in (5, 2**40 + 5, 2**70 + 5)]
    with jax.default_prng_impl("rbg"):
        assert stored(5) == usual[0] and len(set(usual)) == 3


def test_complex_arrays_train_and_a_fault_in_their_imaginary_part_is_found():
    def answer(node, model, now):
        rng, reply = np.random.default_rng([node, now]), plain(node, FLOATS, now)
        goal = 3 + (-30j if node == NODES[0] else 2j) + rng.normal(size=(40, 2)) @ [0.1, 0.1j]
        reply["arrays"] = ArrayRecord({"z": Array(np.complex64((model["z"] + goal) / 2))})
        return reply

    model, metrics = run(guarded(), answer, 12, model={"z": np.zeros(40, np.complex64)})
    assert model["z"].dtype == np.complex64 and abs(model["z"] - (3 + 2j)).max() < 0.3
    assert shares(metrics)[0] == 0 and shares(metrics)[1:].all()
