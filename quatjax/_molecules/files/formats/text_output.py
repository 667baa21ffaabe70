"""Writes GRO, XYZ and mmCIF frames."""

import functools
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from quatjax._molecules.files.formats.templates import Model, escaped, records_of, with_templates
from quatjax._molecules.structure.elements import VIRTUAL
from quatjax._molecules.structure.notices import Refusal, listed, notify
from quatjax._molecules.structure.topology import Topology
from quatjax._system.extras import require

_CIF_TAGS = (
    "group_PDB type_symbol label_atom_id label_alt_id label_comp_id label_asym_id label_seq_id "
    "pdbx_PDB_ins_code occupancy B_iso_or_equiv pdbx_formal_charge auth_seq_id auth_asym_id "
    "id Cartn_x Cartn_y Cartn_z pdbx_PDB_model_num"
).split()


def _template(starts: Iterable[str], numbers: str) -> str:
    return "".join(escaped(start) + numbers + "\n" for start in starts)


def _title(time: float) -> str:
    return f"fitted by quatjax{f' t= {time:.5f}' if np.isfinite(time) else ''}\n"


def write_gro(path: Path, models: Iterable[Model], atoms: Topology) -> None:
    """Writes the frames with a box of zeros, which GROMACS takes for none."""

    def make(residues: list[str], *_: list[float]) -> str:
        if long := [x for x in (*atoms.name.tolist(), *residues) if len(x) > 5]:
            notify(f"a GRO file holds five letters of a name, which cuts {listed(long)}")
        labels = zip(atoms.number.tolist(), residues, atoms.name.tolist())
        starts = (
            f"{number if -10_000 < number < 0 else number % 100_000:5d}{residue or 'UNK':<5.5}"
            f"{name:>5.5}{serial % 100_000:5d}"
            for serial, (number, residue, name) in enumerate(labels, 1)
        )
        return f"{len(atoms):5d}\n{_template(starts, '%8.3f' * 3)}{f'{0:10.5f}' * 3}\n"

    with open(path, "w", encoding="ascii", errors="replace") as file:
        for (xyz, time, _), template in with_templates(models, atoms, make):
            if not -9999.995 < xyz.min() <= xyz.max() < 99999.995:
                raise Refusal(
                    "a coordinate does not fit the columns of a GRO file; use .dcd or .nc"
                )
            file.write(_title(time) + template % tuple((xyz / 10).ravel().tolist()))


def write_xyz(path: Path, models: Iterable[Model], atoms: Topology) -> None:
    symbols = np.where(np.isin(atoms.element, ("", VIRTUAL)), atoms.name, atoms.element)
    template = _template((f"{symbol or 'X':2}" for symbol in symbols.tolist()), " %11.5f" * 3)
    with open(path, "w", encoding="ascii", errors="replace") as file:
        for xyz, time, _ in models:
            file.write(f"{len(atoms)}\n{_title(time)}" + template % tuple(xyz.ravel().tolist()))


def _cif_value(text: str, absent: str = "?") -> str:
    return require("gemmi").cif.quote(str(text)) if text else absent


def _fixed_parts_of_cif(atoms: Topology) -> Iterable[tuple[str, ...]]:
    """Formats the parts of each row that never change: before the residue's name, up to the
    occupancy, and after the B-factor.
    """
    elements = np.where(np.isin(atoms.element, ("", VIRTUAL)), "X", np.strings.upper(atoms.element))
    chain_starts = np.searchsorted(atoms.chain_index, atoms.chain_index)
    in_chain = atoms.residue - atoms.residue[chain_starts] + 1
    text = functools.cache(_cif_value)
    for i, (kind, _, alternate, _, _, charge) in enumerate(zip(*records_of(atoms))):
        # The format's own label tells apart chains that the file's labels do not.
        label = np.base_repr(atoms.chain_index[i] + 10, 36)
        yield (
            f"{text(kind)} {elements[i]} {text(atoms.name[i])} {text(alternate, '.')}",
            f"{label} {in_chain[i] if atoms.is_polymer[i] else '.'} {text(atoms.insertion[i])}",
            f"{charge or '?'} {atoms.number[i]} {text(atoms.chain[i], label)}",
        )


def write_cif(path: Path, models: Iterable[Model], atoms: Topology) -> None:
    """The format has no place for times."""
    parts, count = list(_fixed_parts_of_cif(atoms)), len(atoms)

    def make(residues: list[str], occupancy: list[float], b: list[float]) -> str:
        names = {name: _cif_value(name, "UNK") for name in set(residues)}
        rows = (
            f"{start} {names[name]} {middle} {share:.2f} {factor:.2f} {end}"
            for (start, middle, end), name, share, factor in zip(parts, residues, occupancy, b)
        )
        return _template(rows, " %d %.3f %.3f %.3f %d")

    with open(path, "w", encoding="ascii", errors="replace") as file:
        file.write("data_fitted\nloop_\n" + "".join(f"_atom_site.{tag}\n" for tag in _CIF_TAGS))
        for index, ((xyz, _, _), template) in enumerate(with_templates(models, atoms, make)):
            numbers = np.arange(count) + index * count + 1, xyz, np.full(count, index + 1)
            file.write(template % tuple(np.column_stack(numbers).ravel().tolist()))
        file.write("#\n")
