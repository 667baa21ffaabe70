"""Reads GROMACS's run input, through MDAnalysis, which numbers the residues from 1 through the
file.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from quatjax._molecules.files import compat
from quatjax._molecules.files.errors import refusing
from quatjax._molecules.files.formats.by_mdanalysis import parsed_topology
from quatjax._molecules.files.readers import InMemory, Reader, frames_of
from quatjax._molecules.files.staging import Source
from quatjax._molecules.structure.periodic import boxes
from quatjax._molecules.structure.topology import Topology
from quatjax._system.extras import require


@contextlib.contextmanager
def _readable(source: Source, what: str) -> Iterator[Path]:
    if b"VERSION" not in source.head[:20]:
        raise ValueError("it does not start with a version of GROMACS")
    with refusing(
        f"MDAnalysis cannot read the {what} of {source.path}, which may be in double precision, "
        "from a newer GROMACS, or truncated; convert it with `gmx editconf -f FILE.tpr -o FILE.gro`"
    ):
        path = source.unpacked()
        whole = path.read_bytes()
        if len(plain := compat.without_intermolecular_interactions(whole)) < len(whole):
            path = source.new_path()
            path.write_bytes(plain)
        yield path


def read_topology(source: Source) -> Topology:
    with _readable(source, "topology") as path:
        return parsed_topology(path, "TPRParser", has_all_bonds=True, renumbered=True)


def read_frames(source: Source) -> Reader:
    reader = require("MDAnalysis.coordinates.TPR").TPRReader
    with _readable(source, "coordinates") as path, reader(str(path)) as file:
        xyz, cell = file.ts.positions, file.ts.dimensions
        # It finds them by counting bytes. An integer that is taken for a float is absurdly small.
        if not np.isfinite(xyz).all() or ((xyz != 0) & (np.abs(xyz) < 1e-30)).any():
            raise ValueError("they are not where it expects them")
    box = None if cell is None else boxes.from_lengths_and_angles(cell[None, :3], cell[None, 3:])
    return InMemory(source.path, frames_of(xyz[None], box), topology=read_topology(source))
