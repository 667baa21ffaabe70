"""mmCIF, through gemmi's parser of its tables. Only the coordinates are converted apart from it."""

import functools
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from quatjax._io import models, records
from quatjax._io.models import Model, Text
from quatjax._io.readers import Reader, accept_unfinished
from quatjax._io.staging import Source
from quatjax._structure.periodic import boxes
from quatjax._structure.topology import PdbRecords, Topology, for_each_row, runs
from quatjax._system.extras import require

if TYPE_CHECKING:
    from gemmi.cif import Block

_CELL = ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma")
_LABELS = "atom_id", "comp_id", "asym_id", "seq_id"
_ROLES = {
    **{f"{kind}_{name}": "L" for kind in ("auth", "label") for name in _LABELS},
    **{"label_alt_id": "L", "pdbx_pdb_ins_code": "L", "pdbx_pdb_model_num": "M"},
    **{f"cartn_{axis}": axis for axis in "xyz"},
}
_TAGS = re.compile(rb"(?:_atom_site\.\S+\s+)+(?=[^_\s])", re.IGNORECASE)
_LOOP_BEFORE = re.compile(rb"(?:^|\s)loop_\s+$", re.IGNORECASE)
_TABLE_ENDS = re.compile(rb"(?:\s+|#.*)*+(?:_|loop_|data_|\Z)", re.IGNORECASE)


class _IrregularError(Exception):
    """The table of atoms is no plain loop with a row on each line."""


def _block(text: bytes) -> "Block":
    blocks = require("gemmi").cif.read_string(text, check_level=0)
    return next((x for x in blocks if len(x.find_values("_atom_site.Cartn_x"))), blocks[0])


def _box(rest: bytes) -> np.ndarray | None:
    """From the text around the atoms. A crystal's cell is no simulation's box."""
    if b"_cell.length_a" not in rest or b"_exptl." in rest:
        return None
    block, as_string = _block(rest), require("gemmi").cif.as_string
    groups = map(as_string, block.find_values("_symmetry.space_group_name_H-M"))
    if any(name.replace(" ", "") not in ("", "P1") for name in groups):
        return None
    cell = (next(iter(block.find_values(f"_cell.{name}")), "?") for name in _CELL)
    numbers = np.array([[require("gemmi").cif.as_number(value, 0) for value in cell]])
    return boxes.from_lengths_and_angles(numbers[:, :3], numbers[:, 3:])[0]


def _table_start(text: bytes) -> re.Match[bytes] | None:
    start = text.find(b"_atom_site.")
    while start >= 0 and not _LOOP_BEFORE.search(text[max(0, start - 200) : start]):
        start = text.find(b"_atom_site.", start + 1)
    return _TAGS.match(text, start) if start >= 0 else None


class _Contents:
    """One pass over a file: the tags of its table of atoms, and the models in that table."""

    def __init__(self, text: Text) -> None:
        self.text, self._source = text, text.source
        self.models: list[Model] = []
        blocks, before = models.blocks(text.path), b""
        for _, block in blocks:
            before += block
            if found := _table_start(before):
                break
        else:
            raise _IrregularError
        self.tags = found[0]
        names = [tag.partition(".")[2] for tag in self.tags.decode().lower().split()]
        self.roles = "".join(_ROLES.get(name, ".") for name in names).encode()
        factors = (names.index(x) if x in names else None for x in ("occupancy", "b_iso_or_equiv"))
        self.layout = records.Layout(self.roles, *factors)
        if not set(b"xyz") <= set(self.roles):
            raise ValueError("its atoms have no coordinates")
        after = self._rows(itertools.chain([(found.end(), before[found.end() :])], blocks))
        rest = before[: before.lower().rindex(b"loop_", 0, found.start())]
        if _TABLE_ENDS.match(after):
            rest += after
        elif b"\n" in after.strip():
            raise _IrregularError
        self._drop_unfinished(is_cut=not _TABLE_ENDS.match(after), is_last=not after.strip())
        box = _box(rest)
        for model in self.models:
            model.box = box

    def _rows(self, blocks: Iterator[tuple[int, bytes]]) -> bytes:
        """Returns what follows the last whole row."""
        labels: list[bytes] = []
        number, after = None, b""
        for start, block in blocks:
            done = 0
            for run in records.runs_in(block, self.roles):
                if run.model != number:
                    self._name_last(labels)
                    self.models.append(Model(start + run.start, 0, 0, b""))
                model = self.models[-1]
                model.stop, model.size = start + run.stop, model.size + run.size
                labels.append(run.labels)
                number, done = run.model, run.stop
            if re.search(rb"^\s*[^#\s]", after := block[done:], re.MULTILINE):
                after += b"".join(block for _, block in blocks)
        self._name_last(labels)
        return after

    def _name_last(self, labels: list[bytes]) -> None:
        if labels:
            self.models[-1].labels = self._source.scratch.one_copy(b"".join([self.tags, *labels]))
        labels.clear()

    def _drop_unfinished(self, is_cut: bool, is_last: bool) -> None:
        sizes = [model.size for model in self.models[-2:]]
        is_short = len(sizes) == 2 and sizes[1] < sizes[0]
        if is_cut and (is_short or len(sizes) < 2):
            del self.models[-1:]
        elif is_short and is_last and self.models[-2].labels.startswith(self.models[-1].labels):
            self.models.pop()
        elif not is_cut:
            return
        accept_unfinished(self._source.path, len(self.models))


