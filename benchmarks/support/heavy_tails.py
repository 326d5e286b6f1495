"""Real heavy-tailed data that ships with the `powerlaw` package."""

import importlib.util
from pathlib import Path

import numpy as np


def solar_flares():
    """Peak gamma-ray intensities of solar flares, as collected by Clauset, Shalizi and Newman.

    They are scaled to a median of 1.
    """
    root = Path(importlib.util.find_spec("powerlaw").origin).parent
    values = np.loadtxt(next(root.rglob("flares.txt")))
    return (values / np.median(values)).astype(np.float32)
