"""Reads molecular trajectories, pairs their atoms, and scores models against a structure.

It needs the `md` extra. Bad input raises `ValueError`, and a guess gives a `UserWarning`.
"""

import functools
import operator
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Literal, Self

import numpy as np

from quatjax._checks import options, values
from quatjax._math.arrays import Array
from quatjax._molecules.files.chosen_atoms import ChosenAtoms
from quatjax._molecules.files.formats import files_in
from quatjax._molecules.files.reference_atoms import paired_places
from quatjax._molecules.files.runs import OpenedRun, State, UnpickledRun
from quatjax._molecules.files.trajectory import IN_PYTHON
from quatjax._molecules.structure.notices import notify
from quatjax._molecules.structure.residue_frames import backbone_among
from quatjax._molecules.structure.selection import named
from quatjax._system.concurrency import cached_property

__all__ = ["Trajectory", "backbone", "compare", "open_trajectory", "pair"]

_FileName = str | os.PathLike[str]
_Match = Literal["sequence", "number", "order"]
_WAYS = "sequence", "number", "order"


_Chunks = Callable[..., Iterator[np.ndarray]]


class _ChunkShape(tuple[int, ...]):
    read: _Chunks

    def __call__(self, size: int | None = None) -> Iterator[np.ndarray]:
        return self.read(size)


class _also_a_shape:
    """Wraps the method `chunks`, under whose name Dask looks for the shape of a chunk."""

    def __init__(self, method: _Chunks) -> None:
        self._method = method

    def __get__(self, run: "Trajectory | None", _: type) -> _Chunks:
        if run is None:
            return self._method
        shape = _ChunkShape((min(len(run), run._run.chunk_size), *run.shape[1:]))
        shape.read = functools.partial(self._method, run)
        return shape


class Trajectory:
    """The frames that `open_trajectory` gives, as float32 NumPy arrays in ångström.

    `len(run)` counts them. `run[i]` is one frame `(atoms, 3)`, and a slice, a list or a mask gives
    `(frames, atoms, 3)`. The `stream_` functions take it as their source. Closing it, or leaving
    its `with` block, removes the unpacked copies of compressed files.

    It can be pickled, and `dask.array.from_array(run, run.chunks)` makes it a Dask array. The
    pickle holds the files' absolute paths and an index, but no coordinates.

    Attributes:
        shape: `(frames, atoms, 3)`. `dtype` and `ndim` are also those of an array.
        times: `(frames,)`, in picoseconds; NaN where a file records none.
        atoms: A record array with each chosen atom's `name`, `residue` (its name), `number` (the
            residue's), `chain`, `element` and `mass`. What is unknown is empty or NaN.
    """

    dtype, ndim = np.dtype(np.float32), 3

    def __init__(self, run: OpenedRun | UnpickledRun) -> None:
        self._run, self._closed = run, False
        self.times: np.ndarray = run.times
        self.shape: tuple[int, int, int] = (len(run.times), run.atom_count, 3)

    def __getstate__(self) -> State:
        self._require_open()
        return self._run.state

    def __setstate__(self, state: State) -> None:
        Trajectory.__init__(self, UnpickledRun(state))

    def __dask_tokenize__(self) -> State:
        return self.__getstate__()

    def _require_open(self) -> None:
        if self._closed:
            raise ValueError("the trajectory is closed")

    @property
    def _chosen(self) -> ChosenAtoms:
        return self._run.chosen

    @cached_property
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
        self._require_open()
        if len(frames):
            self._run.require_unchanged(frames)
        return map(np.ascontiguousarray, self._chosen.chunks(frames, size) if len(frames) else ())

    def _read_as_one(self, frames: range | np.ndarray) -> np.ndarray:
        if 0 < len(frames) <= self._run.chunk_size:
            # Dask reads a chunk at a time, and on its workers fresh memory for a copy is dear.
            return next(self._read(frames, len(frames)))
        xyz, start = np.empty((len(frames), *self.shape[1:]), np.float32), 0
        for chunk in self._read(frames):
            xyz[start : start + len(chunk)] = chunk
            start += len(chunk)
        return xyz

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
        xyz = self._read_as_one(frames if isinstance(frames, range) else np.ravel(frames))
        return xyz.reshape(*shape, *self.shape[1:])[(*[slice(None)] * len(shape), *rest)]

    @_also_a_shape
    def chunks(self, size: int | None = None) -> Iterator[np.ndarray]:
        """Yields all frames in order, `size` at a time; by default a few MB of them.

        Without the call, `run.chunks` is the shape of such a chunk, as in h5py and Zarr.
        """
        return self._read(range(len(self)), size and options.count("size", size, 1))

    def __iter__(self) -> Iterator[np.ndarray]:
        return (frame for chunk in self.chunks() for frame in chunk)

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def close(self) -> None:
        """Removes temporary files. No frame can be read afterwards."""
        self._closed = True
        self._run.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Trajectory({len(self):,} frames of {self.shape[1]:,} atoms)"


