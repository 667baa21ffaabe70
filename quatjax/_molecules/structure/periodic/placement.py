"""Chooses, in each frame anew, the image of every whole molecule that nothing holds in place.

A *body* is a molecule with those that its contacts still hold. Each goes to the image nearest the
middle of the fitted atoms, as with cpptraj's autoimage. The exception is a body that touches the
fitted atoms in another image, as a ligand at the tip of a long protein does.
"""

import dataclasses

import numpy as np

from quatjax._molecules.structure.periodic import boxes

# In ångström, from a body's rim. C-alpha atoms lie this deep and more below a surface.
_TOUCH = 8.0
_MOST_ANCHORS = 512


def _sums(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Over the second axis, for groups numbered from 0 without a gap."""
    order = np.argsort(group, kind="stable")
    starts = np.flatnonzero(np.diff(group[order], prepend=-1))
    return np.add.reduceat(values.take(order, 1), starts, 1)


def _circular_mean(points: np.ndarray, weights: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Finds the middle of a cloud whose points lie in any images, itself in any image."""
    phases = np.exp(2j * np.pi * (points @ np.linalg.inv(cells)))
    return np.angle(weights @ phases)[:, None] / (2 * np.pi) @ cells


def _distances(points: np.ndarray, anchors: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """Measures the distance from each point to the nearest anchor of its frame."""
    squares = np.empty(len(points))
    for start in range(0, len(points), 256):
        part = slice(start, start + 256)
        vectors = anchors[frames[part]] - points[part, None]
        squares[part] = np.einsum("pai,pai->pa", vectors, vectors).min(1)
    return np.sqrt(squares)


def _prefer_touching(
    centres: np.ndarray, reach: np.ndarray, anchors: np.ndarray, cells: np.ndarray
) -> None:
    """Moves `centres` to another image where that is within `reach` of the anchors, and nearer."""
    anchors = anchors[:, :: -(-anchors.shape[1] // _MOST_ANCHORS)]
    low, high = anchors.min(1, keepdims=True), anchors.max(1, keepdims=True)
    start, best = centres.copy(), np.full(reach.shape, np.nan)
    for shift in np.moveaxis(boxes.IMAGES[1:] @ cells, 1, 0):
        others = start + shift[:, None]
        outside = np.maximum(np.maximum(low - others, others - high), 0)
        frame, body = np.nonzero(np.einsum("fbi,fbi->fb", outside, outside) < reach**2)
        new = np.isnan(best[frame, body])
        first = frame[new], body[new]
        best[first] = np.minimum(_distances(start[first], anchors, first[0]), reach[first])
        distances = _distances(others[frame, body], anchors, frame)
        nearer = distances < best[frame, body]
        found = frame[nearer], body[nearer]
        centres[found], best[found] = others[found], distances[nearer]


@dataclasses.dataclass
class Placement:
    molecule: np.ndarray  # of each atom, numbered from 0
    root: int  # the molecule that stays
    is_fitted: np.ndarray  # for each atom
    is_chain: np.ndarray  # for each molecule
    is_water: np.ndarray
    contacts: np.ndarray  # pairs of an atom and its parent in another molecule, parents first
    longest_contacts: np.ndarray

    def place(self, xyz: np.ndarray, cells: np.ndarray) -> None:
        periodic = np.flatnonzero(boxes.are_periodic(cells))
        ends = xyz.take(self.contacts, 1)[periodic]
        holds = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=-1) <= self.longest_contacts
        # Nearly always, all frames have the same contacts.
        alike: dict[bytes, list[int]] = {}
        for row, key in enumerate(map(bytes, holds)):
            alike.setdefault(key, []).append(row)
        for rows in alike.values():
            head = np.arange(len(self.is_chain))
            for child, parent in self.molecule[self.contacts[holds[rows[0]]]].tolist():
                head[child] = head[parent]
            if (head != self.root).any():
                frames = periodic[rows]
                xyz[frames] = self._placed(xyz[frames], cells[frames], head)

    def _placed(self, xyz: np.ndarray, cells: np.ndarray, head: np.ndarray) -> np.ndarray:
        """`head` names each molecule's body, by the molecule that leads it."""
        heads, body = np.unique(head[self.molecule], return_inverse=True)
        sizes = np.bincount(body).astype(np.float32)
        centres = _sums(xyz, body) / sizes[:, None]
        offsets = xyz - centres.take(body, 1)
        radii = np.sqrt(_sums(np.einsum("fai,fai->fa", offsets, offsets), body) / sizes)
        is_root, is_water = heads == self.root, self.is_water[heads]
        fitted = np.bincount(body, self.is_fitted) * (is_root | ~is_water)
        placed = is_root
        # Chains come first, so that the small molecules find the whole assembly.
        for turn in (self.is_chain[heads] & ~is_root, ~self.is_chain[heads] & ~is_root):
            if not turn.any():
                continue
            anchors = xyz[:, self.is_fitted & placed[body]]
            middle = anchors.mean(1, keepdims=True)
            if 2 * fitted[placed].sum() < fitted.sum():
                # Most fitted atoms are loose themselves, as the lipids of a micelle are.
                rough = _circular_mean(centres, fitted, cells)
                middle = middle + boxes.shortest_images(rough - middle, cells)
            goals = middle + boxes.shortest_images(centres[:, turn] - middle, cells)
            solutes = ~is_water[turn]
            if solutes.any():
                of_solutes = goals[:, solutes]
                _prefer_touching(of_solutes, _TOUCH + radii[:, turn][:, solutes], anchors, cells)
                goals[:, solutes] = of_solutes
            # Whole box vectors, so that a body in the right image keeps its digits.
            shifts = np.zeros_like(centres)
            shifts[:, turn] = np.rint((goals - centres[:, turn]) @ np.linalg.inv(cells)) @ cells
            xyz += shifts.take(body, 1)
            centres += shifts
            placed = placed | turn
        return xyz
