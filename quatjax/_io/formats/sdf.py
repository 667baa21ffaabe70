"""SDF and molfiles, V2000 and V3000, through RDKit. Each record is a pose of one molecule."""

import collections
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from quatjax._algorithms.symmetry import molecules
from quatjax._core.extras import require
from quatjax._io import poses
from quatjax._io.errors import Refusal, notify
from quatjax._io.readers import Reader, accept_unfinished
from quatjax._io.staging import Source
from quatjax._io.topology import Chemistry, Topology

if TYPE_CHECKING:
    from rdkit.Chem import Mol

_COUNTS_LINE = re.compile(r"[ \d]{6}.*V[23]000\s*$")


def _records(source: Source) -> Iterator[tuple[list[str], bool]]:
    """The lines of each, and whether `$$$$` closes it."""
    lines: list[str] = []
    for line in source.lines():
        if line.startswith("$$$$"):
            yield lines, True
            lines = []
        else:
            lines.append(line)
    if lines:
        yield lines, False


def _parsed(lines: list[str]) -> "Mol | None":
    # The title is often blank, and editors add or drop blank lines, so the counts line is sought.
    start = next((i for i, line in enumerate(lines) if _COUNTS_LINE.match(line)), 3)
    if any(_COUNTS_LINE.match(line) for line in lines[start + 1 :]):
        return None
    with require("rdkit.rdBase").BlockLogs():
        block = "\n\n\n" + "".join(lines[start:])
        molecule = require("rdkit.Chem").MolFromMolBlock(block, sanitize=False, removeHs=False)
    if not molecule or not molecule.GetNumAtoms():
        return None
    is_flat = not molecule.GetConformer().GetPositions()[:, 2].any()
    if is_flat and any(line[20:22] == "2D" for line in lines[:start]):
        notify("an SDF file holds 2D drawings, whose coordinates are no poses")
    return molecule


def _molecules(source: Source) -> Iterator["Mol"]:
    for number, (lines, is_closed) in enumerate(_records(source)):
        if molecule := _parsed(lines):
            yield molecule
        elif is_closed or any(line.startswith("M  END") for line in lines):
            raise Refusal(f"frame {number} of {source.path} is damaged, or is no molecule")
        else:
            accept_unfinished(source.path, number)


def _topology(molecule: "Mol") -> Topology:
    symbols = [atom.GetSymbol() for atom in molecule.GetAtoms()]
    seen: collections.Counter[str] = collections.Counter()
    names = []
    for symbol in symbols:
        seen[symbol] += 1
        names.append(f"{symbol}{seen[symbol]}")
    return Topology(
        names,
        ["UNL"] * len(names),
        [1] * len(names),
        element=symbols,
        bonds=[(bond.GetBeginAtomIdx(), bond.GetEndAtomIdx()) for bond in molecule.GetBonds()],
        has_all_bonds=True,
        chemistry=Chemistry(lambda: molecule, has_names=False),
    )


def read_topology(source: Source) -> Topology:
    return _topology(next(_molecules(source)))


def read_frames(source: Source) -> Reader:
    topologies: dict[object, Topology] = {}
    found = []
    for molecule in _molecules(source):
        table = molecules.graph_of(molecule, bond_orders=True, charges=True)
        if table not in topologies:
            topologies[table] = _topology(molecule)
        found.append((topologies[table], molecule.GetConformer().GetPositions()))
    return poses.reader_of(source.path, found)


def write(path: Path, chunks: Iterable[np.ndarray], molecule: "Mol") -> None:
    """Without titles or data fields, since the first pose's would be wrong for the others."""
    chem = require("rdkit.Chem")
    molecule = chem.Mol(molecule)
    molecule.SetProp("_Name", "")
    molecule.UpdatePropertyCache(strict=False)
    molecule.GetConformer().Set3D(True)
    with open(path, "w", encoding="ascii") as file:
        for xyz in (frame for chunk in chunks for frame in chunk):
            molecule.GetConformer().SetPositions(xyz.astype(np.float64))
            file.write(chem.MolToMolBlock(molecule, kekulize=False) + "$$$$\n")
