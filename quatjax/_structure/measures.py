"""Fits of frames that hold the atoms to fit, and then any others to measure."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import quatjax.numpy as qn

if TYPE_CHECKING:
    from quatjax.symmetry import Symmetry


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
    symmetry: "Symmetry | None"  # of those to measure
    fit: bool

    def rmsd(self, frames: np.ndarray, targets: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """`targets` are for the atoms to fit, and for those to measure."""
        fit, count = self.fit, len(targets[1])
        if frames.shape[1] != len(targets[0]):
            frames = (
                moved(frames, targets[0], self.weights[0], count) if fit else frames[:, -count:]
            )
            fit = False
        if self.symmetry is None:
            return qn.rmsd(frames, targets[1], fit=fit, weights=self.weights[1])
        from quatjax import symmetry

        return symmetry.rmsd(frames, targets[1], self.symmetry, fit=fit, weights=self.weights[1])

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
            if self.symmetry is None:
                return qn.pairwise_rmsd(rows, columns, weights=weights)
            from quatjax import symmetry

            return symmetry.pairwise_rmsd(rows, columns, symmetry=self.symmetry, weights=weights)
        mobile = rows if columns is None else columns
        values = np.array([self.rmsd(mobile, (x[:fitted], x[-last:])) for x in rows])
        return np.triu(values, 1) + np.triu(values, 1).T if columns is None else values
