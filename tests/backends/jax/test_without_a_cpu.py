"""With JAX_PLATFORMS=cuda or tpu, JAX starts no backend for the CPU."""

import os
import subprocess
import sys

_PROGRAM = """
import jax, numpy as np
from jax._src import xla_bridge

xla_bridge.register_backend_factory("device", xla_bridge.make_cpu_client, priority=1)
jax.default_backend = lambda: "gpu"
import quatjax as qj

frames = np.random.default_rng(0).standard_normal((4, 9, 3), np.float32)
table = qj.numpy.pairwise_rmsd(frames)
for found in qj.rmsd(frames, frames[0]), qj.rmsd(jax.numpy.asarray(frames), frames[0]):
    np.testing.assert_allclose(found, table[0], atol=1e-5)
np.testing.assert_allclose(qj.pairwise_rmsd(frames), table, atol=1e-5)
assert len(qj.cluster.gromos(frames, 0.1).centers) == 4
assert qj.assign(frames[0, ::-1], frames[0]).tolist() == list(range(8, -1, -1))
assert qj.backend() == "native"
"""


def test_numpy_input():
    environment = os.environ | {"JAX_PLATFORMS": "device"}
    subprocess.run([sys.executable, "-W", "error", "-c", _PROGRAM], env=environment, check=True)
