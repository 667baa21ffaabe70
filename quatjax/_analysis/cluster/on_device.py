"""Frames whose distances are computed and reduced on an accelerator.

The searches on the host send indices, and get back only counts, bounds and a few pairs. JAX
compiles each length anew, so every list of indices is padded to a power of four.
"""

import math

import numpy as np

from quatjax._analysis.cluster.distances import Frames, Metric, Tile
from quatjax._kernels.backend import Backend
from quatjax._math.arrays import (
    Array,
    cast,
    dtype_of,
    library_of,
    next_power_of_four,
    where,
    zeros_like,
)
from quatjax._math.operands import Operands
from quatjax._math.precision import in_precision
from quatjax._modes import fits

# A tile has at most so many rows and columns, and so takes 270 MB in float32.
_HEIGHT, _WIDTH, _SHORTEST = 1 << 12, 1 << 14, 64
# So many bytes of frames are gathered at once. A larger NumPy array stays on the host, and each
# tile's frames are sent by themselves.
_BYTES_AT_ONCE, _LARGEST_ON_DEVICE = 1 << 29, 1 << 32
_INDEX = np.dtype(np.int32)

# An array of frames comes with the places of those that are meant.
Chosen = tuple[Array, Array]


def _padded_length(length: int) -> int:
    return max(next_power_of_four(length), _SHORTEST)


def _padded(values: np.ndarray, padding: float) -> np.ndarray:
    return np.pad(values, (0, _padded_length(len(values)) - len(values)), constant_values=padding)


def _on_host(array: Array, length: int | None = None) -> np.ndarray:
    return library_of(array).to_numpy(array)[:length]


def _pairs(
    backend: Backend,
    ours: Chosen,
    theirs: Chosen | None,
    weighting: Operands,
    fit: bool,
    dtype: np.dtype,
) -> Array:
    """Without `theirs`, it measures each frame's radius."""
    mobile = in_precision(ours[0][ours[1]], dtype)
    target = zeros_like(mobile[:1]) if theirs is None else in_precision(theirs[0][theirs[1]], dtype)
    sets = weighting.replace(mobile=mobile, target=target)
    return fits.rmsd(backend, sets, fits.RIGID if fit else fits.IN_PLACE)


def _table(
    backend: Backend, ours: Chosen, theirs: Chosen, weighting: Operands, names: Chosen, fit: bool
) -> Array:
    """A pair is infinitely far apart if its names are equal, or if one is negative."""
    sets = weighting.replace(mobile=ours[0][ours[1]], target=theirs[0][theirs[1]])
    table = (fits.pairwise_rmsd if fit else fits.pairwise_deviation)(backend, sets)
    row, column = names[0][:, None], names[1][None]
    return where((row == column) | (row < 0) | (column < 0), math.inf, table)


def _least_of_groups(backend: Backend, table: Array, groups: int) -> Array:
    return -backend.xp.max(-table.reshape(len(table), -1, groups), 1)


def _counts_below(_: Backend, table: Array, bound: Array) -> tuple[Array, Array]:
    is_below = table < bound[:, None]
    return is_below.sum(1), is_below.sum(0)


def _running_counts(backend: Backend, table: Array, low: Array, high: Array) -> tuple[Array, Array]:
    is_within = (table >= low[:, None]) & (table <= high[:, None])
    counts = cast(backend.xp.cumsum(cast(is_within, _INDEX).reshape(-1), 0), _INDEX)
    return counts, counts[-1]


def _counted_pairs(
    backend: Backend, table: Array, counts: Array, ranks: Array
) -> tuple[Array, Array]:
    places = backend.xp.searchsorted(counts, ranks)
    return places, table.reshape(-1)[places]


class _DeviceTile(Tile):
    def __init__(self, backend: Backend, table: Array, height: int, width: int) -> None:
        self._backend, self._table, self._height, self._width = backend, table, height, width

    def whole(self) -> np.ndarray:
        return _on_host(self._table, self._height)[:, : self._width]

    def least(self, k: int) -> np.ndarray:
        """The least of each of many groups of columns serves as well, and needs no sort."""
        groups = min(_padded_length(4 * k), self._table.shape[1])
        return _on_host(
            self._backend.run(_least_of_groups, self._table, groups=groups), self._height
        )

    def counts_below(self, bound: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        in_rows, in_columns = self._backend.run(_counts_below, self._table, _padded(bound, 0))
        return _on_host(in_rows, self._height), _on_host(in_columns, self._width)

    def between(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, ...]:
        bounds = (_padded(x, 0).astype(dtype_of(self._table)) for x in (low, high))
        counts, total = self._backend.run(_running_counts, self._table, *bounds)
        if not (total := int(total)):
            return np.empty(0, int), np.empty(0, int), np.empty(0)
        ranks = _padded(np.arange(1, total + 1, dtype=_INDEX), 1)
        places, values = self._backend.run(_counted_pairs, self._table, counts, ranks)
        return *np.divmod(_on_host(places, total), self._table.shape[1]), _on_host(values, total)


class DeviceFrames(Frames):
    """The metric's backend is JAX's or PyTorch's, and must allow float64 while these are used."""

    def __init__(self, array: Array, metric: Metric, like: Array | None) -> None:
        """`like` is a tensor on the device, if the backend is PyTorch's."""
        if isinstance(array, np.ndarray) and array.nbytes <= _LARGEST_ON_DEVICE:
            array = metric.backend.xp.asarray(array, device=getattr(like, "device", None))
        self._weighting = Operands.of(None, None, metric.weights, metric.mask)
        super().__init__(array, metric)

    def _sizes(self) -> tuple[int, int, int]:
        fitting = max(1, _BYTES_AT_ONCE // (3 * self.array.shape[1] * self.dtype.itemsize))
        step = max(next_power_of_four(fitting + 1) // 4, _SHORTEST)
        return min(_HEIGHT, step), min(_WIDTH, step), step

    def _chosen(self, indices: np.ndarray) -> Chosen:
        """Padding repeats the frames, so that they stay as alike as they are."""
        padded = np.resize(indices, _padded_length(len(indices))).astype(_INDEX)
        if isinstance(self.array, np.ndarray):
            return self.array.take(padded, 0), np.arange(len(padded), dtype=_INDEX)
        return self.array, padded

    def _radii(self) -> np.ndarray:
        return self._pairs(np.arange(len(self)), None, None, self.dtype)

    def _pairs(
        self, ours: np.ndarray, other: Frames | None, theirs: Array, dtype: np.dtype
    ) -> np.ndarray:
        values, backend = np.empty(len(ours)), self.metric.backend
        for start in range(0, len(ours), self.step):
            part, targets = slice(start, start + self.step), None
            if isinstance(other, DeviceFrames):
                targets = other._chosen(np.broadcast_to(theirs, ours.shape)[part])
            sets = self._chosen(ours[part]), targets, self._weighting
            found = backend.run(_pairs, *sets, fit=self.metric.fit, dtype=dtype)
            values[part] = _on_host(found, len(ours[part]))
        return values

    def tile(
        self, ours: np.ndarray, other: Frames, theirs: np.ndarray, skips_self: bool = False
    ) -> Tile:
        assert isinstance(other, DeviceFrames)
        names = (ours, theirs) if skips_self else (np.zeros_like(ours), np.ones_like(theirs))
        rows, columns = (_padded(x.astype(_INDEX), -1) for x in names)
        sets = self._chosen(ours), other._chosen(theirs), self._weighting, (rows, columns)
        table = self.metric.backend.run(_table, *sets, fit=self.metric.fit)
        return _DeviceTile(self.metric.backend, table, len(ours), len(theirs))
