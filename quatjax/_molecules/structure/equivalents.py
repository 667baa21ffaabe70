"""Finds which atoms may stand for which: by their bonds for --symmetry, or by element for
--reorder.
"""

from typing import NamedTuple

import numpy as np

from quatjax import symmetry
from quatjax._for_molecules import Exchange, Independent, Node, described, fitted, on_host
from quatjax._molecules.structure.exchanges import Exchanges
from quatjax._molecules.structure.notices import notify


class Equivalents(NamedTuple):
    """The order of whole groups is searched first, and then the exact best order within them."""

    exchanges: Exchanges | None
    within: symmetry.Symmetry | None

    def match(
        self, mobile: np.ndarray, target: np.ndarray, fit: bool, weights: np.ndarray | None
    ) -> np.ndarray:
        """Finds the order of each of the `(frames, atoms, 3)` for one target."""
        order = np.broadcast_to(np.arange(len(target)), mobile.shape[:2])
        if self.exchanges:
            order = self.exchanges.match(mobile, target, fit, weights)
        if self.within:
            mobile = np.take_along_axis(mobile, order[..., None], 1)
            inner = symmetry.match(mobile, target, self.within, fit=fit, weights=weights)
            order = np.take_along_axis(order, inner, 1)
        return order


def _apart(pairings: Independent) -> tuple[list[np.ndarray], Independent]:
    """Splits off the copies that have many orders, from the pairings that are left if those stay in
    place.
    """
    kinds: list[np.ndarray] = []
    left: list[tuple[np.ndarray, Node]] = []
    for atoms, node in pairings.parts:
        if isinstance(node, Exchange) and node.count > fitted.LARGEST_GROUP:
            kinds += list(atoms.reshape(len(atoms), node.copies, -1))
            copies = atoms.reshape(-1, node.inner.size)
            left += [(copies[:, x].reshape(-1, inner.size), inner) for x, inner in node.inner.parts]
        else:
            left.append((atoms, node))
    return kinds, Independent(pairings.size, left)


def by_bonds(pairings: Independent, fit: bool, must_be_exact: bool) -> Equivalents:
    exact, (kinds, left) = Equivalents(None, symmetry.Symmetry(pairings)), _apart(pairings)
    is_feasible = on_host.is_feasible(pairings, fit)
    if must_be_exact or not kinds or (is_feasible and left.count > 1):
        return exact
    on_host.require_feasible(left, fit)
    within = symmetry.Symmetry(left) if left.count > 1 else None
    searched = Equivalents(Exchanges(pairings.size, kinds, "--symmetry"), within)
    # Where both are exact, this one is much the quicker.
    if searched.exchanges and (searched.exchanges.is_exact or not fit) and not within:
        return searched
    if is_feasible:
        return exact
    notify(
        f"--symmetry has {described(pairings.count)} pairings, too many to try, so the order "
        "of identical chains and molecules comes from a search, which may miss the very best"
    )
    return searched


def by_labels(labels: np.ndarray) -> Equivalents:
    kinds = [np.flatnonzero(labels == label)[:, None] for label in dict.fromkeys(labels.tolist())]
    return Equivalents(Exchanges(len(labels), kinds, "--reorder"), None)
