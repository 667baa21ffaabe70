"""Writes PDB models. mdtraj's writer would drop occupancies and insertion codes, and cut names."""

import collections
import functools
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from quatjax._molecules.files.formats.templates import Model, escaped, records_of, with_templates
from quatjax._molecules.structure.elements import VIRTUAL
from quatjax._molecules.structure.notices import Refusal, listed, notify
from quatjax._molecules.structure.topology import PdbRecords, Topology

_PLAIN_KINDS = ("protein", "nucleic", "water")


def _fixed_parts(topology: Topology, records: PdbRecords) -> Iterator[tuple[str, str, str]]:
    """Formats the parts of each line that never change: before the residue's name, from there to
    the B-factor, and after that.
    """
    elements = np.where(topology.element == VIRTUAL, "", np.strings.upper(topology.element))
    ends_chain = np.append(np.diff(topology.chain_index) != 0, True)
    for i, (kind, serial, alternate, _, _, charge) in enumerate(zip(*records)):
        name, element, number = topology.name[i], elements[i], topology.number[i]
        # An element of one letter stands in the name's second column.
        name = f" {name}" if len(name) < 4 and len(element) < 2 and not name[:1].isdigit() else name
        number = number if -1000 < number < 0 else number % 10_000
        sign = f"{charge:+d}"[::-1] if charge else ""
        yield (
            escaped(f"{kind:6}{serial % 100_000:5d} {name:4.4}{alternate:1.1}"),
            escaped(f"{topology.chain[i]:1.1}{number:4d}{topology.insertion[i]:1.1}   ")
            + "%8.3f" * 3,
            escaped(f"      {topology.segment[i]:4.4}{element:>2}{sign:2}\n")
            + "TER\n" * int(ends_chain[i]),
        )


def _notice_cut(what: str, texts: Iterable[str], width: int) -> None:
    if long := [text for text in dict.fromkeys(texts) if len(text) > width]:
        letters = {1: "one letter", 3: "three letters", 4: "four letters"}[width]
        notify(f"a PDB file holds {letters} of {what}, which cuts {listed(long)}; use .cif")


def _template(
    parts: list[tuple[str, str, str]], residues: list[str], occupancy: list[float], b: list[float]
) -> str:
    # Simulation programs write a fourth letter, which others take for part of the chain's label.
    # The five letters of newer ligands are cut to the standard three.
    _notice_cut("a residue's name", (name for name in residues if len(name) > 4), 3)
    names = {x: escaped(f"{x[: 4 if len(x) == 4 else 3]:>3}".ljust(4)) for x in set(residues)}
    return "".join(
        f"{start}{names[name]}{middle}{f'{share:6.2f}':.6}{f'{factor:6.2f}':.6}{end}"
        for (start, middle, end), name, share, factor in zip(parts, residues, occupancy, b)
    )


def _connections(topology: Topology, serials: list[int]) -> Iterator[str]:
    """Writes CONECT records for the bonds that no standard residue implies, if the serial numbers
    can name them.
    """
    if len(set(serials)) < len(serials) or max(serials) >= 100_000:
        return
    bonds = topology.bonds
    is_bridge = (topology.name[bonds] == "SG").all(1)
    partners = collections.defaultdict(set)
    for a, b in bonds[is_bridge | ~np.isin(topology.kind[bonds], _PLAIN_KINDS).all(1)].tolist():
        partners[serials[a]].add(serials[b])
        partners[serials[b]].add(serials[a])
    for serial, others in sorted(partners.items()):
        for start in range(0, len(others), 4):
            numbers = (serial, *sorted(others)[start : start + 4])
            yield "CONECT" + "".join(f"{number:5d}" for number in numbers) + "\n"


def write(path: Path, models: Iterable[Model], topology: Topology) -> None:
    records = records_of(topology)
    _notice_cut("a chain's label", topology.chain.tolist(), 1)
    _notice_cut("an atom's name", topology.name.tolist(), 4)
    make = functools.partial(_template, list(_fixed_parts(topology, records)))
    with open(path, "w", encoding="ascii", errors="replace") as file:
        for index, ((xyz, time, _), template) in enumerate(with_templates(models, topology, make)):
            if not -999.9995 < xyz.min() <= xyz.max() < 9999.9995:
                raise Refusal(
                    "a coordinate does not fit the columns of a PDB file; use .dcd or .nc"
                )
            if np.isfinite(time):
                file.write(f"TITLE     t= {time:.5f}\n")
            file.write(f"MODEL     {(index + 1) % 10_000:4d}\n")
            file.write(template % tuple(xyz.ravel().tolist()) + "ENDMDL\n")
        file.writelines([*_connections(topology, records.serial), "END\n"])
