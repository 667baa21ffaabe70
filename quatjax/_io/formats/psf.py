"""CHARMM's topologies, through mdtraj's reader of sections.

mdtraj's own topology would rename the atoms, drop their masses, and refuse insertion codes.
"""

import re

import numpy as np

from quatjax._io import compat
from quatjax._io.staging import Source
from quatjax._io.topology import Topology

# A serial number, a segment that may be blank, a residue's number with its insertion code, the
# residue's name, the atom's name, its type, its charge and its mass.
_ATOM = re.compile(
    r"(\d+)\s+(?:(\S+)\s+)?(-?\d+)([A-Za-z]?)\s+(\S+)\s+(\S+)\s+\S+\s+\S*\.\S*\s+(\S*\.\S*)(?:\s|$)"
)


def _section(text: str, title: str) -> tuple[int, list] | None:
    start = re.search(rf"^ *\d+ +!{title}", text, re.MULTILINE)
    if start is None:
        return None
    # The reader expects a blank line before the next section, which not every writer leaves.
    end = re.compile(r"^[ \d]+!", re.MULTILINE).search(text, start.end())
    return compat.psf_section(text[start.start() : end.start() if end else None] + "\n")


def read_topology(source: Source) -> Topology:
    text = "".join(source.lines())
    atoms = _section(text, "NATOM") if text.lstrip().startswith("PSF") else None
    if atoms is None:
        raise ValueError("it has no section of atoms")
    count, lines = atoms
    rows = [found.groups("") for found in map(_ATOM.match, lines) if found]
    if not len(rows) == len(lines) == count:
        raise ValueError(f"{len(rows):,} of its {count:,} atoms can be read")
    serial, segment, number, insertion, residue, name, mass = zip(*rows)
    if (np.array(serial, int) != np.arange(1, count + 1)).any():
        raise ValueError("its atoms are not numbered in order")
    bond_count, bonded = _section(text, "NBOND") or (0, [])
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
        bonds=np.array(bonded, int) - 1,
        has_all_bonds=True,
    )
