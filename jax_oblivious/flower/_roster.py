"""`aggregate_sources` for a server on the host, whose nodes come and go and send whole models.

Each model is sketched by itself and the records stay on the host, so neither the memory nor the
compiled programs depend on how many nodes there have been.
"""

import functools
import operator
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_oblivious._boundary import checks
from jax_oblivious._boundary.sharding import compiled
from jax_oblivious._boundary.status import Status
from jax_oblivious._boundary.weights import LARGEST_WEIGHT, cap_weights
from jax_oblivious._jax import hashing
from jax_oblivious._jax.numerics import normalized
from jax_oblivious._kernels.sketch.wide import LeafSketches, sketch_leaves
from jax_oblivious._sources import records
from jax_oblivious._sources.records import Reports
from jax_oblivious._sources.round import Round, weigh_round
from jax_oblivious._sources.tuning import Tuning
from jax_oblivious.flower._replies import Arrays

_ABSENT = 10  # departed nodes that are remembered, for each one that is connected
_COLUMNS = records.mean_columns(1)
_WIDTH = records.SCALARS + _COLUMNS
_LEAST_ROWS = 16  # rounds are padded to a power of two from this, since each size is compiled
_HUGE = 100.0  # beside larger entries, float32 sums would round a small delta away
_EARLIER = (
    "This was saved by an earlier release. Pass it, or the bytes of its pickle, to jo.migrate with "
    "a new strategy's state_dict(), and load the result into that strategy."
)
_BLOCK, _COMBINATIONS = 2039, 8  # the length is prime, so that no column of a matrix lines up


def _words(seed: int) -> Array:
    """A seed of any size as key data, whatever JAX's default generator and integer width."""
    high = functools.reduce(
        operator.xor, (seed >> bit for bit in range(32, seed.bit_length(), 32)), 0
    )
    return jnp.array(np.array([high % 2**32, seed % 2**32], np.uint32))


def _subtract(trained: np.ndarray, start: np.ndarray) -> np.ndarray:
    """An entry that has stayed as it was differs by zero, even if it is infinite."""
    with np.errstate(all="ignore"):
        exact = np.promote_types(start.dtype, np.float32)
        delta = np.subtract(trained, start, dtype=exact)
        return np.asarray(np.where(trained == start, 0, delta), np.float32)


def _as_real(arrays: Arrays, model: Arrays) -> Arrays:
    """Each array that is complex in the model gets a last axis for its two parts."""
    return {
        name: np.stack([x.real, x.imag], -1) if model[name].dtype.kind == "c" else x
        for name, x in arrays.items()
    }


def _projected(array: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Random combinations of a large array's blocks: one pass over its bytes, where they lie."""
    if not factors.size:
        return array
    flat, head = array.astype(factors.dtype, copy=False).ravel(), factors.shape[1] * _BLOCK
    with np.errstate(all="ignore"):
        return np.append(factors @ flat[:head].reshape(-1, _BLOCK), flat[head:])


def _padded(values: Any) -> np.ndarray:
    """Zeros after the last axis, up to the next size that is compiled."""
    values = np.asarray(values)
    size = max(1 << (values.shape[-1] - 1).bit_length(), _LEAST_ROWS)
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, size - values.shape[-1])])


@compiled("entries")
def _sketch(row: list[Any], seed: Any, entries: tuple[int, ...]) -> LeafSketches:
    return sketch_leaves([leaf[None] for leaf in row], seed, jnp.float32, entries)


@compiled("alpha")
def _weigh(
    rows: LeafSketches,
    marks: LeafSketches,
    seed: Any,
    reports: Reports,
    guidance: Any,
    alpha: float,
) -> Round:
    return weigh_round(rows, marks, seed, reports, guidance, alpha, Tuning())


@compiled("alpha")
def _capped(trust: Any, examples: Any, alpha: float) -> Array:
    return normalized(cap_weights(trust, examples, examples > 0, trust > 0, alpha))


def _stacked(sketches: list[LeafSketches]) -> LeafSketches:
    return jax.tree.map(lambda *rows: np.concatenate(rows, axis=1), *sketches)


def _weights(examples: Iterable[float]) -> np.ndarray:
    return _padded(np.clip(list(examples), 1 / LARGEST_WEIGHT, LARGEST_WEIGHT).astype(np.float32))


