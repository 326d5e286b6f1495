"""Reading the nodes' replies, and writing them again in a form that any strategy can aggregate."""

import copy
import io
import logging
import math
import statistics
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from numpy.lib import format as npy

log = logging.getLogger("flwr")
Arrays = dict[str, np.ndarray]

_HEADER_READERS = {(1, 0): npy.read_array_header_1_0, (2, 0): npy.read_array_header_2_0}


class Reply(NamedTuple):
    """A well-formed reply. Its arrays are views of the message's bytes, and None in evaluation."""

    message: Message
    metrics: dict[str, Any]
    examples: float
    arrays: Arrays | None


def view(array: Array) -> np.ndarray:
    """`array.numpy()` without the copy."""
    stream = io.BytesIO(array.data)
    if array.stype != "numpy.ndarray" or (version := npy.read_magic(stream)) not in _HEADER_READERS:
        return array.numpy()
    shape, transposed, dtype = _HEADER_READERS[version](stream)
    flat = np.frombuffer(array.data, dtype, math.prod(shape), stream.tell())
    return flat.reshape(shape, order="F" if transposed else "C")


def as_record(arrays: Arrays) -> ArrayRecord:
    return ArrayRecord({name: Array(array) for name, array in arrays.items()})


def read_like(record: ArrayRecord, model: Arrays) -> Arrays:
    if differing := set(record) ^ set(model):
        raise ValueError(f"it and the model differ in having {sorted(differing)[:3]}")
    arrays = {name: view(record[name]) for name in model}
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


def _read(message: Message, model: Arrays | None, keys: list[str]) -> Reply:
    if message.has_error():
        raise ValueError(message.error.reason)
    metrics = dict(_only(message.content.metric_records, "MetricRecord"))
    for key in keys:
        value = metrics.get(key)
        if not (isinstance(value, int | float) and 0 <= float(value) < np.inf and metrics[keys[0]]):
            raise ValueError(f"its {key!r} is {value!r}, not a positive number")
    arrays = model and read_like(_only(message.content.array_records, "ArrayRecord"), model)
    return Reply(message, metrics, float(metrics[keys[0]]), arrays)


def readable(
    messages: Iterable[Message], model: Arrays | None, keys: list[str]
) -> dict[int, Reply]:
    """Each node's first well-formed reply. `keys` name its weight, and other numbers it needs."""
    found: dict[int, Reply] = {}
    for message in messages:
        node = message.metadata.src_node_id
        try:
            found.setdefault(node, _read(message, model, keys))
        except Exception as error:  # decoding a node's bytes can fail in any way
            log.warning("Leaving out the reply of node %d: %s", node, error)
    return dict(sorted(found.items()))


def _layout(metrics: dict[str, Any]) -> frozenset:
    """The names and lengths of the metrics that can be averaged."""
    values = {name: np.asarray(value, object) for name, value in metrics.items()}
    return frozenset((name, x.shape) for name, x in values.items() if np.all(abs(x) < 1e300))


def _alike_metrics(replies: list[Reply], weights: list[float], keys: list[str]) -> list[dict]:
    """The commonest names and lengths for all: Flower ends a run if the replies' differ.

    A reply with others gets the mean of the rest, so that its model counts and its metrics do not.
    """
    layouts = [_layout(reply.metrics) for reply in replies]
    usual = statistics.mode(layouts)
    typical = [i for i, layout in enumerate(layouts) if layout == usual]

    def mean(name: str) -> Any:
        values = np.array([replies[i].metrics[name] for i in typical], float)
        return np.average(values, 0, [weights[i] for i in typical]).tolist()

    means = {name: mean(name) for name, _ in sorted(usual)}
    found = []
    for reply, layout in zip(replies, layouts, strict=True):
        if layout != usual:
            log.warning("Leaving out the metrics of node %d.", reply.message.metadata.src_node_id)
        found.append(
            {n: reply.metrics[n] if layout == usual or n in keys else means[n] for n in means}
        )
    return found


def _arrays_in_form(reply: Reply, model: Arrays) -> ArrayRecord:
    """In the model's order and dtypes. An array that is so already keeps its bytes."""
    given, arrays = _only(reply.message.content.array_records, "ArrayRecord"), reply.arrays or {}
    with np.errstate(all="ignore"):
        return ArrayRecord(
            {
                name: given[name]
                if x.dtype == model[name].dtype
                else Array(x.astype(model[name].dtype))
                for name, x in arrays.items()
            }
        )


def rewritten(
    replies: dict[int, Reply], shares: dict[int, float], model: Arrays | None, keys: list[str]
) -> list[Message]:
    """Copies of the replies that count, with numbers of examples in proportion to `shares`."""
    kept = [reply for node, reply in replies.items() if shares[node] > 0]
    if not kept:
        return []
    weights = [share for share in shares.values() if share > 0]
    unit = min(reply.examples / weight for reply, weight in zip(kept, weights, strict=True))
    first, messages = kept[0].message.content, []
    for reply, weight, metrics in zip(
        kept, weights, _alike_metrics(kept, weights, keys), strict=True
    ):
        unchanged = math.isclose(unit * weight, reply.examples, rel_tol=1e-5)
        metrics[keys[0]] = reply.metrics[keys[0]] if unchanged else unit * weight
        records: dict[str, Any] = dict(reply.message.content.config_records)
        records[next(iter(first.metric_records))] = MetricRecord(metrics)
        if model is not None:
            records[next(iter(first.array_records))] = _arrays_in_form(reply, model)
        messages.append(copy.copy(reply.message))
        messages[-1].content = RecordDict(records)
    return messages
