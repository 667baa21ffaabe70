"""Interprets the six numbers of a DCD frame's cell, which mean something else to each writer.

    NAMD, VMD, OpenMM, LAMMPS (all as version 24)    a, cos γ, b, cos β, cos α, c
    older versions of those                          a, γ, b, β, α, c
    CHARMM before version 22, and cpptraj as 21      a, b, c, α, β, γ
    CHARMM since                                     the lower triangle of a symmetric matrix

As version 35, cpptraj has written the cosines, the symmetric matrix, and that matrix for
coordinates whose first box vector still lies along x. Only the coordinates tell those apart.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from quatjax._molecules.files.formats.dcd_header import Header
from quatjax._molecules.structure.notices import notify
from quatjax._molecules.structure.periodic import boxes

Reading = Callable[[np.ndarray], np.ndarray]

_DIAGONAL, _OFF_DIAGONAL = [0, 2, 5], [4, 3, 1]
_NAMD_VERSION, _FIRST_WITH_A_MATRIX = 24, 22
# Those of the hexagonal prism, the rhombic dodecahedron and the truncated octahedron.
_USUAL_COSINES = np.array([0, 1 / 3, 1 / 2])
_SHARPEST_ANGLE = 20
# Atoms that follow each other in a file are mostly nearer than this, unless the box parts them.
_NEIGHBOURS = 4.0


def _no_cell(cells: np.ndarray) -> np.ndarray:
    return np.zeros((len(cells), 3, 3))


NO_CELL: Reading = _no_cell


@np.errstate(all="ignore")
def _angles_between_lengths(cells: np.ndarray) -> np.ndarray:
    angles = cells[:, _OFF_DIAGONAL]
    are_cosines = (np.abs(angles) <= 1).all(1, keepdims=True)
    degrees = np.where(are_cosines, np.degrees(np.arccos(angles)), angles)
    return boxes.from_lengths_and_angles(cells[:, _DIAGONAL], degrees)


def _lengths_then_angles(cells: np.ndarray) -> np.ndarray:
    return boxes.from_lengths_and_angles(cells[:, :3], cells[:, 3:])


def _symmetric_matrix(cells: np.ndarray) -> np.ndarray:
    return cells[:, [[0, 1, 3], [1, 2, 4], [3, 4, 5]]]


def _matrix_turned_onto_x(cells: np.ndarray) -> np.ndarray:
    return boxes.from_lengths_and_angles(*boxes.lengths_and_angles(_symmetric_matrix(cells)))


_NAMES = {
    _angles_between_lengths: "lengths and cosines",
    _symmetric_matrix: "CHARMM's symmetric matrix",
    _matrix_turned_onto_x: "a matrix whose first vector lies along x in the coordinates",
}


def _are_angles(values: np.ndarray) -> bool:
    return bool(((values >= _SHARPEST_ANGLE) & (values <= 180 - _SHARPEST_ANGLE)).all())


def _neighbours_joined(candidate: Reading, xyz: np.ndarray, cells: np.ndarray) -> float:
    """Tells how many of the steps that cross the box get a length that is usual
    among the others.
    """
    total, edges = 0.0, np.linspace(0, _NEIGHBOURS, 81)
    for frame, box in zip(xyz, candidate(cells)):
        steps = np.diff(frame, axis=0)
        lengths = np.linalg.norm(steps, axis=1)
        usual = np.histogram(lengths, edges)[0]
        crossing = boxes.shortest_images(steps[None, lengths > 2 * _NEIGHBOURS], box[None])[0]
        total += np.histogram(np.linalg.norm(crossing, axis=1), edges)[0] @ usual / max(1, *usual)
    return total


@np.errstate(all="ignore")
def reading(
    header: Header,
    cell: np.ndarray,
    path: Path,
    sample: Callable[[], tuple[np.ndarray, np.ndarray]],
) -> Reading:
    """Decides from a file's first cell how its cells are to be read.

    `sample` reads some frames and their cells, in case of doubt.
    """
    between = cell[_OFF_DIAGONAL]
    could_be_cosines = bool((np.abs(between) <= 1).all())
    if header.version < _FIRST_WITH_A_MATRIX and cell[:3].all() and _are_angles(cell[3:]):
        return _lengths_then_angles
    if header.version == _NAMD_VERSION or header.version < _FIRST_WITH_A_MATRIX:
        has_angles = could_be_cosines or _are_angles(between)
        return _angles_between_lengths if has_angles else _symmetric_matrix
    usual = np.abs(np.abs(between)[:, None] - _USUAL_COSINES).min(1).max() < 1e-4
    if (between == 90).all() or (usual and header.from_cpptraj and between.any()):
        return _angles_between_lengths
    if not header.from_cpptraj or not between.any():
        return _symmetric_matrix

    # cpptraj's versions with this placeholder for a time step did not turn the coordinates.
    matrices = [_symmetric_matrix, _matrix_turned_onto_x]
    candidates = matrices[:: -1 if header.time_step == np.float32(0.001) else 1]
    candidates = [_angles_between_lengths] * could_be_cosines + candidates
    xyz, cells = sample()
    scores = [_neighbours_joined(candidate, xyz, cells) for candidate in candidates]
    second, best = sorted(scores)[-2:]
    if best > 1.2 * second + 1:
        return candidates[int(np.argmax(scores))]
    notify(f"cpptraj's DCD boxes are ambiguous; taking that of {path} for {_NAMES[candidates[0]]}")
    return candidates[0]
