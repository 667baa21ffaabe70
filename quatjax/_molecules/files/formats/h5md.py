"""H5MD, through h5py. MDAnalysis's reader takes only some of the forms that the format allows."""

import re
from typing import TYPE_CHECKING

import numpy as np

from quatjax._molecules.files.errors import damaged
from quatjax._molecules.files.readers import Frames, Reader, frames_of, no_times
from quatjax._molecules.files.staging import Source
from quatjax._molecules.structure.notices import Refusal, listed, notify
from quatjax._system.concurrency import ONE_AT_A_TIME
from quatjax._system.extras import require

if TYPE_CHECKING:
    from h5py import Dataset, Group

_ANGSTROMS = {
    **dict.fromkeys(("angstrom", "a", "å"), 1.0),
    **{"pm": 0.01, "fm": 1e-5, "nm": 10, "nanometer": 10, "um": 1e4, "m": 1e10, "bohr": 0.529177},
}
_PICOSECONDS = {"fs": 1e-3, "ps": 1, "ns": 1e3, "us": 1e6, "akma": 0.04888821}
_PICOSECONDS |= dict.fromkeys(("s", "sec", "second"), 1e12)
_MOST_NUMBERS_AT_ONCE = 1 << 22


def _texts(value: object) -> list[str]:
    """Strings come with a fixed or a variable length, alone or in an array."""
    return [(x.decode() if isinstance(x, bytes) else str(x)).strip() for x in np.ravel(value)]  # type: ignore[call-overload]


def _unit(dataset: "Dataset", sizes: dict[str, float]) -> float | None:
    """Gives the element's unit.

    That is None if it states none, and NaN for an unknown one. A factor may lead, as in "0.1 nm".
    """
    if not (text := "".join(_texts(dataset.attrs.get("unit", "")))):
        return None
    found = re.fullmatch(r"(?:([\d.]+(?:e[-+]?\d+)?)\s+)?(\w+)", text.lower())
    return float(found[1] or 1) * sizes.get(found[2], np.nan) if found else np.nan


def _for_each_frame(element: "Group", name: str) -> np.ndarray:
    """Reads an element's steps or times. A single number is the interval between them."""
    dataset, count = element[name], len(element["value"])
    if dataset.shape:
        return dataset[:count]
    return dataset.attrs.get("offset", 0) + dataset[()] * np.arange(count)


def _rows_for(element: "Group", position: "Group") -> np.ndarray:
    """Finds, for each frame, the last sample of the element at or before its step."""
    if "step" not in element or "step" not in position or element["step"] == position["step"]:
        return np.arange(len(position["value"]))
    own, wanted = (_for_each_frame(x, "step") for x in (element, position))
    if np.array_equal(own, wanted):
        return np.arange(len(wanted))
    return np.maximum(np.searchsorted(own, wanted, "right") - 1, 0)


class _H5md(Reader):
    is_an_index = True

    def __init__(self, source: Source) -> None:
        self.path, self.source = source.path, source
        with require("h5py").File(source.ascii_name()) as file:
            groups = [x for x in file["particles"].values() if "position" in x]
            if not groups:
                raise Refusal(f"{self.path} holds no positions")
            if len(groups) > 1:
                names = listed([x.name.rpartition("/")[2] for x in groups])
                notify(f"{self.path} has the groups of particles {names}; the first is read")
            group, position = groups[0], groups[0]["position"]
            self._is_fixed = hasattr(position, "shape")
            values = position if self._is_fixed else position["value"]
            if values.shape[-1] != 3 or values.ndim != 3 - self._is_fixed:
                raise Refusal(f"the positions in {self.path} are not in three dimensions")
            self._name, self.atom_count = values.name, values.shape[-2]
            self.times = no_times(1 if self._is_fixed else len(values))
            self._unit = self._length_unit(values, None)
            self._boxes = self._boxes_in(group)
            self._ids: tuple[str, np.ndarray] | None = None
            if self._is_fixed:
                return
            if "time" in position and (unit := _unit(position["time"], _PICOSECONDS)):
                self.times = unit * _for_each_frame(position, "time").astype(float)
            if "id/value" in group:
                self._ids = group["id/value"].name, _rows_for(group["id"], position)

    def _length_unit(self, dataset: "Dataset", otherwise: float | None) -> float:
        unit = _unit(dataset, _ANGSTROMS) or otherwise
        if unit is None:
            notify(f"{self.path} states no units; taking its lengths for ångström")
        elif np.isnan(unit):
            stated = _texts(dataset.attrs["unit"])[0]
            raise Refusal(f"{self.path} has its lengths in {stated!r}, a unit unknown here")
        return unit or 1.0

    def _boxes_in(self, group: "Group") -> np.ndarray | None:
        """Reads one box for all frames, or one for each."""
        if "box/edges" not in group or "none" in _texts(group["box"].attrs.get("boundary", "")):
            return None
        edges = group["box/edges"]
        dataset = edges if hasattr(edges, "shape") else edges["value"]
        sizes = dataset[()][None] if dataset is edges else dataset[()]
        if dataset is not edges and not self._is_fixed:
            sizes = sizes[_rows_for(edges, group["position"])]
        vectors = sizes[..., None] * np.eye(3) if sizes.ndim == 2 else sizes
        return (self._length_unit(dataset, self._unit) * vectors).astype(np.float32)

    def _rows(self, file: "Group", frames: np.ndarray, atoms: np.ndarray) -> np.ndarray:
        """The frames ascend."""
        values = file[self._name]
        if self._is_fixed:
            return values[()][None, atoms]
        if self._ids is None:
            return values[frames, atoms[0] : atoms[-1] + 1].take(atoms - atoms[0], 1)
        # The particles may be stored in another order in each frame.
        ids = np.array([file[self._ids[0]][row] for row in self._ids[1][frames]])
        if (np.sort(ids) != np.sort(file[self._ids[0]][0])).any():
            raise Refusal(f"the frames of {self.path} do not all hold the same particles")
        return np.take_along_axis(values[frames], ids.argsort()[:, atoms, None], 1)

    def read(self, frames: np.ndarray, atoms: np.ndarray) -> Frames:
        distinct, places = np.unique(frames, return_inverse=True)
        step, name = (
            max(1, _MOST_NUMBERS_AT_ONCE // (3 * self.atom_count)),
            self.source.ascii_name(),
        )
        with ONE_AT_A_TIME, damaged(self.path, "h5md"), require("h5py").File(name) as file:
            starts = range(0, len(distinct), step)
            xyz = np.concatenate([self._rows(file, distinct[i : i + step], atoms) for i in starts])
        boxes = None if self._boxes is None else self._boxes[frames % len(self._boxes)]
        return frames_of(self._unit * xyz[places], boxes)


def read_frames(source: Source) -> Reader:
    return _H5md(source)
