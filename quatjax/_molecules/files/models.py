"""Indexes the models of a PDB or mmCIF file.

They are found once, and read from the file when asked for.
"""

import codecs
import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, NoReturn, TypeVar

import numpy as np

from quatjax._molecules.files import records
from quatjax._molecules.files.errors import damaged
from quatjax._molecules.files.readers import Frames, OwnColumns, Reader, in_parts
from quatjax._molecules.files.records import Layout
from quatjax._molecules.files.staging import Source, Stage
from quatjax._molecules.structure.notices import Refusal
from quatjax._molecules.structure.topology import Topology
from quatjax._system.concurrency import cached_property

Result = TypeVar("Result")
_BLOCK_BYTES = 1 << 20
_MUST_BE_ASCII = (
    *(b"ATOM", b"HETATM", b"CRYST1", b"CONECT", b"_atom_site."),
    *(codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
)
# From a model's text to its atoms, and the record that each of them has its position in.
Describe = Callable[[bytes], tuple[Topology, np.ndarray]]


@dataclasses.dataclass(slots=True)
class Model:
    start: int
    stop: int
    size: int  # its number of records
    labels: bytes
    box: np.ndarray | None = None
    time: float = np.nan


class _NotPlainError(Exception):
    pass


def _is_plain(block: bytes) -> bool:
    """Other characters do no harm in remarks, such as the names of a predictor's authors."""
    if b"\r" in block[:200].partition(b"\n")[0][:-2]:
        return False
    if block.isascii():
        return True
    odd = (line for line in block.split(b"\n") if not line.isascii())
    return not any(line.startswith(_MUST_BE_ASCII) or b"\xc2\xa0" in line for line in odd)


def blocks(path: Path) -> Iterator[tuple[int, bytes]]:
    """Yields blocks of whole lines, and where each starts."""
    with open(path, "rb") as file:
        start = 0
        while block := file.read(_BLOCK_BYTES):
            block += b"" if block.endswith(b"\n") else file.readline()
            if not _is_plain(block):
                raise _NotPlainError
            yield start, block
            start += len(block)


def _ascii_copy(source: Source) -> Path:
    return Path(source.copy_of(source.lines(), end_line=False))


class Text(NamedTuple):
    """Names the file that is read, which is a copy if there is a `stage` to make one."""

    source: Source
    stage: Stage | None = None

    @property
    def path(self) -> Path:
        return self.source.unpacked() if self.stage is None else self.source.staged(self.stage)


def in_plain_text(source: Source, read: Callable[[Text], Result]) -> Result:
    """Few files need a copy: those in another encoding, or with other ends of lines."""
    try:
        return read(Text(source))
    except _NotPlainError:
        return read(Text(source, _ascii_copy))


class Models(Reader):
    """Reads consecutive models that have the same labels."""

    labels: bytes
    is_an_index = True

    def __init__(
        self, text: Text, layout: Layout, models: Sequence[Model], describe: Describe
    ) -> None:
        self.path, self.text, self.layout, self.models = text.source.path, text, layout, models
        self._describe, self._known = describe, text.source.scratch.kept_records
        self.times, self.labels = np.array([model.time for model in models]), models[0].labels

    def _text_of(self, frames: Sequence[int]) -> Iterator[bytes]:
        with open(self.text.path, "rb", buffering=0) as file:
            for model in map(self.models.__getitem__, frames):
                file.seek(model.start)
                yield file.read(model.stop - model.start)

    @cached_property
    def topology(self) -> Topology:  # type: ignore[override]
        with damaged(self.path, "cif" if self.layout.roles else "pdb"):
            (text,) = self._text_of([0])
            topology, self._known[self.labels] = self._describe(text)
        return topology

    @property
    def kept(self) -> np.ndarray:
        if self.labels not in self._known:
            assert self.topology is not None
        return self._known[self.labels]

    @property
    def atom_count(self) -> int:  # type: ignore[override]
        return len(self.kept)

    def has_topology(self) -> bool:
        return True

    def refuse_frame(self, frame: int, text: bytes) -> NoReturn:
        where = f"frame {self.first_frame + frame} of {self.path}"
        lines = [] if self.layout.roles else filter(records.is_pdb_record, text.splitlines())
        for line in (x for x in lines if records.overflows(x) or b"********" in x[30:54]):
            raise Refusal(
                f"a number in {where} overflows its columns, so that the coordinates cannot be "
                f"told apart: {line[:66].decode('latin-1')!r}; write the structure as mmCIF"
            )
        raise Refusal(f"{where} is damaged")

    def read(self, frames: np.ndarray, atoms: np.ndarray) -> Frames:
        wanted, numbers = self.kept[atoms], frames.tolist()
        xyz = np.empty((len(frames), len(atoms), 3), np.float32)
        boxes = np.zeros((len(frames), 3, 3), np.float32)
        for row, text in enumerate(self._text_of(numbers)):
            if not records.read_positions(text, self.layout.roles, wanted, xyz[row]):
                self.refuse_frame(numbers[row], text)
            if (box := self.models[numbers[row]].box) is not None:
                boxes[row] = box
        return Frames(xyz, boxes)

    def shifts_to_locations(self, frame: int) -> list[np.ndarray]:
        (text,), shifts = self._text_of([frame]), []
        xyz = np.empty((self.models[frame].size, 3), np.float32)
        if not records.read_positions(text, self.layout.roles, np.arange(len(xyz)), xyz):
            self.refuse_frame(frame, text)
        for further in self.topology.further_locations.values():
            there = self.kept.copy()
            there[list(further)] = list(further.values())
            shifts.append(xyz[there] - xyz[self.kept])
        return shifts

    def own_columns(self, frame: int, atoms: np.ndarray) -> OwnColumns:
        (text,) = self._text_of([frame])
        occupancy, b_factor = records.read_factors(text, self.layout)[:, self.kept[atoms]]
        return OwnColumns(self.topology.residue_name[atoms], occupancy, b_factor)


def reader_of(text: Text, layout: Layout, models: Sequence[Model], describe: Describe) -> Reader:
    if not models:
        raise ValueError("it has no atoms")
    alike = itertools.groupby(models, lambda model: model.labels)
    return in_parts([Models(text, layout, list(group), describe) for _, group in alike])
