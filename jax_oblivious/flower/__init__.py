"""Byzantine-robust Flower strategies. They need the `flower` extra; clients need no JAX."""

from jax_oblivious._boundary.extras import require

require("flwr.serverapp.strategy", "flower")

from jax_oblivious.flower._strategy import Robust, RobustFedAvg  # noqa: E402

__all__ = ["Robust", "RobustFedAvg"]
