"""Reads AMBER's text trajectories, through MDAnalysis. They do not record their number of atoms.

A frame's coordinates may be followed by a line with the box's lengths, and perhaps its angles.
MDAnalysis takes every box for rectangular, so those lines are kept from it.
"""

import itertools
import re
from collections.abc import Iterator

import numpy as np

from quatjax._molecules.files.formats.by_mdanalysis import FrameByFrame
from quatjax._molecules.files.readers import Reader, accept_unfinished
from quatjax._molecules.files.staging import Source
from quatjax._molecules.structure.notices import Refusal, notify
from quatjax._molecules.structure.periodic import boxes
from quatjax._molecules.structure.topology import Topology
from quatjax._system.extras import require

_WIDTH, _PER_LINE = 8, 10
_NUMBER = re.compile(r"\d+\.\d{3}")


def _body(source: Source) -> Iterator[str]:
    return itertools.islice(source.lines(), 1, None)


def _line_lengths(source: Source, atom_count: int) -> tuple[list[int], bool]:
    """Those of one frame, and whether the last line is a box."""
    full, rest = divmod(3 * atom_count, _PER_LINE)
    lengths = [_PER_LINE * _WIDTH] * full + [rest * _WIDTH] * bool(rest)
    following = next(itertools.islice(_body(source), len(lengths), None), "")
    has_box = len(following.rstrip()) != lengths[0] and len(_NUMBER.findall(following)) in (3, 6)
    has_box = has_box and following.endswith("\n")
    return lengths + [len(following.rstrip())] * has_box, has_box


def _whole_frames(source: Source, lengths: list[int], atom_count: int) -> int:
    """Checks every line's length, since any other number of atoms would be read without a word."""
    count, cut = 0, False
    for line, expected in zip(_body(source), itertools.cycle(lengths)):
        cut = len(line.rstrip()) != expected
        if cut and line.endswith("\n"):
            raise Refusal(
                f"line {count + 2} of {source.path}, in frame {count // len(lengths)}, does not "
                f"fit frames of the topology's {atom_count} atoms"
            )
        count += not cut
    if cut or count % len(lengths) or not count:
        accept_unfinished(source.path, count // len(lengths))
    return count // len(lengths)


def _boxes(source: Source, lines: list[str], topology: Topology) -> np.ndarray:
    numbers = np.array([_NUMBER.findall(line) for line in lines], float)
    angles = numbers[:, 3:]
    if not angles.size:
        if topology.box_angles is None:
            notify(f"neither {source.path} nor the topology has the box's angles; taking 90°")
        angles = np.tile(topology.box_angles or (90, 90, 90), (len(lines), 1))
    return boxes.from_lengths_and_angles(numbers[:, :3], angles)


def read_frames(source: Source, topology: Topology | None) -> Reader:
    if topology is None:
        raise Refusal(f"{source.path} does not say how many atoms it has; give its topology")
    lengths, has_box = _line_lengths(source, len(topology))
    count = _whole_frames(source, lengths, len(topology))
    box_lines: list[str] = []

    def coordinates() -> Iterator[str]:
        yield "title"
        lines = _body(source)
        for _ in range(count):
            frame = list(itertools.islice(lines, len(lengths)))
            box_lines.extend([frame.pop()] if has_box else [])
            # MDAnalysis looks beyond the first frame, so a lone one is given twice.
            yield from frame * (2 if count == 1 else 1)

    reader = require("MDAnalysis.coordinates.TRJ").TRJReader
    file = reader(source.copy_of(coordinates()), n_atoms=len(topology))
    cells = _boxes(source, box_lines, topology) if has_box else None
    return FrameByFrame(source.path, file, count, None, cells)
