"""Imports of optional dependencies."""

import importlib
from types import ModuleType

_PACKAGES = {
    "progress": "tqdm",
    "plots": "matplotlib",
    "demo": "scikit-learn matplotlib tqdm mlxtend scikit-image platformdirs",
    "flower": "flwr",
    "flax": "orbax-checkpoint",
}


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say how to install the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs the '{extra}' extra of jax-oblivious, but {module} is missing. "
            f"Install it with: python -m pip install {_PACKAGES[extra]}"
        ) from error
