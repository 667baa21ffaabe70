"""One item in NumPy: its blocks sorted into kinds, what it costs to pair two, and their fit."""

import itertools
from typing import NamedTuple

import numpy as np

from quatjax._analysis.assign import limits
from quatjax._kernels.backend import Backend
from quatjax._modes.solve import nearest_rotation

_PROHIBITIVE = 1e7
BLANK = -1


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


def _in_kinds(
    sides: list[np.ndarray], kinds: list[np.ndarray]
) -> tuple[list[np.ndarray], np.ndarray]:
    """Lists each side's blocks kind after kind. The side with fewer of a kind gets blanks."""
    given: list[list[np.ndarray]] = [[], []]
    for kind in np.unique(kinds[1]):
        alike = [side[of_side == kind] for side, of_side in zip(sides, kinds)]
        for listed, blocks in zip(given, alike):
            listed.append(
                np.pad(blocks, (0, max(map(len, alike)) - len(blocks)), constant_values=BLANK)
            )
    return list(map(np.concatenate, given)), np.repeat(
        range(len(given[0])), list(map(len, given[0]))
    )


class Blocks:
    """Both sides' `(blocks, length, 3)` points lie kind after kind, with a radius of about 1."""

    def __init__(
        self, item: dict[str, np.ndarray], length: int, is_fitted: bool, is_partial: bool
    ) -> None:
        weights = np.where(item.get("mask", True), item.get("weights", 1.0), 0.0)
        weights = np.broadcast_to(weights, item["target"].shape[:1]).reshape(-1, length)
        self.is_partial = is_partial
        self.counts = np.asarray(weights.any(1) | ("reach" in item))
        self.exists = (
            ~np.isnan(item["mobile"]).reshape(-1, 3 * length).all(1) if is_partial else self.counts
        )
        if not (self.counts.any() and self.exists.any()) or (
            is_partial and np.isinf(item["mobile"]).any()
        ):
            raise BadItem
        self.labels = np.zeros((2, len(weights)), int)
        if "labels" in item:
            labels = np.concatenate(
                [item[x].reshape(-1, length) for x in ("labels", "target_labels")]
            )
            self.labels = np.unique(labels, axis=0, return_inverse=True)[1].reshape(2, -1)
        sides = [np.flatnonzero(x) for x in (self.exists, self.counts)]
        self.given, self.kind = _in_kinds(sides, [x[side] for x, side in zip(self.labels, sides)])
        self.weights = np.where(self.given[1][:, None] == BLANK, 0.0, weights[self.given[1]])
        x, y = (
            item[name].reshape(-1, length, 3)[places].astype(float)
            for name, places in zip(("mobile", "target"), self.given)
        )
        x[~np.isfinite(x).all(-1)] = x[self.given[0] == BLANK] = np.nan
        y[self.weights == 0] = 0
        has_partners = (self.given[0] == BLANK).sum() <= (~self.exists).sum() * is_partial
        if not (
            has_partners
            and (self.weights >= 0).all()
            and np.isfinite(y).all()
            and np.isfinite(x).any()
        ):
            raise BadItem
        edges = [*np.flatnonzero(np.diff(self.kind, prepend=-1)).tolist(), len(self.kind)]
        self.kinds = [slice(*pair) for pair in itertools.pairwise(edges)]
        if max(np.diff(edges)) > limits.MOST_BLOCKS:
            raise BadItem
        usual = np.concatenate([self.weights[k] * 0 + self.weights[k].mean(0) for k in self.kinds])
        self.mobile_weights = usual * np.isfinite(x[..., 0])
        y_mean = np.average(y.reshape(-1, 3), 0, self.weights.ravel())
        x_mean = (np.nan_to_num(x) * self.mobile_weights[..., None]).sum((0, 1))
        x_mean = x_mean / max(self.mobile_weights.sum(), 1e-300) if is_fitted else y_mean
        x, y = x - x_mean, y - y_mean
        unit = max(
            np.abs(y[self.weights > 0]).max(), np.abs(x[self.mobile_weights > 0]).max(initial=0)
        )
        self.mobile, self.target = x / (unit or 1), y / (unit or 1)
        self.in_place = Motions(np.eye(3), (x_mean - y_mean)[None] / (unit or 1))
        self.are_chains = (
            length >= limits.SHORTEST_CHAIN
            and max(np.diff(edges)) <= limits.MOST_CHAINS
            and "reach" not in item
        )
        self.far_square = (item["reach"] / (unit or 1)) ** 2 if "reach" in item else None

    def cost_and_factor(
        self, moved: np.ndarray, rows: int | slice, missing_square: float | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns moved blocks' costs on the target's `rows`, and their shares in the next fit.

        In a partial search a missing point costs `missing_square`, or else as much as the others.
        """
        squares, weights = ((moved - self.target[rows]) ** 2).sum(-1), self.weights[rows]
        total, found = np.nansum(weights * squares, -1), (weights * np.isfinite(squares)).sum(-1)
        missing = (weights * ~np.isfinite(squares)).sum(-1)
        if self.far_square is None:
            most = _PROHIBITIVE * squares.shape[-1]
            if not self.is_partial:
                total = np.where(missing > 0, most, total)
            elif missing_square is None:
                total = np.where(found > 0, total * (1 + missing / found), most * (missing > 0))
            else:
                total = total + missing * missing_square
            return np.minimum(total, most), np.ones_like(total)
        closeness = found * self.far_square / (found * self.far_square + total + 1e-300)
        return total * closeness + missing * self.far_square, closeness**2

    def costs(self, moved: np.ndarray) -> np.ndarray:
        """Returns the cost of each order.

        Where points are missing, the least mean square counts.
        """
        costs = self.cost_and_factor(moved, slice(None), 0)[0].sum(-1)
        if not self.is_partial:
            return costs
        found = (self.weights * np.isfinite(moved[..., 0])).sum((-2, -1))
        return np.where(found > 0, costs * self.weights.sum() / found, np.inf)

    def table(self, kind: slice, moved: np.ndarray, missing_square: float | None) -> np.ndarray:
        """Builds the table of costs, with a row for each of the target's blocks of that kind."""
        rows = range(kind.start, kind.stop)
        return np.array([self.cost_and_factor(moved[kind], row, missing_square)[0] for row in rows])

    def is_whole(self, order: np.ndarray) -> bool:
        has_all = np.isfinite(self.mobile[order][self.weights > 0]).all()
        return self.far_square is not None or self.is_partial or bool(has_all)

    def completed(self, order: np.ndarray) -> np.ndarray:
        """Gives each of the target's blocks a mobile one. Those that are open take what is left."""
        partner = (
            np.full(len(self.counts), BLANK) if self.is_partial else np.arange(len(self.counts))
        )
        rows = self.given[1] != BLANK
        partner[self.given[1][rows]] = self.given[0][order][rows]
        is_free = ~np.isin(np.arange(len(partner)), partner)
        for row in sorted(np.flatnonzero(partner == BLANK), key=lambda row: not self.counts[row]):
            # A block that counts must not get points of another kind.
            merit = 1 + 2 * (self.labels[0] == self.labels[1][row]) + self.exists
            partner[row] = np.argmax(merit * (is_free & ~(self.counts[row] & self.exists)))
            is_free[partner[row]] = False
        return partner
