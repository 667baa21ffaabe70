"""Writes a file again, with each of its models moved, and otherwise as it was.

In PDB and mmCIF files only the coordinates and what depends on them are replaced, so that headers,
confidences and alternate locations stay. Other formats go through their writers.
"""

import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast

import numpy as np

from quatjax._molecules.files import records, writers
from quatjax._molecules.files.chosen_atoms import ChosenAtoms
from quatjax._molecules.files.formats import named_format, open_frames
from quatjax._molecules.files.models import Models
from quatjax._molecules.files.readers import Reader
from quatjax._molecules.files.staging import Scratch
from quatjax._molecules.files.trajectory import Files, Wording
from quatjax._molecules.files.turned_records import with_records_moved
from quatjax._molecules.structure.matching.polymers import Polymers
from quatjax._molecules.structure.notices import Refusal, notify
from quatjax._molecules.structure.periodic import boxes
from quatjax._molecules.structure.topology import Topology

_BOX = re.compile(rb"^(CRYST1|_cell\.).*\n?", re.MULTILINE | re.IGNORECASE)
_KEPT_AS_TEXT = ("pdb", "pdbqt", "cif")


def name_of_copy(path: Path) -> str:
    """A format that cannot be written becomes mmCIF."""
    is_writable = named_format(path) in (*_KEPT_AS_TEXT, *writers.FORMATS)
    return path.name if is_writable else f"{path.name}.cif"


def _moved(xyz: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return xyz @ matrices[..., :3, :3].mT + matrices[..., None, :3, 3]


def _all_atoms(part: Reader, topology: Topology, whole: bool) -> ChosenAtoms:
    """They are made whole around the chains, as they were for the fit."""
    files, trace = Files([part], topology, part.path, Wording()), Polymers(topology).trace
    atoms = np.arange(len(topology))
    return ChosenAtoms(files, atoms, trace[trace >= 0] if (trace >= 0).any() else atoms, whole)


def _with_position(line: bytes, roles: bytes, xyz: list[float]) -> bytes:
    if not roles:
        if len(numbers := b"%8.3f%8.3f%8.3f" % tuple(xyz)) > 24:
            raise Refusal("a moved coordinate does not fit the columns of a PDB file")
        return line[:30] + numbers + line[54:]
    values = list(records.CIF_VALUE.finditer(line))
    for column, value in sorted(zip(map(roles.index, b"xyz"), xyz), reverse=True):
        start, stop = values[column].span()
        line = line[:start] + (b"%.3f" % value).ljust(stop - start) + line[stop:]
    return line


def _moved_model(
    part: Models, frame: int, text: bytes, matrix: np.ndarray, joined: ChosenAtoms | None
) -> bytes:
    """`joined` reads the atoms whole, if there is a box."""
    roles, model = part.layout.roles, part.models[frame]
    xyz = np.empty((model.size, 3), np.float32)
    if not records.read_positions(text, roles, np.arange(model.size), xyz):
        part.refuse_frame(frame, text)
    if joined is not None:
        shift = joined.read(np.array([frame]))[0] - xyz[part.kept]
        # A further location of an atom goes with the record before it.
        xyz += shift[np.searchsorted(part.kept, np.arange(model.size), "right") - 1]
    positions = iter(_moved(xyz, matrix).tolist())
    return b"\n".join(
        _with_position(line, roles, next(positions)) if records.is_record(line, roles) else line
        for line in text.split(b"\n")
    )


def _moved_text(parts: list[Models], matrices: np.ndarray, whole: bool) -> Iterator[bytes]:
    cells = [model.box for part in parts for model in part.models if model.box is not None]
    has_box = bool(cells) and boxes.are_periodic(np.array(cells, np.float32)).any()
    if has_box:
        writers.notice_dropped_box()

    shared = matrices[0] if np.allclose(matrices, matrices[0], atol=1e-4) else None

    def checked(text: bytes, matrix: np.ndarray) -> bytes:
        text = with_records_moved(text, bool(parts[0].layout.roles), matrix, shared)
        return _BOX.sub(b"", text) if has_box else text

    # The ANISOU record of a model's last atom lies after that model's text.
    matrix = matrices[0]
    with open(parts[0].text.path, "rb") as file:
        for part in parts:
            joined = _all_atoms(part, part.topology, whole) if whole and has_box else None
            for frame, model in enumerate(part.models):
                yield checked(file.read(model.start - file.tell()), matrix)
                text, matrix = (
                    file.read(model.stop - model.start),
                    matrices[part.first_frame + frame],
                )
                yield checked(_moved_model(part, frame, text, matrix, joined), matrix)
        # What is left of an unfinished model would stay where it was.
        rest = file.read()
        yield b"" if records.runs_in(rest, parts[0].layout.roles) else checked(rest, matrix)


def _by_writer(
    path: Path, reader: Reader, topology: Topology, matrices: np.ndarray, whole: bool
) -> None:
    if len(reader.parts()) > 1:
        raise Refusal(f"the models of {reader.path} list different atoms")
    chosen, frames = _all_atoms(reader, topology, whole), np.arange(len(matrices))
    if chosen.files.has_box():
        writers.notice_dropped_box()
    size = chosen.chunk_size
    chunks = (
        _moved(chosen.read(frames[start : start + size]), matrices[start : start + size])
        for start in range(0, len(frames), size)
    )
    columns = chosen.files.annotations(frames), chosen.files.own_columns(frames, chosen.atoms)
    described = writers.Description(len(topology), reader.times[frames], topology, *columns)
    writers.write_frames(
        path, (x.astype(np.float32) for x in chunks), described, reader.source.scratch
    )


def write_moved(
    path: Path,
    given: Path,
    matrices: np.ndarray,
    topology: Topology | None,
    whole: bool,
    scratch: Scratch,
) -> None:
    """Writes the file `given` to `path`, packed as it was. `topology` is for a trajectory."""
    reader = open_frames(given, scratch, topology)
    source, parts = reader.source, reader.parts()
    if len(reader) < len(matrices):
        raise Refusal(f"{given} shrank while it was read")
    is_renamed = name_of_copy(given) != given.name
    with (open if is_renamed else source.open)(path, "wb") as output:
        if isinstance(parts[0], Models) and not is_renamed:
            output.writelines(_moved_text(cast(list[Models], parts), matrices, whole))
            return
        if is_renamed:
            notify(f"quatjax writes no .{named_format(given)} files, so those models become mmCIF")
        plain = source.new_path().with_suffix(".cif" if is_renamed else f".{named_format(given)}")
        topology = reader.topology or topology
        assert topology is not None
        _by_writer(plain, reader, topology, matrices, whole)
        with open(plain, "rb") as file:
            shutil.copyfileobj(file, cast(IO[bytes], output))
