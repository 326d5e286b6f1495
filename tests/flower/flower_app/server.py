"""Trains with `RobustFedAvg`, and gives the round's replies to Flower's strategies as well."""

import copy
import json
from pathlib import Path

import numpy as np
from flwr.app import Array, ArrayRecord
from flwr.serverapp import ServerApp, strategy

from jax_oblivious.flower import RobustFedAvg

app = ServerApp()
PEERS = strategy.FedAvg(), strategy.FedMedian(), strategy.Krum(num_malicious_nodes=1)


class Compared(RobustFedAvg):
    def aggregate_train(self, server_round, replies):
        replies = list(replies)
        arrays, metrics = super().aggregate_train(server_round, replies)
        numbers = {x.metadata.src_node_id: x.content["metrics"]["number"] for x in replies}
        self.report = {
            "weights": [metrics[f"weight-{node}"] for node in sorted(numbers, key=numbers.get)],
            "nodes used jax": metrics["jax"],
            "seen": [str(arrays["seen"].numpy().dtype), arrays["seen"].numpy().item()],
            "ours": arrays["w"].numpy().tolist(),
        }
        for peer in PEERS:
            found = peer.aggregate_train(server_round, copy.deepcopy(replies))[0]  # some empty them
            self.report[type(peer).__name__] = found["w"].numpy().tolist()
        return arrays, metrics


@app.main()
def main(grid, context):
    ours = Compared(0.75, fraction_evaluate=0.0, min_available_nodes=4, min_train_nodes=4)
    start = ArrayRecord({"w": Array(np.zeros(200, "f")), "seen": Array(np.array(0))})
    ours.start(grid, start, num_rounds=1)
    Path(context.run_config["report"]).write_text(json.dumps(ours.report))
