"""Makes outputs appear whole or not at all, and never in place of an input."""

import collections
import contextlib
import itertools
import os
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from quatjax._for_molecules import Array
from quatjax._molecules.cli import decimals
from quatjax._molecules.files.errors import is_full_disk, is_temporary
from quatjax._molecules.structure.notices import Refusal

_ROWS_AT_ONCE = 1 << 14


def _identity(path: Path) -> object:
    """Gives one key for all names of a file, whether it exists or not."""
    try:
        found = path.stat()
    except OSError:
        return path.resolve()
    return found.st_dev, found.st_ino


class Taken:
    """Lists the files that an output must not replace, each with its role."""

    def __init__(self, inputs: Iterable[Path]) -> None:
        self._roles = dict.fromkeys(map(_identity, inputs), "an input")

    def claim(self, target: Path, is_folder: bool = False) -> None:
        if target.exists() and not (target.is_dir() if is_folder else target.is_file()):
            kind = "a folder" if is_folder else "an ordinary file"
            raise Refusal(f"cannot write {target}: it is not {kind}")
        if role := self._roles.get(identity := _identity(target)):
            raise Refusal(f"cannot write {target}: it is also {role}")
        self._roles[identity] = "the other output"


class Drafts(NamedTuple):
    """Holds the paths to write to, which become the outputs on success."""

    output: Path | None = None
    plot: Path | None = None
    centers: Path | None = None
    motions: Path | None = None
    superposed: Path | None = None  # a folder, whose files join those in its target

    @property
    def table(self) -> Path:
        assert self.output is not None
        return self.output


STANDARD_OUTPUT = Path("-")


@contextlib.contextmanager
def _in_the_users_terms(drafted: dict[Path, Path]) -> Iterator[None]:
    """`drafted` gives the output that each temporary folder is for."""
    try:
        yield
    except OSError as error:
        if not is_full_disk(error) and not is_temporary(error.filename):
            raise
        # A write that fails does not say to which file.
        named = [x for folder, x in drafted.items() if folder.name in str(error.filename)]
        targets = [str(x) for x in named or drafted.values() if x != STANDARD_OUTPUT]
        what = " or ".join(targets if named else [*targets, "a temporary file"])
        cause = "the disk is full" if is_full_disk(error) else error.strerror
        raise Refusal(f"cannot write {what or 'a temporary file'}: {cause}") from error


def _publish(draft: Path, target: Path) -> None:
    if draft.is_dir():
        target.mkdir(exist_ok=True)
        for file in list(draft.iterdir()):
            _publish(file, target / file.name)
        return
    if target.exists():
        shutil.copymode(target, draft)
    os.replace(draft, target.resolve())


@contextlib.contextmanager
def drafts(targets: Drafts, inputs: Sequence[Path]) -> Iterator[Drafts]:
    taken = Taken(inputs)
    drafted: dict[Path, Path] = {}
    with _in_the_users_terms(drafted), contextlib.ExitStack() as stack:

        def draft(target: Path, is_folder: bool) -> Path:
            beside = None
            if target != STANDARD_OUTPUT:
                taken.claim(target, is_folder)
                # Beside the target, because only a rename within one file system is atomic.
                beside = target.resolve() if target.is_dir() else target.resolve().parent
                if not beside.is_dir():
                    raise Refusal(
                        f"cannot write {target}: the folder {target.parent} does not exist"
                    )
            try:
                made = tempfile.TemporaryDirectory(prefix=".quatjax-", dir=beside)
            except OSError as error:
                cause = "the disk is full" if is_full_disk(error) else error.strerror
                raise Refusal(f"cannot write {target}: {cause}") from error
            folder = Path(stack.enter_context(made))
            drafted[folder] = target
            return folder if is_folder else folder / f"draft{target.suffix.lower()}"

        named = targets._asdict().items()
        paths = Drafts(*(target and draft(target, name == "superposed") for name, target in named))
        yield paths
        for path, target in zip(paths, targets):
            if path and target and target != STANDARD_OUTPUT and path.exists():
                _publish(path, target)
        if targets.output == STANDARD_OUTPUT:
            with open(paths.table, encoding="utf-8") as text:
                shutil.copyfileobj(text, sys.stdout)
            sys.stdout.flush()


def printable(name: object) -> str:
    """A file's name need not be valid text."""
    return str(name).encode(errors="replace").decode()


def distinct_names(paths: Sequence[Path], separator: str) -> list[str]:
    """Gives each file's name. Namesakes also get those of their folders in which they differ."""
    namesakes = collections.defaultdict(list)
    for path in paths:
        namesakes[path.name.casefold()].append(Path(os.path.abspath(path)).parts[:-1])
    shared = {name: set.intersection(*map(set, folders)) for name, folders in namesakes.items()}
    names, used = [], set()
    for path in paths:
        folders = (
            x
            for x in Path(os.path.abspath(path)).parts[:-1]
            if x not in shared[path.name.casefold()]
        )
        name = first_choice = separator.join([*folders, path.name])
        # Some file systems do not tell the cases apart.
        for number in itertools.count(2):
            if name.casefold() not in used:
                break
            name = f"{number}{separator}{first_choice}"
        used.add(name.casefold())
        names.append(name)
    return names


def as_text(name: object) -> str:
    """Makes a quoted cell, which a spreadsheet will not run as a formula."""
    text = printable(name)
    text = f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
    return '"{}"'.format(text.replace('"', '""'))


def write_csv(path: Path, header: str, rows: Iterable[Iterable[object]]) -> None:
    """Each cell is a number, or comes from `as_text`."""
    with open(path, "w", encoding="utf-8", newline="") as file:
        print(header, file=file)
        file.writelines(",".join(map(str, row)) + "\n" for row in rows)


def write_columns(path: Path, columns: dict[str, Array]) -> None:
    """Writes numbers and paths, a part at a time since a run may have millions of frames."""

    def cells(name: str, values: Array) -> np.ndarray:
        if name == "file":
            return decimals.padded(list(map(as_text, values)))
        values = np.asarray(values)
        if values.dtype.kind == "f":
            values = values.astype(np.float64).round(4 if name == "time_ps" else 6)
        return decimals.cells(values)

    with open(path, "wb") as file:
        file.write(f"{','.join(columns)}\n".encode())
        for start in range(0, max(map(len, columns.values())), _ROWS_AT_ONCE):
            parts = [cells(name, x[start : start + _ROWS_AT_ONCE]) for name, x in columns.items()]
            comma = np.full((len(parts[0]), 1), ord(","), np.uint8)
            text = np.concatenate([x for part in parts for x in (part, comma)], 1)
            text[:, -1] = ord("\n")
            file.write(text[text != 0].tobytes())


def check_room(path: Path, shape: tuple[int, ...], what: str) -> None:
    needed, free = 4 * np.prod(shape, dtype=float), shutil.disk_usage(path.parent).free
    if needed > free:
        raise Refusal(
            f"{what} needs {needed / 1e9:,.1f} GB, but the disk has {free / 1e9:,.1f} GB free; "
            "use a larger --stride"
        )


def new_array(path: Path, shape: tuple[int, ...], what: str) -> np.memmap:
    """Creates a mapped float32 .npy file, and claims its disk space."""
    check_room(path, shape, what)
    array = np.lib.format.open_memmap(path, "w+", np.float32, shape)
    if hasattr(os, "posix_fallocate"):
        # A write through the map to a full disk would kill the process.
        with open(path, "r+b") as file:
            os.posix_fallocate(file.fileno(), 0, path.stat().st_size)
    return array
