"""Runs the tree of a selection on the columns of a topology."""

import fnmatch
import functools
import operator
import re
from collections.abc import Callable, Iterable

import numpy as np

from quatjax._core.arrays import Array
from quatjax._structure.periodic.contacts import are_near
from quatjax._structure.selection.classes import Classes
from quatjax._structure.selection.syntax import (
    COLUMNS,
    Among,
    Comparison,
    Logic,
    SelectionError,
    Tree,
    Value,
    Within,
    Word,
)
from quatjax._structure.topology import Topology, for_each_row

_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def _any(values: Iterable[Array]) -> Array:
    return functools.reduce(np.logical_or, values)


def _is_text(values: Array) -> bool:
    return np.asarray(values).dtype.kind == "U"


def _shown(tree: Tree) -> str:
    if isinstance(tree, Value):
        is_plain = tree.number is not None or (not tree.is_quoted and _has_wildcard(tree))
        return tree.text if is_plain else repr(tree.text)
    return tree.name if isinstance(tree, Word) else "..."


def _has_wildcard(value: Value) -> bool:
    return "*" in value.text or "?" in value.text


def _matches(pattern: str, texts: Array) -> np.ndarray:
    try:
        compiled = re.compile(pattern)
    except re.error as error:
        raise SelectionError(f"{pattern!r} is no regular expression") from error
    return for_each_row(lambda text: bool(compiled.match(str(text))), np.atleast_1d(texts))


class Evaluation:
    def __init__(
        self, topology: Topology, first_frame: Callable[[], tuple[np.ndarray, np.ndarray]] | None
    ) -> None:
        self.topology, self._first_frame = topology, first_frame
        self._classes, self._nameless = Classes(topology), np.zeros(len(topology), bool)
        self.words_used: set[str] = set()
        self.empty_terms: list[str] = []

    def supposing(self, polymer: Array = False, nameless: Array = False) -> "Evaluation":
        """With more residues in polymers, or atoms without a name, to see if a doubt matters."""
        other = Evaluation(self.topology, self._first_frame)
        other._classes, other._nameless = Classes(self.topology, polymer), self._nameless | nameless
        return other

    def _column(self, name: str) -> list[np.ndarray]:
        """A name has two forms, the file's and the standard one, and either may match."""
        self.words_used.add(name)
        atoms = self.topology
        columns: dict[str, Callable[[], list[np.ndarray]]] = {
            "name": lambda: [
                np.where(self._nameless, "", x) for x in (atoms.name, atoms.standard_name)
            ],
            "index": lambda: [np.arange(len(atoms))],
            "n_bonds": lambda: [atoms.bond_counts],
            "segname": lambda: [atoms.segment],
            "resname": lambda: [atoms.residue_name, atoms.standard_residue_name],
            "code": lambda: [atoms.letter],
            "residue": lambda: [atoms.number],
            "resid": lambda: [atoms.residue],
            "chainid": lambda: [atoms.chain_index],
            "chain": lambda: [atoms.chain],
            "element": lambda: [atoms.element],
            # The element's, so that `mass > 2` leaves out hydrogens of any weight.
            "mass": lambda: [np.where(atoms.element == "", atoms.mass, atoms.element_mass)],
        }
        return columns[name]()

    def _forms(self, tree: Tree, beside: Tree) -> list[Array]:
        """A value is text or a number, as the column `beside` it is."""
        if isinstance(tree, Word) and tree.name in COLUMNS:
            return self._column(tree.name)
        if not isinstance(tree, Value):
            return [self.truth(tree)]
        if isinstance(beside, Value):
            raise SelectionError(f"it compares two values, {tree.text!r} and {beside.text!r}")
        is_text = tree.number is None or _is_text(self._forms(beside, tree)[0])
        return [tree.text if is_text else tree.number]

    def _holds(self, left: Tree, sign: str, right: Tree) -> np.ndarray:
        pairs = [(a, b) for a in self._forms(left, right) for b in self._forms(right, left)]
        if sign == "=~":
            if not isinstance(right, Value):
                raise SelectionError("=~ takes a regular expression, in quotes")
            return _any(_matches(right.text, texts) for texts, _ in pairs)
        if _is_text(pairs[0][0]) != _is_text(pairs[0][1]):
            if sign in _ORDERS:
                raise SelectionError(f"{_shown(left)} and {_shown(right)} cannot be compared")
            return np.zeros(len(self.topology), bool)
        if (
            sign == "=="
            and isinstance(right, Value)
            and not right.is_quoted
            and _has_wildcard(right)
        ):
            return _any(_matches(fnmatch.translate(right.text), texts) for texts, _ in pairs)
        return _any(_ORDERS.get(sign, operator.eq)(a, b) for a, b in pairs)

    def _compare(self, tree: Comparison) -> np.ndarray:
        result, is_idle = np.ones(len(self.topology), bool), False
        for left, sign, right in zip(tree.operands, tree.signs, tree.operands[1:]):
            holds = self._holds(left, "==" if sign == "!=" else sign, right)
            result &= ~holds if sign == "!=" else holds
            is_idle |= not holds.any()
        if is_idle or not result.any():
            self.empty_terms.append(" ".join(map(_shown, tree.operands)))
        return result

    def _equal(self, column: Word, value: Value) -> np.ndarray:
        if column.name == "residue" and (found := re.fullmatch(r"(-?\d+)([A-Za-z])", value.text)):
            return self._holds(column, "==", Value(found[1])) & (
                self.topology.insertion == found[2]
            )
        return self._holds(column, "==", value)

    def _among(self, tree: Among) -> np.ndarray:
        column = Word(tree.column)
        equal = [self._equal(column, value) for value in tree.values]
        inside = [
            self._holds(column, ">=", low) & self._holds(column, "<=", high)
            for low, high in tree.ranges
        ]
        result = _any(equal + inside)
        if not result.any():
            values = *tree.values, *(end for ends in tree.ranges for end in ends)
            self.empty_terms.append(" ".join([tree.column, *map(_shown, values)]))
            return result
        # A list often names more than the system has, but an idle wildcard in it is a mistake.
        for value, matched in zip(tree.values, equal):
            if (_has_wildcard(value) or tree.column == "chain") and not matched.any():
                self.empty_terms.append(f"{tree.column} {_shown(value)}")
        return result

    def _within(self, tree: Within) -> np.ndarray:
        if self._first_frame is None:
            raise SelectionError("'within' needs positions")
        xyz, boxes = self._first_frame()
        return are_near(xyz[0], self.truth(tree.of), tree.distance, boxes[0])

    def _word(self, name: str) -> np.ndarray:
        self.words_used.add(name)
        if name in COLUMNS:
            return _any(column.astype(bool) for column in self._column(name))
        if (members := self._classes.named(name)) is None:
            raise SelectionError(
                f"{name!r} is no keyword and no group; for atoms, write 'name {name}'"
            )
        return members

    def truth(self, tree: Tree) -> np.ndarray:
        match tree:
            case Logic("not", [term]):
                return ~self.truth(term)
            case Logic(kind, terms):
                join = np.logical_and if kind == "and" else np.logical_or
                return functools.reduce(join, [self.truth(term) for term in terms])
            case Comparison():
                return self._compare(tree)
            case Among():
                return self._among(tree)
            case Within():
                return self._within(tree)
        return self._word(tree.text if isinstance(tree, Value) else tree.name)
