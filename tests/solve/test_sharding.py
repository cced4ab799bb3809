"""Several devices. Their number is fixed when JAX starts, so these tests get their own process."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize("marks", ["not slow", pytest.param("slow", marks=pytest.mark.slow)])
def test_on_four_devices(marks):
    tests = Path(__file__).parent / "on_devices.py"
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "--tb=short", "-m", marks, tests],
        env={**os.environ, "JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4"},
        capture_output=True,
        text=True,
        timeout=1200,
    )
    assert run.returncode == 0, run.stdout + run.stderr
