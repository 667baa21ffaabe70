"""The run behind a `Trajectory`, and how it travels to another process.

Its pickle has two parts. One says how the run was opened, in Python's own types, and every later
release can read that. The other is the index of the frames, the topology and the plan for making
molecules whole, in this code's private types. Any other code opens the files anew instead.
"""

import collections
import functools
import pickle
import weakref
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from quatjax._molecules.files.chosen_atoms import ChosenAtoms
from quatjax._molecules.files.opening import notice_reordered, open_files
from quatjax._molecules.files.staging import Scratch
from quatjax._molecules.files.trajectory import IN_PYTHON, Files
from quatjax._molecules.structure.notices import Refusal, notify, unnoticed
from quatjax._system.concurrency import ONE_AT_A_TIME, cached_property

_MARK_BYTES = 4096
# A run's pickled fields.
State = dict[str, Any]


@functools.cache
def _code_mark() -> int:
    """It differs between any two versions of the private types."""
    package = Path(__file__).parents[1]
    sources = sorted(x for part in ("files", "structure") for x in (package / part).rglob("*.py"))
    return zlib.crc32(b"".join(path.read_bytes().replace(b"\r", b"") for path in sources))


def _file_mark(path: str, size: int) -> int:
    """Of the end of its first `size` bytes, which stays as it is while a simulation appends."""
    with open(path, "rb") as file:
        start = file.seek(max(0, size - _MARK_BYTES))
        return zlib.crc32(file.read(size - start))


def _owning(chosen: ChosenAtoms, scratch: Scratch) -> ChosenAtoms:
    """The temporary files go with it, though other libraries' readers may linger."""
    weakref.finalize(chosen, scratch.close).atexit = False
    return chosen


class OpenedRun:
    def __init__(self, paths: Sequence[Path], top: Path | None, select: str, whole: bool) -> None:
        self._scratch = Scratch()
        try:
            files, _ = open_files(paths, top, self._scratch, IN_PYTHON)
            notice_reordered(files.topology, "quatjax.symmetry")
            atoms = files.select("select", select, whole=whole)
            self.chosen = _owning(ChosenAtoms(files, atoms, atoms, whole), self._scratch)
        except BaseException:
            self._scratch.close()
            raise
        self.times, self.atom_count = files.times, len(atoms)
        self._arguments: State = {
            "paths": [str(path.absolute()) for path in paths],
            "top": top and str(top.absolute()),
            "select": select,
            "whole": whole,
        }

    @property
    def chunk_size(self) -> int:
        return self.chosen.chunk_size

    @cached_property
    def state(self) -> State:
        chosen = self.chosen
        chosen.plan_for_every_file()
        # The other readers hold coordinates, or are objects of other libraries.
        files = chosen.files if all(x.is_an_index for x in chosen.files.readers) else None
        sizes = {path: Path(path).stat().st_size for path in self._arguments["paths"]}
        return self._arguments | {
            "marks": [(path, size, _file_mark(path, size)) for path, size in sizes.items()],
            "times": self.times,
            "atom_count": self.atom_count,
            "chunk_size": self.chunk_size,
            "code": _code_mark(),
            "index": zlib.compress(pickle.dumps((files, chosen.plan, self._scratch)), 1),
        }

    def close(self) -> None:
        self._scratch.close()


def _restored(state: State) -> ChosenAtoms:
    for path, size, mark in state["marks"]:
        if _file_mark(path, size) != mark:
            raise Refusal(f"{path} has changed since the trajectory was opened; open it again")
    files: Files | None = None
    plan, scratch = None, Scratch()
    if state["code"] == _code_mark():
        files, plan, scratch = pickle.loads(zlib.decompress(state["index"]))
    else:
        notify("another version of quatjax pickled this trajectory, so its files are opened anew")
    if files is None:
        paths, top = list(map(Path, state["paths"])), state["top"] and Path(state["top"])
        with unnoticed():
            files, _ = open_files(paths, top, scratch, IN_PYTHON)
    with unnoticed():
        atoms = (
            plan.atoms if plan else files.select("select", state["select"], whole=state["whole"])
        )
    if (len(files), len(atoms)) != (len(state["times"]), state["atom_count"]):
        raise Refusal(f"{state['paths'][0]} no longer has the frames and atoms that were pickled")
    return _owning(ChosenAtoms(files, atoms, atoms, state["whole"], plan), scratch)


# A worker may get one run with each of many tasks, and should unpack its files only once.
_in_use: weakref.WeakValueDictionary[bytes, ChosenAtoms] = weakref.WeakValueDictionary()
_last_used: collections.deque[ChosenAtoms] = collections.deque(maxlen=2)


class UnpickledRun:
    """It touches no file until a frame is asked for, since a scheduler may have none of them."""

    def __init__(self, state: State) -> None:
        self.state = state
        self.times: np.ndarray = state["times"]
        self.atom_count: int = state["atom_count"]
        self.chunk_size: int = state["chunk_size"]

    @cached_property
    def chosen(self) -> ChosenAtoms:
        key = repr((self.state["paths"], self.state["marks"], self.state["whole"])).encode()
        key += self.state["index"]
        with ONE_AT_A_TIME:
            if (chosen := _in_use.get(key)) is None:
                _in_use[key] = chosen = _restored(self.state)
                _last_used.append(chosen)
        return chosen

    def close(self) -> None:
        """The unpacked files go with the last run that uses them."""
        if (chosen := vars(self).pop("chosen", None)) in _last_used:
            _last_used.remove(chosen)
