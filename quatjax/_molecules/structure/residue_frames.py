"""Measures how much the backbone frames of residues turn."""

import tempfile
from collections.abc import Iterable

import numpy as np

import quatjax.numpy as qn
from quatjax._molecules.structure.topology import Topology

# So many frames of residues are held in memory at once.
_AT_ONCE = 1 << 19


def backbone_among(topology: Topology, atoms: np.ndarray) -> np.ndarray:
    """Gives the `(residues, 3)` places of N, CA and C among `atoms`, where all three are."""
    places = np.full((len(topology.residue_starts), 3), -1)
    for column, name in enumerate(("N", "CA", "C")):
        # Of two atoms with one name, the first is written last and so stays.
        found = np.flatnonzero(topology.standard_name[atoms] == name)[::-1]
        places[topology.residue[atoms[found]], column] = found
    return places[(places >= 0).all(1)]


def angular_spread(chunks: Iterable[np.ndarray]) -> np.ndarray:
    """Gives each residue's root mean square angle from its geodesic mean frame, in degrees.

    A chunk holds N, CA and C as `(frames, residues, 3, 3)`. The mean is found by iteration, so the
    quaternions wait in a temporary file, and are read back for a few residues at a time.
    """
    with tempfile.TemporaryFile(prefix="quatjax-") as file:
        lengths, residues = [], 0
        for chunk in chunks:
            frames = qn.backbone_frames(*chunk.transpose(2, 1, 0, 3))
            file.write(qn.quaternion.from_matrix(frames).tobytes())
            lengths.append(len(chunk))
            residues = len(frames)
        starts, step = np.cumsum([0, *lengths]).tolist(), max(1, _AT_ONCE // sum(lengths))
        spread = []
        for first in range(0, residues, step):
            turns = np.empty((min(step, residues - first), starts[-1], 4), np.float32)
            for start, length in zip(starts, lengths):
                part = turns[:, start : start + length]
                file.seek(turns[0, 0].nbytes * (start * residues + first * length))
                part[:] = np.frombuffer(file.read(part.nbytes), np.float32).reshape(part.shape)
            is_usable = np.isfinite(turns[..., 0])
            spread.append(qn.mean_rotation(turns, measure="geodesic", mask=is_usable).rmsd)
    return np.degrees(np.concatenate(spread).astype(np.float64))
