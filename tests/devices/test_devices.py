import subprocess
import sys
from pathlib import Path

import pytest

import torchfgmc as fg


def test_every_engine_and_module_runs_on_a_device():
    checks = Path(__file__).with_name("on_a_device.py")
    run = subprocess.run([sys.executable, "-m", "pytest", "-q", checks], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-5000:]


def test_an_absent_device_is_named():
    with pytest.raises(ValueError, match="device='cuda:99' cannot be used"):
        fg.MonteCarlo(device="cuda:99")
