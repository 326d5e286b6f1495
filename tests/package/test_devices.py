"""Many devices, many processes, and accelerators as far as they go without one."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.export
import pytest

from benchmarks.support.calls import CALLS
from jax_oblivious._training.progress import progress_bar
from tests.helpers import KEY, free_port
from tests.package.sharded import PROGRAMS

pytestmark = pytest.mark.integration
ON_THE_CPU = os.environ | {"JAX_PLATFORMS": "cpu"}  # which alone can be split into devices
CALLBACK = re.compile(r"custom_call @\w*callback|stablehlo\.(send|recv)")


def run_together(*commands):
    root = Path(__file__).parents[2]
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.package.sharded", *words],
            cwd=root,
            env=ON_THE_CPU,
            stderr=subprocess.PIPE,
            text=True,
        )
        for words in commands
    ]
    try:
        for process in processes:
            errors = process.communicate(timeout=900)[1]
            assert process.returncode == 0, errors[-3000:]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.parametrize("name", PROGRAMS)
def test_eight_devices(name):
    run_together([name])


def test_two_processes():
    port = str(free_port())
    run_together(["processes", port, "0"], ["processes", port, "1"])


@pytest.mark.parametrize("name", CALLS)
def test_lowers_for_accelerators_with_full_precision_and_no_host_callback(name):
    function = jax.jit(lambda key, rows: jax.tree.leaves(CALLS[name](key, rows)))
    rows = jax.ShapeDtypeStruct((64, 600), "float32")
    exported = jax.export.export(function, platforms=["cuda", "tpu"])(KEY, rows)
    text = exported.mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert not CALLBACK.search(text)
    assert not [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line]


def test_a_host_callback_would_be_seen():
    assert CALLBACK.search(jax.jit(progress_bar(5, "")).lower(1).as_text())


def test_the_speed_benchmark_spreads_its_trials_over_all_devices(tmp_path):
    command = [sys.executable, "-m", "benchmarks.speed", "--quick", "--output", str(tmp_path)]
    environment = ON_THE_CPU | {"JAX_NUM_CPU_DEVICES": "4"}
    subprocess.run(command, cwd=Path(__file__).parents[2], env=environment, check=True)
    for row in json.loads((tmp_path / "quick" / "runs.json").read_text())["rows"]:
        assert row["trials"] == row["devices"] == 4 and row["relative error"] < 0.05
