"""Reads PDB files. Each model has its own box and time, and gemmi reads the labels of its atoms."""

import functools
import itertools
import re
from collections.abc import Callable

import numpy as np

from quatjax._molecules.files import models, records
from quatjax._molecules.files.formats.alternates import first_locations
from quatjax._molecules.files.models import Model, Text
from quatjax._molecules.files.readers import Reader, accept_unfinished, time_in
from quatjax._molecules.files.staging import Source
from quatjax._molecules.structure import names
from quatjax._molecules.structure.periodic import boxes
from quatjax._molecules.structure.topology import PdbRecords, Topology, for_each_row, runs
from quatjax._system.extras import require

# Only deposited structures have these. Their cell is a crystal's, and no simulation's box.
_CRYSTAL_RECORDS = (b"EXPDTA", b"SCALE1", b"REMARK 290")
_PLAIN_GROUPS = (b"", b"P1", b"1", b"P11")
_NUMBER = re.compile(rb" *\+?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)? *")
# From the lines of a model to its atoms' elements.
Elements = Callable[[np.ndarray], np.ndarray]


@functools.lru_cache(16)
def _cell(line: bytes) -> tuple[np.ndarray | None, bytes]:
    """Reads the box, if the record has one, and the space group.

    Angles that are left out are right.
    """
    fields = [line[start:stop] for start, stop in itertools.pairwise((6, 15, 24, 33, 40, 47, 54))]
    fields, group = [field for field in fields if field.strip()], line[55:66]
    words = list(itertools.takewhile(_NUMBER.fullmatch, line[6:].split()))[:6]
    is_in_columns = all(map(_NUMBER.fullmatch, fields)) and len(fields) in (0, 3, 6)
    if len(words) == 6 and not (is_in_columns and line[54:55] in b" "):
        fields, group = words, b"".join(line[6:].split()[6:8])
    elif len(words) == 3 == len(line.split()) - 1:
        fields = words
    elif not is_in_columns:
        raise ValueError(f"its cell is not six numbers: {line.decode().rstrip()!r}")
    numbers = np.array([[*map(float, fields), 90, 90, 90]])
    box = boxes.from_lengths_and_angles(numbers[:, :3], numbers[:, 3:6])[0] if fields else None
    return box, b"".join(group.split())


class _Contents:
    """Holds what one pass over a file finds: its models, and its CONECT records."""

    def __init__(self, text: Text) -> None:
        self.text, self._source = text, text.source
        self.models: list[Model] = []
        self.connections: list[bytes] = []
        self._open: Model | None = None
        self._labels: list[bytes] = []
        self._box: np.ndarray | None = None
        self._time, self._is_crystal, self._cells_follow, self._is_cut = np.nan, False, False, False
        for start, block in models.blocks(text.path):
            done = 0
            for run in records.runs_in(block, b""):
                self._other_lines(block[done : run.start])
                self._add(run, start)
                done = run.stop
            self._other_lines(block[done:])
        self._finish()

    def _add(self, run: records.Run, offset: int) -> None:
        if self._is_cut:
            raise ValueError(f"a line of frame {len(self.models)} ends before its coordinates")
        if self._open is None:
            self._open = Model(offset + run.start, 0, 0, b"")
        self._open.stop, self._open.size = offset + run.stop, self._open.size + run.size
        self._labels.append(run.labels)

    def _end_model(self) -> None:
        if self._open is not None:
            model, self._open = self._open, None
            model.labels = self._source.scratch.one_copy(b"".join(self._labels).rstrip(b"\n"))
            model.box, model.time = self._box, self._time
            self.models.append(model)
            self._labels, self._time = [], np.nan

    def _other_lines(self, text: bytes) -> None:
        for line in text.splitlines():
            if self._is_cut and line.strip():
                raise ValueError(f"a line of frame {len(self.models)} ends before its coordinates")
            if line.startswith((b"END", b"MODEL")):
                # PDBQT files close their torsion trees with ENDROOT and ENDBRANCH.
                if not line.startswith((b"ENDROOT", b"ENDBRANCH", b"END_RES")):
                    self._end_model()
            elif line.startswith(b"TER") and self._open:
                self._labels.append(b"\n")
            elif line.startswith(b"CONECT"):
                self.connections.append(line)
            elif line.startswith(b"CRYST1") and not self._is_crystal:
                self._cell(line)
            elif line.startswith(b"TITLE") and np.isnan(self._time):
                self._time = time_in(line.decode("latin-1"))
            elif line.startswith(_CRYSTAL_RECORDS):
                self._is_crystal, self._box = True, None
            elif records.PDB_RECORD.match(line):
                self._is_cut = True
            elif line.startswith(b"ATOM") and line.count(b".", 30) >= 3:
                raise ValueError(f"a line of frame {len(self.models)} is no proper ATOM record")

    def _cell(self, line: bytes) -> None:
        """Some programs write each cell after its model."""
        is_between = bool(self.models) and self._open is None
        self._cells_follow |= is_between and self._box is None
        box, group = _cell(line)
        self._is_crystal = group not in _PLAIN_GROUPS
        self._box = None if self._is_crystal else box
        if is_between and self._cells_follow and not self._is_crystal:
            self.models[-1].box = self._box

    def _finish(self) -> None:
        is_short = self._open and self.models and self._open.size < self.models[-1].size
        if self._is_cut or is_short:
            accept_unfinished(self._source.path, len(self.models))
        else:
            self._end_model()


