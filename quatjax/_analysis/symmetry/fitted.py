"""The best pairing with a fit, by branch and bound, in float64 on the host.

The sums of a fit are linear in the atoms, so a pairing's sums S are those of the current one, S*,
plus a change Δ_g for each of G groups. The cost of a fit is a minimum over motions of something
linear in S. Letting each group have its own motion can only lower it, so

    cost(S* + Σ Δ_g) ≥ Σ cost(S* / G + Δ_g).

Each group thus borrows a share of the whole molecule's stiffness. The bound is exact at the current
pairing, and rules out most other orders of each group at once. What is left is branched on.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from quatjax._analysis.symmetry.pairings import Node, TooManyPairings, described
from quatjax._kernels.backend import Backend
from quatjax._modes.solve import nearest_rotation

# A part with more orders is taken apart, and its outer orders are tried one by one.
LARGEST_GROUP = 8
# These limit the fits for one pair of structures. The search needs a few for each order of each
# group.
MOST_FITS, _MOST_FITS_UNDER_WAY = 10**6, 2 * 10**7
_FITS_AT_ONCE, _MOST_ATOMS = 1 << 16, 10**7
# A row of sums holds Σ w y xᵀ with y centred, Σ w x, and Σ w |x|². The weights add up to 1.
_PRODUCTS, _MEAN, _SQUARE = slice(0, 9), slice(9, 12), 12


def too_much_work(pairings: Node) -> ValueError:
    return TooManyPairings(
        f"{described(pairings.count)} pairings are too many to search with a fit; compare the "
        "heavy atoms or fewer identical fragments, or superpose first and measure without a fit"
    )


def _group_orders(node: Node) -> int:
    """Bounds the number of orders of all groups together, without listing them."""
    return node.size * LARGEST_GROUP // 4


def is_feasible(pairings: Node) -> bool:
    outer = pairings.outer_count(LARGEST_GROUP)
    if outer == pairings.count:
        # There are no groups, as among the C-alpha atoms of identical chains: an order is one fit.
        return outer == 1 or (outer <= MOST_FITS and outer * pairings.size <= _MOST_ATOMS)
    return outer == 1 or outer * _group_orders(pairings) <= MOST_FITS


def _slopes(backend: Backend, sums: np.ndarray, weight: np.ndarray | float) -> np.ndarray:
    """Computes how the cost depends on each sum, under the best motion for these sums."""
    products = sums[:, _PRODUCTS].reshape(-1, 3, 3)
    rotations = nearest_rotation(backend, products, "rotation")["rotation"].reshape(-1, 9)
    mean = sums[:, _MEAN] / np.reshape(weight, (-1, 1))
    return np.concatenate([-2 * rotations, -2 * mean, np.ones((len(sums), 1))], 1)


def _costs(backend: Backend, sums: np.ndarray, weight: np.ndarray | float = 1.0) -> np.ndarray:
    """Computes the weighted square residual of the best fit, less the target's own Σ w |y|²."""
    mean_square = np.einsum("ti,ti->t", sums[:, _MEAN], sums[:, _MEAN]) / weight
    return np.einsum("ti,ti->t", _slopes(backend, sums, weight), sums) + mean_square


