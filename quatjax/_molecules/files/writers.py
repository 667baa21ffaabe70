"""Writes fitted frames. They carry no box, since none is right for rotated atoms."""

import contextlib
import ctypes
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from quatjax._molecules.files.errors import refusing, silenced
from quatjax._molecules.files.formats import (
    dcd_header,
    extension,
    open_frames,
    pdb_output,
    sdf,
    text_output,
)
from quatjax._molecules.files.formats.templates import Model
from quatjax._molecules.files.readers import OwnColumns, no_times
from quatjax._molecules.files.staging import Scratch, in_ascii
from quatjax._molecules.structure.notices import Refusal, notify
from quatjax._molecules.structure.topology import Topology
from quatjax._system.extras import require

if TYPE_CHECKING:
    from mdtraj.formats import (
        DCDTrajectoryFile,
        NetCDFTrajectoryFile,
        TRRTrajectoryFile,
        XTCTrajectoryFile,
    )

    Writer: TypeAlias = (
        DCDTrajectoryFile | NetCDFTrajectoryFile | TRRTrajectoryFile | XTCTrajectoryFile
    )

_BY_MDTRAJ = {
    "xtc": "XTCTrajectoryFile",
    "trr": "TRRTrajectoryFile",
    "dcd": "DCDTrajectoryFile",
    "nc": "NetCDFTrajectoryFile",
}
_AS_TEXT = {
    "pdb": pdb_output.write,
    "cif": text_output.write_cif,
    "gro": text_output.write_gro,
    "xyz": text_output.write_xyz,
}
WITH_TOPOLOGY = (*_AS_TEXT, "sdf")
FORMATS = (*_BY_MDTRAJ, *WITH_TOPOLOGY, "npy")
_FAILURE = "cannot write the whole output; is the disk full?"


def notice_dropped_box() -> None:
    notify("the frames are written without their box, since none fits atoms that are moved")


def _write_npy(path: Path, chunks: Iterable[np.ndarray], shape: tuple[int, ...]) -> None:
    with open(path, "wb") as file:
        header = {"descr": np.dtype(np.float32).str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        for xyz in chunks:
            file.write(np.ascontiguousarray(xyz, np.float32).data)


@contextlib.contextmanager
def _in_mdtraj(path: Path) -> Iterator[None]:
    try:
        with silenced(), refusing(_FAILURE):
            yield
    except Refusal:
        _try_to_append(path)
        raise


def _try_to_append(path: Path) -> None:
    """The C writers hide why they failed, but a write of our own raises the system's error."""
    with open(path, "ab") as file:
        file.write(bytes(1 << 16))


def _close(file: "Writer") -> None:
    try:
        file.close()
    except Exception:
        # The netCDF library crashes on a second attempt, which the destructor would make.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(file))
        raise


def _append(
    file: "Writer", name: str, numbers: np.ndarray, xyz: np.ndarray, times: np.ndarray
) -> None:
    if name in ("xtc", "trr"):
        # These formats demand a time. All zeros are read back as none.
        file.write(xyz / 10, np.nan_to_num(times), numbers)
    else:
        file.write(np.array(xyz), *([times] if name == "nc" and np.isfinite(times[0]) else []))


def _reads_back(path: Path, length: int, scratch: Scratch) -> bool:
    try:
        return len(open_frames(path, scratch)) == length
    except Refusal:
        return False


def _write_by_mdtraj(
    path: Path, chunks: Iterable[np.ndarray], times: np.ndarray, scratch: Scratch
) -> None:
    name, written = extension(path), 0
    writer = getattr(require("mdtraj.formats"), _BY_MDTRAJ[name])
    links = scratch.new_folder()
    with _in_mdtraj(path):
        file = writer(str(in_ascii(path.parent, lambda: links.path / "link") / path.name), "w")
    try:
        for xyz in chunks:
            numbers = written + np.arange(len(xyz))
            with _in_mdtraj(path):
                _append(file, name, numbers, xyz, times[numbers])
            written += len(xyz)
    finally:
        with _in_mdtraj(path):
            _close(file)
    # The C writers do not report every failed write.
    if not _reads_back(path, written, scratch):
        _try_to_append(path)
        raise Refusal(_FAILURE)
    if name == "dcd" and np.isfinite(times[0]) and not dcd_header.stamp_times(path, times):
        notify("a DCD file holds only evenly rising times, so this one has none; .nc holds any")


class Description(NamedTuple):
    atom_count: int
    times: np.ndarray  # of every frame
    topology: Topology | None  # which the formats in WITH_TOPOLOGY need
    annotations: Iterable[tuple[str, str]]  # each frame's title and data fields, for an SDF file
    own_columns: Iterable[OwnColumns | None]  # each frame's, which replace the topology's


def write_frames(
    path: Path, chunks: Iterable[np.ndarray], about: Description, scratch: Scratch
) -> None:
    name, times, topology = extension(path), about.times, about.topology
    frames = (frame for chunk in chunks for frame in chunk)
    if name == "npy":
        return _write_npy(path, chunks, (len(times), about.atom_count, 3))
    if name == "sdf":
        molecule = topology.chemistry.molecule() if topology and topology.chemistry else None
        assert molecule is not None
        return sdf.write(path, frames, molecule, about.annotations)
    if np.isnan(times).any() and not np.isnan(times).all():
        notify("some of the frames have no time, so the output has none")
        times = no_times(len(times))
    if name in _AS_TEXT:
        assert topology is not None
        columns = itertools.repeat(None) if name == "xyz" else about.own_columns
        return _AS_TEXT[name](path, map(Model, frames, times, columns), topology)
    return _write_by_mdtraj(path, chunks, times, scratch)
