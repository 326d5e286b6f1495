"""`aggregate_sources` for a server on the host, whose nodes come and go and send whole models."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_oblivious._status import Status
from jax_oblivious._training.aggregate_sources import SourcesState, aggregate_sources

Arrays = dict[str, np.ndarray]

_FORMAT_VERSION = 1
_GROWTH = 1.25  # room is made in steps, because each new shape is compiled
_MOST_TIMES = 4  # a counter's step is believed up to this many times the median one


def _room(have: int, needed: int) -> int:
    return have if needed <= have else max(needed, int(_GROWTH * have))


def _deltas(model: Arrays, trained: list[Arrays], rows: int) -> Arrays:
    """The changes of the float arrays, stacked and padded to `rows`."""
    deltas = {}
    for name, start in model.items():
        if start.dtype.kind == "f":
            deltas[name] = np.zeros((rows, *start.shape), np.float32)
            exact = np.promote_types(start.dtype, np.float32)
            with np.errstate(all="ignore"):
                for row, arrays in enumerate(trained):
                    deltas[name][row] = np.subtract(arrays[name], start, dtype=exact)
    return deltas


def _count_on(start: np.ndarray, counters: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """The weighted mean of a counter. Counters do not choose nodes, so a lie in one is clipped."""
    if not weights.any():
        return start
    with np.errstate(all="ignore"):
        steps = (np.stack([x.astype(np.int64) for x in counters]) - start.astype(np.int64)) * 1.0
        steps, weights = steps[weights > 0], weights[weights > 0]
        most = _MOST_TIMES * np.quantile(np.abs(steps), 0.5, axis=0, method="lower")
        step = np.rint(np.average(steps.clip(-most, most), 0, weights)).astype(np.int64)
        return start.astype(np.int64) + step


class Roster:
    """Gives each node id a source, and keeps the state of all of them."""

    def __init__(self, alpha: float, seed: int) -> None:
        self.alpha, self.seed, self.rows = alpha, seed, 0
        self.sources: dict[int, int] = {}
        self.state: SourcesState | None = None

    def enrol(self, nodes: Iterable[int]) -> None:
        for node in sorted(nodes):
            self.sources.setdefault(int(node), len(self.sources))

    def _with_room(self, like: Arrays) -> tuple[Any, SourcesState]:
        have = 0 if self.state is None else len(self.state.source_weights)
        size = _room(have, len(self.sources))
        tx = aggregate_sources(jax.random.key(self.seed), self.alpha, size)
        if self.state is None:
            return tx, tx.init(like)
        return tx, self.state._replace(
            source_weights=jnp.pad(self.state.source_weights, (0, size - have)),
            records=jnp.pad(self.state.records, ((0, 0), (0, size - have))),
        )

    def average(
        self, model: Arrays, reports: dict[int, tuple[Arrays, float]], trusted: Arrays | None
    ) -> tuple[Arrays, dict[int, float], Status]:
        """The next model and the nodes' shares of it, from each one's model and its weight."""
        if unfit := [name for name, array in model.items() if array.dtype.kind not in "biuf"]:
            raise TypeError(f"The model's {unfit[0]!r} is {model[unfit[0]].dtype}, not real.")
        self.enrol(reports)
        self.rows = _room(self.rows, len(reports))
        trained, claims = map(list, zip(*reports.values(), strict=True))
        ids, padding = [self.sources[node] for node in reports], (0, self.rows - len(reports))
        deltas = _deltas(model, trained, self.rows)
        if trusted is not None:
            trusted = {name: x[0] for name, x in _deltas(model, [trusted], 1).items()}
        tx, state = self._with_room({name: x[0] for name, x in deltas.items()})
        update, state = tx.update(
            deltas,
            state,
            trusted=trusted,
            source_ids=np.pad(ids, padding),
            row_mask=np.arange(self.rows) < len(reports),
            row_weights=np.pad(claims, padding),
        )
        self.state, weights = state, np.asarray(state.source_weights)[ids]
        moved = {
            name: start + np.asarray(update[name])
            if name in update
            else _count_on(start, [arrays[name] for arrays in trained], weights)
            for name, start in model.items()
        }
        moved = {name: np.asarray(x, model[name].dtype) for name, x in moved.items()}
        return moved, dict(zip(reports, weights.tolist(), strict=True)), Status(int(state.status))

    def save(self) -> Arrays:
        stored = {
            "format": np.array(_FORMAT_VERSION),
            "nodes": np.array(list(self.sources), np.uint64),
            "rows": np.array(self.rows),
        }
        if self.state is not None:
            fields = self.state._asdict()
            stored |= {f"path.{name}": np.array(x) for name, x in fields.pop("path").items()}
            stored |= {name: np.array(x) for name, x in fields.items()}
        return stored

    def load(self, stored: Mapping[str, np.ndarray]) -> None:
        if "format" not in stored or stored["format"] != _FORMAT_VERSION:
            raise ValueError("This is not a result of state_dict, or it is of a later format.")
        state = None
        if "records" in stored:
            path = {name[5:]: stored[name] for name in stored if name.startswith("path.")}
            fields = SourcesState._fields
            state = SourcesState._make(path if f == "path" else stored[f] for f in fields)
        self.sources = {node: source for source, node in enumerate(stored["nodes"].tolist())}
        self.rows, self.state = int(stored["rows"]), state
