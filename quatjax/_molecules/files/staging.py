"""Presents a file as its reader expects it: unpacked, in plain ASCII, under a plain name."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, cast

import numpy as np

from quatjax._molecules.files.errors import refusing
from quatjax._molecules.structure.notices import Refusal
from quatjax._system.concurrency import ONE_AT_A_TIME
from quatjax._system.extras import imported

_HEAD_BYTES = 4096
_MOST_KINDS_OF_MODEL = 64


class _Folder:
    """Owns a temporary folder, which goes when this object does."""

    def __init__(self, parent: Path | None = None) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="quatjax-", dir=parent))
        # Unlike `weakref.finalize`, this runs at the end of a pool's worker, and never in a child.
        finalize = imported("multiprocessing.util").Finalize
        self.remove = finalize(self, shutil.rmtree, (self.path, True), exitpriority=0)


class Scratch:
    """Holds what the files of one job share.

    Its temporary folder is made when it is first needed.
    """

    def __init__(self) -> None:
        self._folder: _Folder | None = None
        self._labels: dict[bytes, bytes] = {}
        # For the labels of a model, the records that are no further location of an atom.
        self.kept_records: dict[bytes, np.ndarray] = {}

    def __reduce__(self) -> tuple:
        return Scratch, ()

    def one_copy(self, labels: bytes) -> bytes:
        """Most models have the labels of the one before, and comparing is quicker than hashing."""
        latest = next(reversed(self._labels), b"")
        if latest == labels:
            return latest
        if len(self._labels) > _MOST_KINDS_OF_MODEL:
            self._labels, self.kept_records = {}, {}
        return self._labels.setdefault(labels, labels)

    def new_folder(self) -> _Folder:
        with ONE_AT_A_TIME:
            self._folder = self._folder or _Folder()
        return _Folder(self._folder.path)

    def close(self) -> None:
        if self._folder:
            self._folder.remove()


def in_ascii(path: Path, link: Callable[[], Path]) -> Path:
    """The C readers and writers of other libraries take no other kind of path."""
    if str(path.resolve()).isascii():
        return path.resolve()
    (other_name := link()).symlink_to(path.resolve())
    return other_name


def _opener(start: bytes) -> Callable[..., IO[bytes]]:
    """By a file's first bytes, whatever its name says."""
    if start[:2] == b"\x1f\x8b":
        return cast(Callable[..., IO[bytes]], gzip.open)
    if start[:3] == b"BZh" and start[4:] in (b"1AY&SY", b"\x17rE8P\x90"):
        return bz2.open
    if start[:6] == b"\xfd7zXZ\0":
        return cast(Callable[..., IO[bytes]], lzma.open)
    return open


class Source:
    """Opens an input file, perhaps packed by gzip, bzip2 or xz.

    Its copies last as long as it does.
    """

    _was_pickled = False

    def __init__(self, path: Path, scratch: Scratch) -> None:
        self.path, self.absolute, self.scratch = path, path.absolute(), scratch
        self._folders: list[_Folder] = []
        self._staged: dict[Stage, Path] = {}
        with open(path, "rb") as file:
            start = file.read(10)
        self.open = _opener(start)
        with self.unpacking() as file:
            self.head: bytes = file.read(_HEAD_BYTES)
        if not self.head:
            raise Refusal(f"{path} is empty")
        wide = self.head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        self._encoding = "utf-16" if wide else "utf-8-sig"

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"head": b"", "_folders": [], "_staged": {}, "_was_pickled": True}

    @contextlib.contextmanager
    def unpacking(self) -> Iterator[IO[bytes]]:
        packed = self.open is not open
        with (
            refusing(f"cannot unpack {self.path}") if packed else contextlib.nullcontext(),
            self.open(self.absolute, "rb") as file,
        ):
            yield file

    def new_path(self) -> Path:
        self._folders.append(folder := self.scratch.new_folder())
        return folder.path / "input"

    def staged(self, stage: "Stage") -> Path:
        """Gives the copy that `stage` makes. Each process makes its own, when it first needs it."""
        if stage not in self._staged:
            # The threads of a worker would each make one.
            with ONE_AT_A_TIME if self._was_pickled else contextlib.nullcontext():
                self._staged[stage] = self._staged.get(stage) or stage(self)
        return self._staged[stage]

    def _unpack(self) -> Path:
        copy = self.new_path()
        with open(copy, "wb") as output, self.unpacking() as file:
            shutil.copyfileobj(file, output)
        return copy

    def unpacked(self) -> Path:
        return self.absolute if self.open is open else self.staged(Source._unpack)

    def _link(self) -> Path:
        return in_ascii(self.unpacked(), self.new_path)

    def ascii_name(self) -> str:
        """Gives a path in ASCII for the unpacked file."""
        return str(self.staged(Source._link))

    def first_lines(self) -> list[str]:
        return self.head.decode(self._encoding, errors="replace").splitlines()

    def lines(self, only_ascii: bool = True) -> Iterator[str]:
        """Yields the file's lines, without the blank ones at its end.

        Only a last line that was cut lacks its newline.
        """
        with (
            self.open(self.absolute, "rb") as file,
            io.TextIOWrapper(file, self._encoding, errors="replace") as text,
        ):
            blank = 0
            for line in text:
                if only_ascii and not line.isascii():
                    # These formats are ASCII. Other characters, as in remarks, become "?".
                    line = line.replace("\xa0", " ").encode("ascii", "replace").decode()
                if not line.strip(" \t\n\x1a"):
                    blank += 1
                    continue
                if blank:
                    yield from ["\n"] * blank
                    blank = 0
                yield line

    def copy_of(self, lines: Iterable[str], end_line: bool = True) -> str:
        """Writes the lines to a temporary file, for a library that wants a path.

        With `end_line`, each line is sure to have its end.
        """
        copy = self.new_path()
        with open(copy, "w", encoding="ascii") as file:
            file.writelines(x + "\n" if end_line and x[-1:] != "\n" else x for x in lines)
        return str(copy)


Stage = Callable[[Source], Path]
