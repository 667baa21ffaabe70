"""Holds the run behind a `Trajectory`, and sends it to another process.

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

from quatjax._molecules.files import marks
from quatjax._molecules.files.chosen_atoms import ChosenAtoms
from quatjax._molecules.files.opening import notice_reordered, open_files
from quatjax._molecules.files.staging import Scratch
from quatjax._molecules.files.trajectory import IN_PYTHON, Files
from quatjax._molecules.structure.notices import Refusal, notify, unnoticed
from quatjax._system.concurrency import ONE_AT_A_TIME, cached_property

# A run's pickled fields.
State = dict[str, Any]


@functools.cache
def _code_mark() -> int:
    """It differs between any two versions of the private types."""
    package = Path(__file__).parents[1]
    sources = sorted(x for part in ("files", "structure") for x in (package / part).rglob("*.py"))
    return zlib.crc32(b"".join(path.read_bytes().replace(b"\r", b"") for path in sources))


def _owning(chosen: ChosenAtoms, scratch: Scratch) -> ChosenAtoms:
    """The temporary files go with it, though other libraries' readers may linger."""
    weakref.finalize(chosen, scratch.close).atexit = False
    return chosen


def _lengths(files: Files) -> list[int]:
    """Counts the frames of each file. One file may have several readers."""
    firsts = [start for start, reader in zip(files.starts, files.readers) if not reader.first_frame]
    return list(np.diff([*firsts, len(files)]).tolist())


def _cut_to(files: Files, lengths: list[int]) -> Files:
    """Leaves out the frames by which the files have grown."""
    left, length = iter(lengths), 0
    for reader in files.readers:
        length = length if reader.first_frame else next(left)
        reader.times = reader.times[: max(0, length - reader.first_frame)]
    return Files(list(filter(len, files.readers)), files.topology, files.origin, IN_PYTHON)


def _watch_for(state: State) -> marks.Watch:
    # Format version 4 has no such count, and sums only the end of a file.
    return marks.Watch(state["marks"], state.get("blocks", 0))


def _paths_of(chosen: ChosenAtoms, frames: range | np.ndarray, state: State) -> set[str]:
    """A reader keeps its path as the user gave it."""
    return {str(Path(state.get("folder", ""), x)) for x in chosen.files.distinct_paths(frames)}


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
            "folder": "" if all(x.is_absolute() for x in paths) else str(Path.cwd()),
        }
        self._stamps = {path: marks.stamp(path) for path in self._arguments["paths"]}
        self._watch: marks.Watch | None = None

    def require_unchanged(self, frames: range | np.ndarray) -> None:
        """A run is watched from when it is first pickled or given to Dask."""
        if self._watch:
            self._watch.require_unchanged(_paths_of(self.chosen, frames, self._arguments))

    @property
    def chunk_size(self) -> int:
        return self.chosen.chunk_size

    @cached_property
    def state(self) -> State:
        chosen = self.chosen
        chosen.plan_for_every_file()
        # The other readers hold coordinates, or are objects of other libraries.
        files = chosen.files if all(x.is_an_index for x in chosen.files.readers) else None
        for path, (size, time) in self._stamps.items():
            if (now := marks.stamp(path))[1] != time and now[0] <= size:
                raise marks.changed(path)
        blocks, sizes = marks.blocks_for_each(len(self._stamps)), self._stamps.items()
        state = self._arguments | {
            "marks": [
                (path, size, marks.checksum(path, size, blocks)) for path, (size, _) in sizes
            ],
            "blocks": blocks,
            # Dask names an array by this state, and a checksum may miss a part of a long file.
            "stamps": self._stamps,
            "lengths": _lengths(chosen.files),
            "times": self.times,
            "atom_count": self.atom_count,
            "chunk_size": self.chunk_size,
            "code": _code_mark(),
            "index": zlib.compress(pickle.dumps((files, chosen.plan, self._scratch)), 1),
        }
        self._watch = _watch_for(state)
        return state

    def close(self) -> None:
        self._scratch.close()


def _restored(state: State) -> ChosenAtoms:
    watch = _watch_for(state)
    watch.require_unchanged()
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
            if lengths := state.get("lengths", [len(state["times"])] * (len(paths) == 1)):
                files = _cut_to(files, lengths)
    with unnoticed():
        atoms = (
            plan.atoms if plan else files.select("select", state["select"], whole=state["whole"])
        )
    if (len(files), len(atoms)) != (len(state["times"]), state["atom_count"]):
        raise Refusal(f"{state['paths'][0]} no longer has the frames and atoms that were pickled")
    chosen = _owning(ChosenAtoms(files, atoms, atoms, state["whole"], plan), scratch)
    _watches[chosen] = watch
    return chosen


# A worker may get one run with each of many tasks, and should unpack its files only once.
_in_use: weakref.WeakValueDictionary[bytes, ChosenAtoms] = weakref.WeakValueDictionary()
_watches: weakref.WeakKeyDictionary[ChosenAtoms, marks.Watch] = weakref.WeakKeyDictionary()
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

    def require_unchanged(self, frames: range | np.ndarray) -> None:
        _watches[self.chosen].require_unchanged(_paths_of(self.chosen, frames, self.state))

    def close(self) -> None:
        """The unpacked files go with the last run that uses them."""
        if (chosen := vars(self).pop("chosen", None)) in _last_used:
            _last_used.remove(chosen)
