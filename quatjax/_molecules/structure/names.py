"""Knows the names that force fields give to residues and atoms, and the standard ones for them."""

import functools
import re
from collections.abc import Callable

from quatjax._molecules.structure.compat import name_tables
from quatjax._system.extras import require

# States of protonation and bonding in AMBER, CHARMM, GROMOS and OPLS, beyond those mdtraj knows.
_VARIANTS = {
    "ARG": "ARGN ARN",
    "ASN": "ASN1",
    "ASP": "ASH ASPH ASPP ASP1 AS4",
    "CYS": "CYSH CYS1 CYS2 CYM CYSD",
    "GLN": "QLN",
    "GLU": "GLH GLUH GLUP GL4",
    "HIS": "HISA HISB HISD HISE HISH HISP HIS1 HIS2",
    "LYS": "LYSH LYSN LYN LYP LSN",
    "PHE": "PHEH PHEU",
    "TRP": "TRPH TRPU",
    "TYR": "TYRH TYRU TYM",
    "HOH": "H2O TIP TIP2 TIP4 TIP5 TIP3P TIP4P TP3 T3P T4P T4E T5P SPC SPCE OPC SWM4",
    # These are Rosetta's names for nucleotides.
    "A": "rA RAD",
    "C": "rC RCY",
    "G": "rG RGU",
    "U": "rU URI",
    **{f"D{base}": f"d{base}" for base in "ACGT"},
}
_IN_A_NUCLEOTIDE = frozenset(("P", "C1'", "C1*", "C3'", "C3*"))
# A force field and the PDB mean different things by these names. Each entry gives the force field's
# meaning, and the test on the residue's atom names that shows it. Otherwise the PDB's holds.
AMBIGUOUS: dict[str, tuple[str, Callable[[frozenset[str]], object]]] = {
    "DCY": ("DC", _IN_A_NUCLEOTIDE.intersection),  # D-cysteine
    "DTH": ("DT", _IN_A_NUCLEOTIDE.intersection),  # D-threonine
    "CN": ("C", _IN_A_NUCLEOTIDE.intersection),  # cyanide
    "CYN": ("CYS", frozenset(("CA", "SG")).intersection),  # cyanide
    "NHE": ("NH2", frozenset("S").isdisjoint),  # the buffer CHES
}
_AMINO_ACIDS = (
    "ALA ARG ASN ASP CYS GLN GLU GLY HIS ILE LEU LYS MET PHE PRO SER THR TRP TYR VAL HYP".split()
)
# Caps, phosphorylated residues and other parts of a protein that mdtraj does not list.
_OTHER_PROTEIN = (
    "NH2 NAC CT3 PGLU ALAD ASF CME DAB ORN SP1 SP2 THP1 THP2 TP1 TP2 S1P T1P Y1P".split()
)
_OTHER_WATER = frozenset(("DOD", "W", "WF", "PW"))
# AMBER and GROMACS mark a strand's ends and its sugar in the name.
_NUCLEOTIDE = re.compile(r"[DR]?([ACGTU])[35N]?")


@functools.cache
def _standard_residues() -> dict[str, str]:
    variants = {name: usual for usual, names in _VARIANTS.items() for name in names.split()}
    return {**variants, **name_tables().residues, **{name: name for name in AMBIGUOUS}}


@functools.cache
def standard_residue(name: str) -> str:
    residues = _standard_residues()
    # AMBER's ports mark a chain's ends, as in NALA and CHIE.
    if name not in residues and name[:1] in ("N", "C"):
        inner = residues.get(name[1:], name[1:])
        return inner if inner in _AMINO_ACIDS else name
    return residues.get(name, name)


def _kind_in_force_fields(name: str) -> str | None:
    lists, standard = name_tables(), standard_residue(name)
    if name in AMBIGUOUS:
        return None
    if standard in lists.water or name in _OTHER_WATER:
        return "water"
    if standard in lists.protein or name in _OTHER_PROTEIN:
        return "protein"
    return "nucleic" if standard in lists.nucleic or _NUCLEOTIDE.fullmatch(name) else None


@functools.cache
def in_the_pdb(name: str) -> tuple[str, str]:
    """Gives the kind that gemmi's table has for a name, and its own or its parent's letter."""
    entry = require("gemmi").find_tabulated_residue(name)
    if not (entry and (entry.is_amino_acid() or entry.is_nucleic_acid())):
        return "other", ""
    return "protein" if entry.is_amino_acid() else "nucleic", entry.one_letter_code.strip().upper()


@functools.cache
def kind_of_residue(name: str) -> str:
    """Gives "protein", "nucleic", "water" or "other", by the name alone."""
    return _kind_in_force_fields(name) or in_the_pdb(name)[0]


@functools.cache
def letter_of_residue(name: str) -> str:
    """Gives the code of one letter, or an empty string."""
    lists, standard, kind = name_tables(), standard_residue(name), _kind_in_force_fields(name)
    if kind is None:
        return in_the_pdb(name)[1]
    if kind == "nucleic":
        base = _NUCLEOTIDE.fullmatch(standard)
        return base[1] if base else lists.nucleic_acid_codes.get(standard) or ""
    return (kind == "protein" and lists.amino_acid_codes.get(standard)) or ""


def is_standard(name: str) -> bool:
    """Tells whether it is an unmodified amino acid or nucleotide, or stands for an unknown one."""
    is_listed = standard_residue(name) in (*_AMINO_ACIDS, "UNK", "N", "DN")
    return is_listed or _kind_in_force_fields(name) == "nucleic"


def comparable_residue(name: str) -> str:
    """Gives one name for a residue under any convention. CHARMM's ADE serves DNA and RNA alike."""
    nucleic = _kind_in_force_fields(name) == "nucleic"
    return (nucleic and letter_of_residue(name)) or standard_residue(name).upper()


def standard_atom(residue: str, name: str) -> str:
    return name_tables().atoms.get(standard_residue(residue), {}).get(name, name)


def comparable_atom(residue: str, name: str) -> str:
    """Gives one name for an atom of a residue under any convention."""
    name = standard_atom(residue, name).upper()
    if kind_of_residue(residue) == "nucleic":
        name = name.replace("*", "'").replace('"', "''")
        name = re.sub(r"^(H[25]')([12])$", lambda found: found[1] + "'" * (found[2] == "2"), name)
        name = {"O1P": "OP1", "O2P": "OP2", "C5M": "C7", "H5T": "HO5'", "H3T": "HO3'"}.get(
            name, name
        )
    # Old files put a hydrogen's last digit first.
    return name[1:] + name[0] if name[:1].isdigit() else name
