"""Says in words which atoms were chosen, whatever the selection that chose them."""

import numpy as np

from quatjax._molecules.structure.notices import counted
from quatjax._molecules.structure.selection.classes import Classes
from quatjax._molecules.structure.topology import Topology

_MOST_NAMED = 3
_KINDS_OF_ATOM = {
    "all": "",
    "C-alpha": "the Cα atoms",
    "backbone": "the backbone",
    "Backbone": "the backbone",
    "MainChain": "the main chain",
    "heavy": "the heavy atoms",
    "sidechain": "the side chains",
    "SideChain": "the side chains",
    "SideChain-H": "the side chains",
}
_KINDS_OF_RESIDUE = {"protein": "the protein", "nucleic": "the nucleic acid", "water": "the water"}


def _joined(words: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(words[:-1]), words[-1])))


def _kind_of_atom(topology: Topology, is_chosen: np.ndarray, in_residues: np.ndarray) -> str:
    classes = Classes(topology)
    for name, words in _KINDS_OF_ATOM.items():
        if np.array_equal(np.logical_and(classes.named(name), in_residues), is_chosen):  # type: ignore[arg-type]
            return words
    names = list(dict.fromkeys(topology.name[is_chosen].tolist()))
    is_by_name = np.array_equal(np.isin(topology.name, names) & in_residues, is_chosen)
    if is_by_name and len(names) <= _MOST_NAMED:
        return f"the {_joined(names)} atoms"
    return counted(is_chosen.sum(), "atom")


def _residues(topology: Topology, in_residues: np.ndarray) -> str:
    for kind, words in _KINDS_OF_RESIDUE.items():
        if np.array_equal(topology.kind == kind, in_residues):
            return words
    if in_residues.all():
        return "the system"
    first = topology.residue_starts[np.unique(topology.residue[in_residues])]
    names = list(dict.fromkeys(topology.residue_name[first].tolist()))
    if not topology.is_polymer[first].any():
        return _joined(names) if len(names) <= _MOST_NAMED else counted(len(first), "residue")
    labels = list(dict.fromkeys(topology.chain[first].tolist()))
    chains = f"chain{'s' * (len(labels) > 1)} {_joined(labels)}"
    is_whole = np.array_equal(np.isin(topology.chain, labels) & topology.is_polymer, in_residues)
    if is_whole and all(labels) and len(labels) <= _MOST_NAMED:
        return chains
    stretches = np.split(first, np.flatnonzero(np.diff(topology.residue[first]) > 1) + 1)
    if len(stretches) > _MOST_NAMED or np.ptp(topology.chain_index[first]):
        return counted(len(first), "residue")
    spans = ["–".join(dict.fromkeys(topology.number[x[[0, -1]]].astype(str))) for x in stretches]
    has_others = labels[0] and (topology.chain[topology.is_polymer] != labels[0]).any()
    return f"residue{'s' * (len(first) > 1)} {_joined(spans)}" + f" of {chains}" * bool(has_others)


def in_words(topology: Topology | None, atoms: np.ndarray) -> str:
    """Describes the atoms, as in "the backbone of residues 122–159"."""
    if topology is None:
        return counted(len(atoms), "atom")
    is_chosen = np.isin(np.arange(len(topology)), atoms)
    in_residues = np.isin(topology.residue, topology.residue[atoms])
    kind, residues = (
        _kind_of_atom(topology, is_chosen, in_residues),
        _residues(topology, in_residues),
    )
    # Only a protein has such atoms.
    is_implied = residues == "the protein" and kind in ("the Cα atoms", "the backbone")
    return kind if is_implied else f"{kind} of {residues}" if kind else residues
