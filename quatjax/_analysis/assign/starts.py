"""The motions from which the search descends.

Each block stands for its centre. The centroid of those does not depend on their order, so two
pairs fix a turn about it. Two far centres of the target are the anchors, and the mobile pairs with
the most similar radii and distance are turned onto them. Each turn is refitted to the nearest
neighbours, whose distances rank it.

A block of several points also has a turn of its own. So a few blocks are laid on each of their
kind, which serves too where blocks are missing or misplaced, and the centroid misleads.
"""

import numpy as np

from quatjax._analysis.assign.blocks import Blocks, Motions, best_turns, fitted
from quatjax._kernels.backend import Backend

_SURVIVORS, _FIRST_SAMPLE, _SAMPLE, _MOST_PARTNERS, _MOST_PAIRS = 64, 16, 512, 256, 2000
_ANCHOR_KINDS, _ANCHORS_OF_A_KIND = 3, 3


def _centres(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The centre of a blank is NaN."""
    return (np.nan_to_num(points) * weights[..., None]).sum(1) / weights.sum(1)[:, None]


def _best(motions: Motions, ranks: np.ndarray, only_distinct: bool) -> tuple[Motions, np.ndarray]:
    """Turns within about two degrees of each other count as one."""
    kept: list[int] = []
    for index in np.argsort(ranks, kind="stable").tolist():
        traces = (motions.matrix[kept] * motions.matrix[index]).sum((1, 2))
        if len(kept) < _SURVIVORS and not (only_distinct and (traces > 3 - 1e-3).any()):
            kept.append(index)
    return motions.at(np.array(kept, int)), ranks[kept]


class Starts:
    def __init__(self, backend: Backend, blocks: Blocks) -> None:
        self._backend, self._blocks = backend, blocks
        self._x = _centres(blocks.mobile, blocks.mobile_weights)
        self._y = _centres(blocks.target, blocks.weights)
        self._columns, self._rows = (
            np.flatnonzero(np.isfinite(x[:, 0])) for x in (self._x, self._y)
        )

    def _alike(self, row: int, among: np.ndarray) -> np.ndarray:
        return among[self._blocks.kind[among] == self._blocks.kind[row]]

    def _nearest(self, moved: np.ndarray, y: np.ndarray, row: int) -> tuple[np.ndarray, np.ndarray]:
        """Finds the nearest mobile centre and its square distance, for each of several motions."""
        columns = self._alike(row, self._columns)
        squares = ((moved[:, columns] - y[row]) ** 2).sum(-1)
        return columns[squares.argmin(1)], squares.min(1)

    def _turns_onto_anchors(self, x: np.ndarray, y: np.ndarray, sign: float) -> np.ndarray:
        # An anchor of a rare kind has few partners to try.
        rarity = np.bincount(self._blocks.kind)[self._blocks.kind] ** -0.125
        a = int(np.argmax(np.linalg.norm(y, axis=1) * rarity))
        areas = np.linalg.norm(np.cross(y[a], y), axis=1) * rarity
        b = int(np.argmax(np.where(np.arange(len(y)) == a, -1, areas)))
        errors = [(np.linalg.norm(x, axis=1) - np.linalg.norm(y[row])) ** 2 for row in (a, b)]
        partners = (
            self._alike(row, np.argsort(e))[:_MOST_PARTNERS] for row, e in zip((a, b), errors)
        )
        p, q = (index.ravel() for index in np.meshgrid(*partners))
        off = np.linalg.norm(x[p] - x[q], axis=1) - np.linalg.norm(y[a] - y[b])
        error = np.where(p == q, np.inf, errors[0][p] + errors[1][q] + off**2 / 2)
        best = np.argsort(error, kind="stable")[: min(4 * len(y) + 60, _MOST_PAIRS)]
        covariance = y[a, :, None] * x[p[best], None] + y[b, :, None] * x[q[best], None]
        return best_turns(self._backend, covariance, sign)

    def from_centres(self, sign: float) -> tuple[Motions, np.ndarray] | None:
        if not len(self._rows) == len(self._columns) == len(self._y) > 1:
            return None
        x_mean, y_mean = self._x.mean(0, keepdims=True), self._y.mean(0, keepdims=True)
        x, y = self._x - x_mean, self._y - y_mean
        turns, outermost = self._turns_onto_anchors(x, y, sign), np.argsort(-(y**2).sum(1))
        for sample in (_FIRST_SAMPLE, _SAMPLE, _SAMPLE):
            rows, moved = outermost[:sample], x @ turns.mT
            nearest = x[np.stack([self._nearest(moved, y, row)[0] for row in rows], 1)]
            turns = best_turns(self._backend, y[rows].T @ nearest, sign)
            ranks = ((nearest @ turns.mT - y[rows]) ** 2).sum((1, 2))
            motions, ranks = _best(Motions(turns, y_mean - x_mean @ turns.mT), ranks, True)
            turns = motions.matrix
        return motions, ranks

    def from_blocks(self, sign: float) -> tuple[Motions, np.ndarray] | None:
        blocks, pairs = self._blocks, []
        largest = sorted(blocks.kinds, key=lambda kind: -blocks.weights[kind].mean())
        for kind in largest[:_ANCHOR_KINDS] if blocks.weights.shape[1] >= 3 else ():
            sides = [self._alike(kind.start, side) for side in (self._rows, self._columns)]
            # The side with fewer blocks gives the anchors, so that each is sure to have a partner.
            size = len(sides[fewer := int(len(sides[1]) < len(sides[0]))])
            # With a reach, only some of the blocks may be well placed.
            count = max(_ANCHORS_OF_A_KIND, 0 if blocks.far_square is None else 600 // (1 + size))
            sides[fewer] = sides[fewer][np.unique(np.arange(count) * size // count)[:size]]
            pairs += [(row, column) for row in sides[0] for column in sides[1]]
        if not pairs:
            return None
        i, j = np.transpose(pairs)
        motions = fitted(self._backend, blocks.mobile[j], blocks.target[i], blocks.weights[i], sign)
        moved, ranks = motions.apply(self._x), np.zeros(len(pairs))
        for row in self._rows[:: 1 + len(self._rows) // 64]:
            if len(self._alike(row, self._columns)):
                squares = self._nearest(moved, self._y, row)[1]
                ranks += squares / (1 + squares / (blocks.far_square or np.inf))
        return _best(motions, ranks, False)
