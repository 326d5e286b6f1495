"""A checkpoint as arrays by name, which is all that the libraries that store one have in common."""

import io
import os
import pickle
import re
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jax_oblivious._boundary.rows import PyTree
from jax_oblivious._migration import orbax_folders

Named = dict[str, Any]

# A pickle holds a named tuple's values without their names. Fields were only ever appended.
_FIELDS = {
    "AggregateState": "status rows_used candidate anchored anchor key_data probation unguided",
    "Anchor": "valid mass status version shared tracks leaf_scales bulk",
    "Basis": "key unit rows",
    "Bulk": "in_use size latest edge",
    "DescentState": "params opt_state valid status step anchor keys first_norms strikes",
    "Frame": "seed unit",
    "Intervals": "centre radius lean share",
    "Memory": "reference shift",
    "PaperTrack": "candidate memory",
    "Reference": "centre quantiles ranks masses means width rows reach near",
    "Signature": "means variances rows",
    "SourcesState": "source_weights status rows_used version seed records path guidance",
    "Track": "offset window",
    "Window": "centre lean first_radius radius growth taper guarded signature",
}
_SINCE_FORMAT_4 = b"jax_oblivious._tracking.state"
_NUMPY = r"numpy(\._?core\.(multiarray|numeric))?:(dtype|ndarray|_reconstruct|scalar|_frombuffer)"
_OTHER_ARRAY_PARTS = r"ml_dtypes:(bfloat16|float\d_e\w+|u?int\d)|_codecs:encode"


def misfit(reason: str) -> ValueError:
    return ValueError(
        f"This checkpoint fits no released format of the template: {reason}. Make the template "
        "with the parameters, optimiser, alpha and estimator that the checkpoint was saved with."
    )


class _Record(dict):
    """It stands in for an object of any class, holds that one's fields, and runs no code of it."""

    names: tuple[str, ...] = ()

    def __new__(cls, *values: Any) -> "_Record":
        record = super().__new__(cls)
        wraps = not cls.names and len(values) == 1 and isinstance(values[0], Mapping)
        record.update(
            values[0] if wraps else zip(cls.names or range(len(values)), values, strict=False)
        )
        return record

    def __init__(self, *values: Any) -> None:
        """`__new__` has taken them, since a pickle does not always call this."""

    def __setstate__(self, state: Any) -> None:
        for part in state if isinstance(state, tuple) else [state]:
            self.update(part if isinstance(part, Mapping) else {})


def _jax_array(build: Any, arguments: tuple, state: Any, _: Any) -> np.ndarray:
    array = build(*arguments)
    array.__setstate__(state)
    return array


class _Unpickler(pickle.Unpickler):
    """It builds only arrays and plain containers, and imports nothing that the pickle names."""

    def __init__(self, data: bytes, fields: dict[str, tuple[str, ...]]) -> None:
        super().__init__(io.BytesIO(data))
        self.fields = fields
        self.past = {} if _SINCE_FORMAT_4 in data else _FIELDS

    def find_class(self, module: str, name: str) -> Any:
        if re.fullmatch(f"{_NUMPY}|{_OTHER_ARRAY_PARTS}", f"{module}:{name}"):
            return super().find_class(module, name)
        if (module, name) == ("jax._src.array", "_reconstruct_array"):
            return _jax_array
        names = self.fields.get(name, ())
        if module.startswith("jax_oblivious.") and name in self.past:
            names = tuple(self.past[name].split())
        return type(name, (_Record,), {"names": names})


def _named_tuples(template: PyTree) -> dict[str, tuple[str, ...]]:
    def walk(node: Any) -> Iterator[type]:
        if (data := node.node_data()) is not None:
            yield data[0]
        for child in node.children():
            yield from walk(child)

    kinds = walk(jax.tree.structure(template))
    return {kind.__name__: kind._fields for kind in kinds if hasattr(kind, "_fields")}


def load(restored: Any, template: PyTree) -> Any:
    """The checkpoint as nested containers of arrays."""
    if isinstance(restored, str | os.PathLike):
        return orbax_folders.read(restored, template)
    if not isinstance(restored, bytes | bytearray):
        return restored
    try:
        return _Unpickler(bytes(restored), _named_tuples(template)).load()
    except (pickle.UnpicklingError, EOFError) as error:
        raise ValueError(
            f"These bytes are not a pickle: {error}. For the result of "
            "flax.serialization.to_bytes, pass that of msgpack_restore."
        ) from error


def name_of(path: Any) -> str:
    """Flax's NNX holds an array as the `value` of a variable, and may or may not store it so."""
    name = jax.tree_util.keystr(path, simple=True, separator="/")
    return re.sub(r"(/(_?raw_)?value)+$", "", name.replace("_mapping/", ""))


def by_name(tree: Any, prefix: tuple = ()) -> Named:
    """Every array of a tree."""
    found: Named = {}
    for path, leaf in jax.tree.leaves_with_path(tree, lambda node: isinstance(node, _Record)):
        if isinstance(leaf, _Record) and type(leaf).__name__ == "PRNGKeyArray":
            found[name_of(prefix + path)] = leaf["_base_array"]  # as Orbax stores a key
        elif isinstance(leaf, _Record):
            plain = {str(name): value for name, value in leaf.items()}
            found |= by_name(plain, prefix + path)
        elif hasattr(leaf, "shape") or isinstance(leaf, int | float):
            found[name_of(prefix + path)] = leaf
    return found


def join(*names: str) -> str:
    return "/".join(filter(None, names))


def below(named: Named, prefix: str) -> Named:
    """The arrays under a name, by the rest of theirs."""
    return {
        name[len(prefix) :].lstrip("/"): value
        for name, value in named.items()
        if not prefix or f"{name}/".startswith(f"{prefix}/")
    }


def under(prefix: str, named: Named) -> Named:
    return {join(prefix, name): value for name, value in named.items()}
