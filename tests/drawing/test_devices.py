import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest


def run_together(*commands):
    # A proxy must not come between two processes on loopback.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.drawing.devices", *words],
            cwd=Path(__file__).parents[2],
            env=environment | {"JAX_PLATFORMS": "cpu"},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for words in commands
    ]
    try:
        for process in processes:
            output = process.communicate(timeout=600)[0]
            assert process.returncode == 0 and "verified" in output, output
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_four_virtual_devices():
    run_together(["--every-kind"])


@pytest.mark.slow
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    run_together(["--process", "0", address], ["--process", "1", address])
