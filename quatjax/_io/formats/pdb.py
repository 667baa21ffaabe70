"""PDB files, through mdtraj's parser, one model at a time so that each has its own box and time."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from quatjax._io import boxes, compat
from quatjax._io.errors import Refusal
from quatjax._io.formats.gro import time_in
from quatjax._io.readers import InMemory, Reader, accept_unfinished, frames_of
from quatjax._io.staging import Source
from quatjax._io.topology import PdbRecords, Topology

_ATOMS = ("ATOM  ", "HETATM")
_ATOM_WIDTH = 54
# Only deposited structures have these. Their cell is a crystal's, and no simulation's box.
_CRYSTAL_RECORDS = ("EXPDTA", "SCALE1", "REMARK 290")


@dataclasses.dataclass
class _Model:
    lines: list[str] = dataclasses.field(default_factory=list)
    cell: str = ""
    time: float = np.nan
    ended: bool = False


def _models(source: Source) -> Iterator[_Model]:
    model, cell, is_crystal = _Model(), "", False
    # A model waits for the next one's atoms, since some programs write each cell after its model.
    waiting: _Model | None = None
    cells_follow = False
    for line in source.lines():
        if line.startswith(_ATOMS) or (line.startswith("TER") and model.lines):
            if waiting:
                yield waiting
            waiting = None
            model.lines.append(line)
        elif line.startswith(("END", "MODEL")) and model.lines:
            waiting, model = dataclasses.replace(model, cell=cell, ended=True), _Model()
        elif line.startswith("CRYST1") and not is_crystal:
            is_crystal = "".join(line[55:66].split()) not in ("", "P1", "1", "P11")
            cells_follow, cell = cells_follow or bool(waiting and not cell), line
            if waiting and cells_follow and not is_crystal:
                waiting.cell = cell
        elif line.startswith("TITLE") and np.isnan(model.time):
            model.time = time_in(line)
        is_crystal = is_crystal or line.startswith(_CRYSTAL_RECORDS)
        cell = "" if is_crystal else cell
    if waiting or model.lines:
        yield waiting or dataclasses.replace(model, cell=cell)


def _box(cell: str) -> np.ndarray:
    if not cell:
        return np.zeros((3, 3))
    edges = (6, 15, 24, 33, 40, 47, 54)
    numbers = np.array([[float(cell[start:stop]) for start, stop in itertools.pairwise(edges)]])
    return boxes.from_lengths_and_angles(numbers[:, :3], numbers[:, 3:])[0]


def _parsed(lines: list[str], connections: Sequence[str] = ()) -> "compat.Model":
    if lines[-1].startswith(_ATOMS) and len(lines[-1].rstrip()) < _ATOM_WIDTH:
        raise EOFError("it ends inside an atom")
    return compat.pdb_model([*lines, *connections])


def _topology(source: Source, first: _Model) -> tuple[Topology, np.ndarray]:
    """Where an atom has alternate locations, the first one counts."""
    connections = [line for line in source.lines() if line.startswith("CONECT")]
    model = _parsed(first.lines, connections)
    rows = [
        (chain_index, residue_index, residue, atom, atom.get_location())
        for chain_index, chain in enumerate(model.chains)
        for residue_index, residue in enumerate(chain.residues)
        for atom in residue.atoms
    ]
    chains, residue_keys, residues, atoms, locations = zip(*rows)
    serials = [atom.serial_number for atom in atoms]
    place = dict(zip(serials, range(len(atoms))))
    pairs = ((own, other) for own, *others in filter(None, model.connects) for other in others)
    topology = Topology(
        [atom.name for atom in atoms],
        [residue.name for residue in residues],
        [residue.number for residue in residues],
        insertion=[residue.insertion_code.strip() for residue in residues],
        residue_key=residue_keys,
        chain_key=chains,
        chain=[atom.chain_id.strip() for atom in atoms],
        segment=[residue.segment_id for residue in residues],
        element=[atom.element_symbol for atom in atoms],
        bonds=[(place[a], place[b]) for a, b in pairs if a in place and b in place],
        records=PdbRecords(
            [atom.record_name for atom in atoms],
            serials,
            [location.alternate_location_indicator for location in locations],
            [location.occupancy for location in locations],
            [location.temperature_factor for location in locations],
            [atom.formal_charge for atom in atoms],
        ),
    )
    return topology, np.array([location.position for location in locations])


def _first(models: Iterator[_Model]) -> _Model:
    for model in models:
        return model
    raise ValueError("it has no atoms")


def read_topology(source: Source) -> Topology:
    return _topology(source, _first(_models(source)))[0]


def read_frames(source: Source) -> Reader:
    models = _models(source)
    first = _first(models)
    topology, xyz = _topology(source, first)
    frames = [(xyz.astype(np.float32), _box(first.cell), first.time)]
    atom_lines = sum(line.startswith(_ATOMS) for line in first.lines)
    for model in models:
        whole = sum(x.startswith(_ATOMS) and len(x.rstrip()) >= _ATOM_WIDTH for x in model.lines)
        if whole < atom_lines and not model.ended:
            accept_unfinished(source.path, len(frames))
            break
        residues = _parsed(model.lines).iter_residues()
        xyz = np.array([atom.position for own in residues for atom in own.atoms], np.float32)
        if len(xyz) != len(topology):
            raise Refusal(
                f"frame {len(frames)} of {source.path} has {len(xyz)} atoms, "
                f"but those before have {len(topology)}"
            )
        frames.append((xyz, _box(model.cell), model.time))
    xyz, cells, times = map(np.array, zip(*frames))
    return InMemory(source.path, frames_of(xyz, cells), times, topology)
