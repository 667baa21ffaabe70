"""Fits each frame once, and measures any number of its parts.

A frame starts with the atoms to fit, and ends with those to measure. The two may be the same.
"""

from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

import quatjax.numpy as qn
from quatjax import Alignment
from quatjax._for_molecules import align_core

if TYPE_CHECKING:
    from quatjax._molecules.structure.equivalents import Equivalents
    from quatjax._molecules.structure.matching.chain_maps import ChainMap, ChainMaps
    from quatjax.symmetry import Symmetry

# A fit uses all of its atoms or their rigid core. None leaves the frames where they are.
Fit = Literal["all", "core"] | None
# A map of the chains must gain this much, in square ångström, to replace that of the labels.
_LEAST_GAIN = 1e-6


def _symmetry() -> ModuleType:
    """Its import would be a noticeable part of a small job."""
    from quatjax import symmetry

    return symmetry


def leaves_a_turn_open(xyz: np.ndarray) -> bool:
    """Tells whether the points lie within a twentieth of an ångström of one line."""
    spread = np.linalg.svd(xyz - xyz.mean(0), compute_uv=False) / np.sqrt(len(xyz))
    return bool(len(xyz) < 3 or spread[1] < 0.05)


def motions(
    mobile: np.ndarray, target: np.ndarray, weights: np.ndarray | None, fit: Fit
) -> Alignment[np.ndarray]:
    if fit == "core":
        return align_core(mobile, target, weights)
    return qn.align(mobile, target, weights=weights)


def _only(is_present: np.ndarray, weights: np.ndarray | None) -> np.ndarray | None:
    if is_present.all():
        return weights
    return is_present.astype(np.float32) if weights is None else weights * is_present


class Target(NamedTuple):
    fitted: np.ndarray
    measured: np.ndarray
    # This is the trace of its chains, if the target is not the reference of the maps.
    trace: np.ndarray | None = None


