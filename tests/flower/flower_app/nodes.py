"""A node that moves halfway to 3 each round, or if it is faulty to -30. It uses no JAX."""

import sys

import numpy as np
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

app = ClientApp()


@app.train()
def train(message, context):
    number, model = context.node_config["number"], message.content["arrays"]
    rng = np.random.default_rng([number, message.content["config"]["server-round"]])
    w, goal = model["w"].numpy(), -30 if number == 0 else 3
    w = (w + goal) / 2 + np.float32(0.1 * rng.normal(size=w.shape))
    arrays = ArrayRecord({"w": Array(w), "seen": Array(np.array(model["seen"].numpy() + 5))})
    metrics = MetricRecord({"num-examples": 10, "number": number, "jax": int("jax" in sys.modules)})
    return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)