def _as_plain_loop(source: Source) -> Path:
    block = _block("".join(source.lines()).encode() + b"\n")
    table = block.find_mmcif_category("_atom_site.")
    if not len(table):
        raise ValueError("it has no atoms")
    rows = [" ".join(value if "\n" not in value else "?" for value in row) for row in table]
    tags = list(table.tags)
    table.erase()
    return Path(source.copy_of((block.as_string(), "loop_", *tags, *rows, "#")))


class _Table:
    def __init__(self, block: "Block") -> None:
        self._block = block
        self.rows = np.arange(len(block.find_values("_atom_site.Cartn_x")))

    def column(self, *names: str, default: str = "") -> np.ndarray:
        """The first of these columns that the table has."""
        for name in names:
            if len(values := self._block.find_values(f"_atom_site.{name}")):
                texts = for_each_row(require("gemmi").cif.as_string, np.array(list(values)))
                return np.where(texts == "", default, texts)[self.rows]
        return np.full(len(self.rows), default)


def _describe(tags: bytes, text: bytes) -> tuple[Topology, np.ndarray]:
    atoms = _Table(_block(b"data_model\nloop_\n" + tags + text + b"\n"))
    labels = [
        atoms.column("auth_asym_id", "label_asym_id"),
        atoms.column("auth_seq_id", "label_seq_id", default="0"),
        atoms.column("pdbx_PDB_ins_code"),
        atoms.column("auth_atom_id", "label_atom_id"),
    ]
    # Of an atom's alternate locations, the first counts.
    kept = atoms.column("label_alt_id") == ""
    if not kept.all():
        kept[np.unique(np.rec.fromarrays(labels), return_index=True)[1]] = True
    atoms.rows = np.flatnonzero(kept)
    chain, number, insertion, name = (column[kept] for column in labels)
    topology = Topology(
        name,
        atoms.column("auth_comp_id", "label_comp_id"),
        number.astype(np.int64),
        insertion=insertion,
        residue_key=runs(number, insertion),
        chain_key=runs(chain, atoms.column("label_asym_id")),
        chain=chain,
        element=atoms.column("type_symbol"),
        records=PdbRecords(
            atoms.column("group_PDB", default="ATOM").tolist(),
            [int(serial) if serial.isdecimal() else 0 for serial in atoms.column("id").tolist()],
            atoms.column("label_alt_id").tolist(),
            atoms.column("occupancy", default="1").astype(float).tolist(),
            atoms.column("B_iso_or_equiv", default="0").astype(float).tolist(),
            atoms.column("pdbx_formal_charge", default="0").astype(int).tolist(),
        ),
    )
    return topology, atoms.rows


def read_frames(source: Source) -> Reader:
    try:
        contents = models.in_plain_text(source, _Contents)
    except _IrregularError:
        contents = _Contents(Text(source, _as_plain_loop))
    describe = functools.partial(_describe, contents.tags)
    return models.reader_of(contents.text, contents.layout, contents.models, describe)
