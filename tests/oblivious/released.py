"""The runs behind the files in `data`, which release 0.1.0 saved after three steps."""

import numpy as np

SHAPES = {"bias": (77,), "kernel": (3, 3, 7, 11), "long": (5003,), "matrix": (98, 48)}
PARAMS = {name: np.zeros(shape, "f") for name, shape in SHAPES.items()}
RUNS = {  # name: (alpha, slot, each row's offset)
    "third-cluster": (0.25, 2, np.repeat([0.0, 9.0, -20.0], [18, 26, 20])),
    "guarded": (0.7, 0, np.repeat([0.0, 30.0], [48, 16])),
}


def gradients(name, step):
    """Rows whose true gradient is `step / 10` in every entry."""
    rng, offsets = np.random.default_rng(step), RUNS[name][2] + step / 10
    return {
        leaf: np.float32(rng.normal(size=(64, *shape)).T + offsets).T
        for leaf, shape in SHAPES.items()
    }
