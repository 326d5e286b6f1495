"""Flower's `Grid` in one process, for runs too long to start a process for each message."""

from flwr.app import Array, ArrayRecord, Error, Message, MetricRecord, RecordDict
from flwr.supercore.task_identity import TaskIdentity


def record(arrays):
    return ArrayRecord({name: Array(array) for name, array in arrays.items()})


def arrays_of(record):
    return {name: array.numpy() for name, array in record.items()}


def content(arrays, examples=1, **metrics):
    metrics = MetricRecord({"num-examples": examples, **metrics})
    return RecordDict({"arrays": record(arrays), "metrics": metrics})


class LocalGrid:
    """`answer(node, model, server_round)` gives a node's `content`, or None if the node fails.

    `evaluate(node)`, if given, answers the requests to evaluate.
    """

    def __init__(self, nodes, answer, evaluate=None):
        self.nodes, self.answer, self.evaluate = list(nodes), answer, evaluate
        TaskIdentity.run_id = TaskIdentity.node_id = TaskIdentity.task_id = 1

    def get_node_ids(self):
        return self.nodes

    def _reply(self, message):
        if self.evaluate and message.metadata.message_type == "evaluate":
            return Message(self.evaluate(message.metadata.dst_node_id), reply_to=message)
        model, config = arrays_of(message.content["arrays"]), message.content["config"]
        found = self.answer(message.metadata.dst_node_id, model, config["server-round"])
        return Message(Error(0, "it failed") if found is None else found, reply_to=message)

    def send_and_receive(self, messages, timeout=None):
        return [self._reply(message) for message in messages]