def _sums(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Sums over the second last axis of the points."""
    x = np.where(weights[..., None] == 0, 0, x)
    weighted = weights[..., None] * x
    products = (y.mT @ weighted).reshape(*x.shape[:-2], 9)
    return np.concatenate([products, weighted.sum(-2), (weighted * x).sum((-2, -1))[..., None]], -1)


class _Tasks(NamedTuple):
    start: np.ndarray  # which item and outer order, as item * outer orders + outer order
    open: np.ndarray  # (tasks, groups, orders): those that are not ruled out

    def where(self, chosen: np.ndarray | slice) -> "_Tasks":
        return _Tasks(self.start[chosen], self.open[chosen])


class _Search:
    def __init__(
        self, backend: Backend, pairings: Node, x: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> None:
        self.backend, self.pairings = backend, pairings
        self.outer, self.groups = pairings.split(LARGEST_GROUP)
        starts, width = len(x) * len(self.outer), max([1, *(len(g.orders) for g in self.groups)])
        x, y, weights = x[:, self.outer], y[:, None], weights[:, None]
        # An empty group keeps the shapes whole where there is no other.
        self.of_groups = np.full((starts, max(1, len(self.groups)), width, 13), np.nan)
        self.of_groups[:, :, 0] = 0
        staying = np.ones(pairings.size, bool)
        for i, (atoms, orders) in enumerate(self.groups):
            sums = _sums(x[:, :, atoms[orders]], y[:, :, None, atoms], weights[:, :, None, atoms])
            self.of_groups[:, i, : len(orders)] = sums.reshape(starts, -1, 13)
            staying[atoms] = False
        self.of_rest = _sums(x[:, :, staying], y[:, :, staying], weights[:, :, staying])
        self.of_rest = self.of_rest.reshape(starts, 13)

        # An order that would count an atom which is not finite is passed over.
        usable = np.isfinite(self.of_groups).all(-1)
        self.of_groups[~usable] = 0
        possible = usable.any(-1).all(-1) & np.isfinite(self.of_rest).all(-1)
        self.waiting = list(self._in_batches(_Tasks(np.arange(starts), usable).where(possible)))
        self.best_cost, self.best_outer = np.full(len(x), np.inf), np.zeros(len(x), int)
        self.best_choice = np.zeros((len(x), usable.shape[1]), int)
        self.fits = np.zeros(len(x))

    @staticmethod
    def _in_batches(tasks: _Tasks) -> Iterator[_Tasks]:
        step = max(1, _FITS_AT_ONCE // (tasks.open.shape[1] * tasks.open.shape[2]))
        return (tasks.where(slice(i, i + step)) for i in range(0, len(tasks.start), step))

    def _descend(self, tasks: _Tasks) -> tuple[np.ndarray, np.ndarray]:
        """Finds a good choice for each task and its sums, by fitting and choosing in turn."""
        options, rest = self.of_groups[tasks.start], self.of_rest[tasks.start]
        shares = tasks.open / tasks.open.sum(-1, keepdims=True)
        sums = rest + np.einsum("tgk,tgki->ti", shares, options)
        for _ in range(2):
            costs = np.einsum("tgki,ti->tgk", options, _slopes(self.backend, sums, 1.0))
            choice = np.where(tasks.open, costs, np.inf).argmin(-1)
            sums = rest + np.take_along_axis(options, choice[..., None, None], 2).sum((1, 2))
        return choice, sums

    def _record(self, tasks: _Tasks, choice: np.ndarray, costs: np.ndarray) -> None:
        item, outer = np.divmod(tasks.start, len(self.outer))
        ranked = np.lexsort((costs, item))
        winners = ranked[np.diff(item[ranked], prepend=-1) > 0]
        winners = winners[costs[winners] < self.best_cost[item[winners]]]
        self.best_cost[item[winners]] = costs[winners]
        self.best_outer[item[winners]] = outer[winners]
        self.best_choice[item[winners]] = choice[winners]

    def _gains(
        self, tasks: _Tasks, choice: np.ndarray, sums: np.ndarray, costs: np.ndarray
    ) -> np.ndarray:
        """Computes by how much each open order's term of the bound exceeds the chosen one's."""
        undecided = tasks.open.sum(-1) > 1
        share = 1 / np.maximum(undecided.sum(-1), 1)
        is_chosen = np.arange(tasks.open.shape[-1]) == choice[..., None]
        task, group, order = np.nonzero(tasks.open & ~is_chosen)
        start = tasks.start[task]
        change = self.of_groups[start, group, order]
        change -= self.of_groups[start, group, choice[task, group]]
        terms = np.where(is_chosen, 0, np.inf)
        lent = _costs(self.backend, share[task, None] * sums[task] + change, share[task])
        terms[task, group, order] = lent - (share * costs)[task]
        return terms

    def _step(self, tasks: _Tasks) -> _Tasks:
        """Returns those parts of the tasks that may still hold a better pairing."""
        item = tasks.start // len(self.outer)
        np.add.at(self.fits, item, tasks.open.sum((1, 2)))
        if self.fits.max() > _MOST_FITS_UNDER_WAY:
            raise too_much_work(self.pairings)
        choice, sums = self._descend(tasks)
        costs = _costs(self.backend, sums)
        self._record(tasks, choice, costs)
        terms = self._gains(tasks, choice, sums, costs)
        least = terms.min(-1, keepdims=True)
        bounds = terms - least + (costs + least.sum((1, 2)))[:, None, None]
        # Without this allowance, rounding would keep every tie alive.
        rounding = 16 * np.finfo(float).eps * (sums[:, _SQUARE] + np.abs(costs))
        still_open = bounds < (self.best_cost[item] - rounding)[:, None, None]

        alive = still_open.any(-1).all(-1)
        is_stuck = (still_open == tasks.open).all((1, 2))
        stuck, narrowed = tasks.where(alive & is_stuck), _Tasks(tasks.start, still_open)
        # The group that pulls the bound down most is decided in every way.
        pull = np.where(tasks.open.sum(-1) > 1, least[..., 0], np.inf)
        group = pull[alive & is_stuck].argmin(-1)
        parent, order = np.nonzero(stuck.open[np.arange(len(group)), group])
        branches = stuck.where(parent)
        decided = np.arange(tasks.open.shape[-1]) == order[:, None]
        branches.open[np.arange(len(parent)), group[parent]] = decided
        return _Tasks(*map(np.concatenate, zip(narrowed.where(alive & ~is_stuck), branches)))

    def best_orders(self) -> np.ndarray:
        while self.waiting:
            self.waiting += self._in_batches(self._step(self.waiting.pop()))
        orders = self.outer[self.best_outer]
        for (atoms, permutations), choice in zip(self.groups, self.best_choice.T):
            orders[:, atoms] = np.take_along_axis(orders[:, atoms], permutations[choice], 1)
        return orders


def items_at_once(pairings: Node) -> int:
    return max(1, _FITS_AT_ONCE // (pairings.outer_count(LARGEST_GROUP) * pairings.size))


@np.errstate(all="ignore")
def best_orders(
    backend: Backend, pairings: Node, mobile: np.ndarray, target: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Takes `(items, N, 3)` points and `(items, N)` weights, and returns `(items, N)` indices."""
    x, y, weights = (np.asarray(array, np.float64) for array in (mobile, target, weights))
    weights = weights / weights.sum(-1, keepdims=True)
    counts = weights[..., None] != 0
    y = np.where(counts, y, 0)
    y = np.where(counts, y - weights[:, None] @ y, 0)
    # Any origin among the atoms serves. A median is not drawn away by padding, whatever it holds.
    ranked = np.sort(np.where(np.isfinite(x), x, np.nan), 1)
    middle = np.isfinite(x).sum(1, keepdims=True) // 2
    x = x - np.take_along_axis(ranked, middle, 1)
    return _Search(backend, pairings, x, y, weights).best_orders()
