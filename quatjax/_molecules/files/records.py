"""Finds the atoms' lines in PDB and mmCIF text, and converts their coordinates.

A model's labels are compared as they stand, so gemmi reads only the models whose labels are new.
`roles` is empty for the PDB's fixed columns. For mmCIF it has a letter for each column: L for a
label, M for the model's number, x, y and z, and a dot for the rest. The Python loops here serve
where _native/formats/atom_records.cc is not built.
"""

import io
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from quatjax._molecules import native

PDB_RECORD = re.compile(rb"HETATM|ATOM[\0-9]")
PDB_WIDTH = 54
_THREE_DECIMALS = re.compile(rb"(?:[ \d-]{4,}+\.\d{3}){3}")
CIF_VALUE = re.compile(rb"""(?:'.*?'|".*?")(?=[\0- ]|$)|['"].*|[^\0- ]+""")


class Layout(NamedTuple):
    roles: bytes
    # The places of these among an mmCIF table's columns.
    occupancy: int | None = None
    b_factor: int | None = None


PDB = Layout(b"")


class Run(NamedTuple):
    """Records that follow each other, in one model."""

    start: int
    stop: int
    size: int
    labels: bytes
    model: bytes


def is_pdb_record(line: bytes) -> bool:
    return bool(PDB_RECORD.match(line)) and len(line.rstrip()) >= PDB_WIDTH


def overflows(line: bytes) -> bool:
    """Tells whether three numbers of three decimals reach beyond their columns."""
    starts_early = line[30:31].isdigit() and line[29:30] in b"-0123456789"
    return starts_early or (line[50:51] != b"." and bool(_THREE_DECIMALS.match(line, 30)))


def cif_values(line: bytes) -> list[bytes]:
    """Splits a line into its values, up to any comment."""
    return list(itertools.takewhile(lambda x: x[:1] != b"#", CIF_VALUE.findall(line)))


def _bare(value: bytes) -> bytes:
    """A number may stand in quotes, and have its uncertainty in brackets."""
    value = value[1:-1] if len(value) > 2 and value[:1] in b"'\"" else value
    return value.partition(b"(")[0] if value.endswith(b")") else value


def _single_records(text: bytes, roles: bytes) -> Iterator[tuple[Run, bool, list[bytes]]]:
    """Gives each record as a run of its own, with whether it joins the one before, and its
    coordinates.
    """
    stop, joins, model = 0, False, None
    for whole in io.BytesIO(text):
        start, stop, line = stop, stop + len(whole), whole.rstrip()
        if not roles:
            if is_pdb_record(line):
                run = Run(start, stop, 1, line[12:27] + line[72:76].ljust(4), b"")
                xyz = [line[30:38], line[38:46], line[46:54]]
                yield run, joins, [b""] * 3 if overflows(line) else xyz
            joins = is_pdb_record(line) or (joins and line.startswith(b"ANISOU"))
        elif values := cif_values(line):
            if len(values) != len(roles) or any(value.startswith(b"_") for value in values):
                return
            named = dict(zip(roles.decode(), values))
            labels = b"".join(x + b" " for x, role in zip(values, roles.decode()) if role == "L")
            joins, model = named.get("M", b"") == model, named.get("M", b"")
            yield Run(start, stop, 1, labels, model), joins, [_bare(named[axis]) for axis in "xyz"]


def runs_in(text: bytes, roles: bytes) -> list[Run]:
    """An mmCIF table ends at the first line that is no whole row."""
    if compiled := native.module():
        return list(map(Run._make, compiled.find_records(text, roles)))
    groups: list[list[Run]] = []
    for run, joins, _ in _single_records(text, roles):
        if not joins:
            groups.append([])
        groups[-1].append(run)
    return [
        Run(
            group[0].start,
            group[-1].stop,
            len(group),
            b"".join(x.labels for x in group),
            group[0].model,
        )
        for group in groups
    ]


def _as_in_c(number: bytes) -> float:
    """Python also reads digits that are grouped by underscores, or have a tab behind them."""
    if b"_" in number or number.rstrip(b" ")[-1:].isspace():
        raise ValueError("it is no number")
    return float(number)


@np.errstate(over="ignore")
def read_positions(text: bytes, roles: bytes, wanted: np.ndarray, out: np.ndarray) -> bool:
    """Reads the positions of the `wanted` records, which ascend.

    False if any is missing or no number.
    """
    if compiled := native.module():
        return bool(compiled.read_records(text, roles, wanted, out))
    fields = [xyz for _, _, xyz in _single_records(text, roles)]
    try:
        out[:] = [[_as_in_c(value) for value in fields[record]] for record in wanted]
    except (ValueError, IndexError):
        return False
    return True


def is_record(line: bytes, roles: bytes) -> bool:
    """Tells whether a line within a model is an atom's record."""
    return line.lstrip()[:1] not in (b"", b"#") if roles else is_pdb_record(line)


def number(text: bytes | str, default: float) -> float:
    """`default` for a blank, and for whatever else is no number. An uncertainty is left out."""
    try:
        return float(_bare(text if isinstance(text, bytes) else text.encode()))
    except ValueError:
        return default


def read_factors(text: bytes, layout: Layout) -> np.ndarray:
    """Reads the occupancies and the B-factors of all the records of a model."""
    lines = [line for line in text.split(b"\n") if is_record(line, layout.roles)]
    if layout.roles:
        width, values = len(layout.roles), b" ".join(lines).split()
        if len(values) != width * len(lines):
            values = [value for line in lines for value in cif_values(line)]
        columns = [[b""] * len(lines) if at is None else values[at::width] for at in layout[1:]]
    else:
        columns = [[line[start : start + 6] for line in lines] for start in (54, 60)]
    return np.array([[number(x, usual) for x in texts] for texts, usual in zip(columns, (1, 0))])
