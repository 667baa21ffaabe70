"""Reads and writes SDF and molfiles, V2000 and V3000, through RDKit.

Each record is a pose of one molecule.
"""

import collections
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from quatjax._for_molecules import molecules
from quatjax._molecules.files import poses
from quatjax._molecules.files.readers import Reader, accept_unfinished
from quatjax._molecules.files.staging import Source
from quatjax._molecules.structure.notices import Refusal, notify
from quatjax._molecules.structure.topology import Chemistry, Topology
from quatjax._system.extras import require

if TYPE_CHECKING:
    from rdkit.Chem import Mol

_COUNTS_LINE = re.compile(r"[ \d]{6}.*V[23]000\s*$")


def _records(source: Source) -> Iterator[tuple[list[str], bool]]:
    """Yields the lines of each record, and whether `$$$$` closes it."""
    lines: list[str] = []
    for line in source.lines(only_ascii=False):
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
        table = itertools.takewhile(lambda line: not line.startswith("M  END"), lines[start:])
        block = "\n\n\n" + "".join(line.replace("\xa0", " ") for line in table if line.strip())
        block += "M  END\n" * any(line.startswith("M  END") for line in lines)
        molecule = require("rdkit.Chem").MolFromMolBlock(block, sanitize=False, removeHs=False)
    if not molecule or not molecule.GetNumAtoms():
        return None
    is_flat = not molecule.GetConformer().GetPositions()[:, 2].any()
    if is_flat and any(line[20:22] == "2D" for line in lines[:start]):
        notify("an SDF file holds 2D drawings, whose coordinates are no poses")
    return molecule


def _annotations(lines: list[str]) -> tuple[str, str]:
    start = next((i for i, line in enumerate(lines) if _COUNTS_LINE.match(line)), 3)
    end = next((i for i, line in enumerate(lines) if line.startswith("M  END")), len(lines))
    fields = "".join(lines[end + 1 :]).strip("\n")
    return lines[start - 3].rstrip("\n") if start >= 3 else "", fields and fields + "\n\n"


def _molecules(source: Source) -> Iterator[tuple["Mol", tuple[str, str]]]:
    for number, (lines, is_closed) in enumerate(_records(source)):
        if molecule := _parsed(lines):
            yield molecule, _annotations(lines)
        elif is_closed or any(line.startswith("M  END") for line in lines):
            raise Refusal(
                f"frame {number} of {source.path} is damaged, or is no molecule that RDKit reads"
            )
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
    return _topology(next(_molecules(source))[0])


def read_molecules(source: Source) -> poses.Molecules:
    topologies: dict[object, Topology] = {}
    found, annotations = [], []
    for molecule, annotation in _molecules(source):
        annotations.append(annotation)
        table = molecules.graph_of(molecule, bond_orders=True, charges=True)
        if table not in topologies:
            topologies[table] = _topology(molecule)
        found.append((topologies[table], molecule.GetConformer().GetPositions()))
    return found, annotations


def read_frames(source: Source) -> Reader:
    return poses.reader_of(source.path, *read_molecules(source))


def write(
    path: Path,
    frames: Iterable[np.ndarray],
    molecule: "Mol",
    annotations: Iterable[tuple[str, str]],
) -> None:
    chem = require("rdkit.Chem")
    molecule = chem.Mol(molecule)
    molecule.SetProp("_Name", "")
    molecule.UpdatePropertyCache(strict=False)
    molecule.GetConformer().Set3D(True)
    with open(path, "w", encoding="utf-8") as file:
        for xyz, (title, fields) in zip(frames, annotations, strict=True):
            molecule.GetConformer().SetPositions(xyz.astype(np.float64))
            # A title that starts as a record's end does would cut the pose in two.
            title = " " * title.startswith("$$$$") + title
            file.write(title + chem.MolToMolBlock(molecule, kekulize=False) + fields + "$$$$\n")
