"""Reads CHARMM's topologies: the sections of atoms and bonds.

mdtraj would rename the atoms, drop their masses and refuse insertion codes, and importing it or
MDAnalysis takes longer than a small job.
"""

import re

import numpy as np

from quatjax._molecules.files.staging import Source
from quatjax._molecules.structure.topology import Topology

# A serial number, a segment that may be blank, a residue's number with its insertion code, the
# residue's name, the atom's name, its type, its charge and its mass.
_ATOM = r"(\d+)\s+(?:(\S+)\s+)?(-?\d+)([A-Za-z]?)\s+(\S+)\s+(\S+)\s+\S+\s+{0}\s+({0})(?:\s|$)"
# Decimal points show best where the charge and the mass stand, but not every program writes them.
_WITH_POINTS = re.compile(_ATOM.format(r"[-+]?\d*\.\d*(?:[eE][-+]?\d+)?"))
_WITH_ANY_NUMBERS = re.compile(_ATOM.format(r"[-+]?\.?\d[\d.]*(?:[eE][-+]?\d+)?"))


def _section(text: str, title: str) -> tuple[int, str] | None:
    """The count that it states, and its lines."""
    mark = text.find(f"!{title}")
    if mark < 0:
        return None
    count = int(text[text.rfind("\n", 0, mark) + 1 : mark])
    body = text[mark:].partition("\n")[2]
    following = body.find("!N")
    body = body if following < 0 else body[: body.rfind("\n", 0, following) + 1]
    return count, body.lstrip("\n").partition("\n\n")[0] if count else ""


def read_topology(source: Source) -> Topology:
    text = "".join(source.lines())
    atoms = _section(text, "NATOM") if text.lstrip().startswith("PSF") else None
    if atoms is None:
        raise ValueError("it has no section of atoms")
    count, lines = atoms[0], [line.strip() for line in atoms[1].splitlines()]
    matches = (_WITH_POINTS.match(line) or _WITH_ANY_NUMBERS.match(line) for line in lines)
    rows = [found.groups("") for found in matches if found]
    if not len(rows) == len(lines) == count:
        raise ValueError(f"{len(rows):,} of its {count:,} atoms can be read")
    serial, segment, number, insertion, residue, name, mass = zip(*rows)
    # A file that was cut out of a larger one may keep its serial numbers.
    place = {int(number): atom for atom, number in enumerate(serial)}
    if len(place) < count:
        raise ValueError("two of its atoms have one serial number")
    bond_count, pairs = _section(text, "NBOND") or (0, "")
    bonded = pairs.split()
    if len(bonded) != 2 * bond_count:
        raise ValueError(f"it has {len(bonded) // 2:,} of its {bond_count:,} bonds")
    return Topology(
        name,
        residue,
        np.array(number, int),
        insertion=insertion,
        chain_key=segment,
        segment=segment,
        mass=np.array(mass, float),
        bonds=[place.get(int(atom), -1) for atom in bonded],
        has_all_bonds=True,
    )
