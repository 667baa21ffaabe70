"""Advises the user whose selection is invalid, is empty, or may not be what they meant."""

import functools
import re
from collections.abc import Callable

import numpy as np

from quatjax._for_molecules import Array
from quatjax._molecules.structure.notices import counted, listed, notify
from quatjax._molecules.structure.selection.classes import Classes
from quatjax._molecules.structure.selection.evaluation import Evaluation
from quatjax._molecules.structure.selection.syntax import (
    CLASSES,
    COLUMNS,
    SelectionError,
    Tree,
    parse,
    tokens,
)
from quatjax._molecules.structure.topology import Topology

_AMBER_MASK = re.compile(r"(?::([\w,*=-]+))?(?:@([\w,*='-]+))?")
_AWAIT_A_TERM = "and or not && || ! ( of to < <= > >= == != =~ lt le gt ge eq ne".split()
_OF_PROTEINS = {"backbone", "sidechain", "Backbone", "MainChain", "SideChain", "C-alpha"}


def _amber_terms(entries: str, by_number: str, by_name: str) -> str:
    """AMBER counts residues and atoms from 1 through the whole topology."""
    numbers, names = [], []
    for entry in filter(None, entries.split(",")):
        if re.fullmatch(r"\d+(-\d+)?", entry):
            numbers.append(" to ".join(str(int(end) - 1) for end in entry.split("-")))
        else:
            names.append(entry.replace("=", "*"))
    terms = [
        f"{word} {' '.join(words_given)}"
        for word, words_given in ((by_number, numbers), (by_name, names))
        if words_given
    ]
    return f"({' or '.join(terms)})" if len(terms) > 1 else "".join(terms)


def _from_amber(mask: str) -> str:
    def translated(found: re.Match[str]) -> str:
        residues = _amber_terms(found[1] or "", "resid", "resname")
        terms = list(filter(None, (residues, _amber_terms(found[2] or "", "index", "name"))))
        return (
            f"({' and '.join(terms)})"
            if len(terms) > 1 and found[0] != mask
            else " and ".join(terms)
        )

    text = _AMBER_MASK.sub(translated, mask)
    return " ".join(text.replace("&", " and ").replace("|", " or ").replace("!", " not ").split())


def for_invalid(text: str) -> str | None:
    text = text.strip()
    if re.match(r"[!(\s]*[:@]", text):
        return f"it looks like an Amber mask; here that is {_from_amber(text)!r}"
    if found := re.search(r"\bresid?\s+(\d{1,18})[:-](\d{1,18})", text):
        first, last = int(found[1]), int(found[2])
        return (
            f"resid counts from 0 here; write 'resnum {first}:{last}' for the file's own numbers, "
            f"or 'resid {first - 1} to {last - 1}' to count through the file"
        )
    if found := re.search(r"\baround\s+([\d.]+)", text):
        return f"write 'within {found[1]} of ...', which includes those atoms themselves"
    return None


def _mended(text: str, groups: Classes) -> str:
    """Puts right the slips that people make most: a forgotten "and", and a loose range."""
    text = re.sub(r"(?<=\d)\s*(?:-\s+|(?<=\s)-|\.\.|–)\s*(?=\d)", " to ", text)
    text = re.sub(r"(?<![\w'])(AND|OR|NOT|And|Or|Not)(?![\w'])", lambda x: x[1].lower(), text)
    words: list[str] = []
    for word in tokens(text.replace(",", " ")):
        is_group = not word.isupper() and groups.named(word) is not None
        starts_term = word in (*COLUMNS, *CLASSES, "within", "not", "(") or is_group
        if starts_term and words and words[-1] not in (*COLUMNS, *_AWAIT_A_TERM):
            words.append("and")
        words.append(word)
    return " ".join(words).replace("( ", "(").replace(" )", ")")


def offer(
    text: str, topology: Topology, first_frame: Callable[[], tuple[np.ndarray, np.ndarray]] | None
) -> str:
    """Offers what was probably meant, if that is valid."""
    try:
        mended = _mended(text, Classes(topology))
        Evaluation(topology, first_frame).truth(parse(mended))
    except SelectionError:
        is_open = re.search(r"\d[-:](\s|$)", text)
        return "; a range needs both its ends, as in 'resnum 100:214'" if is_open else ""
    return f"; did you mean {mended!r}?" if len(mended) < 200 else ""


def for_empty(topology: Topology, done: Evaluation) -> str | None:
    if done.words_used & _OF_PROTEINS and (topology.kind == "nucleic").any():
        return (
            "backbones and side chains are those of proteins here; for a nucleic acid's backbone, "
            "write \"nucleic and name P O5' C5' C4' C3' O3'\""
        )
    if any(term.startswith("chain ") for term in done.empty_terms):
        labels = [label for label in topology.chain.tolist() if label]
        known = f"the chains are {listed(labels, 30)}" if labels else "the file labels no chains"
        return f"{known}; see also 'segid' and 'chainid'"
    return None


def _unnamed_polymer(topology: Topology) -> np.ndarray:
    """Gives the kind of each atom whose residue has an unknown name but is plainly
    part of a chain.
    """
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


def warn(done: Evaluation, tree: Tree, chosen: Array, what: str) -> None:
    topology = done.topology
    for term in dict.fromkeys(done.empty_terms):
        hint = "; a wildcard stands without quotes, as in name H*" * bool(re.search(r"\*.*'", term))
        notify(f"in {what}, {term} matches no atom{hint}")
    if done.words_used - {*COLUMNS, "all", "water", "heavy", "hydrogen"}:
        polymer = _unnamed_polymer(topology)
        if (polymer != "").any():
            missed = topology.residue_name[done.supposing(polymer=polymer).truth(tree) != chosen]
            if len(missed):
                notify(
                    f"{what} passes over {listed(missed.tolist())}, which lie in a chain but are "
                    f"no known residues; name them, as in 'protein or resname {missed[0]}'"
                )
    calcium = chosen & (topology.kind == "ion") & (topology.name == "CA")
    if calcium.any() and (chosen & ~calcium & (topology.name == "CA")).any():
        unasked = calcium & ~done.supposing(nameless=calcium).truth(tree)
        if unasked.any():
            notify(
                f"{what} takes in {counted(unasked.sum(), 'calcium ion')} named CA; "
                "for the C-alpha atoms alone, use 'protein and name CA'"
            )
    if topology.renumbered and "residue" in done.words_used:
        notify(
            f"in {what}, residues count from 1 through the TPR file, whatever GROMACS calls them"
        )
    if "element" in done.words_used and (unknown := topology.element == "").any():
        notify(f"in {what}, the element of {listed(topology.name[unknown].tolist())} is unknown")
