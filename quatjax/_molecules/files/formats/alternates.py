"""Alternate locations, which PDB and mmCIF files mark alike."""

import numpy as np

from quatjax._molecules.structure.topology import Locations


def first_locations(
    residue: np.ndarray, kind: np.ndarray, name: np.ndarray, alternate: np.ndarray
) -> tuple[np.ndarray, Locations]:
    """Finds the record of each atom's first location, and those of its further ones.

    A crystal may have two kinds of residue at one place, as crambin has proline and serine. Only
    the first kind counts.
    """
    kept = np.ones(len(name), bool)
    first_kind: dict[int, str] = {}
    first: dict[tuple[int, str], int] = {}
    repeats = []
    for record in np.flatnonzero(np.isin(residue, residue[alternate != ""])).tolist():
        is_first_kind = first_kind.setdefault(residue[record], kind[record]) == kind[record]
        if alternate[record] and not is_first_kind:
            kept[record] = False
            continue
        earlier = first.setdefault((residue[record], name[record]), record)
        if alternate[earlier] != alternate[record]:
            kept[record] = False
            repeats.append((earlier, record))
    atom_of = kept.cumsum() - 1
    further: Locations = {}
    for earlier, record in repeats:
        further.setdefault(str(alternate[record]), {})[int(atom_of[earlier])] = record
    return np.flatnonzero(kept), further
