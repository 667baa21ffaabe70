"""A set of pairings as a tree, so that its size adds where its count multiplies.

A pairing is an order: target atom i goes with mobile atom `order[i]`. Each node stands for a set of
orders of its own `size` atoms.
"""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from quatjax._system.concurrency import cached_property


class TooManyPairings(ValueError):
    """It is raised for a search that would exceed the stated amount of work."""


class Node:
    size: int
    count: int
    # The search without a fit computes so many distances for one pair of structures.
    work: int

    @cached_property
    def orders(self) -> np.ndarray:
        """Lists all orders, as `(count, size)`."""
        outer, groups = self.split(0)
        assert not groups
        return outer

    def outer_count(self, most: int) -> int:
        """Counts the outer orders that `split` gives."""
        raise NotImplementedError

    def split(self, most: int) -> tuple[np.ndarray, list["Group"]]:
        """Returns outer orders, and disjoint groups of up to `most` orders that permute in each."""
        raise NotImplementedError

    def keeps(self, values: np.ndarray) -> bool:
        """Tells whether every order leaves the `(..., size)` values as they are."""
        raise NotImplementedError


class Group(NamedTuple):
    atoms: np.ndarray
    orders: np.ndarray  # of those atoms, by their places in `atoms`


class Independent(Node):
    """Its parts permute independently, and the other atoms stay."""

    def __init__(self, size: int, parts: Iterable[tuple[np.ndarray, Node]] = ()) -> None:
        """Each part is a node, with the atoms `(instances, node.size)` that it acts on."""
        self.size, self.parts, self.count, self.work = size, list(parts), 1, size
        for atoms, node in self.parts:
            self.count *= node.count ** len(atoms)
            self.work += len(atoms) * node.work - atoms.size

    def outer_count(self, most: int) -> int:
        large = ((atoms, node) for atoms, node in self.parts if node.count > most)
        return math.prod(node.outer_count(most) ** len(atoms) for atoms, node in large)

    def split(self, most: int) -> tuple[np.ndarray, list[Group]]:
        outer, groups = np.arange(self.size)[None], []
        for instances, node in self.parts:
            if node.count <= most:
                groups += [Group(atoms, node.orders) for atoms in instances]
                continue
            inner_orders, inner_groups = node.split(most)
            for atoms in instances:
                outer = np.repeat(outer[:, None], len(inner_orders), 1)
                outer[:, :, atoms] = atoms[inner_orders]
                outer = outer.reshape(-1, self.size)
                groups += [Group(atoms[group.atoms], group.orders) for group in inner_groups]
        return outer, groups

    def keeps(self, values: np.ndarray) -> bool:
        return all(node.keeps(values[..., atoms]) for atoms, node in self.parts)


class Choice(Node):
    """Takes one of a list of orders, and then any of `inner`, as the turns of a ring do."""

    def __init__(self, choices: np.ndarray, inner: Independent | None = None) -> None:
        self.choices, self.size = choices, choices.shape[1]
        self.inner = inner or Independent(self.size)
        self.count, self.work = len(choices) * self.inner.count, len(choices) * self.inner.work

    def outer_count(self, most: int) -> int:
        return len(self.choices) * self.inner.outer_count(most)

    def split(self, most: int) -> tuple[np.ndarray, list[Group]]:
        if not self.inner.parts:
            return self.choices, []
        outer, groups = self.inner.split(most)
        return self.choices[:, outer].reshape(-1, self.size), groups

    def is_closed(self) -> bool:
        """Tells whether any two of the choices in a row make a third."""
        known, generators = {order.tobytes() for order in self.choices}, []
        reached = {np.arange(self.size).tobytes(): np.arange(self.size)}
        # A few generators reach a whole group, so not every product has to be formed.
        for choice in self.choices:
            if choice.tobytes() not in reached:
                generators.append(choice)
                fresh = list(reached.values())
                while fresh and len(reached) <= len(known):
                    products = (order[step] for order in fresh for step in generators)
                    new = {key: x for x in products if (key := x.tobytes()) not in reached}
                    reached, fresh = reached | new, list(new.values())
        return reached.keys() == known

    def keeps(self, values: np.ndarray) -> bool:
        kept = (values[..., self.choices] == values[..., None, :]).all()
        return bool(kept) and self.inner.keeps(values)


class Exchange(Node):
    """Puts equal copies in any order, and each in any order of `inner`.

    A methyl group's hydrogens are such copies.
    """

    def __init__(self, copies: int, inner: Independent) -> None:
        self.copies, self.inner, self.size = copies, inner, copies * inner.size
        self.count = math.factorial(copies) * inner.count**copies
        self.work = copies**2 * inner.work

    @property
    def permutations(self) -> np.ndarray:
        return np.array(list(itertools.permutations(range(self.copies))))

    def outer_count(self, most: int) -> int:
        return math.factorial(self.copies) * self.inner.outer_count(most) ** self.copies

    def split(self, most: int) -> tuple[np.ndarray, list[Group]]:
        atoms = np.arange(self.size).reshape(self.copies, -1)
        parts = [
            (atoms[:, places].reshape(-1, node.size), node) for places, node in self.inner.parts
        ]
        choices = atoms[self.permutations].reshape(-1, self.size)
        return Choice(choices, Independent(self.size, parts)).split(most)

    def keeps(self, values: np.ndarray) -> bool:
        copies = values.reshape(*values.shape[:-1], self.copies, -1)
        return bool((copies == copies[..., :1, :]).all()) and self.inner.keeps(copies)


def independent(size: int, parts: Iterable[tuple[list[int], Node]]) -> Independent:
    """Takes one list of atoms for each part. Parts that share a node are then searched together."""
    instances: dict[Node, list[list[int]]] = {}
    for atoms, node in parts:
        instances.setdefault(node, []).append(atoms)
    return Independent(size, ((np.array(atoms), node) for node, atoms in instances.items()))


def described(count: int) -> str:
    return f"{count:,}" if count < 10**15 else f"about 1e{math.log10(count):.0f}"


# Pickles of a Symmetry name these classes by the module in which they were released.
for _stored in (Independent, Choice, Exchange):
    _stored.__module__ = "quatjax._symmetry.pairings"
