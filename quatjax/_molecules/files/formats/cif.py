"""mmCIF, through gemmi's parser of its tables. Only the coordinates are converted apart from it."""

import collections
import functools
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from quatjax._molecules.files import models, records
from quatjax._molecules.files.formats.alternates import first_locations
from quatjax._molecules.files.models import Model, Text
from quatjax._molecules.files.readers import Reader, accept_unfinished
from quatjax._molecules.files.staging import Source
from quatjax._molecules.structure.notices import Refusal, notify
from quatjax._molecules.structure.periodic import boxes
from quatjax._molecules.structure.topology import PdbRecords, Topology, for_each_row, runs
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
_TAGS = re.compile(rb"(?:_atom_site\.\S+\s+(?:#.*\s+)*+)++(?=[^_\s])", re.IGNORECASE)
_LOOP_BEFORE = re.compile(rb"(?:^|\s)loop_\s+(?:#.*\s+)*$", re.IGNORECASE)
_CELL_LINES = re.compile(rb"^_(?:cell|symmetry)\.\S+[ \t]+\S.*", re.IGNORECASE | re.MULTILINE)
_TABLE_ENDS = re.compile(rb"(?:\s+|#.*)*+(?:_|loop_|data_|stop_|save_|\Z)", re.IGNORECASE)


class _IrregularError(Exception):
    """The table of atoms is no plain loop with a row on each line."""


def _block(text: bytes) -> "Block":
    blocks = require("gemmi").cif.read_string(text, check_level=0)
    return next((x for x in blocks if len(x.find_values("_atom_site.Cartn_x"))), blocks[0])


def _box(rest: bytes) -> np.ndarray | None:
    """Reads the box from the text around the atoms. A crystal's cell is no simulation's box."""
    if b"_cell.length_a" not in (lower := rest.lower()) or b"_exptl." in lower:
        return None
    try:
        block = _block(rest)
    except ValueError:
        # A slip in some other table is no reason to refuse the atoms.
        block = _block(b"\n".join([b"data_cell", *_CELL_LINES.findall(rest)]))
    as_string = require("gemmi").cif.as_string
    groups = map(as_string, block.find_values("_symmetry.space_group_name_H-M"))
    if any(name.replace(" ", "") not in ("", "P1") for name in groups):
        return None
    cell = (next(iter(block.find_values(f"_cell.{name}")), "?") for name in _CELL)
    numbers = np.array([[require("gemmi").cif.as_number(value, 0) for value in cell]])
    return boxes.from_lengths_and_angles(numbers[:, :3], numbers[:, 3:])[0]


def _table_start(text: bytes) -> re.Match[bytes] | None:
    lower = text.lower()
    start = lower.find(b"_atom_site.")
    while start >= 0 and not _LOOP_BEFORE.search(text[max(0, start - 200) : start]):
        start = lower.find(b"_atom_site.", start + 1)
    return _TAGS.match(text, start) if start >= 0 else None


class _Contents:
    """Holds what one pass over a file finds: the tags of its table of atoms, and the models in that
    table.
    """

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
        self.tags = re.sub(rb"#.*", b"", found[0])
        names = [tag.partition(".")[2] for tag in self.tags.decode().lower().split()]
        self.roles = "".join(_ROLES.get(name, ".") for name in names).encode()
        factors = (names.index(x) if x in names else None for x in ("occupancy", "b_iso_or_equiv"))
        self.layout = records.Layout(self.roles, *factors)
        if not set(b"xyz") <= set(self.roles):
            raise Refusal(f"the atoms of {self._source.path} have no Cartesian coordinates")
        after = self._rows(itertools.chain([(found.end(), before[found.end() :])], blocks))
        rest = before[: before.lower().rindex(b"loop_", 0, found.start())]
        if _TABLE_ENDS.match(after):
            rest += after
        elif b"\n" in after.strip() or len(records.cif_values(after)) >= len(self.roles):
            raise _IrregularError
        if (further := _table_start(after)) and b"cartn_x" in further[0].lower():
            notify(f"{self._source.path} has several blocks of atoms, and only the first is read")
        if not self.models and after.strip() and not _TABLE_ENDS.match(after):
            raise _IrregularError
        self._drop_unfinished(is_cut=not _TABLE_ENDS.match(after), is_last=not after.strip())
        box = _box(rest)
        for model in self.models:
            model.box = box

    def _rows(self, blocks: Iterator[tuple[int, bytes]]) -> bytes:
        """Returns what follows the last whole row."""
        labels: list[bytes] = []
        numbers: list[bytes] = []
        number, after = None, b""
        for start, block in blocks:
            done = 0
            for run in records.runs_in(block, self.roles):
                if run.model != number:
                    self._name_last(labels)
                    self.models.append(Model(start + run.start, 0, 0, b""))
                    numbers.append(run.model)
                model = self.models[-1]
                model.stop, model.size = start + run.stop, model.size + run.size
                labels.append(run.labels)
                number, done = run.model, run.stop
            if re.search(rb"^\s*[^#\s]", after := block[done:], re.MULTILINE):
                after += b"".join(block for _, block in blocks)
        self._name_last(labels)
        # A number that comes again with other atoms belongs to a model that lies in pieces.
        first: dict[bytes, bytes] = {}
        if any(first.setdefault(k, x.labels) != x.labels for k, x in zip(numbers, self.models)):
            raise _IrregularError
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


