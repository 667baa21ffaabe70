"""Cuts a source of frames into chunks of bounded size."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from quatjax._checks import options, trajectories, values
from quatjax._math.arrays import Array, ArrayLike

Source = ArrayLike | Iterable[ArrayLike] | Callable[[], Iterable[ArrayLike]]

CHUNK_BYTES = 1 << 24


def gives_own_chunks(source: object) -> bool:
    """An opened trajectory gives its own chunks. In h5py and Dask, `chunks` only holds a shape."""
    return callable(getattr(source, "chunks", None))


def chunks(source: Array, size: int | None) -> Iterator[tuple[np.ndarray, int]]:
    """Yields checked runs of frames in their working precision, each with a full run's length."""
    if size is not None:
        size = options.count("chunk_size", size, 1)
    source = source.chunks if gives_own_chunks(source) else source
    whole = hasattr(source, "shape")
    if callable(source) and not whole:
        source = source()
    for chunk in trajectories.chunks([source] if whole else source):
        if size is None:
            fitting = max(1, CHUNK_BYTES // (chunk.shape[1] * 3 * chunk.dtype.itemsize))
            size = min(chunk.shape[0], fitting) if whole else chunk.shape[0]
        for start in range(0, chunk.shape[0], size):
            yield values.on_host("source", chunk[start : start + size]), size


def first_frame(source: Source) -> np.ndarray:
    for frames, _ in chunks(source, 1):
        return frames[0].copy()
    raise ValueError("source has no frames; expected at least one")
