"""The only module that reaches below mdtraj's public interface, where names come and go."""

import functools
import io
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from quatjax._core.extras import require

if TYPE_CHECKING:
    from mdtraj.formats.pdb.pdbstructure import Model
    from mdtraj.formats.pdbx.PdbxContainers import DataContainer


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
    reader, lists = (
        require("mdtraj.formats").PDBTrajectoryFile,
        require("mdtraj.core.residue_names"),
    )
    reader._loadNameReplacementTables()
    return NameTables(
        lists._WATER_RESIDUES,
        lists._PROTEIN_RESIDUES,
        lists._NUCLEIC_RESIDUES,
        lists._AMINO_ACID_CODES,
        lists._NUCLEIC_ACID_CODES,
        reader._residueNameReplacements,
        reader._atomNameReplacements,
    )


def psf_section(text: str) -> tuple[int, list]:
    """The count that it states, and its entries."""
    _, count, entries = require("mdtraj.formats.psf")._parse_psf_section(io.StringIO(text))
    return count, entries


def pdb_model(lines: Sequence[str]) -> "Model":
    return require("mdtraj.formats.pdb.pdbstructure").PdbStructure(lines).models[0]


def cif_block(text: str) -> "DataContainer":
    blocks: list[DataContainer] = []
    require("mdtraj.formats.pdbx.PdbxReader").PdbxReader(io.StringIO(text)).read(blocks)
    return blocks[0]
