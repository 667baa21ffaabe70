"""Fits of frames that hold the atoms to fit, and then any others to measure."""

from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import quatjax.numpy as qn

if TYPE_CHECKING:
    from quatjax._molecules.structure.equivalents import Equivalents
    from quatjax.symmetry import Symmetry


def _symmetry() -> ModuleType:
    """Its import would be a noticeable part of a small job."""
    from quatjax import symmetry

    return symmetry


def leaves_a_turn_open(xyz: np.ndarray) -> bool:
    """Whether the points lie within a twentieth of an ångström of one line."""
    spread = np.linalg.svd(xyz - xyz.mean(0), compute_uv=False) / np.sqrt(len(xyz))
    return bool(len(xyz) < 3 or spread[1] < 0.05)


def moved(
    frames: np.ndarray, target: np.ndarray, weights: np.ndarray | None, last: int
) -> np.ndarray:
    """The `last` atoms, after fitting the first ones to `target`."""
    return qn.align(frames[:, : len(target)], target, weights=weights).apply(frames[:, -last:])


class Measure(NamedTuple):
    weights: tuple[
        np.ndarray | None, np.ndarray | None
    ]  # of the atoms to fit, and of those to measure
    equivalents: "Equivalents | None"  # among those to measure
    fit: bool

    @property
    def symmetry(self) -> "Symmetry | None":
        """The equivalents, if no search has a part in them."""
        return (
            self.equivalents.within if self.equivalents and not self.equivalents.exchanges else None
        )

    def rmsd(self, frames: np.ndarray, targets: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """`targets` are for the atoms to fit, and for those to measure."""
        fit, count = self.fit, len(targets[1])
        if frames.shape[1] != len(targets[0]):
            frames = (
                moved(frames, targets[0], self.weights[0], count) if fit else frames[:, -count:]
            )
            fit = False
        weights = self.weights[1]
        if exact := self.symmetry:
            return _symmetry().rmsd(frames, targets[1], exact, fit=fit, weights=weights)
        if self.equivalents:
            order = self.equivalents.match(frames, targets[1], fit, weights)
            frames = np.take_along_axis(frames, order[..., None], 1)
        return qn.rmsd(frames, targets[1], fit=fit, weights=weights)

    def least(
        self, frames: np.ndarray, targets: tuple[np.ndarray, np.ndarray], sizes: list[int]
    ) -> np.ndarray:
        """The least RMSD, where the atoms to fit are several alternatives of these `sizes`."""
        if len(sizes) < 2:
            return self.rmsd(frames, targets)
        (weights, others), found = self.weights, []
        for fitted in np.split(np.arange(sum(sizes)), np.cumsum(sizes[:-1])):
            measure = self._replace(weights=(None if weights is None else weights[fitted], others))
            atoms = np.r_[fitted, sum(sizes) : frames.shape[1]]
            found.append(measure.rmsd(frames[:, atoms], (targets[0][fitted], targets[1])))
        return np.min(found, 0)

    def table(
        self, rows: np.ndarray, columns: np.ndarray | None, fitted: int, last: int
    ) -> np.ndarray:
        """For frames with so many atoms to fit and to measure. No `columns` means the rows."""
        weights = self.weights[0]
        if self.fit and rows.shape[1] == fitted:
            if self.equivalents is None:
                return qn.pairwise_rmsd(rows, columns, weights=weights)
            if exact := self.symmetry:
                return _symmetry().pairwise_rmsd(rows, columns, symmetry=exact, weights=weights)
        if columns is not None:
            return np.array([self.rmsd(columns, (x[:fitted], x[-last:])) for x in rows])
        values = np.zeros((len(rows), len(rows)), np.float32)
        for index, x in enumerate(rows[:-1]):
            values[index, index + 1 :] = self.rmsd(rows[index + 1 :], (x[:fitted], x[-last:]))
        return values + values.T
