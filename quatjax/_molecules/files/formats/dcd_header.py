"""Reads the records that start a DCD file, and the clock that they hold."""

import struct
from fractions import Fraction
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from quatjax._molecules.files.readers import no_times
from quatjax._molecules.structure.notices import notify

_PICOSECONDS_PER_CHARMM_UNIT = 0.04888821
_FIRST_RECORD_BYTES = 84
_MOST_TITLE_BYTES = 1 << 20


class Header(NamedTuple):
    order: str  # "<" or ">"
    marker: int  # the bytes of the length that stands before and after each record: 4 or 8
    version: int  # of CHARMM, or what another program writes in its place; 0 for X-PLOR
    title: bytes
    first_step: int
    steps_per_frame: int
    time_step: float
    has_cell: bool
    axes: int
    atoms: int
    free: np.ndarray | None  # the atoms that are not fixed, if any is
    size: int

    @property
    def from_cpptraj(self) -> bool:
        return b"cpptraj" in self.title.lower()


def _layout(start: bytes) -> tuple[str, int]:
    for order in "<>":
        for code in "iq":
            marker = struct.pack(order + code, _FIRST_RECORD_BYTES)
            if start.startswith(marker + b"VELD"):
                raise ValueError("it holds velocities")
            if start.startswith(marker + b"CORD"):
                return order, len(marker)
    raise ValueError("it does not start with a header")


def _title(file: IO[bytes], order: str, marker: int) -> bytes:
    """By its record's length, or by its count of lines, since old MDAnalysis got that wrong."""
    start, length = file.tell() + marker, file.read(marker)
    (lines,) = struct.unpack(order + "i", file.read(4))
    for size in (int.from_bytes(length, "little" if order == "<" else "big"), 4 + 80 * lines):
        if 4 <= size <= _MOST_TITLE_BYTES:
            file.seek(start)
            title = file.read(size)[4:]
            if file.read(marker) == length:
                return title
    raise ValueError("its title is cut short or absurdly long")


def read(file: IO[bytes], file_size: int) -> Header:
    order, marker = _layout(file.read(12))
    file.seek(0)

    def record(most: int) -> bytes:
        length = file.read(marker)
        size = int.from_bytes(length, "little" if order == "<" else "big")
        if size > min(most, file_size):
            raise ValueError(f"its header claims a record of {size:,} bytes")
        data = file.read(size)
        if len(length) < marker or len(data) < size or file.read(marker) != length:
            raise ValueError("a record of its header is cut short")
        return data

    first = record(_FIRST_RECORD_BYTES)
    _, first_step, steps, *_, fixed, _, has_cell, four_axes = struct.unpack_from(
        order + "12i", first, 4
    )
    (version,) = struct.unpack_from(order + "i", first, 80)
    # X-PLOR's time step is a double, which covers the flag for the cell.
    (time_step,) = struct.unpack_from(order + ("f" if version else "d"), first, 40)
    title = _title(file, order, marker)
    (atoms,) = struct.unpack(order + "i", record(4))
    if not 0 <= fixed <= atoms or not atoms:
        raise ValueError(f"its header claims {atoms:,} atoms, of which {fixed:,} are fixed")
    free = None
    if fixed:
        free = np.frombuffer(record(4 * (atoms - fixed)), order + "i4").astype(np.int64) - 1
        if len(np.unique(free[(free >= 0) & (free < atoms)])) != atoms - fixed:
            raise ValueError("its list of free atoms is wrong")
    layout = bool(version and has_cell), 4 if version and four_axes == 1 else 3, atoms, free
    return Header(order, marker, version, title, first_step, steps, time_step, *layout, file.tell())


def _as_typed(value: float) -> float:
    """0.002 for 0.0019999999, which float32 and the change of unit have made of it."""
    short = float(f"{value:.5g}")
    return short if abs(short - value) < 3e-7 * value else value


def _is_placeholder(header: Header) -> bool:
    """What programs write when they know no time: VMD and mdtraj 1, and cpptraj 0.001."""
    step = _as_typed(header.time_step)
    in_picoseconds = _as_typed(header.time_step * _PICOSECONDS_PER_CHARMM_UNIT)
    return header.steps_per_frame == 1 and (
        step in (1, 0.001) or (header.from_cpptraj and in_picoseconds == 0.001)
    )


def times(header: Header, count: int, path: Path) -> np.ndarray:
    if not (0 < header.time_step < np.inf and header.steps_per_frame > 0):
        return no_times(count)
    if b"Written by LAMMPS" in header.title:
        # No simulation of atoms takes steps as long as 0.1 ps, or as short as 0.1 fs.
        units, name, unit = ("real", "fs", 1e-3) if header.time_step >= 0.1 else ("metal", "ps", 1)
        notify(
            f"{path} is from LAMMPS, which records no unit of time; taking its time step of "
            f"{header.time_step:g} for {name}, as with 'units {units}'"
        )
    elif _is_placeholder(header):
        return no_times(count)
    else:
        unit = _PICOSECONDS_PER_CHARMM_UNIT
    steps = header.first_step + header.steps_per_frame * np.arange(count)
    return steps * _as_typed(header.time_step * unit)


def stamp_times(path: Path, frame_times: np.ndarray) -> bool:
    """Enters times in the header of a file from mdtraj, if it can hold them: only even ones fit."""
    first, last = frame_times[[0, -1]]
    interval = (last - first) / (len(frame_times) - 1) if len(frame_times) > 1 else first or 1.0
    if not interval > 0:
        return False
    ratio = Fraction(first / interval).limit_denominator(10_000)
    steps = ratio.numerator + ratio.denominator * np.arange(len(frame_times))
    time_step = interval / ratio.denominator
    even = np.allclose(steps * time_step, frame_times, rtol=3e-7, atol=1e-4 * interval)
    if not even or abs(ratio.numerator) >= 2**31:
        return False
    with open(path, "r+b") as file:
        order, marker = _layout(file.read(12))
        file.seek(marker + 8)
        file.write(struct.pack(order + "2i", ratio.numerator, ratio.denominator))
        file.seek(marker + 40)
        file.write(struct.pack(order + "f", time_step / _PICOSECONDS_PER_CHARMM_UNIT))
    return True
