"""Fits a trajectory a chunk at a time, so that it may be larger than memory."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from quatjax._analysis import ensemble
from quatjax._analysis.chunks import Source, chunks, first_frame
from quatjax._checks import problems, rounding, trajectories
from quatjax._kernels.backend import Backend
from quatjax._math.arrays import FLOAT32, FLOAT64, Array
from quatjax._modes import fits
from quatjax._modes.mode import Options

# So many numbers are summed at once, since they are read several times.
_CACHED_NUMBERS = 1 << 16


Summary = TypeVar("Summary")


class Stream:
    """Holds the frames of a source, and how they are fitted.

    The backend is one for NumPy arrays.
    """

    def __init__(
        self, backend: Backend, source: Source, size: int | None, weights: Array, mask: Array
    ) -> None:
        self.backend, self.source, self.size = backend, source, size
        self.weights, self.mask = weights, mask
        # If this is set, float32 frames are fitted in float64 to a target that comes in float64.
        self.keeps_float64 = rounding.jax_keeps_float64()

    def first_frame(self) -> np.ndarray:
        return first_frame(self.source)

    def summary(
        self, of_part: Callable[["Stream"], Summary], merged: Callable[[list[Summary]], Summary]
    ) -> Summary:
        """A stream that lies on many machines has many parts, whose summaries are merged."""
        return of_part(self)

    def superposed(self, target: np.ndarray) -> Iterator[np.ndarray]:
        moved = self.each_chunk(fits.superpose, target)
        return moved if self.keeps_float64 else map(rounding.points_in_float32, moved)

    def fit(
        self,
        job: Callable[..., np.ndarray],
        mobile: Array,
        target: Array,
        options: Options = fits.RIGID,
    ) -> np.ndarray:
        sets = problems.points(mobile, target, self.weights, self.mask)
        return self.backend.run(job, sets, options=options)

    def each_chunk(
        self, job: Callable[..., np.ndarray], target: np.ndarray
    ) -> Iterator[np.ndarray]:
        counted = rounding.counted_points(self.weights, self.mask)
        narrowed = rounding.harmlessly_narrowed(target, counted)
        for frames, full in chunks(self.source, self.size):
            count = len(frames)
            if self.backend.compiles:
                frames = np.pad(frames, ((0, full - count), (0, 0), (0, 0)), "edge")
            in_float32 = frames.dtype == FLOAT32 and not self.keeps_float64
            yield self.fit(job, frames, narrowed if in_float32 else target)[:count]

    def checked_against(self, name: str, structure: Array) -> np.ndarray:
        """Returns a copy of the structure.

        The weights and the mask are checked and copied with it.
        """
        checked, self.weights, self.mask = trajectories.reference(
            name, structure, self.weights, self.mask
        )
        return checked


def _rmsd_of_part(target: np.ndarray, stream: Stream) -> np.ndarray:
    return np.concatenate(list(stream.each_chunk(fits.rmsd, target)) or [np.empty(0, FLOAT32)])


def rmsd(stream: Stream, target: np.ndarray) -> np.ndarray:
    return stream.summary(functools.partial(_rmsd_of_part, target), np.concatenate)


class _Moments(NamedTuple):
    """Holds the moments of each coordinate's deviation from the reference."""

    frames: int
    mean: np.ndarray
    squares: np.ndarray | float  # summed, about that mean
    dtype: np.dtype  # of the fitted frames


@np.errstate(all="ignore")
def _merged(parts: Iterable[_Moments]) -> _Moments:
    """Merges the parts in float64, by Chan's rule."""
    total, mean, dtype = 0, np.zeros(()), FLOAT32
    squares: np.ndarray | float = 0.0
    for part in (part for part in parts if part.frames):
        total, shift, dtype = total + part.frames, part.mean - mean.astype(FLOAT64), part.dtype
        mean = mean + shift * (part.frames / total)
        if np.ndim(part.squares):
            squares = squares + shift**2 * (part.frames * (1 - part.frames / total)) + part.squares
    return _Moments(total, mean, squares, dtype)


def _origin(reference: np.ndarray) -> np.ndarray:
    """An atom that the reference lacks is still measured, from the origin."""
    return np.nan_to_num(reference)


def _moments_of_part(reference: np.ndarray, with_squares: bool, stream: Stream) -> _Moments:
    origin, step = _origin(reference), max(8, _CACHED_NUMBERS // reference.size)

    def of_frames(frames: np.ndarray) -> _Moments:
        # Sums of deviations keep the digits that sums of positions would lose.
        frames -= origin
        mean = frames.mean(0)
        if not with_squares:
            return _Moments(len(frames), mean, 0.0, frames.dtype)
        frames -= mean
        return _Moments(len(frames), mean, np.einsum("fni,fni->ni", frames, frames), frames.dtype)

    return _merged(
        of_frames(fitted[start : start + step])
        for fitted in stream.each_chunk(fits.superpose, reference)
        for start in range(0, len(fitted), step)
    )


def _moments(
    stream: Stream, reference: np.ndarray, with_variance: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Computes the mean and the variance of each coordinate after fitting."""
    found = stream.summary(functools.partial(_moments_of_part, reference, with_variance), _merged)
    if not found.frames:
        raise ValueError("source has no frames; expected at least one")
    mean, variance = found.mean + _origin(reference), np.divide(found.squares, found.frames)
    with np.errstate(over="ignore"):
        return mean.astype(found.dtype), variance.astype(found.dtype)


def mean_structure(stream: Stream) -> np.ndarray:
    first = stream.checked_against("a frame", stream.first_frame())
    mean, change = first, np.array(np.inf)
    for _ in range(ensemble.MOST_ROUNDS):
        old, last_change = mean, change
        mean = stream.fit(fits.superpose, _moments(stream, old, False)[0], first)
        change, extent = (
            stream.fit(fits.rmsd, mean, x, fits.IN_PLACE) for x in (old, np.zeros_like(old))
        )
        if settled := ensemble.has_settled(change, last_change, extent):
            break
    ensemble.warn_unless(settled)
    return mean


def mean_and_rmsf(stream: Stream, reference: Array | None) -> tuple[np.ndarray, np.ndarray]:
    reference = mean_structure(stream) if reference is None else reference
    mean, variance = _moments(stream, stream.checked_against("reference", reference), True)
    return mean, np.sqrt(variance.sum(-1))
