"""AutoDock's PDBQT: PDB models, with a charge and an atom type in the last columns."""

import numpy as np

from quatjax._molecules.files.formats import pdb
from quatjax._molecules.files.readers import Reader
from quatjax._molecules.files.staging import Source
from quatjax._molecules.structure.topology import for_each_row

# The types that are no element's symbol: aromatic carbon, acceptors, donors and ring closures.
_ELEMENTS = {
    **dict.fromkeys(("A", "CG0", "CG1", "CG2", "CG3"), "C"),
    **dict.fromkeys(("G0", "G1", "G2", "G3", "W"), "VS"),
    **{"NA": "N", "NS": "N", "OA": "O", "OS": "O", "SA": "S", "HD": "H", "HS": "H"},
}


def _elements(lines: np.ndarray) -> np.ndarray:
    """Clears the last columns, where a PDB file would have a segment and a formal charge."""
    types = pdb.columns(lines, 76, 80)
    lines[:, 66:] = ord(" ")
    return for_each_row(lambda name: _ELEMENTS.get(name, name), types)


def read_frames(source: Source) -> Reader:
    return pdb.read_frames(source, _elements)
