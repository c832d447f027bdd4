import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import jaxrs
from tests.checks import KEY


@pytest.mark.lengthy
def test_on_four_simulated_devices():
    """JAX fixes its number of devices when it starts, so these need a process of their own."""
    tests = Path(__file__).with_name("on_four_devices.py")
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", tests],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize(
    "devices", [lambda: 2, lambda: "cpu", list, lambda: [0], lambda: jax.devices()[:1] * 2]
)
def test_bad_devices(bioassay_envelope, devices):
    with pytest.raises(jaxrs.ModelError, match="devices must be a list"):
        jaxrs.draw(KEY, bioassay_envelope, 1, devices=devices())
