"""mmCIF, through mdtraj's parser of its tables."""

import numpy as np

from quatjax._io import boxes, compat
from quatjax._io.errors import Refusal
from quatjax._io.readers import InMemory, Reader, accept_unfinished, frames_of
from quatjax._io.staging import Source
from quatjax._io.topology import PdbRecords, Topology, runs

_CELL = ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma")


class _Table:
    def __init__(self, block: "compat.DataContainer", name: str) -> None:
        table = block.getObj(name)
        self._names = table.getAttributeList() if table else []
        rows = table.getRowList() if table else []
        self.is_cut = bool(rows) and len(rows[-1]) < len(self._names)
        self.rows = np.array(rows[:-1] if self.is_cut else rows, object)

    def column(self, *names: str, default: str = "") -> np.ndarray:
        """The first of these columns that the table has."""
        for name in names:
            if name in self._names and len(self.rows):
                values = self.rows[:, self._names.index(name)].astype(str)
                return np.where(np.isin(values, (".", "?")), default, values)
        return np.full(len(self.rows), default)


def _box(block: "compat.DataContainer") -> np.ndarray:
    """A crystal's cell is no simulation's box."""
    groups = _Table(block, "symmetry").column("space_group_name_H-M")
    is_crystal = block.getObj("exptl") or any(x.replace(" ", "") not in ("", "P1") for x in groups)
    cell = _Table(block, "cell")
    if is_crystal or not len(cell.rows):
        return np.zeros((1, 3, 3))
    numbers = np.array([[float(cell.column(name, default="0")[0]) for name in _CELL]])
    return boxes.from_lengths_and_angles(numbers[:, :3], numbers[:, 3:])


def _residue_labels(atoms: _Table) -> list[np.ndarray]:
    return [
        atoms.column("auth_asym_id", "label_asym_id"),
        atoms.column("auth_seq_id", "label_seq_id", default="0"),
        atoms.column("pdbx_PDB_ins_code"),
    ]


def _drop_alternates(atoms: _Table) -> None:
    """Keeps each atom's first location."""
    model, name = atoms.column("pdbx_PDB_model_num"), atoms.column("auth_atom_id", "label_atom_id")
    keys = np.rec.fromarrays([model, *_residue_labels(atoms), name])
    kept = atoms.column("label_alt_id") == ""
    kept[np.unique(keys, return_index=True)[1]] = True
    atoms.rows = atoms.rows[kept]


def _topology(atoms: _Table) -> Topology:
    chain, number, insertion = _residue_labels(atoms)
    label = atoms.column("label_asym_id")
    return Topology(
        atoms.column("auth_atom_id", "label_atom_id"),
        atoms.column("auth_comp_id", "label_comp_id"),
        number.astype(np.int64),
        insertion=insertion,
        residue_key=runs(number, insertion),
        chain_key=runs(chain, label),
        chain=chain,
        element=atoms.column("type_symbol"),
        records=PdbRecords(
            atoms.column("group_PDB", default="ATOM").tolist(),
            [int(serial) if serial.isdecimal() else 0 for serial in atoms.column("id")],
            atoms.column("label_alt_id").tolist(),
            atoms.column("occupancy", default="1").astype(float).tolist(),
            atoms.column("B_iso_or_equiv", default="0").astype(float).tolist(),
            atoms.column("pdbx_formal_charge", default="0").astype(int).tolist(),
        ),
    )


def read_frames(source: Source) -> Reader:
    block = compat.cif_block("".join(source.lines()) + "\n")
    atoms = _Table(block, "atom_site")
    if not len(atoms.rows):
        raise ValueError("it has no atoms")
    _drop_alternates(atoms)
    model = runs(atoms.column("pdbx_PDB_model_num"))
    sizes = np.bincount(model)
    count = len(sizes) - (sizes[-1] < sizes[0] or (atoms.is_cut and len(sizes) == 1))
    if (odd := np.flatnonzero(sizes[:count] != sizes[0])).size:
        raise Refusal(f"frame {odd[0]} of {source.path} does not have {sizes[0]} atoms")
    if count < len(sizes) or atoms.is_cut:
        accept_unfinished(source.path, count)
    atoms.rows = atoms.rows[: count * sizes[0]]
    names = atoms.column("auth_atom_id", "label_atom_id").reshape(count, -1)
    if (odd := np.flatnonzero((names != names[0]).any(1))).size:
        raise Refusal(f"frame {odd[0]} of {source.path} has other atoms than the first")
    xyz = np.stack([atoms.column(f"Cartn_{axis}").astype(float) for axis in "xyz"], -1)
    frames = frames_of(xyz.reshape(count, -1, 3), _box(block).repeat(count, 0))
    atoms.rows = atoms.rows[: sizes[0]]
    return InMemory(source.path, frames, topology=_topology(atoms))


def read_topology(source: Source) -> Topology:
    topology = read_frames(source).topology
    assert topology is not None
    return topology
