"""Searches in NumPy, with SciPy's solver of the assignment problem.

It tries all orders if they are few. Otherwise it assigns and fits in turn, from many starts.
"""

import contextlib
import itertools
import math

import numpy as np
from scipy.optimize import linear_sum_assignment

from quatjax._analysis.assign import limits
from quatjax._analysis.assign.blocks import BLANK, BadItem, Blocks, Motions, fitted
from quatjax._analysis.assign.starts import Starts
from quatjax._kernels.backend import Backend
from quatjax._math.arrays import Shape

_UNMOVED = Motions(np.eye(3), np.zeros((1, 3)))
_POINTS_AT_ONCE = 1 << 19
_ITEM_RANKS = {"mobile": 2, "target": 2, "reach": 0}


class _Search:
    def __init__(self, backend: Backend, blocks: Blocks, mirror: bool) -> None:
        self._backend, self._blocks, self._signs = backend, blocks, (1, -1)[: 1 + mirror]
        self._seen: set[bytes] = set()
        self._cost, self._tie = math.inf, limits.SAME * blocks.weights.sum()
        self.best: np.ndarray | None = None

    def _assigned(self, motion: Motions, missing_square: float | None) -> np.ndarray:
        blocks = self._blocks
        moved = motion.apply(blocks.mobile)
        return np.concatenate(
            [
                kind.start + linear_sum_assignment(blocks.table(kind, moved, missing_square))[1]
                for kind in blocks.kinds
            ]
        )

    def _refit(self, orders: np.ndarray, last: Motions = _UNMOVED) -> tuple[Motions, float]:
        """Returns the motion and the cost of the best of these orders, and keeps a record."""
        blocks, found = self._blocks, []
        mobile = blocks.mobile[orders]
        factors = blocks.cost_and_factor(last.apply(mobile), slice(None))[1]
        x, weights = mobile.reshape(len(orders), -1, 3), factors[..., None] * blocks.weights
        for sign in self._signs:
            y = blocks.target.reshape(-1, 3)
            motions = fitted(self._backend, x, y, weights.reshape(len(orders), -1), sign)
            moved = motions.apply(x).reshape(mobile.shape)
            costs = blocks.costs(moved)
            first = int(np.argmax(costs <= costs.min() + self._tie))
            found.append((costs[first], orders[first], motions.at(first)))
        cost, order, motion = min(found, key=lambda entry: entry[0])
        if cost < self._cost - self._tie and blocks.is_whole(order):
            self._cost, self.best = cost, order
        return motion, cost

    def _is_known(self, order: np.ndarray) -> bool:
        key = order[self._blocks.given[1] != BLANK].tobytes()
        is_known = key in self._seen
        self._seen.add(key)
        return is_known

    def _work(self) -> int:
        sizes = np.bincount(self._blocks.kind)
        return int(self._blocks.weights.shape[1] * (sizes * (sizes + 100)).sum())

    def _descend(self, motion: Motions, may_give_up: bool = True) -> None:
        blocks, square = self._blocks, None
        may_give_up &= (
            blocks.far_square is None
            and not blocks.are_chains
            and self._work() > limits.LARGE_TABLE
        )
        for done in range(1, 1 + limits.MOST_ROUNDS):
            order = self._assigned(motion, square)
            # With a reach, an order's cost also depends on where its fit starts.
            if (is_last := self._is_known(order)) and blocks.far_square is None:
                return
            motion, cost = self._refit(order[None], motion)
            square = cost / blocks.weights.sum() if cost < math.inf else None
            is_hopeless = done >= limits.ROUNDS_OF_A_TRIAL and cost > self._cost + self._tie
            if is_last or (may_give_up and is_hopeless):
                return

    def in_place(self) -> np.ndarray:
        """A missing point costs the last mean square, which falls until it is the least."""
        blocks, square = self._blocks, None
        while not self._is_known(order := self._assigned(_UNMOVED, square)) and blocks.is_partial:
            square = min(float(blocks.costs(blocks.mobile[order])) / blocks.weights.sum(), 1e6)
        return order

    def _rows_of(self, kind: slice) -> int:
        return int((self._blocks.given[1][kind] != BLANK).sum())

    def _try_all_orders(self) -> None:
        def of_kind(kind: slice) -> list[list[int]]:
            # The blanks at the end have no weight, and may take any block.
            chosen = itertools.permutations(range(kind.start, kind.stop), self._rows_of(kind))
            return [[*x, *[kind.start] * (kind.stop - kind.start - len(x))] for x in chosen]

        each = map(of_kind, self._blocks.kinds)
        orders = np.array([list(itertools.chain(*parts)) for parts in itertools.product(*each)])
        step = max(1, _POINTS_AT_ONCE // self._blocks.weights.size)
        for start in range(0, len(orders), step):
            self._refit(orders[start : start + step])

    def _descend_from_starts(self) -> None:
        blocks, starts = self._blocks, Starts(self._backend, self._blocks)
        length, affordable = blocks.weights.shape[1], limits.WORK_OF_DESCENTS // self._work()
        most = int(
            np.clip(affordable, limits.FEWEST_DESCENTS, limits.MOST_DESCENTS * min(length, 2))
        )
        # For single points, no assignment can be better than each one's nearest neighbour.
        has_bound = length == 1 and (blocks.weights == 1).all() and np.isfinite(blocks.mobile).all()
        has_bound = has_bound and blocks.far_square is None
        for find in (starts.from_blocks, starts.from_centres):
            for motions, ranks in filter(None, map(find, self._signs)):
                for index, rank in enumerate(ranks if blocks.are_chains else ranks[:most]):
                    if has_bound and index and rank > self._cost - 1e-9:
                        break
                    self._descend(motions.at(index))
        # Between sets that differ by much of their spacing, no anchor shows the best turn.
        count = int(min(limits.MOST_SPREAD, affordable / 8)) // 2
        is_doubtful = self._cost > limits.DOUBTFUL * starts.square_spacing() * blocks.weights.sum()
        for sign in self._signs if is_doubtful and blocks.far_square is None else ():
            motions = starts.spread(count, sign)
            for index in range(2 * count):
                self._descend(motions.at(index))

    def with_a_fit(self, local: bool) -> np.ndarray | None:
        blocks = self._blocks
        count = math.prod(
            math.perm(x.stop - x.start, min(self._rows_of(x), 8)) for x in blocks.kinds
        )
        if count <= limits.MOST_LISTED and blocks.far_square is None:
            self._try_all_orders()
            return self.best
        # The given order comes first, and so stays where nothing is better.
        given = [] if local else [self._refit(np.arange(len(blocks.kind))[None])[0]]
        for motion in (_UNMOVED, *[blocks.in_place] * blocks.is_partial, *given):
            self._descend(motion, may_give_up=False)
        if not local:
            self._descend_from_starts()
        return self.best


@np.errstate(all="ignore")
def orders(
    backend: Backend,
    operands: dict[str, np.ndarray],
    shape: Shape,
    block: int,
    fit: bool,
    mirror: bool,
    local: bool,
    partial: bool = False,
) -> np.ndarray:
    found, batch = np.tile(np.arange(shape[-1]), (*shape[:-1], 1)), shape[:-1]
    arrays = {
        name: np.broadcast_to(x, batch + x.shape[x.ndim - _ITEM_RANKS.get(name, 1) :])
        for name, x in operands.items()
    }
    for index in np.ndindex(batch):
        with contextlib.suppress(BadItem):
            blocks = Blocks({name: x[index] for name, x in arrays.items()}, block, fit, partial)
            search = _Search(backend, blocks, mirror)
            order = search.with_a_fit(local) if fit else search.in_place()
            if order is not None and blocks.is_whole(order):
                places = found[index].reshape(-1, block)
                places[:] = places[blocks.completed(order)]
    return found