def _paths(name: str, files: _FileName | Iterable[_FileName], recursive: bool) -> list[Path]:
    paths = [Path(x) for x in ([files] if isinstance(files, str | os.PathLike) else files)]
    if not paths:
        raise ValueError(f"{name} is empty; expected at least one path")
    return files_in(paths, recursive, "recursive=True")


def _text(name: str, selection: object) -> str:
    if not isinstance(selection, str):
        raise TypeError(
            f"{name} is of type {type(selection).__name__}; expected text, as 'name CA'"
        )
    return selection


def _by_name(option: str, given: object) -> dict[str, str]:
    def text(value: object) -> str:
        return _text(option, os.fspath(value) if isinstance(value, os.PathLike) else value)

    if isinstance(given, Mapping):
        named.checked_names(option, given)
        return {name: text(value) for name, value in given.items()}
    return {} if given is None else named.by_name(option, [text(given)], os.path.isfile)


def _opened(name: str, run: object) -> ChosenAtoms:
    if not isinstance(run, Trajectory):
        raise TypeError(f"{name} is of type {type(run).__name__}; expected an open_trajectory")
    run._require_open()
    return run._chosen


def _way(match: str | None, known: tuple[str, ...]) -> str | None:
    if match is not None and match not in known:
        raise ValueError(f"match is {match!r}; expected None or one of {', '.join(known)}")
    return match


def open_trajectory(
    files: _FileName | Iterable[_FileName],
    top: _FileName | None = None,
    *,
    select: str = "all",
    whole: bool = True,
    recursive: bool = False,
) -> Trajectory:
    """Opens one file, or several in order, as one trajectory. It reads frames only when asked.

    Args:
        files: In any format that the command line takes. A folder gives its structure files.
        top: The topology. It is not needed if one of the files has its own.
        select: The atoms to read, such as "name CA" or "chain A and noh".
        whole: Make molecules whole across the periodic box, and keep them together.
        recursive: Search folders to any depth.

    >>> from MDAnalysisTests.datafiles import GRO, XTC
    >>> with qj.io.open_trajectory(XTC, top=GRO, select="name CA") as run:
    ...     rmsd = qj.trajectory.stream_rmsd(run, run[0])
    ...     print(run[::2].shape, run.atoms.residue[0], run.times[1].round(), rmsd[1].round(2))
    (5, 214, 3) MET 100.0 1.12
    """
    paths, select = _paths("files", files, recursive), _text("select", select)
    return Trajectory(OpenedRun(paths, None if top is None else Path(top), select, whole))


