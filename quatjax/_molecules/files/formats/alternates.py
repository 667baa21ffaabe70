"""Alternate locations, which PDB and mmCIF files mark alike."""

import numpy as np


def first_locations(
    residue: np.ndarray, kind: np.ndarray, name: np.ndarray, alternate: np.ndarray
) -> np.ndarray:
    """The records that count: those of each atom's first location, in the residue's first kind.

    A crystal may have two kinds of residue at one place, as crambin has proline and serine.
    """
    kept = np.ones(len(name), bool)
    first_kind: dict[int, str] = {}
    first: dict[tuple[int, str], str] = {}
    for atom in np.flatnonzero(np.isin(residue, residue[alternate != ""])).tolist():
        is_first_kind = first_kind.setdefault(residue[atom], kind[atom]) == kind[atom]
        kept[atom] = (is_first_kind or not alternate[atom]) and (
            first.setdefault((residue[atom], name[atom]), alternate[atom]) == alternate[atom]
        )
    return np.flatnonzero(kept)
