"""Reads AMBER's NetCDF trajectories and restarts, through netCDF4, which applies their scale
factors.
"""

import os
from typing import TYPE_CHECKING

import numpy as np

from quatjax._molecules.files.errors import damaged
from quatjax._molecules.files.readers import Frames, Reader, accept_unfinished, frames_of, no_times
from quatjax._molecules.files.staging import Source
from quatjax._molecules.structure.notices import Refusal
from quatjax._molecules.structure.periodic import boxes
from quatjax._system.concurrency import ONE_AT_A_TIME
from quatjax._system.extras import require

if TYPE_CHECKING:
    from netCDF4 import Dataset, Variable

_MOST_NUMBERS_AT_ONCE = 1 << 22


class _NetCdf(Reader):
    is_an_index = True

    def __init__(self, source: Source) -> None:
        self.path, self.source = source.path, source
        self._size = os.path.getsize(self._name)
        with require("netCDF4").Dataset(self._name) as file:
            if "coordinates" not in file.variables:
                raise ValueError("it holds no coordinates")
            shape = file["coordinates"].shape
            self._is_restart, self.atom_count = len(shape) == 2, shape[-2]
            count = 1 if self._is_restart else shape[0]
            if count and source.head.startswith(b"CDF") and self._is_cut_short(file):
                count = 0 if self._is_restart else self._whole_frames(file)
                accept_unfinished(self.path, count)
            self.times = no_times(count)
            if "time" in file.variables:
                self.times[:] = np.ma.filled(file["time"][...], np.nan).ravel()[:count]

    @property
    def _name(self) -> str:
        return self.source.ascii_name()

    def _is_cut_short(self, file: "Dataset") -> bool:
        """The netCDF library fills a short classic file with zeros. SciPy's reader notices."""
        numbers = [x for x in file.variables.values() if x.size and x.dtype.kind == "f" and x.ndim]
        if self._size % 4 == 0 and all(x[(-1,) * x.ndim] != 0 for x in numbers):
            return False
        if file.data_model == "NETCDF3_64BIT_DATA":
            return self._size < sum(x.size * x.dtype.itemsize for x in numbers)
        try:
            require("scipy.io").netcdf_file(self._name, mmap=True).close()
        except ValueError:
            return True
        return False

    def _whole_frames(self, file: "Dataset") -> int:
        """Counts the frames before the last one that holds anything."""
        records = [x for x in file.variables.values() if x.dimensions[:1] == ("frame",)]
        count = len(records[0])
        frame_bytes = sum(x.size * x.dtype.itemsize for x in records) // count
        frame = min(count - 1, self._size // frame_bytes)
        while frame and not any(np.any(x[frame]) for x in records):
            frame -= 1
        return frame

    def _rows(self, variable: "Variable", frames: np.ndarray, *rest: slice) -> np.ndarray:
        rows = variable[rest or ...][None] if self._is_restart else variable[(frames, *rest)]
        return np.ma.filled(rows, np.nan if rest else 0)

    def read(self, frames: np.ndarray, atoms: np.ndarray) -> Frames:
        distinct, places = np.unique(frames, return_inverse=True)
        span, parts, cells = slice(atoms[0], atoms[-1] + 1), [], None
        step = max(1, _MOST_NUMBERS_AT_ONCE // (3 * (span.stop - span.start)))
        with (
            ONE_AT_A_TIME,
            damaged(self.path, "nc"),
            require("netCDF4").Dataset(self._name) as file,
        ):
            for start in range(0, len(distinct), step):
                xyz = self._rows(file["coordinates"], distinct[start : start + step], span)
                parts.append(xyz.take(atoms - atoms[0], 1))
            if "cell_lengths" in file.variables and "cell_angles" in file.variables:
                cell = (self._rows(file[f"cell_{x}"], distinct) for x in ("lengths", "angles"))
                cells = boxes.from_lengths_and_angles(*cell)[places]
        if os.path.getsize(self._name) < self._size:
            raise Refusal(f"{self.path} shrank while it was read")
        return frames_of(np.concatenate(parts)[places], cells)


def read_frames(source: Source) -> Reader:
    return _NetCdf(source)
