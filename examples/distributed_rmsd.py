"""The RMSD of every frame of a .npy trajectory to its first, on several processes or hosts.

Start this once per process; each reads only the frames that its own devices hold:

    python examples/distributed_rmsd.py run.npy rmsd.npy --coordinator HOST:PORT \\
        --processes 2 --process 0

Under Slurm or Open MPI, JAX finds those three options by itself.
"""

import argparse
import inspect
import os
import tempfile
from pathlib import Path

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import quatjax as qj


def local_share(frames: np.ndarray) -> jax.Array:
    """One array across all devices. The last frame is repeated until the shares are equal."""
    rows = NamedSharding(Mesh(np.array(jax.devices()), ("frames",)), PartitionSpec("frames"))
    padded = len(frames) + -len(frames) % jax.device_count()

    def read(index: tuple[slice, ...] | None) -> np.ndarray:
        assert index is not None
        start, stop, _ = index[0].indices(padded)
        print(f"process {jax.process_index()} reads frames {start} to {min(stop, len(frames)) - 1}")
        return frames[np.arange(start, stop).clip(max=len(frames) - 1)]

    return jax.make_array_from_callback((padded, *frames.shape[1:]), rows, read)


def save_whole(path: Path, values: np.ndarray) -> None:
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        np.save(Path(folder, "draft.npy"), values)
        os.replace(Path(folder, "draft.npy"), path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("trajectory", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--coordinator", help="HOST:PORT, on which process 0 listens")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--process", type=int)
    parser.add_argument(
        "--timeout", type=int, default=100, help="seconds until a peer counts as dead"
    )
    arguments = parser.parse_args()
    if arguments.output.exists() and arguments.output.samefile(arguments.trajectory):
        parser.error("the output would replace the trajectory")
    timeouts = {"heartbeat_timeout_seconds": arguments.timeout}
    # The oldest JAX that quatjax allows lacks this one.
    if "shutdown_timeout_seconds" in inspect.signature(jax.distributed.initialize).parameters:
        timeouts["shutdown_timeout_seconds"] = arguments.timeout
    jax.distributed.initialize(
        arguments.coordinator,
        arguments.processes,
        arguments.process,
        # By default the coordinator listens on every interface.
        coordinator_bind_address=arguments.coordinator,
        **timeouts,
    )

    frames = np.load(arguments.trajectory, mmap_mode="r")
    rmsd = jax.jit(qj.rmsd)(local_share(frames), np.array(frames[0]))
    # Only the results travel, and this fails unless every process has delivered its own.
    gathered = multihost_utils.process_allgather(rmsd, tiled=True)[: len(frames)]
    if jax.process_index() == 0:
        save_whole(arguments.output, gathered)


if __name__ == "__main__":
    main()
