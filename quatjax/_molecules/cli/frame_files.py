"""Writes a command's file of frames."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from quatjax._molecules.cli import output
from quatjax._molecules.cli.job import Job
from quatjax._molecules.files import poses, writers
from quatjax._molecules.files.formats import extension
from quatjax._molecules.structure.notices import Refusal
from quatjax._molecules.structure.topology import Detail


class FrameFile:
    def __init__(self, job: Job, path: Path, atoms: np.ndarray, frame_count: int) -> None:
        """Refuses before the work whatever the format needs and the input lacks."""
        self._job, self._path, self._atoms = job, path, atoms
        name, topology = extension(path), job.files.topology
        if name == "sdf" and not (
            topology and topology.chemistry and topology.chemistry.molecule()
        ):
            raise Refusal("SDF output needs bond orders, from SDF or MOL2 input that RDKit reads")
        if name in writers.WITH_TOPOLOGY:
            topology = job.files.need_topology(f"{name.upper()} output")
            if not np.array_equal(atoms, np.arange(len(topology))):
                is_sdf = name == "sdf"
                topology = (
                    poses.of_atoms(topology, atoms, Detail.CHARGES, False)
                    if is_sdf
                    else topology.part(atoms)
                )
        self._topology = topology
        if name != "xtc":
            output.check_room(path, (frame_count, len(atoms), 3), "the file of frames")
        if name not in ("npy", "sdf", "xyz") and job.files.has_box():
            writers.notice_dropped_box()

    def write(self, chunks: Iterable[np.ndarray], frames: np.ndarray, times: np.ndarray) -> None:
        files, atoms = self._job.files, self._atoms
        columns = files.annotations(frames), files.own_columns(frames, atoms)
        described = writers.Description(len(atoms), times, self._topology, *columns)
        writers.write_frames(self._path, chunks, described, self._job.scratch)
