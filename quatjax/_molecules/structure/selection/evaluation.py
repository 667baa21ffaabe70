"""Runs the tree of a selection on the columns of a topology."""

import fnmatch
import functools
import operator
import re
from collections.abc import Callable, Iterable

import numpy as np

from quatjax._for_molecules import Array
from quatjax._molecules.structure.periodic.contacts import are_near
from quatjax._molecules.structure.selection.classes import Classes
from quatjax._molecules.structure.selection.syntax import (
    COLUMNS,
    NUMERIC,
    Among,
    Comparison,
    Logic,
    SelectionError,
    Tree,
    Value,
    Within,
    Word,
    is_keyword,
)
from quatjax._molecules.structure.topology import Topology, for_each_row

_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_INSERTED = re.compile(r"(-?\d+)([A-Za-z])")
_USUAL_NAME = re.compile(r"[A-Z0-9+'-]*[A-Z][a-z]?[A-Z0-9+'-]*")
_MOST_SHOWN = 8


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
    except (re.error, OverflowError, RecursionError) as error:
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
        """Evaluates again with more residues in polymers, or atoms without a name, to see if a
        doubt matters.
        """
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

    def _require_numbers(self, tree: Among) -> None:
        ends = (end for ends in tree.ranges for end in ends)
        plain = (
            x for x in tree.values if not (tree.column == "residue" and _INSERTED.fullmatch(x.text))
        )
        for value in (*plain, *ends):
            if value.number is None:
                hint = "; it counts the chains from 0, and for a label write 'chain A'" * (
                    tree.column == "chainid"
                )
                raise SelectionError(
                    f"{tree.column} takes numbers, and {value.text!r} is none{hint}"
                )

    def _equal(self, column: str, value: Value) -> np.ndarray:
        """Compares with a value that may be a wildcard, or a number with an insertion code."""
        if column == "residue" and (found := _INSERTED.fullmatch(value.text)):
            return (self.topology.number == float(found[1])) & (self.topology.insertion == found[2])
        return self._holds(Word(column), "==", value)

    def _is_unknown_word(self, column: str, value: Value) -> bool:
        """Judges a value that no atom has. It raises for one that was meant as a keyword."""
        if value.is_quoted:
            return _has_wildcard(value)
        word = value.text
        if is_keyword(word) or word.lower() in ("and", "or", "not") or self._is_group(word):
            raise SelectionError(f"it has {word!r} among the values of {column!r}")
        if column == "residue" and (value.number or 0) < 0 < self.topology.number.min():
            raise SelectionError(f"no residue has the number {word}")
        # A list often names more than the system has, such as the other force fields' names.
        return not (
            column in ("name", "resname", "element", "code") and _USUAL_NAME.fullmatch(word)
        )

    def _is_group(self, word: str) -> bool:
        return not word.isupper() and self._classes.named(word) is not None

    def _among(self, tree: Among) -> np.ndarray:
        """Its time and memory do not grow with the product of the values and the atoms."""
        is_numeric, forms = tree.column in NUMERIC, self._column(tree.column)
        if is_numeric:
            self._require_numbers(tree)
        result, idle = np.zeros(len(self.topology), bool), []

        def key(value: Value) -> Array:
            return value.number if is_numeric else value.text

        plain = []
        for value in tree.values:
            if key(value) is not None and (value.is_quoted or not _has_wildcard(value)):
                plain.append(value)
                continue
            result |= (matched := self._equal(tree.column, value))
            idle += [] if matched.any() else [value]
        keys = np.array(list(map(key, plain)), float if is_numeric else str)
        is_found = np.zeros(len(plain), bool)
        is_empty = np.ones(len(tree.ranges), bool)
        for form in forms:
            distinct, places = np.unique(form, return_inverse=True)
            is_found |= np.isin(keys, distinct)
            covers = np.zeros(len(distinct) + 1, np.int64)
            for index, (low, high) in enumerate(tree.ranges):
                start = np.searchsorted(distinct, key(low))
                if start < (stop := np.searchsorted(distinct, key(high), "right")):
                    covers[start] += 1
                    covers[stop] -= 1
                    is_empty[index] = False
            result |= (np.isin(distinct, keys) | (covers.cumsum()[:-1] > 0))[places]

        idle += [value for value, found in zip(plain, is_found) if not found]
        odd = [_shown(value) for value in idle if self._is_unknown_word(tree.column, value)]
        odd += [f"{_shown(a)} to {_shown(b)}" for (a, b), x in zip(tree.ranges, is_empty) if x]
        if not result.any():
            values = *tree.values, *(end for ends in tree.ranges for end in ends)
            odd = list(map(_shown, values))
        if odd:
            self.empty_terms.append(
                " ".join([tree.column, *odd[:_MOST_SHOWN], *["..."] * (len(odd) > _MOST_SHOWN)])
            )
        return result

    def _within(self, tree: Within) -> np.ndarray:
        if self._first_frame is None:
            raise SelectionError("'within' needs positions")
        xyz, boxes = self._first_frame()
        return are_near(xyz[0], self.truth(tree.of), tree.distance, boxes[0])

    def _word(self, name: str) -> np.ndarray:
        self.words_used.add(name)
        if name in COLUMNS:
            raise SelectionError(f"{name!r} needs a value after it")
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
                return functools.reduce(join, map(self.truth, terms))
            case Comparison():
                return self._compare(tree)
            case Among():
                return self._among(tree)
            case Within():
                return self._within(tree)
        return self._word(tree.text if isinstance(tree, Value) else tree.name)
