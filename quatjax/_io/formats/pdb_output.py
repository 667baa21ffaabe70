"""Writes PDB models. mdtraj's writer would drop occupancies and insertion codes, and cut names."""

import collections
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from quatjax._structure.elements import VIRTUAL
from quatjax._structure.notices import Refusal, listed, notify
from quatjax._structure.topology import PdbRecords, Topology

_PLAIN_KINDS = ("protein", "nucleic", "water")


def default_records(topology: Topology) -> PdbRecords:
    count, kind = len(topology), np.where(topology.is_polymer, "ATOM", "HETATM").tolist()
    serials = list(range(1, count + 1))
    return PdbRecords(kind, serials, [""] * count, [1.0] * count, [0.0] * count, [None] * count)


def _model_template(topology: Topology, records: PdbRecords) -> Iterator[str]:
    """The lines of a model, with a place for each atom's coordinates."""
    elements = np.where(topology.element == VIRTUAL, "", np.strings.upper(topology.element))
    ends_chain = np.append(np.diff(topology.chain_index) != 0, True)
    for i, (kind, serial, alternate, occupancy, b_factor, charge) in enumerate(zip(*records)):
        name, element, number = topology.name[i], elements[i], topology.number[i]
        # An element of one letter stands in the name's second column.
        name = f" {name}" if len(name) < 4 and len(element) < 2 and not name[:1].isdigit() else name
        number = number if -1000 < number < 0 else number % 10_000
        residue = f"{topology.residue_name[i]:>3.4}".ljust(4)
        residue += f"{topology.chain[i]:1.1}{number:4d}{topology.insertion[i]:1.1}"
        before = f"{kind:6}{serial % 100_000:5d} {name:4.4}{alternate:1.1}{residue}   "
        sign = f"{charge:+d}"[::-1] if charge else ""
        numbers = "".join(f"{value:6.2f}"[:6] for value in (occupancy, b_factor))
        after = f"{numbers}      {topology.segment[i]:4.4}{element:>2}{sign:2}\n"
        yield before.replace("%", "%%") + "%8.3f" * 3 + after.replace("%", "%%")
        if ends_chain[i]:
            yield "TER\n"


def _connections(topology: Topology, serials: list[int]) -> Iterator[str]:
    """For the bonds that no standard residue implies, if the serial numbers can name them."""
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


def write(path: Path, frames: Iterable[np.ndarray], times: np.ndarray, topology: Topology) -> None:
    records = topology.records or default_records(topology)
    if long := [label for label in topology.chain.tolist() if len(label) > 1]:
        notify(
            f"a PDB file holds one letter of a chain's label, which cuts {listed(long)}; use .cif"
        )
    template = "".join(_model_template(topology, records))
    with open(path, "w", encoding="ascii", errors="replace") as file:
        for index, xyz in enumerate(frames):
            if not -999.9995 < xyz.min() <= xyz.max() < 9999.9995:
                raise Refusal(
                    "a coordinate does not fit the columns of a PDB file; use .dcd or .nc"
                )
            if np.isfinite(times[index]):
                file.write(f"TITLE     t= {times[index]:.5f}\n")
            file.write(f"MODEL     {(index + 1) % 10_000:4d}\n")
            file.write(template % tuple(xyz.ravel().tolist()) + "ENDMDL\n")
        file.writelines([*_connections(topology, records.serial), "END\n"])
