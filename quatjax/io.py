"""Reads molecular trajectories: only the chosen atoms, whole across the periodic box.

It needs the `md` extra. Bad input raises `ValueError`, and a guess gives a `UserWarning`.
"""

import functools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Self

import numpy as np

from quatjax._core.arrays import Array
from quatjax._core.checks import options
from quatjax._io.chosen_atoms import ChosenAtoms
from quatjax._io.opening import notice_reordered, open_files
from quatjax._io.staging import Scratch
from quatjax._io.trajectory import Wording

__all__ = ["Trajectory", "open_trajectory"]

_FileName = str | os.PathLike[str]


class Trajectory:
    """The frames that `open_trajectory` gives, as float32 NumPy arrays in ångström.

    `len(run)` counts them. `run[i]` is one frame `(atoms, 3)`, and a slice, a list or a mask gives
    `(frames, atoms, 3)`. The `stream_` functions take it as their source. Closing it, or leaving
    its `with` block, removes the unpacked copies of compressed files.

    Attributes:
        times: `(frames,)`, in picoseconds; NaN where a file records none.
        atoms: A record array with each chosen atom's `name`, `residue` (its name), `number` (the
            residue's), `chain`, `element` and `mass`. What is unknown is empty or NaN.
    """

    def __init__(self, chosen: ChosenAtoms, scratch: Scratch) -> None:
        self._chosen, self._scratch, self._closed = chosen, scratch, False
        self.times: np.ndarray = chosen.files.times

    @functools.cached_property
    def atoms(self) -> np.recarray:
        topology, atoms = self._chosen.files.topology, self._chosen.atoms
        blank = np.full(len(atoms), "")
        columns = [blank, blank, np.zeros(len(atoms), int), blank, blank, np.nan * atoms]
        if topology is not None:
            chain = np.where(topology.chain != "", topology.chain, topology.chain_index.astype(str))
            labels = topology.name, topology.residue_name, topology.number, chain
            columns = [column[atoms] for column in (*labels, topology.element, topology.mass)]
        fields = "name", "residue", "number", "chain", "element", "mass"
        return np.rec.fromarrays(columns, [(name, x.dtype) for name, x in zip(fields, columns)])

    def __len__(self) -> int:
        return len(self.times)

    def _read(self, frames: range | np.ndarray, size: int | None = None) -> Iterator[np.ndarray]:
        if self._closed:
            raise ValueError("the trajectory is closed")
        return map(np.ascontiguousarray, self._chosen.chunks(frames, size))

    def __getitem__(self, index: Array) -> np.ndarray:
        first, *rest = index if isinstance(index, tuple) and index else (index,)
        frames: Array
        if isinstance(first, int | np.integer | slice):
            if not isinstance(first, slice) and not -len(self) <= first < len(self):
                raise IndexError(f"there is no frame {first} among {len(self)}")
            frames = range(len(self))[first]
        else:
            frames = np.arange(len(self))[first]
            rest = [first, *rest] if first is Ellipsis else rest
        shape = (len(frames),) if isinstance(frames, range) else np.shape(frames)
        xyz = np.empty((*shape, len(self._chosen.atoms), 3), np.float32)
        flat, start = xyz.reshape(-1, *xyz.shape[-2:]), 0
        for chunk in self._read(frames if isinstance(frames, range) else np.ravel(frames)):
            flat[start : start + len(chunk)] = chunk
            start += len(chunk)
        return xyz[(*[slice(None)] * len(shape), *rest)]

    def chunks(self, size: int | None = None) -> Iterator[np.ndarray]:
        """Yields all frames in order, `size` at a time; by default a few MB of them."""
        return self._read(range(len(self)), size and options.count("size", size, 1))

    def __iter__(self) -> Iterator[np.ndarray]:
        return (frame for chunk in self.chunks() for frame in chunk)

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def close(self) -> None:
        """Removes temporary files. No frame can be read afterwards."""
        self._closed = True
        self._scratch.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Trajectory({len(self):,} frames of {len(self._chosen.atoms):,} atoms)"


def open_trajectory(
    files: _FileName | Iterable[_FileName],
    top: _FileName | None = None,
    *,
    select: str = "all",
    whole: bool = True,
) -> Trajectory:
    """Opens one file, or several in order, as one trajectory. It reads frames only when asked.

    Args:
        files: In any format that the command line takes. A folder gives its structure files.
        top: The topology. It is not needed if one of the files has its own.
        select: The atoms to read, such as "name CA" or "chain A and noh".
        whole: Make molecules whole across the periodic box, and keep them together.

    >>> from MDAnalysisTests.datafiles import GRO, XTC
    >>> with qj.io.open_trajectory(XTC, top=GRO, select="name CA") as run:
    ...     rmsd = qj.trajectory.stream_rmsd(run, run[0])
    ...     print(run[::2].shape, run.atoms.residue[0], run.times[1].round(), rmsd[1].round(2))
    (5, 214, 3) MET 100.0 1.12
    """
    paths = [Path(x) for x in ([files] if isinstance(files, str | os.PathLike) else files)]
    if not paths:
        raise ValueError("files is empty; expected at least one path")
    if not isinstance(select, str):
        raise TypeError(f"select is of type {type(select).__name__}; expected text, as 'name CA'")
    scratch = Scratch()
    try:
        wording = Wording("top=", "whole=False", "the command line's --symmetry")
        opened, _ = open_files(paths, None if top is None else Path(top), scratch, wording)
        notice_reordered(opened.topology, "quatjax.symmetry")
        atoms = opened.select("select", select, whole=whole)
        return Trajectory(ChosenAtoms(opened, atoms, atoms, whole), scratch)
    except BaseException:
        scratch.close()
        raise
