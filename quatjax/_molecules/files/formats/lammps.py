"""Reads LAMMPS's dumps and data files, through MDAnalysis, which sorts the atoms by their ids."""

import itertools
import re
from collections.abc import Iterator

import numpy as np

from quatjax._molecules.files.formats.by_mdanalysis import FrameByFrame, parsed_topology
from quatjax._molecules.files.readers import Frames, InMemory, Reader, accept_unfinished, frames_of
from quatjax._molecules.files.staging import Source
from quatjax._molecules.structure.notices import Refusal, notify
from quatjax._molecules.structure.periodic import boxes
from quatjax._system.extras import require

FORMATS = ("lammpstrj", "data")
# In the order of preference. Unwrapped atoms need no box to be whole.
_CONVENTIONS = {"xu": "unwrapped", "xsu": "scaled_unwrapped", "x": "unscaled", "xs": "scaled"}
_STYLES = {
    "atomic": "id type x y z",
    "charge": "id type charge x y z",
    "sphere": "id type diameter density x y z",
    "ellipsoid": "id type flag density x y z",
    "dipole": "id type charge x y z",
    "full": "id resid type charge x y z",
    **dict.fromkeys(("bond", "angle", "molecular"), "id resid type x y z"),
}
_ANGSTROMS = {"real": 1, "metal": 1, "nano": 10, "micro": 1e4, "electron": 0.529177}
_HEADER_LINES = 9


def _length_unit(source: Source, units: str | None) -> float:
    if units not in _ANGSTROMS:
        notify(
            f"{source.path} {f'is in {units} units' if units else 'states no units'}; taking its "
            "lengths for ångström, as in LAMMPS's real and metal units"
        )
    return _ANGSTROMS.get(units or "", 1)


def _is_cut(lines: list[str]) -> bool:
    """Whether the last has no newline, and fewer values or a shorter last one than any other."""
    if lines[-1].endswith("\n"):
        return False
    *others, last = ((len(values), len(values[-1])) for values in map(str.split, lines))
    return bool(others) and last < min(others)


class _Dump(FrameByFrame):
    def __init__(self, source: Source) -> None:
        self._corners: list[np.ndarray] = []
        self._periodic: list[bool] = []
        self._units: str | None = None
        copy = source.copy_of(self._plain_lines(source))
        first = next((name for name in _CONVENTIONS if name in self._columns), None)
        if first is None:
            raise Refusal(f"{source.path} has no columns of coordinates")
        reader = require("MDAnalysis.coordinates.LAMMPS").DumpReader
        file = reader(copy, lammps_coordinate_convention=_CONVENTIONS[first])
        facts = {"has_names": False} | ({} if "mass" in self._columns else {"mass": None})
        topology = parsed_topology(copy, "LAMMPSParser.LammpsDumpParser", None, **facts)
        super().__init__(source.path, file, len(self._corners), topology)
        self._is_scaled, self._is_unwrapped = "s" in first, "u" in first
        self._unit = _length_unit(source, self._units)

    def _plain_lines(self, source: Source) -> Iterator[str]:
        """Whole frames, without the items that MDAnalysis does not expect."""
        lines, first_ids = source.lines(), None
        for line in lines:
            if line.split()[:2] in (["ITEM:", "UNITS"], ["ITEM:", "TIME"]):
                value = next(lines, "").strip()
                self._units = value if "UNITS" in line else self._units
                continue
            if not line.startswith("ITEM: TIMESTEP"[: len(line)]):
                raise ValueError(f"frame {len(self._corners)} does not start with its time step")
            header = [line, *itertools.islice(lines, _HEADER_LINES - 1)]
            count = int(header[3]) if len(header) == _HEADER_LINES else 1
            atoms = list(itertools.islice(lines, count))
            if len(atoms) < count or _is_cut(atoms):
                return accept_unfinished(source.path, len(self._corners))
            self._columns = header[-1].split()[2:]
            if "id" not in self._columns:
                raise Refusal(
                    f"{source.path} has no id column, so the order of its atoms is unknown"
                )
            place = self._columns.index("id")
            ids = {atom.split()[place] for atom in atoms}
            if ids != (first_ids := first_ids or ids) or len(ids) < count:
                frame = len(self._corners)
                raise Refusal(f"frame {frame} of {source.path} has other atom ids than the first")
            self._note_box(header[4].split()[3:], np.array([x.split() for x in header[5:8]], float))
            yield from header + atoms

    def _note_box(self, flags: list[str], bounds: np.ndarray) -> None:
        if "abc" in flags:
            raise Refusal(
                "MDAnalysis, which reads dumps for quatjax, knows no general triclinic box"
            )
        xy, xz, yz = bounds[:, 2] if bounds.shape[1] == 3 else (0, 0, 0)
        self._corners.append(bounds[:, 0] - [min(0, xy, xz, xy + xz), min(0, yz), 0])
        self._periodic.append(all(flag == "pp" for flag in flags[-3:]))

    def read(self, frames: np.ndarray, atoms: np.ndarray) -> Frames:
        xyz, cells = super().read(frames, atoms)
        # MDAnalysis takes off the box's corner, even from scaled positions, which are without it.
        xyz += (1 + self._is_scaled) * np.array([self._corners[i] for i in frames])[:, None]
        keeps_box = np.array([self._periodic[i] and not self._is_unwrapped for i in frames])
        return frames_of(self._unit * xyz, self._unit * cells * keeps_box[:, None, None])


def _atom_style(source: Source, lines: list[str]) -> str:
    start = next(i for i, line in enumerate(lines) if line.split()[:1] == ["Atoms"])
    style = next(iter(lines[start].partition("#")[2].split()), None)
    values = next(x for line in lines[start + 1 :] if (x := line.partition("#")[0].split()))
    by_count = {5: "atomic", 8: "atomic", 6: "molecular", 9: "molecular", 7: "full", 10: "full"}
    if style is None and len(values) in by_count:
        style = by_count[len(values)]
        style = "charge" if style == "molecular" and not values[2].isdecimal() else style
    if style not in _STYLES:
        known = ", ".join(_STYLES)
        raise Refusal(f"{source.path} has an unknown atom style; expected 'Atoms # ' and {known}")
    return _STYLES[style]


def _data(source: Source) -> Reader:
    lines = list(source.lines())
    options, copy = {"atom_style": _atom_style(source, lines)}, source.copy_of(lines)
    topology = parsed_topology(copy, "LAMMPSParser.DATAParser", options, has_names=False)
    stated = re.search(r"^\s*(\d+)\s+atoms", "".join(lines), re.MULTILINE)
    if stated and int(stated[1]) != len(topology):
        raise ValueError(f"it has {len(topology):,} of its {int(stated[1]):,} atoms")
    reader = require("MDAnalysis.coordinates.LAMMPS").DATAReader
    with reader(copy, n_atoms=len(topology), **options) as file:
        xyz, cell = file.ts.positions[None], file.ts.dimensions[None]
    units = re.search(r"units = (\w+)", lines[0])
    unit = _length_unit(source, units[1] if units else None)
    box = boxes.from_lengths_and_angles(unit * cell[:, :3], cell[:, 3:])
    return InMemory(source.path, frames_of(unit * xyz, box), topology=topology)


def read_frames(source: Source, name: str) -> Reader:
    return _data(source) if name == "data" else _Dump(source)