def columns(lines: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Cuts a field out of `(lines, 80)` bytes, as text without blanks at its ends."""
    field = np.ascontiguousarray(lines[:, start:stop]).view(f"S{stop - start}")[:, 0]
    return np.strings.strip(field).astype(str)


def _by_gemmi(lines: np.ndarray) -> dict[str, np.ndarray]:
    """It gathers the atoms of residues that share a number, so x says which line an atom is from.

    It is not shown the columns that it would misread: a fourth letter of a residue's name, and the
    last ones, which programs fill as they like.
    """
    gemmi = require("gemmi")
    shown = lines[:, :67].copy()
    shown[shown[:, 0] == ord("A"), 4:6] = shown[:, 20] = ord(" ")
    shown[:, 30:38] = np.arange(len(lines)).astype("S8").view(np.uint8).reshape(-1, 8)
    shown[shown == 0], shown[:, 66] = ord(" "), ord("\n")
    flat = gemmi.FlatStructure(gemmi.read_pdb_string(shown.tobytes()))
    flat.strings_as_numbers = False
    order = np.argsort(flat.pos[:, 0])
    if len(order) != len(lines):
        raise ValueError("some of its atoms cannot be read")
    wanted = "atom_names", "residue_names", "chain_ids", "resnums", "occ", "b_iso"
    return {name: getattr(flat, name)[order] for name in wanted}


def _residue_numbers(fields: np.ndarray, read: np.ndarray, residue: np.ndarray) -> np.ndarray:
    """After 9999 gemmi knows hybrid-36. VMD goes on in hexadecimal, and others with stars."""
    numbers = read.astype(np.int64)
    for start in np.flatnonzero((fields[:-1] == "9999") & (fields[1:] == "2710")) + 1:
        for atom in range(start, len(fields)):
            if len(fields[atom]) < 4 or not fields[atom].isalnum():
                break
            numbers[atom] = int(fields[atom], 16)
    if (stars := fields == "****").any():
        last = np.maximum.accumulate(np.where(stars, 0, np.arange(len(fields))))
        numbers = numbers[last] + residue - residue[last]
    return numbers


def _residues(lines: np.ndarray, chain: np.ndarray, name: np.ndarray) -> np.ndarray:
    """An alternate location may hold another kind of residue, which starts no new one."""
    number, kind = columns(lines, 22, 27), columns(lines, 17, 21)
    renamed = (kind[1:] != kind[:-1]) & (lines[1:, 16] == ord(" ")) & (lines[:-1, 16] == ord(" "))
    starts = np.append(False, (np.diff(runs(chain, number)) > 0) | renamed)
    seen: set[str] = set()
    for atom in np.flatnonzero(number == "****"):
        starts[atom] |= name[atom] in seen
        seen = {name[atom]} if starts[atom] else seen | {name[atom]}
    return np.cumsum(starts)


def _has_two_letter_chain(lines: np.ndarray) -> np.ndarray:
    """Column 21 holds the fourth letter of a residue's name, or the first of a chain's two.

    The latter shows where it stays the same over standard residues whose names it would spoil.
    """
    rows = np.flatnonzero((lines[:, 20:22] != ord(" ")).all(1))
    found = np.zeros(len(lines), bool)
    if not len(rows):
        return found
    label, number = columns(lines[rows], 20, 22), columns(lines[rows], 22, 27)
    is_standard = for_each_row(names.is_standard, columns(lines[rows], 17, 20))
    is_unknown = for_each_row(names.kind_of_residue, columns(lines[rows], 17, 21)) == "other"
    run = runs(label, rows - np.arange(len(rows)))
    is_spoilt = is_standard & is_unknown & (np.diff(runs(run, number), prepend=-1) > 0)
    if (is_chain := np.bincount(run, is_spoilt)[run] >= 2).any():
        found[rows] = is_chain | is_unknown
    return found


def _charge(text: str) -> int | None:
    digits = text.strip("+-")
    return int(digits) * (-1 if "-" in text else 1) if digits.isdecimal() else None


def _bonds(connections: list[bytes], serials: np.ndarray) -> list[tuple[int, int]]:
    place = {serial: atom for atom, serial in enumerate(serials.tolist())}
    bonds = []
    for line in connections:
        atom, *others = (
            place.get(line[i : i + 5].decode().strip() or "?") for i in range(6, 31, 5)
        )
        bonds += [(atom, other) for other in others if atom is not None and other is not None]
    return bonds


def _describe(
    connections: list[bytes], elements: Elements, text: bytes
) -> tuple[Topology, np.ndarray]:
    found = [
        line for line in text.splitlines() if line[:3] == b"TER" or records.is_pdb_record(line)
    ]
    lines = np.array(found, "S80").view(np.uint8).reshape(-1, 80)
    is_atom = lines[:, 0] != ord("T")
    lines, after_ends = lines[is_atom], np.cumsum(~is_atom)[is_atom]
    read = _by_gemmi(lines)
    name, is_long = read["atom_names"].astype(str), _has_two_letter_chain(lines)
    label = np.where(is_long, columns(lines, 20, 22), read["chain_ids"].astype(str))
    lines[is_long, 20] = ord(" ")
    chain = runs(label, after_ends)
    residue, alternate = _residues(lines, chain, name), columns(lines, 16, 17)
    first = np.searchsorted(residue, residue)
    residue_name = np.strings.add(read["residue_names"].astype(str), columns(lines, 20, 21))[first]
    number = _residue_numbers(columns(lines, 22, 26), read["resnums"], residue)

    kept, further = first_locations(residue, columns(lines, 17, 21), name, alternate)
    lines = lines[kept]
    serials = columns(lines, 6, 11)
    topology = Topology(
        name[kept],
        residue_name[kept],
        number[kept],
        insertion=columns(lines, 26, 27),
        residue_key=residue[kept],
        chain_key=chain[kept],
        chain=label[kept],
        segment=np.strings.strip(columns(lines, 72, 76))[np.searchsorted(kept, first[kept])],
        element=elements(lines),
        bonds=_bonds(connections, serials),
        further_locations=further,
        records=PdbRecords(
            np.where(lines[:, 0] == ord("H"), "HETATM", "ATOM").tolist(),
            [int(x) if x.isdecimal() else atom for atom, x in enumerate(serials.tolist(), 1)],
            alternate[kept].tolist(),
            np.where(columns(lines, 54, 60) == "", 1, read["occ"][kept]).tolist(),
            np.where(columns(lines, 60, 66) == "", 0, read["b_iso"][kept]).tolist(),
            for_each_row(_charge, columns(lines, 78, 80)).tolist(),
        ),
    )
    return topology, kept


def _element_column(lines: np.ndarray) -> np.ndarray:
    return columns(lines, 76, 78)


def read_frames(source: Source, elements: Elements = _element_column) -> Reader:
    contents = models.in_plain_text(source, _Contents)
    describe = functools.partial(_describe, contents.connections, elements)
    return models.reader_of(contents.text, records.PDB, contents.models, describe)
