"""Reads GROMACS's text frames, through mdtraj.

It would rename the atoms, so their labels are taken from the lines' first columns, as the times are
from the titles.
"""

import itertools
import types

import numpy as np

from quatjax._molecules.files.readers import (
    InMemory,
    Reader,
    accept_unfinished,
    frames_of,
    in_parts,
    time_in,
)
from quatjax._molecules.files.staging import Source
from quatjax._molecules.structure.topology import Topology
from quatjax._system.extras import require

_SHORTEST_ATOM_LINE = 38


def _labels(lines: list[str]) -> Topology:
    """Reads the labels of the first frame among `lines`."""
    count = int(lines[1])
    atoms = lines[2 : 2 + count]
    if not 0 < count < len(lines) - 2 or min(map(len, atoms)) < _SHORTEST_ATOM_LINE:
        raise EOFError(f"it does not hold {count:,} atoms and a box")
    columns = np.array(atoms, "S15").view("S5").reshape(count, 3)
    number, residue, name = np.strings.strip(columns).T
    return Topology(name, residue, number.astype(np.int64))


def read_topology(source: Source) -> Topology:
    count = int(list(itertools.islice(source.lines(), 2))[1])
    return _labels(list(itertools.islice(source.lines(), max(count, 0) + 3)))


def read_frames(source: Source) -> Reader:
    lines = list(source.lines())
    topology = _labels(lines)
    size = len(topology) + 3
    last_is_cut = not lines[-1].endswith("\n") and len(lines[-1]) < len(lines[size - 1].rstrip())
    count = (len(lines) - last_is_cut) // size
    if count * size < len(lines):
        accept_unfinished(source.path, count)
    del lines[count * size :]
    times = np.array([time_in(title) for title in lines[::size]])
    labels = [
        "".join(x[:15] for x in lines[i + 2 : i + size - 1]) for i in range(0, len(lines), size)
    ]
    starts = [i for i in range(count) if not i or labels[i] != labels[i - 1]]
    if any(lines[i * size + 1].strip() != lines[1].strip() for i in starts):
        raise ValueError("its frames have different numbers of atoms")
    lines[::size] = ["title\n"] * count
    known = types.SimpleNamespace(n_atoms=len(topology))
    with require("mdtraj.formats").GroTrajectoryFile(source.copy_of(lines), top=known) as file:
        xyz, _, boxes = file.read()
    parts = []
    for part in map(slice, starts, [*starts[1:], count]):
        atoms = _labels(lines[part.start * size :][:size]) if part.start else topology
        frames = frames_of(10 * xyz[part], 10 * boxes[part])
        parts.append(InMemory(source.path, frames, times[part], atoms))
    return in_parts(parts)
