"""The names that force fields give to residues and atoms, and the standard ones for them."""

import functools
import re

from quatjax._molecules.structure.compat import name_tables

# States of protonation and bonding in AMBER, CHARMM, GROMOS and OPLS, beyond those mdtraj knows.
_VARIANTS = {
    "ARG": "ARGN ARN",
    "ASN": "ASN1",
    "ASP": "ASH ASPH ASPP ASP1 AS4",
    "CYS": "CYSH CYS1 CYS2 CYM CYN CYSD",
    "GLN": "QLN",
    "GLU": "GLH GLUH GLUP GL4",
    "HIS": "HISA HISB HISD HISE HISH HISP HIS1 HIS2",
    "LYS": "LYSH LYSN LYN LYP LSN",
    "PHE": "PHEH PHEU",
    "TRP": "TRPH TRPU",
    "TYR": "TYRH TYRU TYM",
    "HOH": "H2O TIP TIP2 TIP4 TIP5 TIP3P TIP4P TP3 T3P T4P T4E T5P SPC SPCE OPC SWM4",
}
_AMINO_ACIDS = (
    "ALA ARG ASN ASP CYS GLN GLU GLY HIS ILE LEU LYS MET PHE PRO SER THR TRP TYR VAL HYP".split()
)
# Caps, phosphorylated residues and other parts of a protein that mdtraj does not list.
_OTHER_PROTEIN = (
    "NH2 NHE NAC CT3 PGLU ALAD ASF CME DAB ORN SP1 SP2 THP1 THP2 TP1 TP2 S1P T1P Y1P".split()
)
_OTHER_WATER = frozenset(("DOD", "W", "WF", "PW"))
# AMBER and GROMACS mark a strand's ends and its sugar in the name.
_NUCLEOTIDE = re.compile(r"[DR]?([ACGTU])[35N]?")


@functools.cache
def _standard_residues() -> dict[str, str]:
    variants = {name: usual for usual, names in _VARIANTS.items() for name in names.split()}
    return {**variants, **name_tables().residues}


@functools.cache
def standard_residue(name: str) -> str:
    residues = _standard_residues()
    # AMBER's ports mark a chain's ends, as in NALA and CHIE.
    if name not in residues and name[:1] in ("N", "C"):
        inner = residues.get(name[1:], name[1:])
        return inner if inner in _AMINO_ACIDS else name
    return residues.get(name, name)


@functools.cache
def kind_of_residue(name: str) -> str:
    """One of "protein", "nucleic", "water" and "other", by the name alone."""
    lists, standard = name_tables(), standard_residue(name)
    if standard in lists.water or name in _OTHER_WATER:
        return "water"
    if standard in lists.protein or name in _OTHER_PROTEIN:
        return "protein"
    nucleic = standard in lists.nucleic or _NUCLEOTIDE.fullmatch(name)
    return "nucleic" if nucleic else "other"


@functools.cache
def letter_of_residue(name: str) -> str:
    """The code of one letter, or nothing."""
    lists, standard, kind = name_tables(), standard_residue(name), kind_of_residue(name)
    if kind == "nucleic":
        base = _NUCLEOTIDE.fullmatch(standard)
        return base[1] if base else lists.nucleic_acid_codes.get(standard) or ""
    return (kind == "protein" and lists.amino_acid_codes.get(standard)) or ""


def is_standard(name: str) -> bool:
    """Whether it is an unmodified amino acid or nucleotide under some convention, or unknown."""
    standard = standard_residue(name)
    return standard in (*_AMINO_ACIDS, "UNK") or kind_of_residue(name) == "nucleic"


def comparable_residue(name: str) -> str:
    """Equal for one residue under any convention. CHARMM's ADE is DNA's and RNA's alike."""
    nucleic = kind_of_residue(name) == "nucleic"
    return (nucleic and letter_of_residue(name)) or standard_residue(name).upper()


def standard_atom(residue: str, name: str) -> str:
    return name_tables().atoms.get(standard_residue(residue), {}).get(name, name)


def comparable_atom(residue: str, name: str) -> str:
    """Equal for one atom of a residue under any convention."""
    name = standard_atom(residue, name).upper()
    if kind_of_residue(residue) == "nucleic":
        name = name.replace("*", "'").replace('"', "''")
        name = re.sub(r"^(H[25]')([12])$", lambda found: found[1] + "'" * (found[2] == "2"), name)
        name = {"O1P": "OP1", "O2P": "OP2", "C5M": "C7", "H5T": "HO5'", "H3T": "HO3'"}.get(
            name, name
        )
    # Old files put a hydrogen's last digit first.
    return name[1:] + name[0] if name[:1].isdigit() else name
