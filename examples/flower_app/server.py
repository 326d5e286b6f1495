"""The server: Flower's FedAvgM, guarded. It draws who was excluded when."""

import numpy as np
from flwr.app import ArrayRecord
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvgM
from task import CLASSES, FEATURES, data

import jax_oblivious as jo
from jax_oblivious.flower import Robust

app = ServerApp()


@app.main()
def main(grid, context):
    clients, rounds, plot = (context.run_config[name] for name in ("clients", "rounds", "plot"))
    inner = FedAvgM(server_momentum=0.5, fraction_evaluate=0.0, min_train_nodes=clients)
    strategy = Robust(inner, alpha=0.65)
    result = strategy.start(grid, ArrayRecord([np.zeros((FEATURES, CLASSES), "f")]), rounds)

    verdicts = strategy.verdicts()
    for node, (score, reason) in verdicts.items():
        print(f"node {node}: score {score:.2f}, reason {reason.name}")
    history = result.train_metrics_clientapp.values()
    weights = [[metrics.get(f"weight-{node}", 0) for node in verdicts] for metrics in history]
    jo.plots.source_weights(weights).figure.savefig(plot)

    (w,), (x, labels) = result.arrays.to_numpy_ndarrays(), data(0, 2000)
    accuracy = np.mean((x @ w).argmax(1) == labels)
    print(f"test accuracy {accuracy:.3f}, with {weights[-1].count(0)} nodes excluded")
