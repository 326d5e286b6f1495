"""Reading the nodes' replies, and writing them again in a form that any strategy can aggregate."""

import collections
import contextlib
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

_LOSS_RANGE = 10.0  # a reported loss is believed within this factor of the median one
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
    if min(shape, default=0) < 0:  # NumPy would read it as "the rest", and Flower would not
        raise ValueError(f"an array has the shape {shape}")
    flat = np.frombuffer(array.data, dtype, math.prod(shape), stream.tell())
    return flat.reshape(shape, order="F" if transposed else "C")


def as_record(arrays: Arrays) -> ArrayRecord:
    return ArrayRecord({name: Array(array) for name, array in arrays.items()})


def read_like(record: ArrayRecord, model: Arrays) -> Arrays:
    if differing := set(record) ^ set(model):
        raise ValueError(f"it and the model differ in having {sorted(differing)[:3]}")
    arrays = {name: view(record[name]) for name in model}
    for name, array in arrays.items():
        kinds = "biufc" if model[name].dtype.kind == "c" else "biuf"
        if array.shape != model[name].shape or array.dtype.kind not in kinds:
            raise ValueError(
                f"{name!r} is {array.dtype}{list(array.shape)}, and the model's is "
                f"{model[name].dtype}{list(model[name].shape)}"
            )
    return arrays


def _shapes(record: ArrayRecord) -> frozenset:
    arrays = {name: view(array) for name, array in record.items()}
    return frozenset((name, x.shape, x.dtype.str) for name, x in arrays.items())


def _array_records(messages: Iterable[Message]) -> list[ArrayRecord]:
    contents = (message.content for message in messages if not message.has_error())
    return [record for content in contents for record in content.array_records.values()]


def trained_part(model: Arrays, messages: list[Message], trusted: ArrayRecord | None) -> Arrays:
    """The arrays that the nodes train, as they were sent out.

    Nodes may return only part of the model, such as its adapters. If the server had no model, they
    start from zeros. The trusted update says which arrays those are, or else most of the nodes do.
    """
    votes: collections.Counter = collections.Counter()
    for record in _array_records(messages) if trusted is None else [trusted]:
        with contextlib.suppress(Exception):  # `readable` logs such a reply
            form = frozenset(record) if model else _shapes(record)
            votes[form] += bool(form) and (not model or form <= set(model))
    if not +votes:
        return model
    form = max(votes, key=lambda form: (votes[form], len(form)))
    if model:
        return {name: array for name, array in model.items() if name in form}
    return {name: np.zeros(shape, dtype) for name, shape, dtype in sorted(form)}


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
    arrays = None
    if model is not None:
        arrays = read_like(_only(message.content.array_records, "ArrayRecord"), model)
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


def _usual_name(records: Iterable[Mapping[str, Any]]) -> str:
    return statistics.mode(next(iter(each)) for each in records)


def _bound_losses(metrics: list[dict], key: str) -> None:
    """`QFedAvg` weighs by powers of the loss, so a tiny one stops it and a huge one takes over."""
    median = statistics.median_high(each[key] for each in metrics)
    for each in metrics:
        each[key] = float(min(max(each[key], median / _LOSS_RANGE), median * _LOSS_RANGE))


def rewritten(
    replies: dict[int, Reply], shares: dict[int, float], model: Arrays | None, keys: list[str]
) -> list[Message]:
    """Copies of the replies that count, with numbers of examples in proportion to `shares`."""
    kept = [reply for node, reply in replies.items() if shares[node] > 0]
    if not kept:
        return []
    weights = [share for share in shares.values() if share > 0]
    unit = min(reply.examples / weight for reply, weight in zip(kept, weights, strict=True))
    contents, alike = [reply.message.content for reply in kept], _alike_metrics(kept, weights, keys)
    for key in keys[1:]:
        _bound_losses(alike, key)
    metrics_name, messages = _usual_name(x.metric_records for x in contents), []
    arrays_name = model and _usual_name(x.array_records for x in contents)
    for reply, weight, metrics in zip(kept, weights, alike, strict=True):
        unchanged = math.isclose(unit * weight, reply.examples, rel_tol=1e-5)
        metrics[keys[0]] = reply.metrics[keys[0]] if unchanged else unit * weight
        records: dict[str, Any] = dict(reply.message.content.config_records)
        records[metrics_name] = MetricRecord(metrics)
        if model and arrays_name:
            records[arrays_name] = _arrays_in_form(reply, model)
        messages.append(copy.copy(reply.message))
        messages[-1].content = RecordDict(records)
    return messages
