"""C-alpha traces of adenylate kinase, to be cut, renamed and renumbered."""

import csv
import io
from typing import NamedTuple

import numpy as np
from MDAnalysisTests.datafiles import DCD, PSF

from quatjax._molecules.cli.main import main
from quatjax.io import open_trajectory
from tests import files

with open_trajectory(DCD, PSF, select="name CA") as _run:
    NAMES = [name.replace("HSD", "HIS") for name in _run.atoms.residue]
    MODEL, TRUE = _run[[80, 97]].round(3)


class Piece(NamedTuple):
    """Residues of the protein, which end in a TER. A further copy of it lies elsewhere."""

    label: str
    residues: object
    numbers: object = None
    names: object = NAMES
    copy: int = 0
    atom: str = " CA"


def write(path, pieces, xyz):
    """Returns the position of each residue of each copy."""
    text, positions = [], {}
    for label, residues, numbers, names, copy, atom in pieces:
        residues = np.array(residues)
        placed = np.roll(xyz[residues], copy, 1) + 60 * copy
        numbers = residues + 1 if numbers is None else numbers
        labels = [(atom, names[i], label, n) for i, n in zip(residues, numbers)]
        text += [*files.pdb_lines(labels, placed), "TER\n"]
        positions |= {(copy, i): point for i, point in zip(residues.tolist(), placed)}
    with open(path, "w") as file:
        file.writelines(text)
    return positions


def command(capfd, *words):
    """The rows of its table, and what it said."""
    capfd.readouterr()
    status = main(list(map(str, words)))
    printed = capfd.readouterr()
    assert status == 0, printed.err
    return list(csv.DictReader(io.StringIO(printed.out))), printed.err
