"""Programs that run in fresh processes, today and under release 0.4.0 from the git history."""

import contextlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

TODAY, _RELEASE = Path(__file__).parents[2], "1e1b4bd"
MINIMIZE = "jo.minimize(key, oracle, start, 0.2, optax.sgd(0.3), 200, 320, estimator='{}')"
_FIRST_CALL = """
import time, jax, numpy as np, optax, jax_oblivious as jo
rng = np.random.default_rng(0)
x = rng.uniform(0, 2, 200)
y = np.where(np.arange(200) < 70, 5 + 2 * x + 0.1 * rng.normal(size=200), rng.uniform(-30, 80, 200))
key, start = jax.random.key(0), jax.numpy.zeros(2)
residual = lambda w, point: w[0] + w[1] * point[0] - point[1]
loss = lambda w, point: residual(w, point) ** 2 / 2
oracle = jo.dataset_oracle(loss, (x, y))
began = time.perf_counter()
jax.block_until_ready({}.best())
print(time.perf_counter() - began)
"""


@contextlib.contextmanager
def earlier():
    """A folder that holds the library of release 0.4.0."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", _RELEASE, "jax_oblivious"], cwd=TODAY)
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        yield folder


def numbers(folder, program):
    """What a program prints with the library in `folder`, and no cache of compiled programs."""
    command = [sys.executable, "-W", "ignore", "-c", program]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0", "PYTHONPATH": ""}
    return np.array(subprocess.check_output(command, cwd=folder, env=environment).split(), float)


def first_calls(calls):
    """The seconds of each pair of a folder and a call on a line fit: a median of three turns."""
    turns = [[numbers(at, _FIRST_CALL.format(call))[0] for at, call in calls] for _ in range(3)]
    return np.median(turns, axis=0)
