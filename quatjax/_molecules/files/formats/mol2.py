"""Tripos MOL2. Each molecule is a frame.

MDAnalysis gives the names, the bonds and the positions. RDKit, which refuses many files, is asked
only for the bond orders, and only when atoms are paired by their bonds.
"""

import functools
from typing import TYPE_CHECKING

from quatjax._molecules.files import poses
from quatjax._molecules.files.formats.by_mdanalysis import parsed_topology
from quatjax._molecules.files.readers import Reader
from quatjax._molecules.files.staging import Source
from quatjax._molecules.structure.topology import Chemistry, Topology
from quatjax._system.extras import require

if TYPE_CHECKING:
    from rdkit.Chem import Mol


def _topology(source: Source, lines: list[str]) -> Topology:
    @functools.cache
    def molecule() -> "Mol | None":
        try:
            chem = require("rdkit.Chem")
        except ImportError:
            return None
        with require("rdkit.rdBase").BlockLogs():
            parsed = chem.MolFromMol2Block("".join(lines) + "\n", sanitize=False, removeHs=False)
        # RDKit drops lone pairs, which would shift the atoms' numbers.
        return parsed if parsed and parsed.GetNumAtoms() == len(topology) else None

    chemistry = Chemistry(molecule, has_names=True)
    copy = source.copy_of(lines)
    topology = parsed_topology(copy, "MOL2Parser", has_all_bonds=True, chemistry=chemistry)
    return topology


def _as_expected(lines: list[str]) -> list[str]:
    """Numbers the atoms from 1, and gives each the declared charge column, as the
    reader expects.
    """
    out: list[str] = []
    numbers: dict[str, str] = {}
    section = ""
    for line in lines:
        values = line.split()
        if line.startswith("@<TRIPOS>"):
            section = values[0].removeprefix("@<TRIPOS>")
        elif values and line.startswith("#"):
            continue
        elif section == "ATOM" and len(values) >= 6:
            numbers[values[0]] = values[0] = str(len(numbers) + 1)
            line = " ".join(values + ["1", "UNL", "0.0"][len(values) - 6 :]) + "\n"
        elif section == "BOND" and len(values) >= 4:
            line = " ".join([values[0], numbers[values[1]], numbers[values[2]], *values[3:]]) + "\n"
        elif values == ["NO_CHARGES"]:
            line = "USER_CHARGES\n"
        elif not values and len(out) == 1:
            # MDAnalysis passes over a blank name, and then miscounts the lines.
            line = "*****\n"
        out.append(line)
    stated = int(out[2].split()[0])
    if stated != len(numbers):
        raise ValueError(f"a molecule has {len(numbers)} of its {stated} atoms")
    return out


def _molecules(source: Source) -> list[list[str]]:
    blocks: list[list[str]] = [[]]
    for line in source.lines():
        if line.startswith("@<TRIPOS>MOLECULE"):
            blocks.append([])
        blocks[-1].append(line)
    if len(blocks) == 1:
        raise ValueError("it has no MOLECULE record")
    return list(map(_as_expected, blocks[1:]))


def read_topology(source: Source) -> Topology:
    return _topology(source, _molecules(source)[0])


def read_molecules(source: Source) -> poses.Molecules:
    topologies: dict[object, Topology] = {}
    found, first = [], None
    molecules = _molecules(source)
    copy = source.copy_of(line for lines in molecules for line in lines)
    with require("MDAnalysis.coordinates.MOL2").MOL2Reader(copy) as file:
        for lines, block in zip(molecules, file.frames, strict=True):
            # Poses may differ in their hydrogens.
            file.n_atoms = None
            sections, xyz = file.parse_block(block)
            names = tuple(line.split()[1] for line in sections["atom"])
            bonds = tuple(tuple(line.split()[1:4]) for line in sections.get("bond", ()))
            first = first or (names, bonds)
            table = first if not bonds and names == first[0] else (names, bonds)
            if table not in topologies:
                topologies[table] = _topology(source, lines)
            found.append((topologies[table], xyz))
    titles = [(lines[1].strip().removeprefix("*****"), "") for lines in molecules]
    return found, titles


def read_frames(source: Source) -> Reader:
    return poses.reader_of(source.path, *read_molecules(source))
