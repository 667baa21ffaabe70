"""Chooses atoms in mdtraj's language: its parser gives the tree, which is run on whole columns."""

import ast
import functools
import operator
import re
from collections.abc import Callable, Iterable

import numpy as np

from quatjax._core.arrays import Array
from quatjax._core.extras import require
from quatjax._io.errors import counted, listed, notify, refusing
from quatjax._io.topology import Topology, for_each_row

_COMPARISONS: dict[type, Callable[[Array, Array], Array]] = {
    ast.Eq: operator.eq,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_BACKBONE = ("N", "CA", "C", "O")
# The word that a user types for each column that holds values.
_WORDS = {
    "name": "name",
    "index": "index",
    "n_bonds": "n_bonds",
    "segment_id": "segname",
    "residue.name": "resname",
    "residue.code": "code",
    "residue.resSeq": "residue",
    "residue.index": "resid",
    "residue.chain.index": "chainid",
    "element.symbol": "element",
    "element.mass": "mass",
}


def _any(values: Iterable[Array]) -> Array:
    return functools.reduce(np.logical_or, values)


def _compared_first(node: ast.Compare) -> ast.expr | None:
    """mdtraj's grammar reads `protein and mass lt 13` as `(protein and mass) lt 13`, and likewise
    with `not` or `=~`. This moves the comparison onto the word that stands before it.
    """
    call = node.left if isinstance(node.left, ast.Call) else None

    def moved(left: ast.expr) -> ast.expr | None:
        if isinstance(left, ast.BoolOp):
            last = moved(left.values[-1])
            return last and ast.BoolOp(left.op, [*left.values[:-1], last])
        if isinstance(left, ast.UnaryOp):
            operand = moved(left.operand)
            return operand and ast.UnaryOp(left.op, operand)
        if ast.unparse(left).removeprefix("atom.") not in _WORDS:
            return None
        left = ast.Call(call.func, [call.args[0], left], []) if call else left
        return ast.Compare(left, node.ops, node.comparators)

    left = call.args[1] if call else node.left
    return moved(left) if isinstance(left, ast.BoolOp | ast.UnaryOp) else None


class _Evaluation:
    """`polymer` marks residues to count as protein or nucleic, and `nameless` atoms that match
    no name. Both show whether a doubt changes the result.
    """

    def __init__(self, topology: Topology, polymer: Array = False, nameless: Array = False) -> None:
        self._topology, self._polymer, self._nameless = topology, polymer, nameless
        self.columns_used: set[str] = set()
        self.empty_terms: list[str] = []

    def _column(self, path: str) -> list[np.ndarray]:
        """A name has two forms, the file's and the standard one, and either may match."""
        self.columns_used.add(path)
        atoms = self._topology

        def is_a(kind: str) -> np.ndarray:
            return (atoms.kind == kind) | (self._polymer == kind)

        columns: dict[str, Callable[[], list[np.ndarray]]] = {
            "name": lambda: [
                np.where(self._nameless, "", x) for x in (atoms.name, atoms.standard_name)
            ],
            "index": lambda: [np.arange(len(atoms))],
            "n_bonds": lambda: [atoms.bond_counts],
            "segment_id": lambda: [atoms.segment],
            "is_backbone": lambda: [is_a("protein") & np.isin(atoms.standard_name, _BACKBONE)],
            "is_sidechain": lambda: [
                is_a("protein") & ~np.isin(atoms.standard_name, (*_BACKBONE, "H", "HA"))
            ],
            "residue.is_protein": lambda: [is_a("protein")],
            "residue.is_nucleic": lambda: [is_a("nucleic")],
            "residue.is_water": lambda: [is_a("water")],
            "residue.name": lambda: [atoms.residue_name, atoms.standard_residue_name],
            "residue.code": lambda: [atoms.letter],
            "residue.resSeq": lambda: [atoms.number],
            "residue.index": lambda: [atoms.residue],
            "residue.chain.index": lambda: [atoms.chain_index],
            "element.symbol": lambda: [atoms.element],
            # The element's, so that `mass > 2` leaves out hydrogens of any weight.
            "element.mass": lambda: [np.where(atoms.element == "", atoms.mass, atoms.element_mass)],
        }
        return columns[path]()

    def _values(self, node: ast.expr) -> list[Array]:
        if isinstance(node, ast.Constant):
            return [node.value]
        if isinstance(node, ast.List):
            return [value for entry in node.elts for value in self._values(entry)]
        if isinstance(node, ast.Attribute):
            return self._column(ast.unparse(node).removeprefix("atom."))
        return [self.truth(node)]

    def _compare(self, node: ast.Compare) -> np.ndarray:
        if isinstance(node.left, ast.Call):
            (pattern,), texts = map(self._values, node.left.args)
            return _any(for_each_row(lambda x: bool(re.match(pattern, x)), own) for own in texts)
        operands = [self._values(operand) for operand in (node.left, *node.comparators)]
        result = np.ones(len(self._topology), bool)
        for test, lefts, rights in zip(node.ops, operands, operands[1:]):
            compare = _COMPARISONS.get(type(test), operator.eq)
            holds = _any(compare(left, right) for left in lefts for right in rights)
            if isinstance(test, ast.NotEq) and not np.any(holds):
                self._note_empty(node)
            result &= ~holds if isinstance(test, ast.NotEq) else holds
        if result.any() and isinstance(node.ops[0], ast.In):
            # A list often names more than the system has, but a wildcard in it is a mistake.
            for value in operands[1]:
                if "*" in str(value) and not _any(x == value for x in operands[0]).any():
                    self._note_empty(ast.Compare(node.left, [ast.Eq()], [ast.Constant(value)]))
        return result

    def _note_empty(self, term: ast.expr) -> None:
        columns = [x for x in ast.walk(term) if isinstance(x, ast.Attribute) and x.attr != "match"]
        word = _WORDS.get(ast.unparse(columns[0]).removeprefix("atom."), "") if columns else ""
        values = [x.value for x in ast.walk(term) if isinstance(x, ast.Constant)]
        self.empty_terms.append(" ".join([word, *(repr(x) for x in values if x is not None)]))

    def truth(self, node: ast.expr) -> np.ndarray:
        if isinstance(node, ast.BoolOp):
            join = np.logical_and if isinstance(node.op, ast.And) else np.logical_or
            return functools.reduce(join, [self.truth(value) for value in node.values])
        if isinstance(node, ast.UnaryOp):
            return ~self.truth(node.operand)
        if isinstance(node, ast.Compare):
            if regrouped := _compared_first(node):
                return self.truth(regrouped)
            result = self._compare(node)
            if not result.any():
                self._note_empty(node)
            return result
        values = _any(np.asarray(value).astype(bool) for value in self._values(node))
        return np.broadcast_to(values, len(self._topology))


def _unnamed_polymer(topology: Topology) -> np.ndarray:
    """The kind of each atom whose residue has an unknown name but is plainly part of a chain."""
    starts = topology.residue_starts[:-1]
    kind, chain, number = (
        x[starts] for x in (topology.kind, topology.chain_index, topology.number)
    )
    found = np.full(len(starts), "", kind.dtype)
    if not (kind == "other").any():
        return found[topology.residue]

    def have(*atom_names: str) -> np.ndarray:
        present = (np.logical_or.reduceat(topology.name == name, starts) for name in atom_names)
        return (kind == "other") & functools.reduce(np.logical_and, present)

    follows = (np.diff(chain) == 0) & np.isin(np.diff(number), (0, 1))
    alone = np.diff(topology.residue_starts) == 1
    for polymer, is_built_so in (
        ("protein", have("N", "CA", "C") | (have("CA") & alone) | have("BB")),
        ("nucleic", have("C3'", "C4'", "O3'", "O5'") & ~have("PA")),
    ):
        # Each stretch of such residues counts if it adjoins a known one.
        member = is_built_so | (kind == polymer)
        stretch = np.cumsum(np.append(True, ~(follows & member[1:] & member[:-1])))
        found[is_built_so & np.isin(stretch, stretch[kind == polymer])] = polymer
    return found[topology.residue]


def _warn(topology: Topology, tree: ast.expr, done: _Evaluation, chosen: Array, what: str) -> None:
    for term in dict.fromkeys(done.empty_terms):
        hint = "; wildcards are regular expressions here, as in name =~ 'H.*'" * ("*" in term)
        notify(f"in {what}, {term} matches no atom{hint}")
    if any("is_" in column and "water" not in column for column in done.columns_used):
        polymer = _unnamed_polymer(topology)
        if (polymer != "").any():
            missed = topology.residue_name[_Evaluation(topology, polymer).truth(tree) != chosen]
            if len(missed):
                notify(
                    f"{what} passes over {listed(missed.tolist())}, which lie in a chain but are "
                    f"no known residues; name them, as in 'protein or resname {missed[0]}'"
                )
    calcium = chosen & (topology.kind == "ion") & (topology.name == "CA")
    if calcium.any() and (chosen & ~calcium & (topology.name == "CA")).any():
        unasked = calcium & ~_Evaluation(topology, nameless=calcium).truth(tree)
        if unasked.any():
            notify(
                f"{what} takes in {counted(unasked.sum(), 'calcium ion')} named CA; "
                "for the C-alpha atoms alone, use 'protein and name CA'"
            )
    if topology.renumbered and "residue.resSeq" in done.columns_used:
        notify(
            f"in {what}, residues count from 1 through the TPR file, whatever GROMACS calls them"
        )
    if "element.symbol" in done.columns_used and (unknown := topology.element == "").any():
        notify(f"in {what}, the element of {listed(topology.name[unknown].tolist())} is unknown")


def select(topology: Topology, text: str, option: str, warn: bool = True) -> np.ndarray:
    """The chosen atoms, ascending. `option` is the name under which the user gave `text`."""
    what, evaluation = f"{option} {text!r}", _Evaluation(topology)
    parse = require("mdtraj.core.selection").parse_selection
    with refusing(f"{what} is not a valid selection"):
        tree = parse(text).astnode
        chosen = evaluation.truth(tree)
    if warn and chosen.any():
        _warn(topology, tree, evaluation, chosen, what)
    return np.flatnonzero(chosen)
