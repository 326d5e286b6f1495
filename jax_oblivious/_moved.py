"""A pickle names each class by its module, so the modules of earlier releases must still import."""

import importlib
import sys
from types import ModuleType
from typing import Any

_PACKAGE = "jax_oblivious"
_NEW_HOMES = {
    "_optimize": "_training",
    "_optimize.aggregate": "_training.aggregate",
    "_optimize.descent": "_training.descent",
    "_optimize.joint_tracker": "_tracking.joint_tracker",
    "_optimize.minimize": "_training.minimize",
    "_optimize.other_trackers": "_tracking.format_1",
    "_optimize.paths": "_training.paths",
    "_optimize.tracking": "_tracking.interface",
    "_optimize.window": "_tracking.window",
    "_status": "_boundary.status",
    "_tracking.other_trackers": "_tracking.format_1",
    "_training.roster": "flower._roster",
    "paper._oracle": "paper._inexact_oracle",
}


def _forwarding(old: str, new: str) -> ModuleType:
    """A module that imports its new home on first use, since that may need an extra."""

    def find(name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(importlib.import_module(new), name)

    module = ModuleType(old)
    module.__dict__["__getattr__"] = find
    return module


def keep_old_names() -> None:
    for old, new in _NEW_HOMES.items():
        sys.modules[f"{_PACKAGE}.{old}"] = _forwarding(f"{_PACKAGE}.{old}", f"{_PACKAGE}.{new}")
