"""`RobustFedAvg` under Flower's SuperLink and SuperNodes, all started here on 127.0.0.1."""

import contextlib
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import free_port, norm

PROJECT = """
[project]
name = "federation"
version = "1.0.0"
description = "A test."
dependencies = []
[tool.flwr.app]
publisher = "test"
components = {{ serverapp = "server:app", clientapp = "nodes:app" }}
config = {{ report = '{report}' }}
"""
CONNECTION = '[superlink]\ndefault = "here"\n[superlink.here]\naddress = "{}"\ninsecure = true\n'


@contextlib.contextmanager
def programs(folder):
    """`start(home, *words)` runs a program that is stopped, with its children, on leaving."""
    started, root = [], Path(__file__).parents[2]
    environment = os.environ | {
        "FLWR_TELEMETRY_ENABLED": "0",
        "FLWR_DISABLE_UPDATE_CHECK": "1",
        "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": str(root),
    }

    def start(home, *words):
        options = {"stdout": log, "stderr": log, "cwd": folder, "start_new_session": True}
        env = environment | {"FLWR_HOME": str(folder / home)}
        started.append(subprocess.Popen(words, env=env, **options))
        return started[-1]

    with (folder / "log").open("w") as log:
        try:
            yield start
        finally:
            for process in started:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                process.wait()


def wait_for(port, seconds=120):
    for _ in range(5 * seconds):
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return
        time.sleep(0.2)
    raise TimeoutError("The SuperLink did not start.")


@pytest.mark.integration
def test_a_federation_with_a_faulty_node(tmp_path):
    app, report, port = tmp_path / "app", tmp_path / "report.json", free_port()
    shutil.copytree(Path(__file__).parent / "flower_app", app)
    (app / "pyproject.toml").write_text(PROJECT.format(report=report))
    (tmp_path / "user").mkdir()
    (tmp_path / "user" / "config.toml").write_text(CONNECTION.format(f"127.0.0.1:{port}"))
    loopback = "--insecure", "--host=127.0.0.1"
    with programs(tmp_path) as start:
        start("link", "flower-superlink", *loopback, f"--port={port}")
        wait_for(port)
        for number in range(4):
            own = f"--port={free_port()}", f"--node-config=number={number}"
            link = f"--superlink=127.0.0.1:{port}"
            start(f"node-{number}", "flower-supernode", *loopback, link, *own)
        start("user", "flwr", "run", str(app), "here", "--stream").wait(timeout=400)
    assert report.exists(), (tmp_path / "log").read_text()[-5000:]

    found = json.loads(report.read_text())
    np.testing.assert_allclose(found["weights"], [0, 1 / 3, 1 / 3, 1 / 3], atol=1e-3)
    assert found["seen"] == ["int64", 5] and found["nodes used jax"] == 0
    errors = {x: norm(np.array(found[x]) - 1.5) for x in ("ours", "FedMedian", "Krum", "FedAvg")}
    assert errors.pop("ours") < min(1.0, *errors.values()) and errors["FedAvg"] > 50
