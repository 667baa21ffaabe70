"""The motions from which the search descends.

Each block stands for its centre. The centroid of those does not depend on their order, so two
pairs fix a turn about it. Two far centres of the target are the anchors, and the mobile pairs with
the most similar radii and distance are turned onto them. Each turn is refitted to the nearest
neighbours, whose distances rank it.

A block of several points also has a turn of its own. So a few blocks are laid on each of their
kind, which serves too where blocks are missing or misplaced, and the centroid misleads. Where
one side has spare centres, three of the other's are laid on the triangles most like theirs.
"""

import numpy as np

from quatjax._analysis.assign.blocks import Blocks, Motions, best_turns, fitted
from quatjax._kernels.backend import Backend
from quatjax._math import linalg, quaternions
from quatjax._modes.frames.descent import spread_turn

_SURVIVORS, _FIRST_SAMPLE, _SAMPLE, _MOST_PARTNERS, _MOST_PAIRS = 64, 16, 512, 256, 2000
_ANCHOR_KINDS, _ANCHORS_OF_A_KIND, _TRIANGLES, _MOST_TRIANGLES = 3, 3, 3, 600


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

    def square_spacing(self) -> float:
        """Returns the mean square distance from a centre of the target to the next of its kind."""
        rows = self._rows[:: 1 + len(self._rows) // 32]
        squares = (
            ((self._y[self._alike(row, self._rows)] - self._y[row]) ** 2).sum(1) for row in rows
        )
        nearest = [np.sort(x)[1] for x in squares if len(x) > 1]
        return float(np.mean(nearest or [0]))

    def spread(self, count: int, sign: float) -> Motions:
        """Returns so many turns and their inverses, so that either set may be the mobile one."""
        turns = linalg.join_matrix(
            quaternions.rotation_matrix(spread_turn(np.arange(1.0, count + 1), count))
        )
        turns = sign * np.concatenate([turns, turns.mT])
        x_mean, y_mean = (np.nanmean(x, 0, keepdims=True) for x in (self._x, self._y))
        return Motions(turns, y_mean - x_mean @ turns.mT)

    def _like_triangles(
        self, anchors: list[int], ours: np.ndarray, theirs: np.ndarray, among: np.ndarray
    ) -> np.ndarray:
        found, errors = np.zeros((1, 0), int), np.zeros(1)
        for k, anchor in enumerate(anchors):
            partners = self._alike(anchor, among)
            apart = np.linalg.norm(theirs[found][:, None] - theirs[partners, None], axis=-1)
            off = (apart - np.linalg.norm(ours[anchors[:k]] - ours[anchor], axis=-1)) ** 2
            longer = errors[:, None] + np.where(
                found[:, None] == partners[:, None], np.inf, off
            ).sum(-1)
            i, j = np.divmod(
                np.argsort(longer, None)[: _MOST_TRIANGLES if k else None], len(partners)
            )
            found, errors = np.c_[found[i], partners[j]], longer[i, j]
        return found

    def _from_triangles(self, sign: float) -> tuple[Motions, np.ndarray] | None:
        kind, centres, sides = self._blocks.kind, (self._x, self._y), (self._columns, self._rows)
        spares = np.subtract(*(np.bincount(kind[x], minlength=len(kind)) for x in sides))[kind]
        sure = [self._columns[spares[self._columns] <= 0], self._rows[spares[self._rows] >= 0]]
        side = int(len(sure[1]) >= len(sure[0]))
        ours, theirs, left = centres[side], centres[1 - side], sure[side].tolist()
        pairs: list[tuple[np.ndarray, ...]] = []
        while len(left) >= (3 if pairs else 1) and len(pairs) < _TRIANGLES:
            anchors: list[int] = []
            while left and len(anchors) < 3:
                distances = np.linalg.norm(ours[left, None] - ours[anchors or left[:1]], axis=-1)
                anchors.append(left.pop(distances.prod(1).argmax()))
            partners = theirs[self._like_triangles(anchors, ours, theirs, sides[1 - side])]
            pairs.append(np.broadcast_arrays(*(partners, ours[anchors])[:: 1 if side else -1]))
        if not pairs:
            return None
        x, y = np.concatenate(pairs, 1)
        motions, ranks = fitted(self._backend, x, y, np.ones(x.shape[:2]), sign), np.zeros(len(x))
        both = motions.apply(self._x), self._y[None]
        for place in sure[side][:: 1 + len(sure[side]) // 24]:
            others = both[1 - side][:, self._alike(place, sides[1 - side])]
            ranks += ((others - both[side][:, place, None]) ** 2).sum(-1).min(1)
        return _best(motions, ranks, False)

    def from_centres(self, sign: float) -> tuple[Motions, np.ndarray] | None:
        if not len(self._rows) == len(self._columns) == len(self._y) > 1:
            needs_triangles = self._blocks.is_partial and not self._blocks.are_chains
            return self._from_triangles(sign) if needs_triangles else None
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
        for kind in (
            largest[: None if blocks.are_chains else _ANCHOR_KINDS]
            if blocks.weights.shape[1] >= 3
            else ()
        ):
            sides = [self._alike(kind.start, side) for side in (self._rows, self._columns)]
            # The side with fewer blocks gives the anchors, so that each is sure to have a partner.
            size = len(sides[fewer := int(len(sides[1]) < len(sides[0]))])
            # With a reach, only some of the blocks may be well placed.
            count = max(_ANCHORS_OF_A_KIND, 0 if blocks.far_square is None else 600 // (1 + size))
            count = max(1, size) if blocks.are_chains else count
            sides[fewer] = sides[fewer][np.unique(np.arange(count) * size // count)[:size]]
            pairs += [(row, column) for row in sides[0] for column in sides[1]]
        if not pairs:
            return None
        i, j = np.transpose(pairs)
        motions = fitted(self._backend, blocks.mobile[j], blocks.target[i], blocks.weights[i], sign)
        moved, ranks = motions.apply(self._x), np.zeros(len(pairs))
        if blocks.are_chains:
            return motions, ranks
        for row in self._rows[:: 1 + len(self._rows) // 64]:
            if len(self._alike(row, self._columns)):
                squares = self._nearest(moved, self._y, row)[1]
                ranks += squares / (1 + squares / (blocks.far_square or np.inf))
        return _best(motions, ranks, False)
