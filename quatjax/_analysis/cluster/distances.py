"""Fitted RMSDs between frames: fast ones with a known error, and float64 ones to settle doubts."""

import tempfile
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from quatjax._analysis.symmetry import on_host as symmetric
from quatjax._analysis.symmetry.pairings import Node
from quatjax._kernels.backend import Backend
from quatjax._math.arrays import FLOAT32, FLOAT64, Array, next_power_of_four
from quatjax._math.operands import Operands
from quatjax._math.precision import working_dtype
from quatjax._modes import fits
from quatjax._system import room
from quatjax._system.progress import progress

# By the accuracy contract, a mean square is off by at most so many eps of the two square radii.
_ERROR = 64
_NATIVE_ERROR = 1e-9
_BYTES_AT_ONCE, _LARGEST_IN_MEMORY = 1 << 23, 1 << 28
# A tile has so many pairs times atoms. It takes about a fifth of a second, so Ctrl-C is soon heard.
_TILE_WORK = 6e8


class Chunked(Protocol):
    def __len__(self) -> int: ...
    def chunks(self) -> Iterator[np.ndarray]: ...


def spooled(source: Chunked) -> np.ndarray:
    """Returns a trajectory's frames as an array, which lies in a temporary file if it is large."""
    frames, start = None, 0
    for chunk in progress(source.chunks(), len(source), "frames", len):
        if frames is None:
            shape, size = (len(source), *chunk.shape[1:]), len(source) * chunk[0].nbytes
            frames = (
                _on_disk(shape, size) if size > _LARGEST_IN_MEMORY else np.empty(shape, FLOAT32)
            )
        frames[start : start + len(chunk)] = chunk
        start += len(chunk)
    assert frames is not None
    return frames


def _on_disk(shape: tuple[int, ...], size: int) -> np.ndarray:
    with tempfile.TemporaryFile() as file:
        room.claim_disk(file, size, "a copy of the selected atoms")
        return np.asarray(np.memmap(file, FLOAT32, "r+", shape=shape))


def _in_few_shapes(job: Callable[..., np.ndarray], *sets: np.ndarray) -> np.ndarray:
    """JAX compiles each length anew, so the sets are padded to powers of four."""

    def padded(frames: np.ndarray) -> np.ndarray:
        length = next_power_of_four(len(frames))
        return np.pad(frames, ((0, length - len(frames)), (0, 0), (0, 0)))

    values = job(*map(padded, sets))
    return values[tuple(slice(len(frames)) for frames in sets[: values.ndim])]