def _on_one_line(value: str) -> str:
    cif = require("gemmi").cif
    return (
        cif.quote(" ".join(cif.as_string(value).replace('"', "").split()))
        if "\n" in value
        else value
    )


def _as_plain_loop(source: Source) -> Path:
    block = _block("".join(source.lines()).encode() + b"\n")
    table = block.find_mmcif_category("_atom_site.")
    if len(block.find_values("_atom_site_fract_x")):
        raise Refusal(f"{source.path} is a small molecule's CIF, and quatjax reads only mmCIF")
    if not len(table):
        raise ValueError("it has no atoms")
    rows = [" ".join(map(_on_one_line, row)) for row in table]
    by_model = collections.defaultdict(list)
    for row, number in zip(
        rows, list(block.find_values("_atom_site.pdbx_PDB_model_num")) or itertools.repeat("")
    ):
        by_model[number].append(row)
    rows = list(itertools.chain(*by_model.values()))
    tags = list(table.tags)
    table.erase()
    return Path(source.copy_of((block.as_string(), "loop_", *tags, *rows, "#")))


class _Table:
    def __init__(self, block: "Block") -> None:
        self._block = block
        self.rows = np.arange(len(block.find_values("_atom_site.Cartn_x")))

    def column(self, *names: str, default: str = "") -> np.ndarray:
        """Takes, in each row, the first of these columns that has a value there."""
        found = np.full(len(self.rows), "")
        for name in names:
            if (found == "").any() and len(values := self._block.find_values(f"_atom_site.{name}")):
                texts = for_each_row(require("gemmi").cif.as_string, np.array(list(values)))
                found = np.where(found == "", texts[self.rows], found)
        return np.where(found == "", default, found)

    def numbers(self, name: str, default: float) -> list[float]:
        return for_each_row(lambda x: records.number(x, default), self.column(name)).tolist()


def _number_and_insertion(text: str) -> tuple[str, str]:
    """Some programs write the insertion code behind the number."""
    if not (found := re.fullmatch(r"([-+]?\d{1,18})(?:\.0*)?([A-Za-z]?)|", text)):
        raise ValueError(f"{text!r} is no number of a residue")
    return found[1] or "", found[2] or ""


def _charge(text: str) -> int:
    """Reads a charge that is written as 1, 1.0 or +1, or as 1+ in the manner of a PDB file."""
    value = records.number(text[-1] + text[:-1] if text.endswith(("+", "-")) else text, 0)
    return round(value) if abs(value) < 10 else 0


def _residues(labels: list[np.ndarray], kind: np.ndarray, atom: np.ndarray) -> np.ndarray:
    """`labels` are the chain, the number and the insertion code. Without a number, a residue ends
    where its kind changes or one of its atoms comes again."""
    starts, is_unnumbered = np.diff(runs(*labels), prepend=0) > 0, labels[1] == ""
    seen: set[str] = set()
    for row in np.flatnonzero(is_unnumbered).tolist():
        starts[row] |= row > 0 and (kind[row] != kind[row - 1] or atom[row] in seen)
        seen = {atom[row]} if starts[row] else seen | {atom[row]}
    return starts.cumsum()


def _describe(tags: bytes, text: bytes) -> tuple[Topology, np.ndarray]:
    atoms = _Table(_block(b"data_model\nloop_\n" + tags + text + b"\n"))
    chain, subchain = atoms.column("auth_asym_id", "label_asym_id"), atoms.column("label_asym_id")
    kind, name = (atoms.column(f"auth_{x}_id", f"label_{x}_id") for x in ("comp", "atom"))
    number, behind = for_each_row(
        _number_and_insertion, atoms.column("auth_seq_id", "label_seq_id")
    ).T
    insertion, alternate = atoms.column("pdbx_PDB_ins_code"), atoms.column("label_alt_id")
    insertion = np.where(insertion == "", behind, insertion)
    place = residue = _residues(
        [runs(chain, subchain), number, insertion], kind, np.strings.add(name, alternate)
    )
    if (alternate != "").any():
        # The further locations may stand anywhere in the table.
        labels = chain, subchain, number, insertion, np.where(number == "", residue, 0)
        place = np.unique(np.rec.fromarrays(labels), return_inverse=True)[1]
    kept, further = first_locations(place, kind, name, alternate)
    atoms.rows = kept
    topology = Topology(
        name[kept],
        kind[kept],
        np.where(number == "", "0", number)[kept].astype(np.int64),
        insertion=insertion[kept],
        residue_key=place[kept],
        chain_key=runs(chain[kept], subchain[kept]),
        chain=chain[kept],
        element=atoms.column("type_symbol"),
        further_locations=further,
        records=PdbRecords(
            atoms.column("group_PDB", default="ATOM").tolist(),
            [int(serial) if serial.isdecimal() else 0 for serial in atoms.column("id").tolist()],
            alternate[kept].tolist(),
            atoms.numbers("occupancy", 1),
            atoms.numbers("B_iso_or_equiv", 0),
            for_each_row(_charge, atoms.column("pdbx_formal_charge")).tolist(),
        ),
    )
    return topology, kept


def read_frames(source: Source) -> Reader:
    try:
        contents = models.in_plain_text(source, _Contents)
    except _IrregularError:
        try:
            contents = _Contents(Text(source, _as_plain_loop))
        except _IrregularError:
            raise ValueError("its table of atoms cannot be read") from None
    describe = functools.partial(_describe, contents.tags)
    return models.reader_of(contents.text, contents.layout, contents.models, describe)
