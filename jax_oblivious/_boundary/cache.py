"""Compiled runs, kept for just as long as the user's functions in them live.

A program holds the data that those functions close over, so a cache must not outlive them, nor keep
them alive itself.
"""

import inspect
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax

_MOST = 8
_runs: dict[Hashable, Any] = {}


def _identity(leaf: Any) -> Any:
    if inspect.ismethod(leaf):  # a new object at every lookup
        return id(leaf.__self__), id(leaf.__func__)
    return id(leaf) if callable(leaf) else (type(leaf), leaf)


def _weakly(function: Callable[..., Any], key: Hashable) -> Callable[..., Any]:
    kind: Any = weakref.WeakMethod if inspect.ismethod(function) else weakref.ref
    reference = kind(function, lambda _, runs=_runs: runs.pop(key, None))
    return lambda *args, **options: reference()(*args, **options)


def cached(build: Callable[..., Any], settings: dict[str, Any]) -> Any:
    """`build(**settings)`, from an earlier call with the same functions and values if there is one.

    The caller must keep `settings` alive while it uses the result.
    """
    leaves, structure = jax.tree.flatten(settings, is_leaf=callable)
    key = structure, *map(_identity, leaves)
    try:
        if key in _runs:
            return _runs[key]
        weak = [_weakly(leaf, key) if callable(leaf) else leaf for leaf in leaves]
    except TypeError:  # something can be neither hashed nor weakly held
        return build(**settings)
    run = _runs[key] = build(**jax.tree.unflatten(structure, weak))
    if len(_runs) > _MOST:
        _runs.pop(next(iter(_runs)), None)
    return run
