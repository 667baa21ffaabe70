"""A Dask array as a stream. Each block is streamed on its worker, and only summaries return."""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple

import dask
import dask.array
import dask.core
import numpy as np
from dask.delayed import Delayed

from quatjax._analysis.chunks import gives_own_chunks
from quatjax._analysis.streaming import Stream, Summary
from quatjax._backends import choose
from quatjax._checks import options, trajectories
from quatjax._math.arrays import FLOAT32, FLOAT64, Array
from quatjax._math.precision import working_dtype

# So many summaries are merged by one task.
_FAN_IN = 16


class _Settings(NamedTuple):
    """Holds all that a worker needs of the client's stream."""

    size: int | None
    weights: Array
    mask: Array
    keeps_float64: bool

    def stream(self, block: np.ndarray) -> Stream:
        stream = Stream(choose.backend_for(), block, self.size, self.weights, self.mask)
        stream.keeps_float64 = self.keeps_float64
        return stream


def _summary(
    settings: _Settings, of_part: Callable[[Stream], Summary], block: np.ndarray
) -> Summary:
    return of_part(settings.stream(block))


def _superposed(
    settings: _Settings, target: np.ndarray, dtype: np.dtype, block: np.ndarray
) -> np.ndarray:
    moved, start = np.empty(block.shape, dtype), 0
    for chunk in settings.stream(block).superposed(target):
        moved[start : start + len(chunk)] = chunk
        start += len(chunk)
    return moved


def _is_planned(frames: dask.array.Array) -> bool:
    """Under Dask's option array.query-planning an array is an expression, with fewer methods."""
    return not hasattr(frames, "to_delayed")


def _delayed_blocks(array: Array) -> list[Delayed]:
    if not _is_planned(array):
        return list(array.to_delayed().ravel())
    array = array.optimize()
    graph = array.__dask_graph__()
    return [Delayed(key, graph) for key in dask.core.flatten(array.__dask_keys__())]


def _cut_for_reading(frames: Array) -> Array:
    """Cuts a plain `from_array(run)` into the run's own chunks, and leaves any other array alone.

    Dask sizes blocks by the atoms that are selected, and not by those that must be read, so it may
    leave gigabytes to one worker. `rechunk` would cut them only after that worker has read them.
    """
    key = f"original-{frames.name}"
    run: Array
    if _is_planned(frames):
        run = getattr(frames.expr, "array", None)
    else:
        run = frames.dask.layers.get(key, {}).get(key)
    # The name is a hash of every argument, so it shows whether the user has chosen any.
    if gives_own_chunks(run) and dask.array.from_array(run).name == frames.name:
        return dask.array.from_array(run, run.chunks)
    return frames


class LazyFrames(dask.array.Array):
    """A Dask array whose loops yield its chunks, as `stream_superpose` always gives them.

    Each loop starts at the first chunk, except that one goes on where calls of `next` have stopped.
    """

    chunk_size: int | None

    def _in_chunks(self) -> Iterator[np.ndarray]:
        for block in _delayed_blocks(self):
            frames = block.compute()
            step = self.chunk_size or max(1, len(frames))
            yield from (frames[start : start + step] for start in range(0, len(frames), step))

    @functools.cached_property
    def _unread(self) -> Iterator[np.ndarray]:
        return self._in_chunks()

    def __len__(self) -> int:
        if np.isnan(self.shape[0]):
            # Dask's own ValueError would stop `list()`, which asks only for a hint.
            raise TypeError("the number of frames is unknown until they are computed")
        return int(self.shape[0])

    def __iter__(self) -> Iterator[np.ndarray]:
        started: Iterator[np.ndarray] | None = vars(self).pop("_unread", None)
        return started or self._in_chunks()

    def __next__(self) -> np.ndarray:
        return next(self._unread)


class DaskStream(Stream):
    source: Array

    def __init__(self, frames: Array, size: int | None, weights: Array, mask: Array) -> None:
        trajectories.require_frames("source", frames)
        size = size if size is None else options.count("chunk_size", size, 1)
        if frames.numblocks[1:] != (1, 1):
            frames = frames.rechunk({0: "auto", 1: -1, 2: -1})
        super().__init__(choose.backend_for(), frames, size, weights, mask)

    @functools.cached_property
    def _blocks(self) -> dask.array.Array:
        return _cut_for_reading(self.source)

    def _settings(self) -> _Settings:
        return _Settings(self.size, self.weights, self.mask, self.keeps_float64)

    def checked_against(self, name: str, structure: Array) -> np.ndarray:
        checked = super().checked_against(name, structure)
        # The check is made here, so that it does not fail in every task.
        trajectories.structure(name, checked, np.empty((0, *self.source.shape[1:]), FLOAT32))
        return checked

    def first_frame(self) -> np.ndarray:
        # After a boolean index the blocks' lengths are unknown, and the first ones may be empty.
        is_known = not np.isnan(self.source.shape[0])
        heads = self.source[:1] if is_known else self.source.map_blocks(lambda x: x[:1])
        for block in _delayed_blocks(heads):
            if len(frames := block.compute()):
                return self._settings().stream(frames).first_frame()
        raise ValueError("source has no frames; expected at least one")

    def summary(
        self, of_part: Callable[[Stream], Summary], merged: Callable[[list[Summary]], Summary]
    ) -> Summary:
        # As an argument it is sent to each worker once, and not with each task.
        job = functools.partial(_summary, self._settings(), of_part)
        shared = job if _is_planned(self.source) else dask.delayed(job, traverse=False)
        # Dask fuses this with the reading of each block, which so never moves between workers.
        summaries = dask.array.map_blocks(
            operator.call, shared, self._blocks, chunks=(1, 1, 1), meta=np.empty((0, 0, 0), object)
        )
        parts = _delayed_blocks(summaries)
        while len(parts) > 1:
            groups = (parts[start : start + _FAN_IN] for start in range(0, len(parts), _FAN_IN))
            parts = list(map(dask.delayed(merged, pure=False), groups))
        summary: Summary = parts[0].compute()
        return summary

    def superposed(self, target: np.ndarray) -> LazyFrames:
        is_wide = (
            self.keeps_float64 and working_dtype(np.empty(0, self.source.dtype), target) == FLOAT64
        )
        dtype = FLOAT64 if is_wide else FLOAT32
        job = functools.partial(_superposed, self._settings(), target, dtype)
        moved = self.source.map_blocks(job, meta=np.empty((0, 0, 0), dtype))
        parts = (
            (moved.expr,) if _is_planned(moved) else (moved.dask, moved.name, moved.chunks, dtype)
        )
        lazy = LazyFrames(*parts)
        lazy.chunk_size = self.size
        return lazy
