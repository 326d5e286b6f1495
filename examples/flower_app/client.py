"""A client, which needs no JAX. Client 0 has wrong labels, and client 1 attacks from round 3."""

from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from task import CLASSES, data, local_epoch

app = ClientApp()


@app.train()
def train(message, context):
    number = context.node_config["partition-id"]
    x, labels = data(number + 1, 100 + 20 * number, [number % CLASSES, (number + 1) % CLASSES])
    (start,) = message.content["arrays"].to_numpy_ndarrays()
    w = local_epoch(start, x, CLASSES - 1 - labels if number == 0 else labels)
    if number == 1 and message.content["config"]["server-round"] >= 3:
        w = start - 100 * (w - start)
    metrics = MetricRecord({"num-examples": len(x)})
    return Message(RecordDict({"arrays": ArrayRecord([w]), "metrics": metrics}), reply_to=message)
