"""Reads AMBER's text restarts and input coordinates, through mdtraj."""

import numpy as np

from quatjax._molecules.files.readers import InMemory, Reader, frames_of
from quatjax._molecules.files.staging import Source
from quatjax._molecules.structure.periodic import boxes
from quatjax._system.extras import require


def read_frames(source: Source) -> Reader:
    lines = list(source.lines())
    atoms, *time = lines[1].split()[:2]
    if int(atoms) > 2 * len(lines) or len(lines[-1].rstrip()) % 12:
        raise EOFError("it ends early")
    # Old files give a rectangular box by its lengths alone.
    has_box = (len(lines) - 2) % ((int(atoms) + 1) // 2) == 1 and int(atoms) > 2
    if has_box and len(lines[-1].rstrip()) == 36:
        lines[-1] = lines[-1].rstrip() + f"{90:12.7f}" * 3
    with require("mdtraj.formats").AmberRestartFile(source.copy_of(lines)) as file:
        xyz, _, lengths, angles = file.read()
    box = None if lengths is None else boxes.from_lengths_and_angles(lengths, angles)
    return InMemory(source.path, frames_of(xyz, box), np.array(time or ["nan"], float))