class Metric(NamedTuple):
    weights: np.ndarray | None
    mask: np.ndarray | None
    pairings: Node | None
    fit: bool
    backend: Backend

    def pairs(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """`b` has one frame, or one for each of `a`."""

        def job(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            sets = Operands.of(a, b, self.weights, self.mask)
            if self.pairings is not None:
                return symmetric.rmsd(self.backend, sets, self.pairings, self.fit)
            options = fits.RIGID if self.fit else fits.IN_PLACE
            return self.backend.run(fits.rmsd, sets, options=options)

        return _in_few_shapes(job, a, b) if self.backend.compiles else job(a, b)

    def table(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        if not self.fit and self.pairings is None and not self.backend.compiles:
            return np.array([self.pairs(b, frame[None]) for frame in a])

        def job(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            sets = Operands.of(a, b, self.weights, self.mask)
            if self.pairings is not None:
                return symmetric.table(self.backend, sets, self.pairings, self.fit, False)
            table = fits.pairwise_rmsd if self.fit else fits.pairwise_deviation
            return self.backend.run(table, sets)

        return _in_few_shapes(job, a, b) if self.backend.compiles else job(a, b)


class Tile:
    """Holds the fast distances of some pairs, and reduces them to what a search needs.

    A bound has one number for each row.
    """

    def __init__(self, table: np.ndarray) -> None:
        self._table = table

    def whole(self) -> np.ndarray:
        return self._table

    def least(self, k: int) -> np.ndarray:
        """Returns at least k of each row's values, or all. They are its least, or nearly."""
        if k == 1:
            return self._table.min(1, keepdims=True)
        return np.partition(self._table, k - 1)[:, :k] if k < self._table.shape[1] else self._table

    def counts_below(self, bound: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Counts such pairs in each row, and in each column."""
        is_below = self._table < bound[:, None]
        return is_below.sum(1), is_below.sum(0)

    def between(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, ...]:
        """Returns the rows, the columns and the values of the pairs within the closed bounds."""
        is_within = self._table <= high[:, None]
        if low.any():
            is_within &= self._table >= low[:, None]
        i, j = np.divmod(np.flatnonzero(is_within), self._table.shape[1])
        return i, j, self._table[i, j]


class Frames:
    """Methods take indices of finite frames. Those with an `other` measure against its frames."""

    def __init__(self, array: Array, metric: Metric) -> None:
        self.array, self.metric, self.dtype = array, metric, working_dtype(array)
        # A tile has up to `height` × `width` pairs, and a list of single pairs up to `step`.
        self.height, self.width, self.step = self._sizes()
        self.radius = self._radii()
        self.finite = np.flatnonzero(np.isfinite(self.radius))
        # A pair's fast mean square is off by at most the sum of these for its two frames.
        self.error = _ERROR * np.finfo(self.dtype).eps * self.radius**2
        # The native kernel for single pairs sums in float64, and so does far better than a table.
        is_native = metric.backend is metric.backend.host and self.dtype == FLOAT32
        self.error_of_pairs = _NATIVE_ERROR * self.radius**2 if is_native else self.error
        # Exact values that are closer than the sum of these are a tie.
        self.tie = _ERROR * np.finfo(FLOAT64).eps * self.radius

    def __len__(self) -> int:
        return len(self.array)

    def _sizes(self) -> tuple[int, int, int]:
        """Both sides of a tile are multiples of 8."""
        atoms, pairings = self.array.shape[1], self.metric.pairings
        copies = 1 if pairings is None else min(pairings.count, 5000)
        pairs = _TILE_WORK / ((atoms + 100) * copies)
        height = 8 * int(np.clip(pairs**0.5 // 8, 1, 64))
        width = height * int(np.clip(pairs // height**2, 1, 8))
        return height, width, max(1, min(_BYTES_AT_ONCE // (12 * atoms), int(pairs // 8)))

    def _radii(self) -> np.ndarray:
        array, plain = self.array, self.metric._replace(pairings=None)
        origin = np.zeros((1, *array.shape[1:]), self.dtype)
        step = max(1, 4 * _BYTES_AT_ONCE // origin.nbytes)
        radii = [plain.pairs(array[i : i + step], origin) for i in range(0, len(array), step)]
        return np.concatenate([np.empty(0), *radii])

    def _take(self, indices: np.ndarray) -> np.ndarray:
        is_a_run = (np.diff(indices) == 1).all()
        return self.array[indices[0] : indices[-1] + 1] if is_a_run else self.array.take(indices, 0)

    def _pairs(
        self, ours: np.ndarray, other: "Frames", theirs: Array, dtype: np.dtype
    ) -> np.ndarray:
        values = np.empty(len(ours))
        for start in range(0, len(ours), self.step):
            part = slice(start, start + self.step)
            targets = other._take(theirs[part] if np.ndim(theirs) else np.array([theirs]))
            mobile = self._take(ours[part]).astype(dtype, copy=False)
            values[part] = self.metric.pairs(mobile, targets.astype(dtype, copy=False))
        return values

    def pairs(self, ours: np.ndarray, other: "Frames", theirs: Array) -> np.ndarray:
        """`theirs` is one index, or one for each of `ours`."""
        return self._pairs(ours, other, theirs, np.promote_types(self.dtype, other.dtype))

    def exact(self, ours: np.ndarray, other: "Frames", theirs: Array) -> np.ndarray:
        return self._pairs(ours, other, theirs, FLOAT64)

    def tile(
        self, ours: np.ndarray, other: "Frames", theirs: np.ndarray, skips_self: bool = False
    ) -> Tile:
        """With `skips_self`, a frame is infinitely far from itself."""
        table = self.metric.table(self._take(ours), other._take(theirs))
        return Tile(np.where(ours[:, None] == theirs, np.inf, table) if skips_self else table)

    def _judged(
        self, rows: np.ndarray, columns: np.ndarray, cutoff: float, ties: bool
    ) -> tuple[Tile, np.ndarray, np.ndarray, np.ndarray]:
        """Returns the tile, a bound below which a pair is surely near, and the other near pairs."""
        tile, error = self.tile(rows, self, columns), self.error[rows] + self.error[columns].max()
        with np.errstate(over="ignore"):
            low, high = (x.astype(self.dtype) for x in interval(np.float64(cutoff), error))
        i, j, _ = tile.between(low, np.minimum(high, np.finfo(self.dtype).max))
        # A pair is always measured in one order, so that it is judged alike from both sides.
        first, second = np.minimum(rows[i], columns[j]), np.maximum(rows[i], columns[j])
        excess, tie = self.exact(first, self, second) - cutoff, self.tie[first] + self.tie[second]
        is_near = excess <= tie if ties else excess < -tie
        return tile, low, i[is_near], j[is_near]

    def near(self, rows: np.ndarray, columns: np.ndarray, cutoff: float, ties: bool) -> np.ndarray:
        """Tells which pairs of a tile are below `cutoff`, or with `ties` at it."""
        tile, low, i, j = self._judged(rows, columns, cutoff, ties)
        near = tile.whole() < low[:, None]
        near[i, j] = True
        return near

    def count_near(
        self, rows: np.ndarray, columns: np.ndarray, cutoff: float, ties: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Counts the same pairs in each row, and in each column."""
        tile, low, i, j = self._judged(rows, columns, cutoff, ties)
        in_rows, in_columns = tile.counts_below(low)
        return in_rows + np.bincount(i, None, len(rows)), in_columns + np.bincount(
            j, None, len(columns)
        )


def interval(values: Array, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the least and greatest RMSDs whose squares are within `error` of the values' own."""
    squares = np.square(values, dtype=FLOAT64)
    return np.sqrt(np.maximum(squares - error, 0)), np.sqrt(squares + error)
