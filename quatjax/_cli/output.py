"""Outputs that appear whole or not at all, and never in place of an input."""

import contextlib
import os
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from quatjax._core.arrays import Array
from quatjax._io.errors import Refusal
from quatjax._io.formats import extension
from quatjax._io.topology import Topology
from quatjax._io.trajectory import Files

_ROWS_AT_ONCE = 1 << 14


def _check(target: Path, others: Iterable[tuple[Path, str]]) -> None:
    if target.exists() and not target.is_file():
        raise Refusal(f"cannot write {target}: it is not an ordinary file")
    if not target.resolve().parent.is_dir():
        raise Refusal(f"cannot write {target}: the folder {target.parent} does not exist")
    for other, role in others:
        linked = target.exists() and other.exists() and target.samefile(other)
        if linked or target.resolve() == other.resolve():
            raise Refusal(f"cannot write {target}: it is also {role}")


class Drafts(NamedTuple):
    output: Path
    plot: Path | None
    centers: Path | None


@contextlib.contextmanager
def drafts(
    output: Path | None, plot: Path | None, centers: Path | None, inputs: Sequence[Path]
) -> Iterator[Drafts]:
    """Paths to write to, which become the outputs on success. No `output` means standard output."""
    taken = [(path, "an input") for path in inputs]
    with contextlib.ExitStack() as stack:

        def draft(target: Path | None) -> Path:
            if target:
                _check(target, taken)
                taken.append((target, "the other output"))
            # Beside the target, because only a rename within one file system is atomic.
            beside = target.resolve().parent if target else None
            folder = stack.enter_context(
                tempfile.TemporaryDirectory(prefix=".quatjax-", dir=beside)
            )
            return Path(folder, f"draft{target.suffix.lower() if target else ''}")

        paths = Drafts(draft(output), plot and draft(plot), centers and draft(centers))
        yield paths
        for path, target in zip(paths, (output, plot, centers)):
            if path and target:
                if target.exists():
                    shutil.copymode(target, path)
                os.replace(path, target.resolve())
        if output is None:
            with open(paths[0], encoding="utf-8") as text:
                shutil.copyfileobj(text, sys.stdout)
            sys.stdout.flush()


def as_text(name: object) -> str:
    """A quoted cell, which a spreadsheet will not run as a formula."""
    text = str(name)
    text = f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
    return '"{}"'.format(text.replace('"', '""'))


def write_csv(path: Path, header: str, rows: Iterable[Iterable[object]]) -> None:
    """Each cell is a number, or comes from `as_text`."""
    with open(path, "w", encoding="utf-8", newline="") as file:
        print(header, file=file)
        file.writelines(",".join(map(str, row)) + "\n" for row in rows)


def write_columns(path: Path, columns: dict[str, Array]) -> None:
    """A CSV of numbers alone, a part at a time since a run may have millions of frames."""

    def texts(name: str, values: Array) -> Iterable[str]:
        values = np.asarray(values)
        if values.dtype.kind == "f":
            values = values.astype(np.float64).round(4 if name == "time_ps" else 6)
        return map(repr, values.tolist())

    with open(path, "w", encoding="utf-8", newline="") as file:
        print(",".join(columns), file=file)
        for start in range(0, max(map(len, columns.values())), _ROWS_AT_ONCE):
            part = (texts(name, x[start : start + _ROWS_AT_ONCE]) for name, x in columns.items())
            print("\n".join(map(",".join, zip(*part))), file=file)


def topology_for(path: Path, files: Files) -> Topology | None:
    """What a file of frames needs beside them."""
    name, topology = extension(path), files.topology
    if name == "sdf" and not (topology and topology.chemistry and topology.chemistry.molecule()):
        raise Refusal("SDF output needs bond orders, from SDF or MOL2 input that RDKit reads")
    return files.need_topology("PDB output") if name == "pdb" else topology


def check_room(path: Path, shape: tuple[int, ...], what: str) -> None:
    needed, free = 4 * np.prod(shape, dtype=float), shutil.disk_usage(path.parent).free
    if needed > free:
        raise Refusal(
            f"{what} needs {needed / 1e9:,.1f} GB, but the disk has {free / 1e9:,.1f} GB free; "
            "use a larger --stride"
        )


def new_array(path: Path, shape: tuple[int, ...], what: str) -> np.memmap:
    """A float32 .npy file, mapped, with its disk space claimed."""
    check_room(path, shape, what)
    array = np.lib.format.open_memmap(path, "w+", np.float32, shape)
    if hasattr(os, "posix_fallocate"):
        # A write through the map to a full disk would kill the process.
        with open(path, "r+b") as file:
            os.posix_fallocate(file.fileno(), 0, path.stat().st_size)
    return array
