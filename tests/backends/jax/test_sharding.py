import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize("backend_name", ["native", "jax"])
@pytest.mark.exhaustive(backend_name="jax")
def test_on_four_devices(backend_name, pytestconfig):
    checks = [Path(__file__).with_name("sharded.py")]
    checks += ["--exhaustive"] * pytestconfig.getoption("exhaustive")
    subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "--tb=short", "-k", backend_name, *checks],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"},
        check=True,
    )
