"""This is the only module that reaches below the public interface of mdtraj."""

import functools
import runpy
from collections.abc import Collection, Mapping
from typing import NamedTuple
from xml.etree import ElementTree

from quatjax._system.extras import folder_of


class NameTables(NamedTuple):
    water: Collection[str]
    protein: Collection[str]
    nucleic: Collection[str]
    amino_acid_codes: Mapping[str, str | None]
    nucleic_acid_codes: Mapping[str, str | None]
    # The standard names of residues, and for each of those, of its atoms.
    residues: Mapping[str, str]
    atoms: Mapping[str, Mapping[str, str]]


@functools.cache
def name_tables() -> NameTables:
    """Reads the tables from mdtraj's files, to spare its import, which takes longer than a small
    job.
    """
    folder = folder_of("mdtraj")
    lists = runpy.run_path(str(folder / "core" / "residue_names.py"))
    entries = ElementTree.parse(folder / "formats" / "pdb" / "data" / "pdbNames.xml").getroot()
    atoms_by_residue = {
        entry.attrib["name"]: {
            x: atom.attrib["name"] for atom in entry for x in atom.attrib.values()
        }
        for entry in entries
    }
    residues: dict[str, str] = {}
    atoms = {}
    for entry in entries:
        name = entry.attrib["name"]
        residues |= {alias: name for key, alias in entry.items() if key != "type"}
        family = atoms_by_residue.get(entry.get("type", ""), {})
        atoms[name] = family | atoms_by_residue.get("All", {}) | atoms_by_residue[name]
    names = "WATER_RESIDUES", "PROTEIN_RESIDUES", "NUCLEIC_RESIDUES"
    water, protein, nucleic = (lists[f"_{name}"] for name in names)
    codes = lists["_AMINO_ACID_CODES"], lists["_NUCLEIC_ACID_CODES"]
    return NameTables(water, protein, nucleic, *codes, residues, atoms)
