"""Elements from names, where the names leave no doubt. An unknown element is the empty string."""

import functools
import re

from quatjax._molecules.structure.names import kind_of_residue
from quatjax._system.extras import require

# mdtraj's symbol for a site without mass.
VIRTUAL = "VS"
# From a reader, for an atom whose name must not be trusted.
DOUBTFUL = "?"
_ION_NAMES = {
    **{"LIT": "Li", "SOD": "Na", "POT": "K", "RUB": "Rb", "CES": "Cs", "CAL": "Ca", "BAR": "Ba"},
    **{"CAD": "Cd", "CLA": "Cl", "IOD": "I", "K": "K", "F": "F", "I": "I"},
}
_ORGANIC = "HCNOSP"
# Within a molecule these stand for the element, where CA, CD, NA, HG or PB would not.
_PLAIN_PAIRS = "BR CL SE SI ZN FE MG MN NI CU LI AL AU AG PT PD RU RH IR MO".split()
# These may be a metal, or a carbon or oxygen with a label.
_DOUBTFUL_PAIRS = frozenset(("CO", "CR", "OS", "SN", "SB"))
_VIRTUAL_SITE = re.compile(r"(MW|EPW?|LP[A-Z]*|MCH|MNH|M[CN][A-Z]?)")
# Martini's backbone and side-chain beads.
_BEAD = re.compile(r"BB\d?|BAS|SC\d")


@functools.cache
def mass_of(symbol: str) -> float:
    """Gives the element's mass, or NaN if there is no such element."""
    try:
        return require("mdtraj.core.element").get_by_symbol(symbol).mass
    except KeyError:
        return float("nan")


def checked_symbol(text: str) -> str:
    if text in (VIRTUAL, ""):
        return text
    known = require("gemmi").Element(text)
    return known.name if known.atomic_number and known.name == text.capitalize() else ""


def _letters(name: str) -> str:
    found = re.match(r"\d*([A-Za-z]*)", name)
    return found[1].upper() if found else ""


def _ion_called(name: str) -> str:
    letters = _letters(name)
    return _ION_NAMES.get(letters) or (checked_symbol(letters) if len(letters) == 2 else "")


def is_bead(residue: str, name: str) -> bool:
    """Tells whether this atom shows that the system is coarse-grained."""
    kind = kind_of_residue(residue)
    if kind == "water":
        return name in ("W", "WF")
    return bool(_BEAD.fullmatch(name)) if kind != "other" else name in ("GL1", "ROH")


def of_ion(residue: str, name: str) -> str:
    """Gives the element of a residue of one atom, unless that atom is the trace of a chain."""
    if name == "P" or name.endswith(("'", "*")):
        return ""
    of_name, of_residue, kind = _ion_called(name), _ion_called(residue), kind_of_residue(residue)
    if kind == "water" or ((kind != "other" or of_name == "Ca") and of_name != of_residue):
        return of_name if residue == "ION" else ""
    return of_name or of_residue


def of_atom(residue: str, name: str, mass: float) -> str:
    """Guesses the element of an atom in a molecule.

    Its `mass` in the file, or NaN, only settles a doubtful name.
    """
    letters, kind = _letters(name), kind_of_residue(residue)
    first, pair = letters[:1], letters[:2].capitalize()
    if kind != "other":
        if letters == "SE":
            return "Se"
        if _VIRTUAL_SITE.fullmatch(letters) or (kind == "water" and letters in ("M", "OM")):
            return VIRTUAL
        return first if first in _ORGANIC else ""
    # No repartitioning makes a light atom as heavy as these.
    if len(pair) == 2 and mass > 20 and abs(mass - mass_of(pair)) < 0.2:
        return pair
    is_pair = letters in _PLAIN_PAIRS or letters[:2] in ("CL", "BR") or letters in _ION_NAMES
    if is_pair and letters not in ("CAL", "CAD", "CES") and not mass < 18:
        return _ION_NAMES.get(letters, pair)
    if _VIRTUAL_SITE.fullmatch(letters):
        return VIRTUAL
    if letters in _DOUBTFUL_PAIRS and not mass > 0:
        return ""
    return first if first in _ORGANIC + "F" or letters in ("B", "I") else ""
