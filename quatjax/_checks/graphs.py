"""Checks bonds, lists of alternative orders, and molecules."""

import sys
from collections.abc import Hashable, Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from quatjax._math.arrays import Array

if TYPE_CHECKING:
    from rdkit.Chem import Mol


def _indices(name: str, value: Array, size: int, expected: str) -> np.ndarray:
    try:
        array = np.asarray(list(value))
    except (TypeError, ValueError):
        raise ValueError(f"{name} is not a table of indices; expected {expected}") from None
    if not array.size:
        return np.empty((0, 2), np.int64)
    if array.ndim != 2 or array.dtype.kind not in "iu":
        raise ValueError(
            f"{name} has shape {array.shape} and type {array.dtype}; expected {expected}"
        )
    if len(outside := array[(array < 0) | (array >= size)]):
        raise ValueError(f"{name} holds the index {outside[0]}; expected 0 to {size - 1}")
    return array.astype(np.int64)


def labelled_bonds(labels: Array, bonds: Array) -> tuple[list[Hashable], list[list[int]]]:
    labels = labels.tolist() if hasattr(labels, "tolist") else list(labels)
    if not labels:
        raise ValueError("labels is empty; expected one for each atom")
    labels = [tuple(label) if isinstance(label, list) else label for label in labels]
    pairs = _indices("bonds", bonds, len(labels), "pairs of atom indices")
    if pairs.shape[1] != 2:
        raise ValueError(f"bonds has shape {pairs.shape}; expected pairs of atom indices")
    if len(loops := pairs[pairs[:, 0] == pairs[:, 1]]):
        raise ValueError(f"bonds joins atom {loops[0, 0]} to itself")
    return labels, pairs.tolist()


def swaps(size: int, groups: Iterable[Array]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yields each group's moving atoms, and its distinct orders as places among those atoms."""
    owner = np.full(size, -1)
    expected = "two or more orders of the same atoms, such as [[3, 4], [4, 3]]"
    for number, group in enumerate(groups):
        orders = _indices(f"groups[{number}]", group, size, expected)
        ranked = np.sort(orders, 1)
        if not len(orders) or (ranked != ranked[0]).any() or (np.diff(ranked[0]) == 0).any():
            raise ValueError(
                f"groups[{number}] lists differing or repeated atoms; expected {expected}"
            )
        if len(orders) == 1 and (orders != ranked).any():
            raise ValueError(f"groups[{number}] has a single order; expected {expected}")
        orders = orders[:, (orders != orders[0]).any(0)]
        if not orders.size:
            continue
        atoms = orders[0]
        if len(shared := atoms[owner[atoms] >= 0]):
            raise ValueError(
                f"groups[{owner[shared[0]]}] and groups[{number}] both move atom {shared[0]}; "
                "expected independent groups. from_bonds finds symmetries within symmetries"
            )
        owner[atoms], by_index = number, np.argsort(atoms)
        yield atoms, np.unique(by_index[np.searchsorted(atoms, orders, sorter=by_index)], axis=0)


def molecule(name: str, value: "Mol") -> "Mol":
    is_molecule = isinstance(value, getattr(sys.modules.get("rdkit.Chem"), "Mol", ()))
    if not is_molecule:
        came = "None, as RDKit gives for what it cannot read" if value is None else None
        raise TypeError(
            f"{name} is {came or f'of type {type(value).__name__}'}; expected an RDKit Mol"
        )
    if not value.GetNumAtoms():
        raise ValueError(f"{name} has no atoms")
    return value
