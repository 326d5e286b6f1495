"""Reading the folders that Orbax writes.

A checkpointer writes one tree to one folder. A `CheckpointManager` has a folder for each step, and
inside that one for each item that was saved. `read` takes a folder at any of these three levels.
"""

import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jax_oblivious._boundary.extras import require
from jax_oblivious._boundary.rows import PyTree


def _holds_a_tree(folder: Any) -> bool:
    return (folder / "_METADATA").exists()


def _tree(orbax: Any, folder: Any) -> Any:
    """Return it as NumPy arrays. By itself Orbax would ask for the devices that saved them."""
    with orbax.PyTreeCheckpointer() as checkpointer:
        described = checkpointer.metadata(folder).item_metadata.tree
        as_numpy = jax.tree.map(lambda _: orbax.RestoreArgs(restore_type=np.ndarray), described)
        return checkpointer.restore(folder, restore_args=as_numpy)


def read(location: str | os.PathLike, template: PyTree) -> Any:
    """Return the arrays in an Orbax folder; for a manager's, those of its latest step.

    Of a step's items it returns those that the `template` has keys for, or else the only one.
    """
    orbax, epath = require("orbax.checkpoint", "flax"), require("etils.epath", "flax")
    is_remote = "://" in os.fspath(location)
    folder = epath.Path(location if is_remote else os.path.abspath(location))
    if not folder.is_dir():
        raise FileNotFoundError(f"There is no folder at {folder}. For a pickle, pass its bytes.")
    if not _holds_a_tree(folder) and (steps := orbax.utils.checkpoint_steps_paths(folder)):
        folder = max(steps, key=lambda step: orbax.utils.step_from_checkpoint_name(step.name))
    if _holds_a_tree(folder):
        return _tree(orbax, folder)
    items = {x.name: x for x in folder.iterdir() if x.is_dir() and _holds_a_tree(x)}
    if not items:
        raise ValueError(f"The folder {folder} holds no finished Orbax checkpoint.")
    if isinstance(template, Mapping) and set(template) <= set(items):
        return {name: _tree(orbax, items[name]) for name in template}
    if len(items) > 1:
        raise ValueError(
            f"The checkpoint in {folder} has the items {sorted(items)}. Pass the folder of one, or "
            "a template that is a dict with some of those keys."
        )
    return _tree(orbax, *items.values())