def pair(
    mobile: Trajectory, target: Trajectory, *, match: _Match | Literal["common"] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Finds the corresponding atoms of two opened trajectories, as indices into each one's own.

    They are paired as `quatjax rmsd --ref` pairs them: by chain, residue and name, and ligands by
    their bonds. A warning names whatever is left out or guessed.

    Args:
        mobile: Its indices ascend.
        target: The reference.
        match: "sequence", "number" or "order" forces that way of pairing the residues, and
            "common" is as on the command line. By default the evidence decides.

    >>> from MDAnalysisTests.datafiles import DCD, PSF, PDB_closed
    >>> run = qj.io.open_trajectory(DCD, PSF, select="name CA and resnum 30:59")
    >>> crystal = qj.io.open_trajectory(PDB_closed, select="backbone and resnum 30:59")
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore"):
    ...     ours, theirs = qj.io.pair(run, crystal)
    >>> print(ours[:3], theirs[:3], qj.numpy.rmsd(run[0, ours], crystal[0, theirs]).round(1))
    [0 1 2] [1 5 9] 0.4
    """
    sides = _opened("mobile", mobile), _opened("target", target)
    return paired_places(*sides, _way(match, (*_WAYS, "common")))


def backbone(run: Trajectory) -> np.ndarray:
    """Finds N, CA and C among the selected atoms, as `(residues, 3)` indices into a frame.

    Residues that lack one of the three are left out, so `run.atoms[indices[:, 1]]` tells which
    residue each row is.

    >>> from MDAnalysisTests.datafiles import DCD, PSF
    >>> run = qj.io.open_trajectory(DCD, PSF, select="backbone")
    >>> n, ca, c = qj.io.backbone(run).T
    >>> xyz = run[:]
    >>> print(ca[:3], qj.numpy.backbone_frames(xyz[:, n], xyz[:, ca], xyz[:, c]).shape)
    [1 5 9] (98, 214, 3, 3)
    """
    chosen = _opened("run", run)
    indices = backbone_among(chosen.files.need_topology("backbone"), chosen.atoms)
    if not len(indices):
        raise ValueError(
            'no residue has N, CA and C among the selected atoms; open it with select="backbone"'
        )
    return indices


def compare(
    models: _FileName | Iterable[_FileName],
    ref: _FileName,
    *,
    top: _FileName | None = None,
    select: str | None = None,
    match: _Match | None = None,
    measure: str | Mapping[str, str] | None = None,
    ligand: _FileName | Mapping[str, _FileName] | None = None,
    pocket: float = 10.0,
    each_copy: bool = False,
    ref_frame: int | None = None,
    whole: bool = True,
    recursive: bool = False,
) -> np.recarray:
    """Scores models against the true structure, as `quatjax compare` does.

    Args:
        models: Structure files, folders of them, or trajectories.
        ref: The true structure.
        top: The topology, for files that do not name their atoms.
        select: The atoms of `ref` to score; by default C-alpha atoms, and C3' in nucleic acids.
        match: "sequence", "number" or "order" forces that way of pairing the residues.
        measure: Selections in `ref` by their names. Each is measured after the least-squares fit
            on `select`, under one map of the chains.
        ligand: A selection in `ref`, such as "resname ATP", or an SDF or MOL2 file, or several of
            those by their names. Each RMSD is measured after a fit on the ligand's pocket, and is
            the least over copies, equivalent chains and equivalent atoms.
        pocket: The pocket is the residues within so many ångström of the ligand, in the chains
            that touch it.
        each_copy: Give a record for each of the reference's copies of a ligand.
        ref_frame: The model of `ref` to use; by default the first.
        whole: Make molecules whole across the periodic box.
        recursive: Search folders to any depth.

    Returns:
        A record for each model, with `file`, `model`, `residues`, `rmsd_angstrom`, `tm_score`,
        `gdt_ts`, `gdt_ha`, `chains`, and the homogeneous `matrix`, `(4, 4)`, of the TM-score's
        fit. Each measure and ligand adds `NAME_rmsd_angstrom`, where the name is "measure" or
        "ligand" if none is given, and `each_copy` adds `ligand`. A model that cannot be scored
        gives a warning, NaN and 0 residues. For a file that cannot be read, `model` is -1.

    >>> from MDAnalysisTests.datafiles import PDB_closed, PDB_small
    >>> table = qj.io.compare([PDB_closed, PDB_small], PDB_small)
    >>> print(table.residues, table.tm_score.round(2), table.matrix.shape)
    [214 214] [0.69 1.  ] (2, 4, 4)
    """
    # Its import would be a noticeable part of a small job.
    from quatjax._molecules.files import comparison

    question = comparison.Question(
        Path(ref),
        None if ref_frame is None else operator.index(ref_frame),
        None if top is None else Path(top),
        None if select is None else _text("select", select),
        _way(match, _WAYS),
        _by_name("measure", measure),
        _by_name("ligand", ligand),
        values.distance("pocket", pocket),
        each_copy,
        whole,
    )
    if each_copy and not question.ligands:
        raise ValueError("each_copy is about the copies of a ligand; give ligand=")
    table, failures = comparison.compare(_paths("models", models, recursive), question, IN_PYTHON)
    for failure in failures:
        notify(failure)
    return table
