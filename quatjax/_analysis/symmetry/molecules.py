"""Finds the pairings of two RDKit molecules, or says how the two differ."""

import collections
import functools
from typing import TYPE_CHECKING

import numpy as np

from quatjax._analysis.symmetry import graphs
from quatjax._analysis.symmetry.pairings import Choice
from quatjax._system.extras import require

if TYPE_CHECKING:
    from rdkit.Chem import AdjustQueryParameters, Mol, QueryAtom

# Up to here RDKit lists all pairings faster than they can be factorised.
_MOST_LISTED, _MOST_ATOMS_LISTED = 48, 100


class Mismatch(ValueError):
    """It is raised for two molecules that have no pairing."""


@functools.cache
def _terminal_group() -> "Mol":
    return require("rdkit.Chem").MolFromSmarts("[O,N;D1]-*=[O,N;D1]")


def perceived(molecule: "Mol") -> "Mol":
    """Returns a copy with aromatic rings and one form of nitro groups, whatever its valences."""
    chem, copy = require("rdkit.Chem"), require("rdkit.Chem").Mol(molecule)
    copy.UpdatePropertyCache(strict=False)
    steps = chem.SANITIZE_CLEANUP | chem.SANITIZE_SYMMRINGS | chem.SANITIZE_KEKULIZE
    with require("rdkit.rdBase").BlockLogs():
        failed = chem.SanitizeMol(copy, steps | chem.SANITIZE_SETAROMATICITY, catchErrors=True)
    return molecule if failed else copy


def part_of(molecule: "Mol", atoms: np.ndarray) -> "Mol":
    """Returns a molecule of just those atoms, in that order."""
    chem = require("rdkit.Chem")
    others = np.setdiff1d(np.arange(molecule.GetNumAtoms()), atoms)
    part = chem.RWMol(chem.RenumberAtoms(molecule, [*atoms.tolist(), *others.tolist()]))
    part.BeginBatchEdit()
    for atom in range(len(atoms), molecule.GetNumAtoms()):
        part.RemoveAtom(atom)
    part.CommitBatchEdit()
    return part.GetMol()


def with_resonance(molecule: "Mol") -> "Mol":
    """The two ends of a carboxylate, a nitro group or an amidine are one kind of atom."""
    groups = molecule.GetSubstructMatches(_terminal_group())
    if not groups:
        return molecule
    chem = require("rdkit.Chem")
    copy = chem.RWMol(molecule, True)
    for first, centre, second in groups:
        for end in (first, second):
            copy.GetAtomWithIdx(end).SetFormalCharge(0)
            copy.GetBondBetweenAtoms(end, centre).SetBondType(chem.BondType.ONEANDAHALF)
    return copy


def graph_of(molecule: "Mol", bond_orders: bool, charges: bool = False) -> graphs.Graph:
    labels = (
        (atom.GetSymbol(), *((atom.GetFormalCharge(), atom.GetIsotope()) if charges else ()))
        for atom in molecule.GetAtoms()
    )
    bonds = (
        (bond.GetBeginAtomIdx(), bond.GetEndAtomIdx(), int(bond.GetBondType()) * bond_orders)
        for bond in molecule.GetBonds()
    )
    return graphs.graph_of(labels, bonds)


@functools.cache
def _for_skeletons() -> tuple["AdjustQueryParameters", "QueryAtom"]:
    """Returns a query for atoms that are more than an element, and a way to drop bond orders."""
    chem, queries = require("rdkit.Chem"), require("rdkit.Chem.rdqueries")
    special = queries.FormalChargeEqualsQueryAtom(0, negate=True)
    for other in (queries.IsotopeEqualsQueryAtom, queries.NumRadicalElectronsEqualsQueryAtom):
        special.ExpandQuery(other(0, negate=True), chem.CompositeQueryType.COMPOSITE_OR)
    adjustment = chem.AdjustQueryParameters.NoAdjustments()
    adjustment.makeBondsGeneric = True
    return special, adjustment


def _as_skeleton(molecule: "Mol") -> "Mol":
    """Returns a query that matches by elements and bonds alone."""
    special, adjustment = _for_skeletons()
    query = require("rdkit.Chem").AdjustQueryProperties(molecule, adjustment)
    for atom in list(query.GetAtomsMatchingQuery(special)):
        atom.SetFormalCharge(0)
        atom.SetIsotope(0)
        atom.SetNumRadicalElectrons(0)
    return query


def _listed(mobile: "Mol", target: "Mol") -> Choice | None:
    size = target.GetNumAtoms()
    # With hydrogens, RDKit may backtrack through millions of partial matches.
    is_small = size == target.GetNumHeavyAtoms() <= _MOST_ATOMS_LISTED
    if not is_small or (size, target.GetNumBonds()) != (mobile.GetNumAtoms(), mobile.GetNumBonds()):
        return None
    matches = mobile.GetSubstructMatches(target, uniquify=False, maxMatches=_MOST_LISTED + 1)
    return Choice(np.array(matches)) if 0 < len(matches) <= _MOST_LISTED else None


def _formula(graph: graphs.Graph) -> collections.Counter[str]:
    return collections.Counter(label[0] for label in graph.labels)  # type: ignore[index]


def _surroundings(graph: graphs.Graph) -> collections.Counter[str]:
    symbols = [label[0] for label in graph.labels]  # type: ignore[index]
    return collections.Counter(
        f"{symbol} bonded to {', '.join(sorted(symbols[j] for j, _ in bonded)) or 'nothing'}"
        for symbol, bonded in zip(symbols, graph.neighbours)
    )


def difference(mobile: graphs.Graph, target: graphs.Graph, names: tuple[str, str]) -> str:
    """Says how two graphs without bond orders differ, whose molecules have no pairing."""
    formulas = _formula(mobile), _formula(target)
    if formulas[0] != formulas[1]:
        first, other = ("".join(f"{x}{n}" for x, n in sorted(f.items())) for f in formulas)
        in_hydrogens = set((formulas[0] - formulas[1]) + (formulas[1] - formulas[0])) == {"H"}
        hint = "; only their hydrogens differ, so compare the heavy atoms" * in_hydrogens
        return f"{names[0]} has the atoms {first}, and {names[1]} {other}{hint}"
    if graphs.isomorphism(target, mobile):
        return (
            "they have the same atoms and bonds, but other bond orders, as tautomers or two Kekulé "
            "forms do; bond_orders=False ignores those"
        )
    around = _surroundings(mobile), _surroundings(target)
    for atom in around[0] - around[1]:
        counts = f"{names[0]} has {around[0][atom]} {atom}, and {names[1]} {around[1][atom]}"
        return f"they are isomers: {counts}"
    return "they are isomers: the same groups are joined in other places"


def pairings(mobile: "Mol", target: "Mol", bond_orders: bool) -> Choice:
    if bond_orders:
        same, mobile = mobile is target, with_resonance(mobile)
        target = mobile if same else with_resonance(target)
    if listed := _listed(mobile, target if bond_orders else _as_skeleton(target)):
        return listed
    # Charges and isotopes tell atoms apart, unless the two molecules disagree about them.
    for charges in (True, False)[not bond_orders :]:
        graph = graph_of(target, bond_orders, charges)
        other = graph if mobile is target else graph_of(mobile, bond_orders, charges)
        if first := graphs.isomorphism(graph, other):
            return Choice(np.array([first]), graphs.symmetries(graph))
    reason = difference(graph_of(mobile, False), graph_of(target, False), ("mobile", "target"))
    raise Mismatch(f"the molecules do not match: {reason}")
