"""XYZ: a count, a comment, and a name and a position for each atom. MDAnalysis converts those."""

import itertools
import math
from collections.abc import Iterator

from quatjax._io.formats.by_mdanalysis import FrameByFrame
from quatjax._io.readers import Reader, accept_unfinished, in_parts
from quatjax._io.staging import Source
from quatjax._structure import elements
from quatjax._structure.notices import Refusal
from quatjax._structure.topology import Topology
from quatjax._system.extras import require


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


def _names(source: Source, size: int) -> Iterator[tuple[str, ...]]:
    """Those of each whole frame."""
    lines, count = source.lines(), 0
    while frame := list(itertools.islice(lines, size)):
        if frame[0].endswith("\n") and frame[0].split()[:1] != [str(size - 2)]:
            raise Refusal(f"frame {count} of {source.path} does not have {size - 2} atoms")
        if len(frame) < size or (count and _is_cut(frame[-1], frame[-2])):
            return accept_unfinished(source.path, count)
        yield tuple(line.split(None, 1)[0] for line in frame[2:])
        count += 1


def read_topology(source: Source) -> Topology:
    return _topology(next(_names(source, _frame_lines(source))))


def _is_cut(last: str, before: str) -> bool:
    """Whether a last line without a newline has fewer columns or decimals than the one before."""
    fields, usual = last.split(), before.split()
    if last.endswith("\n") or len(usual) < 4:
        return False
    return len(fields) < 4 or len(fields[3].partition(".")[2]) < len(usual[3].partition(".")[2])


def read_frames(source: Source) -> Reader:
    size = _frame_lines(source)
    alike = [(names, sum(1 for _ in run)) for names, run in itertools.groupby(_names(source, size))]
    lines, parts = source.lines(), []
    for names, count in alike:
        copy = source.copy_of(itertools.islice(lines, count * size))
        file = require("MDAnalysis.coordinates.XYZ").XYZReader(copy)
        parts.append(FrameByFrame(source.path, file, count, _topology(names)))
    return in_parts(parts)
