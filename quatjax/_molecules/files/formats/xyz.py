"""XYZ: a count, a comment, and a name and a position for each atom. MDAnalysis converts those."""

import itertools
import math
import re
from collections.abc import Iterator

from quatjax._molecules.files.formats.by_mdanalysis import FrameByFrame
from quatjax._molecules.files.readers import Reader, accept_unfinished, in_parts
from quatjax._molecules.files.staging import Source
from quatjax._molecules.structure import elements
from quatjax._molecules.structure.notices import Refusal
from quatjax._molecules.structure.topology import Topology
from quatjax._system.extras import require

_PROPERTIES = re.compile(r"""(?:^|\s)properties\s*=\s*["']?([^\s"']*:[^\s"']*)""", re.IGNORECASE)
_SYNONYMS = {"positions": "pos", "symbols": "species", "element": "species", "numbers": "z"}


def _frame_lines(source: Source) -> int:
    return int(source.first_lines()[0].split()[0]) + 2


def _element(name: str) -> str:
    """Programs write symbols or atoms' names, so CA may be calcium or a C-alpha."""
    if name == name.capitalize():
        return name
    doubtful = elements.checked_symbol(name) not in ("", elements.of_atom("", name, math.nan))
    return elements.DOUBTFUL if doubtful else ""


def _topology(names: tuple[str, ...]) -> Topology:
    count, symbols = len(names), list(map(_element, names))
    return Topology(names, [""] * count, [1] * count, element=symbols, has_names=False)


def _columns(comment: str, where: str) -> dict[str, int]:
    """Finds the column at which each property starts.

    Extended XYZ lists a name, a type and a width for each.
    """
    if not (found := _PROPERTIES.search(comment)):
        return {"species": 0, "pos": 1}
    fields = found[1].lower().split(":")
    if len(fields) % 3 or not all(map(str.isdecimal, fields[2::3])):
        raise Refusal(f"{where} has Properties={found[1]}, which is no list of name:type:width")
    starts = itertools.accumulate(map(int, fields[2::3]), initial=0)
    columns = {_SYNONYMS.get(name, name): start for name, start in zip(fields[::3], starts)}
    if "pos" not in columns:
        raise Refusal(f"{where} has no positions among its Properties={found[1]}")
    return columns


def _plain_lines(frame: list[str], where: str, first_ids: dict[str, int]) -> list[str]:
    """Lists the atoms, each as its name and then its position, in the order of the first frame's
    ids.
    """
    columns = _columns(frame[1], where)
    if columns.get("species") == 0 and columns["pos"] == 1 and "id" not in columns:
        return frame[2:]
    rows, pos = [line.split() for line in frame[2:]], columns["pos"]
    if "id" in columns:
        ids = [row[columns["id"]] for row in rows]
        first_ids |= {} if first_ids else {x: place for place, x in enumerate(ids)}
        if len(first_ids) == len(rows) and first_ids.keys() == set(ids):
            rows.sort(key=lambda row: first_ids[row[columns["id"]]])

    def name(row: list[str]) -> str:
        if "z" in columns and "species" not in columns:
            return require("gemmi").Element(int(row[columns["z"]])).name
        place = columns.get("species", columns.get("type"))
        return "X" if place is None else row[place]

    return [f"{name(row)} {' '.join(row[pos : pos + 3])}\n" for row in rows]


def _frames(source: Source, size: int) -> Iterator[list[str]]:
    """Yields the atoms' lines of each whole frame."""
    lines, count = source.lines(), 0
    first_ids: dict[str, int] = {}
    while frame := list(itertools.islice(lines, size)):
        where = f"frame {count} of {source.path}"
        if frame[0].endswith("\n") and frame[0].split()[:1] != [str(size - 2)]:
            raise Refusal(f"{where} does not have {size - 2} atoms")
        if len(frame) < size or (
            count and _is_cut(frame[-1], frame[-2], _columns(frame[1], where))
        ):
            return accept_unfinished(source.path, count)
        yield _plain_lines(frame, where, first_ids)
        count += 1


def _names(atoms: list[str]) -> tuple[str, ...]:
    return tuple(line.split(None, 1)[0] for line in atoms)


def read_topology(source: Source) -> Topology:
    return _topology(_names(next(_frames(source, _frame_lines(source)))))


def _is_cut(last: str, before: str, columns: dict[str, int]) -> bool:
    """Whether a last line without a newline has fewer columns or decimals than the one before."""
    fields, usual, z = last.split(), before.split(), columns["pos"] + 2
    if last.endswith("\n") or len(usual) <= z:
        return False
    if len(fields) <= max(z, columns.get("species", 0), columns.get("id", 0)):
        return True
    return len(fields[z].partition(".")[2]) < len(usual[z].partition(".")[2])


def read_frames(source: Source) -> Reader:
    size, parts = _frame_lines(source), []
    for names, alike in itertools.groupby(_frames(source, size), _names):
        counter = itertools.count()
        lines = (x for atoms, _ in zip(alike, counter) for x in (f"{size - 2}", "frame", *atoms))
        file = require("MDAnalysis.coordinates.XYZ").XYZReader(source.copy_of(lines))
        parts.append(FrameByFrame(source.path, file, next(counter), _topology(names)))
    return in_parts(parts)
