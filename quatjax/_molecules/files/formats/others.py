"""Every further format that MDAnalysis reads, and what each needs to be read right."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from quatjax._molecules.files.formats import lammps
from quatjax._molecules.files.formats.by_mdanalysis import FrameByFrame, box_of, parsed_topology
from quatjax._molecules.files.readers import Reader, accept_unfinished, in_parts
from quatjax._molecules.files.staging import Source
from quatjax._molecules.structure.notices import notify
from quatjax._molecules.structure.topology import Topology
from quatjax._system.extras import require

if TYPE_CHECKING:
    from MDAnalysis.coordinates.base import ReaderBase

_TRZ_ATOM_COUNT = 112


def _as_text(source: Source) -> Iterator[str]:
    yield source.copy_of(source.lines())


def _as_bytes(source: Source) -> Iterator[str]:
    yield source.ascii_name()


def _each_model(source: Source) -> Iterator[str]:
    """MDAnalysis would take the models for one structure."""
    for is_end, group in itertools.groupby(source.lines(), lambda line: line.startswith("END")):
        records = list(group)
        if not is_end and any(line.startswith(("ATOM", "HETATM")) for line in records):
            yield source.copy_of(records)


def _whole_tinker_frames(source: Source) -> Iterator[str]:
    first, second = (line.split() for line in source.first_lines()[:2])
    size = int(first[0]) + 1 + ("." in second[0])
    count, last = 0, ""
    for last in source.lines():  # noqa: B007
        count += 1
    # An atom's type follows its position, which is therefore whole if that is there.
    whole = (count - (len(last.split()) < 6)) // size
    if whole * size < count:
        accept_unfinished(source.path, whole)
    yield source.copy_of(itertools.islice(source.lines(), whole * size))


def _namd_restart(source: Source) -> Iterator[str]:
    path = source.unpacked()
    if path.stat().st_size != 4 + 24 * int(np.frombuffer(source.head[:4], np.int32)[0]):
        raise ValueError("its size does not fit its number of atoms, in this machine's byte order")
    yield str(path)


def _box_of_gsd(dimensions: np.ndarray) -> np.ndarray:
    """MDAnalysis takes the three tilt factors for the cosines of angles, which they are not."""
    xy, xz, yz = np.cos(np.radians(dimensions[3:].astype(float))).round(7)
    return dimensions[:3, None] * np.array([[1, 0, 0], [xy, 1, 0], [xz, yz, 1]])


@dataclasses.dataclass(frozen=True)
class _Format:
    reader: str  # a module of MDAnalysis.coordinates, and its class
    parser: str | None = None
    copies: Callable[[Source], Iterator[str]] = _as_text
    package: str | None = None
    has_names: bool = True
    has_times: bool = False
    has_units: bool = True
    box: Callable[[np.ndarray], np.ndarray] | None = box_of


_FORMATS = {
    "pqr": _Format("PQR.PQRReader", "PQRParser", _each_model),
    "arc": _Format("TXYZ.TXYZReader", "TXYZParser", _whole_tinker_frames, has_names=False),
    "coor": _Format("NAMDBIN.NAMDBINReader", None, _namd_restart),
    "tng": _Format("TNG.TNGReader", None, _as_bytes, "pytng", has_times=True),
    "gsd": _Format(
        "GSD.GSDReader", "GSDParser", _as_bytes, "gsd", False, has_units=False, box=_box_of_gsd
    ),
    "dms": _Format("DMS.DMSReader", "DMSParser", _as_bytes),
    # An MMTF file holds a deposited structure, whose cell is a crystal's.
    "mmtf": _Format("MMTF.MMTFReader", "MMTFParser", _as_bytes, "mmtf", box=None),
    "gms": _Format("GMS.GMSReader", "GMSParser", has_names=False),
    "fhiaims": _Format("FHIAIMS.FHIAIMSReader", "FHIAIMSParser", has_names=False),
    "config": _Format("DLPoly.ConfigReader", "DLPolyParser.ConfigParser", has_names=False),
    "history": _Format("DLPoly.HistoryReader", "DLPolyParser.HistoryParser", has_names=False),
    "trc": _Format("TRC.TRCReader", has_times=True),
    "trz": _Format("TRZ.TRZReader", None, _as_bytes, has_times=True),
}


def _topology(file_format: _Format, path: str) -> Topology | None:
    if file_format.parser is None:
        return None
    return parsed_topology(path, file_format.parser, has_names=file_format.has_names)


def _opened(source: Source, name: str, path: str) -> "ReaderBase":
    module, reader = _FORMATS[name].reader.split(".")
    open_file = getattr(require(f"MDAnalysis.coordinates.{module}"), reader)
    if name == "trz":
        # The count follows the title, and MDAnalysis wants to be told.
        return open_file(
            path, n_atoms=int(np.frombuffer(source.head[_TRZ_ATOM_COUNT:][:4], "<i4")[0])
        )
    return open_file(path)


def read_topology(source: Source, name: str) -> Topology | None:
    if name in lammps.FORMATS:
        return lammps.read_frames(source, name).topology
    file_format = _FORMATS[name]
    if file_format.package:
        require(file_format.package)
    return _topology(file_format, next(file_format.copies(source)))


def read_frames(source: Source, name: str) -> Reader:
    if name in lammps.FORMATS:
        return lammps.read_frames(source, name)
    file_format, parts = _FORMATS[name], []
    if file_format.package:
        require(file_format.package)
    if not file_format.has_units:
        notify(f"{source.path} states no units; taking its lengths for ångström")
    for path in file_format.copies(source):
        file = _opened(source, name, path)
        times = (
            [step.time for step in file] if file_format.has_times and file.units["time"] else None
        )
        part = FrameByFrame(
            source.path, file, file.n_frames, _topology(file_format, path), box=file_format.box
        )
        part.times = part.times if times is None else np.array(times, float)
        parts.append(part)
    return in_parts(parts)
