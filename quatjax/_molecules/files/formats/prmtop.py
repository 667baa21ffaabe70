"""Reads AMBER's topologies, through mdtraj, with the masses and the box's angles that it passes
over.
"""

import re

import numpy as np

from quatjax._molecules.files.staging import Source
from quatjax._molecules.structure.notices import Refusal
from quatjax._molecules.structure.topology import Topology
from quatjax._system.extras import require

_OCTAHEDRON_ANGLE = 109.4712206


def _numbers(text: str, flag: str) -> np.ndarray | None:
    section = re.search(rf"^%FLAG {flag} *\n(?:%(?!FLAG).*\n)*([^%]*)", text, re.MULTILINE)
    return np.array(section[1].split(), float) if section else None


def _box_angles(text: str) -> tuple[float, float, float] | None:
    """The file has only one angle, which settles a rectangular box and an octahedron."""
    box = _numbers(text, "BOX_DIMENSIONS")
    for angle in (90, _OCTAHEDRON_ANGLE):
        if box is not None and abs(box[0] - angle) < 1e-3:
            return angle, angle, angle
    return None


def read_topology(source: Source) -> Topology:
    lines = list(source.lines())
    text = "".join(lines)
    if "%FLAG" not in text and re.search(r"^\s*(\[\s*\w+\s*\]|#include)", text, re.MULTILINE):
        raise Refusal(f"{source.path} is a GROMACS topology; give the run's .tpr or .gro file")
    parsed = require("mdtraj").load_prmtop(source.copy_of(lines), standard_names=False)
    atoms = list(parsed.atoms)
    # Without atomic numbers, mdtraj guesses from the first letter.
    known = "%FLAG ATOMIC_NUMBER" in text
    return Topology(
        [atom.name for atom in atoms],
        [atom.residue.name for atom in atoms],
        [atom.residue.index + 1 for atom in atoms],
        element=[a.element.symbol if known and a.element.number else "" for a in atoms],
        mass=_numbers(text, "MASS"),
        bonds=[(first.index, second.index) for first, second in parsed.bonds],
        has_all_bonds=True,
        box_angles=_box_angles(text),
    )
