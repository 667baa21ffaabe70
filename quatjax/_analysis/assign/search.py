"""Searches in NumPy, with SciPy's solver of the assignment problem.

It tries all orders if they are few. Otherwise it assigns and fits in turn, from many starts.
"""

import contextlib
import itertools
import math

import numpy as np
from scipy.optimize import linear_sum_assignment

from quatjax._analysis.assign import limits
from quatjax._analysis.assign.blocks import BadItem, Blocks, Motions, fitted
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

    def assigned(self, motion: Motions) -> np.ndarray:
        blocks = self._blocks
        moved = motion.apply(blocks.mobile)
        return np.concatenate(
            [
                kind.start + linear_sum_assignment(blocks.table(kind, moved))[1]
                for kind in blocks.kinds
            ]
        )

    def _refit(self, orders: np.ndarray, last: Motions = _UNMOVED) -> Motions:
        """Keeps the best of these orders if it is the best so far, and returns its motion."""
        blocks, found = self._blocks, []
        mobile = blocks.mobile[orders]
        factors = blocks.cost_and_factor(last.apply(mobile), slice(None))[1]
        x, weights = mobile.reshape(len(orders), -1, 3), factors[..., None] * blocks.weights
        for sign in self._signs:
            y = blocks.target.reshape(-1, 3)
            motions = fitted(self._backend, x, y, weights.reshape(len(orders), -1), sign)
            moved = motions.apply(x).reshape(mobile.shape)
            costs = blocks.cost_and_factor(moved, slice(None))[0].sum(-1)
            first = int(np.argmax(costs <= costs.min() + self._tie))
            found.append((costs[first], orders[first], motions.at(first)))
        cost, order, motion = min(found, key=lambda entry: entry[0])
        if cost < self._cost - self._tie and blocks.is_whole(order):
            self._cost, self.best = cost, order
        return motion

    def _descend(self, motion: Motions) -> None:
        for _ in range(limits.MOST_ROUNDS):
            order = self.assigned(motion)
            is_last = order.tobytes() in self._seen
            self._seen.add(order.tobytes())
            # With a reach, an order's cost also depends on where its fit starts.
            if not is_last or self._blocks.far_square is not None:
                motion = self._refit(order[None], motion)
            if is_last:
                return

    def _try_all_orders(self) -> None:
        each = (itertools.permutations(range(x.start, x.stop)) for x in self._blocks.kinds)
        orders = np.array([list(itertools.chain(*parts)) for parts in itertools.product(*each)])
        step = max(1, _POINTS_AT_ONCE // self._blocks.weights.size)
        for start in range(0, len(orders), step):
            self._refit(orders[start : start + step])

    def _descend_from_starts(self) -> None:
        blocks, starts = self._blocks, Starts(self._backend, self._blocks)
        length, sizes = blocks.weights.shape[1], np.bincount(blocks.kind)
        affordable = limits.WORK_OF_DESCENTS // (length * (sizes * (sizes + 100)).sum())
        most = int(
            np.clip(affordable, limits.FEWEST_DESCENTS, limits.MOST_DESCENTS * min(length, 2))
        )
        # For single points, no assignment can be better than each one's nearest neighbour.
        has_bound = length == 1 and (blocks.weights == 1).all() and blocks.far_square is None
        for find in (starts.from_blocks, starts.from_centres):
            for motions, ranks in filter(None, map(find, self._signs)):
                for index, rank in enumerate(ranks[:most]):
                    if has_bound and index and rank > self._cost - 1e-9:
                        break
                    self._descend(motions.at(index))

    def with_a_fit(self, local: bool) -> np.ndarray | None:
        blocks = self._blocks
        count = math.prod(math.factorial(min(x.stop - x.start, 8)) for x in blocks.kinds)
        if count <= limits.MOST_LISTED and blocks.far_square is None:
            self._try_all_orders()
        elif local:
            self._descend(_UNMOVED)
        else:
            # The given order comes first, and so stays where nothing is better.
            for motion in (_UNMOVED, self._refit(np.arange(len(blocks.kind))[None])):
                self._descend(motion)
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
) -> np.ndarray:
    found, batch = np.tile(np.arange(shape[-1]), (*shape[:-1], 1)), shape[:-1]
    arrays = {
        name: np.broadcast_to(x, batch + x.shape[x.ndim - _ITEM_RANKS.get(name, 1) :])
        for name, x in operands.items()
    }
    for index in np.ndindex(batch):
        with contextlib.suppress(BadItem):
            blocks = Blocks({name: x[index] for name, x in arrays.items()}, block, fit)
            search = _Search(backend, blocks, mirror)
            order = search.with_a_fit(local) if fit else search.assigned(_UNMOVED)
            if order is not None and blocks.is_whole(order):
                places = found[index].reshape(-1, block)
                places[blocks.given[1]] = places[blocks.given[0][order]]
    return found