class Roster:
    """The nodes' records, from the one that reported longest ago to the latest."""

    def __init__(self, alpha: float, seed: int) -> None:
        self.alpha, self.connected = alpha, 0
        self.seed = np.asarray(hashing.seed_of(checks.wrap_key(_words(seed))))
        self.guidance = np.asarray(records.first_guidance(jnp.float32(0), _COLUMNS))
        self.records: dict[int, np.ndarray] = {}
        self.displacement: Arrays = {}

    def _record(self, node: int) -> records.Records:
        return records.unpack(self.records[node])

    def attend(self, connected: Iterable[int]) -> None:
        """Forget departed nodes if there are too many: the oldest first, and excluded ones last."""
        present = set(connected)
        self.connected = len(present)
        absent = [node for node in self.records if node not in present]
        absent.sort(key=lambda node: bool(self._record(node).excluded))
        for node in absent[: max(len(absent) - _ABSENT * max(len(present), _LEAST_ROWS), 0)]:
            del self.records[node]

    def _sketches(self, model: Arrays, trained: Iterable[Arrays]) -> list[LeafSketches]:
        """Of each model's delta, and last of the displacement.

        The map is linear, so a delta is formed only where a huge constant, such as a causal mask,
        would drown it.
        """
        rng, factors = np.random.default_rng(int(self.seed)), {}
        for name, leaf in self.displacement.items():
            blocks = leaf.size // _BLOCK if leaf.size > 4 * _COMBINATIONS * _BLOCK else 0
            normal = rng.standard_normal((_COMBINATIONS, blocks)) / np.sqrt(_COMBINATIONS)
            factors[name] = normal.astype(np.promote_types(model[name].dtype, np.float32))
        starts = {
            name: _projected(model[name], each)
            for name, each in factors.items()
            if np.abs(model[name]).max(initial=0) < _HUGE
        }

        def delta(arrays: Arrays, name: str) -> np.ndarray:
            if name in starts:
                return _subtract(_projected(arrays[name], factors[name]), starts[name])
            own = _subtract(arrays[name], model[name])
            return _projected(own, factors[name]).astype(np.float32)

        rows = [[delta(arrays, name) for name in factors] for arrays in trained]
        rows.append(
            [_projected(self.displacement[n], x).astype(np.float32) for n, x in factors.items()]
        )
        entries = tuple(leaf.size for leaf in self.displacement.values())
        return jax.device_get([_sketch(row, self.seed, entries) for row in rows])

    def _start_displacement(self, model: Arrays) -> None:
        if unfit := [name for name, array in model.items() if array.dtype.kind not in "biuf"]:
            raise TypeError(f"The model's {unfit[0]!r} is {model[unfit[0]].dtype}, not numbers.")
        shapes = {
            name: model[name].shape for name in sorted(model) if model[name].dtype.kind == "f"
        }
        if not any(np.prod(shape) for shape in shapes.values()):
            raise TypeError("The model has no floating-point array to judge the nodes by.")
        if not self.displacement:
            self.displacement = {
                name: np.zeros(shape, np.float32) for name, shape in shapes.items()
            }
        if shapes != {name: x.shape for name, x in self.displacement.items()}:
            raise ValueError("The model's arrays differ from those that this strategy has trained.")

    def judge(
        self, model: Arrays, reports: dict[int, tuple[Arrays, float]], trusted: Arrays | None
    ) -> tuple[dict[int, float], Status]:
        """Each node's share of the next model, from its own model and its number of examples."""
        if len(self.guidance) != records.guidance_size(_COLUMNS):
            raise ValueError(_EARLIER)
        real = _as_real(model, model)
        self._start_displacement(real)
        trained, examples = zip(*reports.values(), strict=True)
        models = [*trained, *([] if trusted is None else [trusted])]
        rows = self._sketches(real, (_as_real(each, model) for each in models))
        marks = [rows[-1], *rows[len(reports) : -1]]
        present, blank = _padded([True] * len(reports)), np.zeros(_WIDTH, np.float32)
        rows = rows[: len(reports)] + rows[:1] * (len(present) - len(reports))
        table = _padded(np.stack([self.records.pop(node, blank) for node in reports], axis=1))
        sources = np.float32(max(self.connected, len(reports)))
        known = Reports(present, np.arange(len(present)), _weights(examples), table, sources)  # type: ignore[arg-type]
        found = jax.device_get(
            _weigh(_stacked(rows), _stacked(marks), self.seed, known, self.guidance, self.alpha)
        )
        self.records |= {node: found.table[:, i].copy() for i, node in enumerate(reports)}
        self.guidance = found.guidance
        return dict(zip(reports, found.weights.tolist(), strict=False)), Status(int(found.status))

    def advance(self, model: Arrays, following: Arrays) -> None:
        """Add the step that the strategy took to the displacement."""
        model, following = _as_real(model, model), _as_real(following, model)
        for name, total in self.displacement.items():
            step = _subtract(following[name], model[name])
            np.add(total, step, out=total, where=np.isfinite(step))

    def evaluation_shares(self, examples: dict[int, float]) -> dict[int, float]:
        """By the weight of each node's latest training reply, and with the same cap.

        A node that has not yet trained counts only if most nodes are honest, or none has trained.
        """
        unknown = float(self.alpha > 0.5 or not self.records)
        trust = [
            self._record(node).weight if node in self.records else unknown for node in examples
        ]
        shares = _capped(
            _padded(np.array(trust, np.float32)), _weights(examples.values()), self.alpha
        )
        return dict(zip(examples, np.asarray(shares).tolist(), strict=False))

    def verdicts(self) -> dict[int, tuple[float, records.Reason]]:
        found = {node: self._record(node) for node in self.records}
        return {
            n: (1 - float(x.suspicion), records.Reason(int(x.reason))) for n, x in found.items()
        }

    def save(self) -> Arrays:
        """Empty arrays are left out, since Orbax refuses them."""
        stored = {"format": records.FORMAT_VERSION, "seed": self.seed, "guidance": self.guidance}
        if self.records:
            stored["nodes"] = np.array(list(self.records), np.uint64)
            stored["records"] = np.stack(list(self.records.values()), axis=1)
        stored |= {f"path.{name}": x for name, x in self.displacement.items()}
        return {name: np.array(x) for name, x in stored.items()}

    def load(self, stored: Mapping[str, np.ndarray]) -> None:
        if "format" not in stored or stored["format"] > records.FORMAT_VERSION:
            raise ValueError("This is not a result of state_dict, or it is of a later format.")
        if stored["format"] < records.FORMAT_VERSION:
            raise ValueError(_EARLIER)
        self.records = {}
        if "records" in stored:
            columns = zip(stored["nodes"].tolist(), np.asarray(stored["records"]).T, strict=False)
            self.records = {node: column.copy() for node, column in columns if column.any()}
        self.guidance, self.seed = np.array(stored["guidance"]), np.array(stored["seed"])
        self.displacement = {
            n[5:]: np.array(stored[n]) for n in sorted(stored) if n.startswith("path.")
        }
