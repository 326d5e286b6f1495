"""Settings shared by the tests and the docstring examples."""

import gc
import os
import tempfile
from importlib.metadata import version

# The suite is dominated by tracing and compilation. So XLA optimises less, with its quicker code
# generator where it has one, and the workers and their subprocesses share what they compile.
if "PYTEST_XDIST_WORKER" not in os.environ:
    flags = [os.environ.get("XLA_FLAGS", ""), "--xla_backend_optimization_level=0"]
    if [int(part) for part in version("jaxlib").split(".")[:2]] <= [0, 10]:
        flags.append("--xla_cpu_use_fusion_emitters=false")
    cache = tempfile.TemporaryDirectory()
    os.environ.update(XLA_FLAGS=" ".join(flags), JAX_COMPILATION_CACHE_DIR=cache.name)
gc.set_threshold(200_000, 50, 100)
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
