"""`aggregate_sources` as a Flower strategy. It needs the `flower` extra; clients need no JAX."""

import logging
import statistics
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from jax_oblivious import _checks
from jax_oblivious._extras import require
from jax_oblivious._status import Status
from jax_oblivious._training.roster import Arrays, Roster

require("flwr.serverapp.strategy", "flower")

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord  # noqa: E402
from flwr.serverapp import Grid  # noqa: E402
from flwr.serverapp.strategy import FedAvg  # noqa: E402

__all__ = ["RobustFedAvg"]

_log = logging.getLogger("flwr")


def _record(arrays: Arrays) -> ArrayRecord:
    return ArrayRecord({name: Array(array) for name, array in arrays.items()})


def _read_like(record: ArrayRecord, model: Arrays) -> Arrays:
    if differing := set(record) ^ set(model):
        raise ValueError(f"it and the model differ in having {sorted(differing)[:3]}")
    arrays = {name: record[name].numpy() for name in model}
    for name, array in arrays.items():
        if array.shape != model[name].shape or array.dtype.kind not in "biuf":
            raise ValueError(
                f"{name!r} is {array.dtype}{list(array.shape)}, and the model's is "
                f"{model[name].dtype}{list(model[name].shape)}"
            )
    return arrays


def _only(records: Mapping[str, Any], kind: str) -> Any:
    if len(records) != 1:
        raise ValueError(f"it has {len(records)} of {kind}, not one")
    return next(iter(records.values()))


def _with_the_usual_metrics(replies: list[Message]) -> list[Message]:
    """The replies whose metrics have the commonest names and lengths, and so can be averaged."""
    layouts = [
        frozenset(
            (record, name, np.shape(value))
            for record, metrics in reply.content.metric_records.items()
            for name, value in metrics.items()
        )
        for reply in replies
    ]
    usual = statistics.mode(layouts) if layouts else None
    return [reply for reply, layout in zip(replies, layouts, strict=True) if layout == usual]


class RobustFedAvg(FedAvg):
    """Flower's `FedAvg`, over the nodes whose histories give no cause for doubt.

    The metrics of a training round hold `weight-<node id>`, the share of each node that replied,
    and `status`, a `Status` code. The nodes' own metrics are averaged over those that count. A
    reply that is an error or does not fit the model is logged and left out.

    Args:
        alpha: a lower bound on the fraction of honest nodes.
        trusted_update: trains a model on the server's own data, as a client would, and returns
            it. The result chooses nodes and never enters the average. `alpha <= 1/2` needs it.
        seed: of the sketches. If nodes may be hostile, choose one that they cannot guess.
        **fedavg_options: the arguments of `FedAvg`.
    """

    def __init__(
        self,
        alpha: float,
        trusted_update: Callable[[ArrayRecord], ArrayRecord] | None = None,
        *,
        seed: int = 0,
        **fedavg_options: Any,
    ) -> None:
        super().__init__(**fedavg_options)
        if trusted_update is not None and not callable(trusted_update):
            raise TypeError(f"trusted_update must be a function, got {trusted_update!r}.")
        if _checks.check_alpha(alpha) <= 0.5 and trusted_update is None:
            raise ValueError(
                f"alpha={alpha} needs trusted_update. Without an honest majority, faulty nodes can "
                "look just like honest ones, so no single model can be chosen without trusted data."
            )
        self._trusted_update = trusted_update
        self._roster = Roster(float(alpha), _checks.check_count("seed", seed, 0))
        self._model: Arrays | None = None

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """As in `FedAvg`. It also remembers the model, from which the replies' deltas are taken."""
        self._model = {name: array.numpy() for name, array in arrays.items()}
        messages = super().configure_train(server_round, arrays, config, grid)
        self._roster.enrol(grid.get_node_ids())
        return messages

    def _examples(self, reply: Message) -> float:
        count = _only(reply.content.metric_records, "MetricRecord").get(self.weighted_by_key)
        if not (isinstance(count, int | float) and 0 < count < np.inf):
            raise ValueError(f"its {self.weighted_by_key!r} is {count!r}, not a positive number")
        return float(count)

    def _readable(self, replies: list[Message], read: Callable[[Message], Any]) -> dict[int, Any]:
        """Each node's first reply that `read` accepts, and what it returns."""
        found: dict[int, Any] = {}
        for reply in replies:
            node = reply.metadata.src_node_id
            try:
                if reply.has_error():
                    raise ValueError(reply.error.reason)
                found.setdefault(node, (reply, read(reply)))
            except Exception as error:  # decoding a node's bytes can fail in any way
                _log.warning("Leaving out the reply of node %d: %s", node, error)
        return dict(sorted(found.items()))

    def _trusted(self, model: Arrays) -> Arrays | None:
        if self._trusted_update is None:
            return None
        trained = self._trusted_update(_record(model))
        if not isinstance(trained, ArrayRecord):
            raise TypeError(f"trusted_update must return an ArrayRecord, got {type(trained)}.")
        try:
            return _read_like(trained, model)
        except ValueError as error:
            raise ValueError(f"The result of trusted_update does not fit: {error}.") from error

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """The next model and the round's metrics; or None twice, if no reply can be read."""
        if self._model is None:
            raise RuntimeError("Call configure_train first: deltas are taken from its model.")
        model = self._model

        def read(reply: Message) -> tuple[Arrays, float]:
            arrays = _only(reply.content.array_records, "ArrayRecord")
            return _read_like(arrays, model), self._examples(reply)

        replies = list(replies)
        if not (readable := self._readable(replies, read)):
            return None, None
        reports = {node: report for node, (_, report) in readable.items()}
        model, weights, status = self._roster.average(model, reports, self._trusted(model))
        if status != Status.OK:
            _log.warning("Round %d: %s. %s", server_round, status.name, status.message)

        kept = _with_the_usual_metrics([readable[node][0] for node in weights if weights[node]])
        metrics = MetricRecord()
        if kept:
            metrics = self.train_metrics_aggr_fn([x.content for x in kept], self.weighted_by_key)
        for node in (reply.metadata.src_node_id for reply in replies):
            metrics[f"weight-{node}"] = weights.get(node, 0.0)
        metrics["status"] = int(status)
        return _record(model), metrics

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """As in `FedAvg`, but a malformed reply is left out and does not end the run."""
        readable = [reply for reply, _ in self._readable(list(replies), self._examples).values()]
        return super().aggregate_evaluate(server_round, _with_the_usual_metrics(readable))

    def state_dict(self) -> dict[str, np.ndarray]:
        """The nodes' histories as named NumPy arrays, ready for `np.savez`."""
        return self._roster.save()

    def load_state_dict(self, stored: Mapping[str, np.ndarray]) -> None:
        """Go on from the result of `state_dict`."""
        self._roster.load(stored)
