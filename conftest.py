"""Settings shared by the tests and the docstring examples."""

import gc
import os
import tempfile
from importlib.metadata import version

# The suite is dominated by tracing and compilation. So XLA optimises less, with its quicker code
# generator where it has one, and the workers and their subprocesses share what they compile.
if "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    if [int(part) for part in version("jaxlib").split(".")[:2]] <= [0, 10]:
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_use_fusion_emitters=false"
    cache = tempfile.TemporaryDirectory()
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", cache.name)
gc.set_threshold(200_000, 50, 100)
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import jax.numpy as jnp
import optax
import pytest
from hypothesis import settings

import jax_oblivious as jo
from benchmarks.support.programs import free_programs_if_many

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


# The examples in these docstrings each compile a whole run.
SLOW_EXAMPLES = {"descent", "inexact_oracle", "mean_from_optimizer", "noisy_grad_desc"}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if isinstance(item, pytest.DoctestItem) and item.name.split(".")[-1] in SLOW_EXAMPLES:
            item.add_marker("integration")


@pytest.fixture(autouse=True)
def _optimisation(request):
    jax.config.update(
        "jax_disable_most_optimizations", not request.node.get_closest_marker("optimised")
    )


@pytest.fixture(autouse=True)
def _room_to_compile():
    free_programs_if_many()


@pytest.fixture(autouse=True)
def _usual_imports(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, optax=optax, jo=jo)
