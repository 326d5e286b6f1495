"""Pickles name each class by its module, so the modules of release 0.1.0 must still import."""

import sys
from types import ModuleType

from jax_oblivious._tracking import interface, joint_tracker, other_trackers, window
from jax_oblivious._training import aggregate, descent, minimize, paths

_OLD_PACKAGE = "jax_oblivious._optimize"
_NEW_HOMES = {
    "aggregate": aggregate,
    "descent": descent,
    "joint_tracker": joint_tracker,
    "minimize": minimize,
    "other_trackers": other_trackers,
    "paths": paths,
    "tracking": interface,
    "window": window,
}


def keep_old_names() -> None:
    sys.modules[_OLD_PACKAGE] = ModuleType(_OLD_PACKAGE)
    sys.modules.update({f"{_OLD_PACKAGE}.{name}": home for name, home in _NEW_HOMES.items()})
