"""The models of a PDB or mmCIF file. They are found once, and read from the file when asked for."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from quatjax._io import records
from quatjax._io.errors import damaged
from quatjax._io.readers import Frames, Reader, in_parts
from quatjax._io.staging import Source
from quatjax._structure.notices import Refusal
from quatjax._structure.topology import Topology

Result = TypeVar("Result")
_BLOCK_BYTES = 1 << 20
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


def blocks(path: Path) -> Iterator[tuple[int, bytes]]:
    """Whole lines, and where they start."""
    with open(path, "rb") as file:
        start = 0
        while block := file.read(_BLOCK_BYTES):
            block += b"" if block.endswith(b"\n") else file.readline()
            if not block.isascii() or b"\r" in block[:200].partition(b"\n")[0][:-2]:
                raise _NotPlainError
            yield start, block
            start += len(block)


def in_plain_text(source: Source, read: Callable[[Path], Result]) -> Result:
    """Few files need a copy: those in another encoding, or with other ends of lines."""
    try:
        return read(source.unpacked())
    except _NotPlainError:
        return read(Path(source.copy_of(source.lines(), end_line=False)))


class _Models(Reader):
    """Models with the same labels."""

    labels: bytes

    def __init__(
        self, source: Source, text: Path, roles: bytes, models: Sequence[Model], describe: Describe
    ) -> None:
        self.path, self._text, self._roles = source.path, text, roles
        self._models, self._describe, self._known = models, describe, source.scratch.kept_records
        self.times, self.labels = np.array([model.time for model in models]), models[0].labels

    def _text_of(self, frames: Sequence[int]) -> Iterator[bytes]:
        with open(self._text, "rb", buffering=0) as file:
            for model in map(self._models.__getitem__, frames):
                file.seek(model.start)
                yield file.read(model.stop - model.start)

    @functools.cached_property
    def topology(self) -> Topology:  # type: ignore[override]
        with damaged(self.path, "cif" if self._roles else "pdb"):
            (text,) = self._text_of([0])
            topology, self._known[self.labels] = self._describe(text)
        return topology

    @property
    def _kept(self) -> np.ndarray:
        if self.labels not in self._known:
            assert self.topology is not None
        return self._known[self.labels]

    @property
    def atom_count(self) -> int:  # type: ignore[override]
        return len(self._kept)

    def has_topology(self) -> bool:
        return True

    def read(self, frames: np.ndarray, atoms: np.ndarray) -> Frames:
        wanted, numbers = self._kept[atoms], frames.tolist()
        xyz = np.empty((len(frames), len(atoms), 3), np.float32)
        boxes = np.zeros((len(frames), 3, 3), np.float32)
        for row, text in enumerate(self._text_of(numbers)):
            if not records.read_positions(text, self._roles, wanted, xyz[row]):
                raise Refusal(f"frame {self.first_frame + numbers[row]} of {self.path} is damaged")
            if (box := self._models[numbers[row]].box) is not None:
                boxes[row] = box
        return Frames(xyz, boxes)


def reader_of(
    source: Source, text: Path, roles: bytes, models: Sequence[Model], describe: Describe
) -> Reader:
    if not models:
        raise ValueError("it has no atoms")
    alike = itertools.groupby(models, lambda model: model.labels)
    return in_parts([_Models(source, text, roles, list(group), describe) for _, group in alike])
