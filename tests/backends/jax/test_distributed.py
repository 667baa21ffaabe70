"""examples/distributed_rmsd.py, as two real processes on loopback."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from tests.reference import Reference

SCRIPT = Path(__file__).parents[3] / "examples" / "distributed_rmsd.py"


@pytest.fixture
def frames(rng, tmp_path):
    frames = rng.normal(size=(11, 7, 3)).astype(np.float32)
    np.save(tmp_path / "run.npy", frames)
    return frames


@pytest.fixture
def start(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    started = []

    def start(process, processes, trajectory="run.npy", timeout=60):
        options = {"coordinator": address, "processes": processes, "process": process}
        flags = [f"--{name}={value}" for name, value in (options | {"timeout": timeout}).items()]
        started.append(
            subprocess.Popen(
                [sys.executable, SCRIPT, trajectory, "rmsd.npy", *flags],
                cwd=tmp_path,
                env=os.environ | {"JAX_PLATFORMS": "cpu"},
                stdout=subprocess.PIPE,
                text=True,
            )
        )
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def test_two_processes_agree_with_one(frames, start, tmp_path):
    assert start(0, 1).wait(120) == 0
    alone = np.load(tmp_path / "rmsd.npy")
    np.testing.assert_allclose(alone, Reference(frames, frames[0]).rmsd, atol=1e-6)
    (tmp_path / "rmsd.npy").unlink()
    for process, share in zip([start(0, 2), start(1, 2)], ("0 to 5", "6 to 10")):
        assert f"reads frames {share}" in process.communicate(timeout=120)[0]
        assert process.returncode == 0
    np.testing.assert_array_equal(np.load(tmp_path / "rmsd.npy"), alone)


@pytest.mark.exhaustive
def test_a_dead_process_fails_the_other(frames, start, tmp_path):
    # The second process hangs on this pipe, once it has joined, until it is killed.
    os.mkfifo(tmp_path / "pipe.npy")
    survivor, victim = start(0, 2, timeout=10), start(1, 2, "pipe.npy", timeout=10)
    while victim.poll() is None:
        # This fails until the victim reads. A blocking open would hang if it never does.
        with contextlib.suppress(OSError):
            pipe = os.open(tmp_path / "pipe.npy", os.O_WRONLY | os.O_NONBLOCK)
            victim.kill()
            os.close(pipe)
        time.sleep(0.1)
    assert victim.returncode == -signal.SIGKILL
    assert survivor.wait(120) != 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["pipe.npy", "run.npy"]
