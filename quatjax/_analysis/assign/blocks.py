"""One item in NumPy: its blocks sorted into kinds, what it costs to pair two, and their fit."""

import itertools
from typing import NamedTuple

import numpy as np

from quatjax._analysis.assign import limits
from quatjax._kernels.backend import Backend
from quatjax._modes.solve import nearest_rotation

_PROHIBITIVE = 1e7


class Motions(NamedTuple):
    matrix: np.ndarray  # (..., 3, 3)
    shift: np.ndarray  # (..., 1, 3)

    def apply(self, points: np.ndarray) -> np.ndarray:
        return points @ self.matrix.mT + self.shift

    def at(self, index: int | np.ndarray) -> "Motions":
        return Motions(self.matrix[index], self.shift[index])


def best_turns(backend: Backend, covariance: np.ndarray, sign: float) -> np.ndarray:
    """Solves sums of target × mobile. With a `sign` of -1 the results are reflections."""
    return sign * nearest_rotation(backend, sign * covariance, "rotation")["rotation"]


def fitted(
    backend: Backend, x: np.ndarray, y: np.ndarray, weights: np.ndarray, sign: float
) -> Motions:
    """Fits `(fits, points, 3)` arrays. A mobile point that is missing does not count."""
    weights = (weights * np.isfinite(x[..., 0]))[..., None]
    shares, x = weights / np.maximum(weights.sum(-2, keepdims=True), 1e-300), np.nan_to_num(x)
    x_mean, y_mean = ((shares * points).sum(-2, keepdims=True) for points in (x, y))
    matrix = best_turns(backend, (y - y_mean).mT @ (shares * (x - x_mean)), sign)
    return Motions(matrix, y_mean - x_mean @ matrix.mT)


class BadItem(Exception):
    pass


class Blocks:
    """Both sides' `(blocks, length, 3)` points lie kind after kind, with a radius of about 1."""

    def __init__(self, item: dict[str, np.ndarray], length: int, is_fitted: bool) -> None:
        weights = np.where(item.get("mask", True), item.get("weights", 1.0), 0.0)
        weights = np.broadcast_to(weights, item["target"].shape[:1]).reshape(-1, length)
        counted = np.flatnonzero(weights.any(1) | ("reach" in item))
        self.given, kinds = [counted, counted], np.zeros((2, len(counted)), int)
        if "labels" in item and len(counted):
            labels = [item[x].reshape(-1, length)[counted] for x in ("labels", "target_labels")]
            kinds = np.unique(np.concatenate(labels), axis=0, return_inverse=True)[1].reshape(2, -1)
            self.given = [counted[np.argsort(side, kind="stable")] for side in kinds]
        self.kind, other = np.sort(kinds)
        self.weights = weights[self.given[1]].astype(float)
        x, y = (
            item[name].reshape(-1, length, 3)[places].astype(float)
            for name, places in zip(("mobile", "target"), self.given)
        )
        x[~np.isfinite(x).all(-1)], y[self.weights == 0] = np.nan, 0
        is_good = len(counted) and np.array_equal(self.kind, other) and (self.weights >= 0).all()
        if not (is_good and np.isfinite(y).all() and np.isfinite(x).any()):
            raise BadItem
        edges = [*np.flatnonzero(np.diff(self.kind, prepend=-1)).tolist(), len(counted)]
        self.kinds = [slice(*pair) for pair in itertools.pairwise(edges)]
        if max(np.diff(edges)) > limits.MOST_BLOCKS:
            raise BadItem
        usual = np.concatenate([self.weights[k] * 0 + self.weights[k].mean(0) for k in self.kinds])
        self.mobile_weights = usual * np.isfinite(x[..., 0])
        y_mean = np.average(y.reshape(-1, 3), 0, self.weights.ravel())
        x_mean = (np.nan_to_num(x) * self.mobile_weights[..., None]).sum((0, 1))
        x = x - (x_mean / max(self.mobile_weights.sum(), 1e-300) if is_fitted else y_mean)
        y = y - y_mean
        unit = max(
            np.abs(y[self.weights > 0]).max(), np.abs(x[self.mobile_weights > 0]).max(initial=0)
        )
        self.mobile, self.target = x / (unit or 1), y / (unit or 1)
        self.far_square = (item["reach"] / (unit or 1)) ** 2 if "reach" in item else None

    def cost_and_factor(
        self, moved: np.ndarray, rows: int | slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns moved blocks' costs on the target's `rows`, and their shares in the next fit."""
        squares, weights = ((moved - self.target[rows]) ** 2).sum(-1), self.weights[rows]
        total, found = np.nansum(weights * squares, -1), (weights * np.isfinite(squares)).sum(-1)
        missing = (weights * ~np.isfinite(squares)).sum(-1)
        if self.far_square is None:
            most = _PROHIBITIVE * squares.shape[-1]
            return np.where(missing > 0, most, np.minimum(total, most)), np.ones_like(total)
        closeness = found * self.far_square / (found * self.far_square + total + 1e-300)
        return total * closeness + missing * self.far_square, closeness**2

    def table(self, kind: slice, moved: np.ndarray) -> np.ndarray:
        """Builds the table of costs, with a row for each of the target's blocks of that kind."""
        rows = range(kind.start, kind.stop)
        return np.array([self.cost_and_factor(moved[kind], row)[0] for row in rows])

    def is_whole(self, order: np.ndarray) -> bool:
        has_all = np.isfinite(self.mobile[order][self.weights > 0]).all()
        return self.far_square is not None or bool(has_all)
