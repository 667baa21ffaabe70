"""Lays out what a picture's axis shows: the times of one run or of several replicas,
or residues.
"""

import itertools
from typing import NamedTuple

import numpy as np

from quatjax._molecules.cli import output
from quatjax._molecules.files.trajectory import Files
from quatjax._molecules.structure.topology import Topology, runs

_UNITS = {"µs": 1e6, "ns": 1e3}


class Series(NamedTuple):
    """Describes a replica or a chain."""

    name: str
    rows: slice  # of the result
    x: np.ndarray


class Axis(NamedTuple):
    label: str
    series: list[Series]


def _series(names: list[str], group: np.ndarray, x: np.ndarray) -> list[Series]:
    """Makes a series for each run of equal `group`, which indexes `names`."""
    starts = [*np.flatnonzero(np.diff(group, prepend=-1)).tolist(), len(group)]
    return [Series(names[group[a]], slice(a, b), x[a:b]) for a, b in itertools.pairwise(starts)]


def of_time(files: Files, frames: range | np.ndarray) -> Axis:
    frames, first = np.asarray(frames), files.first_of_each_replica
    times = files.times[frames]
    rises = all((np.diff(reader.times) > 0).all() for reader in files.readers)
    are_single = all(len(reader) == 1 for reader in files.readers)
    if not (np.isfinite(times).all() and rises) or (are_single and (np.diff(times) <= 0).any()):
        return Axis("frame", [Series("", slice(None), frames)])
    unit = next((name for name, size in _UNITS.items() if np.abs(times).max() >= 2 * size), "ps")
    names = output.distinct_names([files.readers[index].path for index in first], "/")
    replica = np.searchsorted(files.starts[first], frames, "right") - 1
    return Axis(f"time ({unit})", _series(names, replica, times / _UNITS.get(unit, 1)))


def of_residues(topology: Topology, first_atoms: np.ndarray) -> Axis:
    """A chain whose numbers start again is two."""
    numbers = topology.number[first_atoms]
    labels = np.where(topology.chain != "", topology.chain, topology.segment)[first_atoms]
    in_chain = topology.is_polymer[first_atoms]
    restarts = np.cumsum(np.diff(numbers, prepend=numbers[0]) < 0)
    # Ligands and solvent often have a label each.
    group = runs(in_chain, np.where(in_chain, labels, ""), restarts * in_chain)
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    names = [
        f"chain {labels[row] or index + 1}" if in_chain[row] else "other"
        for index, row in enumerate(starts)
    ]
    series = [
        x if (np.diff(x.x) >= 0).all() else x._replace(x=np.arange(len(x.x)) + 1)
        for x in _series(names, group, numbers)
    ]
    return Axis("residue", series)
