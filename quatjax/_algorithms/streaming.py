"""Fits a trajectory a chunk at a time, so that it may be larger than memory."""

from collections.abc import Callable, Iterator

import numpy as np

from quatjax._algorithms import ensemble, fits
from quatjax._algorithms.chunks import Source, chunks, first_frame
from quatjax._core import rounding
from quatjax._core.arrays import FLOAT32, Array
from quatjax._core.backend import Backend
from quatjax._core.checks import problems, trajectories
from quatjax._core.mode import Options
from quatjax._modes import MODES

# So many numbers are summed at once, since they are read several times.
_CACHED_NUMBERS = 1 << 16


class Stream:
    """The frames of a source, and how they are fitted. The backend is one for NumPy arrays."""

    def __init__(
        self, backend: Backend, source: Source, size: int | None, weights: Array, mask: Array
    ) -> None:
        self.backend, self.source, self.size = backend, source, size
        self.weights, self.mask = weights, mask

    def fit(
        self,
        job: Callable[..., np.ndarray],
        mobile: Array,
        target: Array,
        options: Options = fits.RIGID,
    ) -> np.ndarray:
        problem, _ = problems.alignment_problem(
            MODES, mobile, target, "3d", self.weights, self.mask
        )
        return self.backend.run(job, problem, options=options)

    def each_chunk(
        self, job: Callable[..., np.ndarray], target: np.ndarray
    ) -> Iterator[np.ndarray]:
        counted = rounding.counted_points(self.weights, self.mask)
        narrowed = rounding.harmlessly_narrowed(target, counted)
        for frames, full in chunks(self.source, self.size):
            count = len(frames)
            if self.backend.compiles:
                frames = np.pad(frames, ((0, full - count), (0, 0), (0, 0)), "edge")
            in_float32 = frames.dtype == FLOAT32 and not rounding.jax_keeps_float64()
            yield self.fit(job, frames, narrowed if in_float32 else target)[:count]

    def checked_against(self, name: str, structure: Array) -> np.ndarray:
        """A copy of the structure. The weights and the mask are checked and copied with it."""
        checked, self.weights, self.mask = trajectories.reference(
            name, structure, self.weights, self.mask
        )
        return checked


def rmsd(stream: Stream, target: np.ndarray) -> np.ndarray:
    return np.concatenate(list(stream.each_chunk(fits.rmsd, target)) or [np.empty(0, FLOAT32)])


@np.errstate(all="ignore")
def _moments(stream: Stream, reference: np.ndarray, variance: bool = False) -> np.ndarray:
    """The mean or the variance of each coordinate after fitting, merged in float64."""
    mean, squares, total = np.zeros(reference.shape), np.zeros(reference.shape), 0
    # Sums of deviations keep the digits that sums of positions would lose. An atom that the
    # reference lacks is still measured, from the origin.
    origin, step = np.nan_to_num(reference), max(8, _CACHED_NUMBERS // reference.size)
    for fitted in stream.each_chunk(fits.superpose, reference):
        for start in range(0, len(fitted), step):
            part = fitted[start : start + step]
            part -= origin
            count, part_mean = len(part), part.mean(0)
            total += count
            shift = part_mean - mean
            mean += shift * (count / total)
            if variance:
                part -= part_mean
                squares += np.einsum("fni,fni->ni", part, part)
                squares += shift**2 * (count * (total - count) / total)
    if not total:
        raise ValueError("source has no frames; expected at least one")
    return (squares / total if variance else mean + origin).astype(fitted.dtype)


def mean_structure(stream: Stream) -> np.ndarray:
    first = stream.checked_against("a frame", first_frame(stream.source))
    mean, change = first, np.array(np.inf)
    for _ in range(ensemble.MOST_ROUNDS):
        old, last_change = mean, change
        mean = stream.fit(fits.superpose, _moments(stream, old), first)
        change, extent = (
            stream.fit(fits.rmsd, mean, x, fits.IN_PLACE) for x in (old, np.zeros_like(old))
        )
        if settled := ensemble.has_settled(change, last_change, extent):
            break
    ensemble.warn_unless(settled)
    return mean


def rmsf(stream: Stream, reference: Array | None) -> np.ndarray:
    reference = mean_structure(stream) if reference is None else reference
    reference = stream.checked_against("reference", reference)
    return np.sqrt(_moments(stream, reference, variance=True).sum(-1))