class Measure(NamedTuple):
    """Describes one set of atoms. Its methods take the positions of just those."""

    places: slice | np.ndarray  # among all measured atoms
    weights: np.ndarray | None
    equivalents: "Equivalents | None"

    @property
    def symmetry(self) -> "Symmetry | None":
        """Gives the equivalents, if no search has a part in them."""
        is_exact = self.equivalents and not self.equivalents.exchanges
        return self.equivalents.within if self.equivalents and is_exact else None

    def paired(self, frames: np.ndarray, target: np.ndarray, fit: bool) -> np.ndarray:
        if not self.equivalents:
            return frames
        order = self.equivalents.match(frames, target, fit, self.weights)
        return np.take_along_axis(frames, order[..., None], 1)

    def rmsd(self, frames: np.ndarray, target: np.ndarray, fit: bool) -> np.ndarray:
        if exact := self.symmetry:
            return _symmetry().rmsd(frames, target, exact, fit=fit, weights=self.weights)
        return qn.rmsd(self.paired(frames, target, fit), target, fit=fit, weights=self.weights)

    def angle(self, frames: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Gives the angle, in degrees, of the rotation that would lay the atoms on the target."""
        turn = qn.align(self.paired(frames, target, False), target, weights=self.weights).quaternion
        return np.degrees(qn.quaternion.angle(turn, [1, 0, 0, 0]))


class _Placed(NamedTuple):
    """Holds the measured atoms of some frames after their fit, and how they are to be measured."""

    xyz: np.ndarray
    measures: Sequence[Measure]
    rmsd_of_fit: np.ndarray

    def columns(self, target: np.ndarray, with_angles: bool = False) -> np.ndarray:
        parts = [(x, self.xyz[:, x.places], target[x.places]) for x in self.measures]
        found = [measure.rmsd(xyz, there, False) for measure, xyz, there in parts]
        if with_angles:
            found += [measure.angle(xyz, there) for measure, xyz, there in parts]
        return np.array(found)


class Measurement(NamedTuple):
    fit: Fit
    weights: np.ndarray | None  # of the atoms to fit
    measures: Sequence[Measure]
    # This is set where the one measure is of the fitted atoms, so that their order needs its own
    # fit.
    measures_the_fit: bool
    maps: "ChainMaps | None" = None

    def _placed(
        self, mobile: np.ndarray, measured: np.ndarray, target: Target, is_present: np.ndarray
    ) -> _Placed:
        of_fitted, of_measured = is_present[: mobile.shape[1]], is_present[-measured.shape[1] :]
        measures = [
            x._replace(weights=_only(of_measured[x.places], x.weights)) for x in self.measures
        ]
        if self.fit is None:
            return _Placed(measured, measures, np.zeros(len(mobile)))
        fit = motions(mobile, target.fitted, _only(of_fitted, self.weights), self.fit)
        return _Placed(fit.apply(measured), measures, fit.rmsd)

    def _as_listed(self, frames: np.ndarray, target: Target) -> _Placed:
        if self.measures_the_fit and self.fit:
            frames = self.measures[0].paired(frames, target.fitted, True)
        mobile, measured = frames[:, : len(target.fitted)], frames[:, -len(target.measured) :]
        placed = self._placed(mobile, measured, target, np.ones(frames.shape[1], bool))
        if self.measures_the_fit and self.fit:
            return placed._replace(measures=[self.measures[0]._replace(equivalents=None)])
        return placed

    def _under(self, chain_map: "ChainMap", frames: np.ndarray, target: Target) -> _Placed:
        assert self.maps is not None
        count, cofactors = len(target.fitted), self.maps.cofactors
        mobile, measured = (frames.take(x, 1) for x in np.split(chain_map.order, [count]))
        if self.maps.exchanges and self.fit:
            # The fitted cofactors follow their chains, so each one takes the nearest copy's place.
            in_chains = chain_map.is_present[:count].copy()
            in_chains[cofactors] = False
            moved = qn.align(mobile, target.fitted, mask=in_chains).apply(mobile[:, cofactors])
            order = self.maps.exchanges.match(moved, target.fitted[cofactors], False, None)
            mobile[:, cofactors] = np.take_along_axis(mobile[:, cofactors], order[..., None], 1)
        return self._placed(mobile, measured, target, chain_map.is_present)

    def _improvements(
        self, frames: np.ndarray, target: Target, by_label: _Placed, must_be_whole: bool
    ) -> Iterator[tuple[np.ndarray, _Placed]]:
        """Yields frames that another map of the chains serves better than any before it.

        Of the maps that fit about as well as the best one, the least mean squares of the measures
        decide. A copy that was not selected never rules out the chain that was.
        """
        if self.maps is None:
            return
        # Its import would be a noticeable part of a small job.
        from quatjax._molecules.structure.matching.copies import fits_about_as_well

        def squares(placed: _Placed) -> np.ndarray:
            return (placed.columns(target.measured) ** 2).sum(0)

        best_fit, tried = by_label.rmsd_of_fit.copy(), []
        for chain_map, rows in self.maps.candidates(frames, target.trace):
            if chain_map.is_present.all() or not must_be_whole:
                placed = self._under(chain_map, frames[rows], target)
                tried.append((chain_map, rows, placed.rmsd_of_fit, squares(placed)))
                if chain_map.keeps_fitted:
                    best_fit[rows] = np.fmin(best_fit[rows], placed.rmsd_of_fit)
        is_allowed = fits_about_as_well(by_label.rmsd_of_fit, best_fit)
        least = np.where(is_allowed, squares(by_label) - _LEAST_GAIN, np.inf)
        for chain_map, rows, rmsd_of_fit, cost in tried:
            is_better = fits_about_as_well(rmsd_of_fit, best_fit[rows]) & (cost < least[rows])
            if is_better.any():
                least[rows[is_better]] = cost[is_better]
                yield rows[is_better], self._under(chain_map, frames[rows[is_better]], target)

    def columns(self, frames: np.ndarray, target: Target, with_angles: bool = False) -> np.ndarray:
        """Gives a row of RMSDs for each measure, and then any rows of angles."""
        if self.measures_the_fit and self.fit == "all" and not with_angles:
            return self.measures[0].rmsd(frames, target.measured, True)[None]
        by_label = self._as_listed(frames, target)
        values = by_label.columns(target.measured, with_angles)
        for rows, placed in self._improvements(frames, target, by_label, False):
            values[:, rows] = placed.columns(target.measured, with_angles)
        return values

    def worst(self, frames: np.ndarray, target: Target) -> np.ndarray:
        """Gives each frame's largest RMSD under the labels, be it of the fit or of a measure."""
        placed = self._as_listed(frames, target)
        return np.maximum(placed.rmsd_of_fit, placed.columns(target.measured).max(0))

    def in_common_frame(self, frames: np.ndarray, target: Target) -> np.ndarray:
        """Gives the measured atoms after the fit, without regard to their equivalents."""
        by_label = self._replace(measures_the_fit=False)._as_listed(frames, target)
        for rows, placed in self._improvements(frames, target, by_label, True):
            by_label.xyz[rows] = placed.xyz
        return by_label.xyz

    def table(
        self, rows: np.ndarray, columns: np.ndarray | None, fitted: int, last: int
    ) -> np.ndarray:
        """Compares frames with so many atoms to fit and to measure. No `columns` means the rows."""
        (measure,) = self.measures
        if self.fit and self.measures_the_fit:
            if measure.equivalents is None:
                return qn.pairwise_rmsd(rows, columns, weights=self.weights)
            if exact := measure.symmetry:
                return _symmetry().pairwise_rmsd(
                    rows, columns, symmetry=exact, weights=self.weights
                )

        def from_frame(frame: np.ndarray, others: np.ndarray) -> np.ndarray:
            trace = self.maps.trace(frame) if self.maps else None
            return self.columns(others, Target(frame[:fitted], frame[-last:], trace))[0]

        if columns is not None:
            return np.array([from_frame(x, columns) for x in rows])
        values = np.zeros((len(rows), len(rows)), np.float32)
        for index, x in enumerate(rows[:-1]):
            values[index, index + 1 :] = from_frame(x, rows[index + 1 :])
        return values + values.T
