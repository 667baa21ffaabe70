"""The best pairing without a fit, in NumPy or JAX. Each independent part is minimised alone."""

import importlib

import numpy as np

from quatjax._analysis.symmetry.pairings import Choice, Exchange, Independent, Node
from quatjax._math.arrays import Array, namespace

# More copies than this are paired by SciPy's solver of the assignment problem, on the host.
_MOST_PERMUTED = 4


def needs_host(node: Node) -> bool:
    if isinstance(node, Independent):
        return any(needs_host(part) for _, part in node.parts)
    assert isinstance(node, Choice | Exchange)
    return (isinstance(node, Exchange) and node.copies > _MOST_PERMUTED) or needs_host(node.inner)


def _assignments(costs: np.ndarray) -> np.ndarray:
    solve = importlib.import_module("scipy.optimize").linear_sum_assignment
    tables, usable = costs.reshape(-1, *costs.shape[-2:]), np.isfinite(costs)
    # SciPy refuses a table in which infinity cannot be avoided.
    worst = 2 * costs.shape[-1] * float(costs.max(where=usable, initial=1))
    columns = [solve(np.minimum(table, worst, dtype=float))[1] for table in tables]
    return np.reshape(columns, costs.shape[:-1])


class _Search:
    """Each step takes the target's `slots` and the mobile set's `atoms` that a node pairs,
    both `(..., node.size)`. It gives the least cost `(items, ...)`, and the atoms in that order."""

    def __init__(self, mobile: Array, target: Array, weights: Array) -> None:
        self.mobile, self.target, self.weights = mobile, target, weights
        self.xp = namespace(mobile, target, weights)

    def cost(self, slots: np.ndarray, atoms: np.ndarray) -> Array:
        offsets, weights = self.mobile[:, atoms] - self.target[:, slots], self.weights[:, slots]
        costs = self.xp.where(weights == 0, 0, weights * (offsets * offsets).sum(-1)).sum(-1)
        return self.xp.where(self.xp.isnan(costs), np.inf, costs)

    def independent(
        self, node: Independent, slots: np.ndarray, atoms: np.ndarray
    ) -> tuple[Array, Array]:
        moving = [places.ravel() for places, _ in node.parts]
        staying = np.setdiff1d(np.arange(node.size), np.concatenate([[], *moving]))
        total = self.cost(slots[..., staying], atoms[..., staying])
        orders = [self.xp.broadcast_to(atoms[..., staying], (*total.shape, len(staying)))]
        for places, part in node.parts:
            costs, order = self.best(part, slots[..., places], atoms[..., places])
            total = total + costs.sum(-1)
            orders.append(order.reshape(*total.shape, places.size))
        places = np.argsort(np.concatenate([staying, *moving]))
        return total, self.xp.concatenate(orders, axis=-1)[..., places]

    def choice(self, node: Choice, slots: np.ndarray, atoms: np.ndarray) -> tuple[Array, Array]:
        costs, orders = self.best(node.inner, slots[..., None, :], atoms[..., node.choices])
        chosen = costs.argmin(-1)[..., None, None]
        return costs.min(-1), self.xp.take_along_axis(orders, chosen, -2)[..., 0, :]

    def exchange(self, node: Exchange, slots: np.ndarray, atoms: np.ndarray) -> tuple[Array, Array]:
        costs, orders = self.best(
            node.inner,
            slots.reshape(*slots.shape[:-1], node.copies, 1, -1),
            atoms.reshape(*atoms.shape[:-1], 1, node.copies, -1),
        )
        if node.copies > _MOST_PERMUTED:
            partners = _assignments(costs)[..., None]
        else:
            totals = costs[..., np.arange(node.copies), node.permutations].sum(-1)
            partners = self.xp.asarray(node.permutations)[totals.argmin(-1)][..., None]
        total = self.xp.take_along_axis(costs, partners, -1).sum((-2, -1))
        orders = self.xp.take_along_axis(orders, partners[..., None], -2)
        return total, orders.reshape(*total.shape, node.size)

    def best(self, node: Node, slots: np.ndarray, atoms: np.ndarray) -> tuple[Array, Array]:
        if isinstance(node, Independent):
            return self.independent(node, slots, atoms)
        if isinstance(node, Choice):
            return self.choice(node, slots, atoms)
        assert isinstance(node, Exchange)
        return self.exchange(node, slots, atoms)


@np.errstate(all="ignore")
def best_orders(pairings: Node, mobile: Array, target: Array, weights: Array) -> Array:
    """Takes `(items, N, 3)` points and `(items, N)` weights, and returns `(items, N)` indices."""
    atoms = np.arange(pairings.size)
    return _Search(mobile, target, weights).best(pairings, atoms, atoms)[1]
