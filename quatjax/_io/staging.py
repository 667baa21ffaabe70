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

from quatjax._io.errors import refusing
from quatjax._structure.notices import Refusal

_HEAD_BYTES = 4096


class Scratch:
    """What the files of one job share. Its temporary folder is made when it is first needed."""

    def __init__(self) -> None:
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self._labels: dict[bytes, bytes] = {}
        # For the labels of a model, the records that are no further location of an atom.
        self.kept_records: dict[bytes, np.ndarray] = {}

    def one_copy(self, labels: bytes) -> bytes:
        """Most models have the labels of the one before, and comparing is quicker than hashing."""
        latest = next(reversed(self._labels), b"")
        return latest if latest == labels else self._labels.setdefault(labels, labels)

    def new_path(self, name: str) -> Path:
        self._folder = self._folder or tempfile.TemporaryDirectory(prefix="quatjax-")
        return Path(tempfile.mkdtemp(dir=self._folder.name), name)

    def ascii_path(self, path: Path) -> Path:
        """The C readers and writers of other libraries take no other kind."""
        if str(path.resolve()).isascii():
            return path.resolve()
        link = self.new_path("link")
        link.symlink_to(path.resolve())
        return link

    def close(self) -> None:
        if self._folder:
            self._folder.cleanup()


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
    """An input file, perhaps packed by gzip, bzip2 or xz."""

    def __init__(self, path: Path, scratch: Scratch) -> None:
        self.path, self.scratch = path, scratch
        with open(path, "rb") as file:
            start = file.read(10)
        self._open = _opener(start)
        with self._bytes() as file:
            self.head: bytes = file.read(_HEAD_BYTES)
        if not self.head:
            raise Refusal(f"{path} is empty")
        wide = self.head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        self._encoding = "utf-16" if wide else "utf-8-sig"

    @contextlib.contextmanager
    def _bytes(self) -> Iterator[IO[bytes]]:
        packed = self._open is not open
        with (
            refusing(f"cannot unpack {self.path}") if packed else contextlib.nullcontext(),
            self._open(self.path, "rb") as file,
        ):
            yield file

    def unpacked(self) -> Path:
        if self._open is open:
            return self.path.absolute()
        copy = self.scratch.new_path("input")
        with open(copy, "wb") as output, self._bytes() as file:
            shutil.copyfileobj(file, output)
        return copy

    def first_lines(self) -> list[str]:
        return self.head.decode(self._encoding, errors="replace").splitlines()

    def lines(self, only_ascii: bool = True) -> Iterator[str]:
        """Without blank lines at the end. Only a last line that was cut lacks its newline."""
        with (
            self._open(self.path, "rb") as file,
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
        """For a library that wants a path. With `end_line`, each line is sure to have its end."""
        copy = self.scratch.new_path("input")
        with open(copy, "w", encoding="ascii") as file:
            file.writelines(x + "\n" if end_line and x[-1:] != "\n" else x for x in lines)
        return str(copy)
