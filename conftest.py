"""Settings shared by the tests and the docstring examples."""

import os

# The suite is dominated by compilation, so it asks XLA to optimise less.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import jax.numpy as jnp
import optax
import pytest
from hypothesis import settings

import jax_oblivious as jo

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _usual_imports(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, optax=optax, jo=jo)
