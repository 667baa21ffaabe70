"""Checks trajectories: whole arrays of shape (frames, N, 3), and sources of chunks."""

from collections.abc import Iterable, Iterator, Sized

import numpy as np

from quatjax._checks import lookalikes, problems, values, weighting
from quatjax._kernels.weights import narrowed
from quatjax._math.arrays import FLOAT64, Array, cast, is_traced
from quatjax._math.operands import Operands
from quatjax._math.precision import working_dtype


def require_frames(name: str, array: Array) -> None:
    if array.ndim != 3 or array.shape[-1] != 3:
        hint = f"; for one frame, pass {name}[None]" if array.shape[1:] == (3,) else ""
        raise ValueError(f"{name} has shape {array.shape}; expected (frames, N, 3){hint}")


def _lies_in_a_file(value: object) -> bool:
    """Recognises arrays like h5py's and Zarr's, which read only the slice that is asked for."""
    is_sliced = all(hasattr(value, x) for x in ("shape", "chunks", "ndim", "__getitem__"))
    has_numpys_type = isinstance(getattr(value, "dtype", None), np.dtype)
    return is_sliced and has_numpys_type and not lookalikes.is_dask_array(value)


def trajectories(
    weights: Array, mask: Array, like: Array | None = None, /, **named: Array
) -> list[Array]:
    """Returns (frames, N, 3) arrays, and then the weights and mask that all frames share."""
    arrays = {name: values.real_array(name, value, like) for name, value in named.items()}
    for name, array in arrays.items():
        require_frames(name, array)
    sets = {name: array.shape[1:2] for name, array in arrays.items()}
    weights, mask = weighting.weights_and_mask(weights, mask, sets, like)
    for name, array in (("weights", weights), ("mask", mask)):
        if array is not None and array.ndim > 1:
            raise ValueError(f"{name} has shape {array.shape}; expected (N,), shared by all frames")
    if like is None and weights is not None and weights.dtype == FLOAT64 and not is_traced(weights):
        weights, _ = narrowed(np.asarray(weights), mask, working_dtype(*arrays.values()))
    return [*arrays.values(), weights, mask]


def pairwise(
    a: Array, b: Array, weights: Array, mask: Array, like: Array | None = None
) -> Operands:
    """Returns `a` as the mobile frames, and `b`, which may be None, as the targets."""
    if b is not None:
        return Operands.of(*trajectories(weights, mask, like, a=a, b=b))
    a, weights, mask = trajectories(weights, mask, like, a=a)
    return Operands.of(a, None, weights, mask)


def length(name: str, frames: Sized) -> int:
    try:
        return len(frames)
    except TypeError:
        raise TypeError(
            f"{name} is of type {type(frames).__name__}; expected (frames, N, 3) or a trajectory"
        ) from None


def ensemble(frames: Array, weights: Array, mask: Array) -> list[Array]:
    """The mask may also have a row for each frame."""
    of_frames = None if mask is None else weighting.flags("mask", mask, None)
    if of_frames is None or of_frames.ndim < 2:
        frames, weights, mask = trajectories(weights, mask, frames=frames)
    else:
        frames = values.real_array("frames", frames)
        require_frames("frames", frames)
        if of_frames.shape != frames.shape[:2]:
            raise ValueError(
                f"mask has shape {of_frames.shape}; expected (N,) or {frames.shape[:2]}"
            )
        frames, weights, _ = trajectories(weights, None, frames=frames)
        mask = cast(of_frames, np.dtype(bool))
    if frames.shape[0] == 0:
        raise ValueError(f"frames has shape {frames.shape}; expected at least one frame")
    return [frames, weights, mask]


def structure(name: str, value: Array, frames: Array) -> Array:
    """Returns one (N, 3) structure, which must have the atoms of `frames`."""
    array = problems.points_beside(name, value, frames)
    if array.shape != frames.shape[1:]:
        raise ValueError(
            f"{name} has shape {array.shape}; expected {frames.shape[1:]}, like a frame"
        )
    return array


def reference(name: str, value: Array, weights: Array, mask: Array) -> list[Array]:
    """Copies an (N, 3) structure, its weights and its mask to the host."""
    array = values.real_array(name, value)
    if array.ndim != 2 or array.shape[-1] != 3:
        raise ValueError(f"{name} has shape {array.shape}; expected (N, 3)")
    array = values.on_host(name, array)
    _, weights, mask = trajectories(weights, mask, **{name: array[None]})
    named = {name: array, "weights": weights, "mask": mask}
    return [x if x is None else np.array(values.on_host(name, x)) for name, x in named.items()]


def require_repeatable(source: object) -> None:
    if isinstance(source, Iterator) and not lookalikes.is_dask_array(source):
        raise TypeError(
            "source is an iterator, which can be read only once; expected an array, a list of "
            "chunks, or a function that returns the chunks anew"
        )


def chunks(source: object) -> Iterator[Array]:
    """Yields the chunks of `source` that hold frames, unconverted. All must have the same atoms."""
    if not isinstance(source, Iterable):
        raise TypeError(f"source is of type {type(source).__name__}; expected an array or chunks")
    frame = None
    for index, value in enumerate(source):
        name = f"chunk {index} of source"
        chunk = value if _lies_in_a_file(value) else values.as_array(name, value)
        values.real_array(name, np.empty(0, chunk.dtype))
        if chunk.ndim != 3 or chunk.shape[1:] != (frame or (chunk.shape[1] or 1, 3)):
            expected = f"(frames, {frame[0] if frame else 'N'}, 3)"
            raise ValueError(f"{name} has shape {chunk.shape}; expected {expected}")
        frame = chunk.shape[1:]
        if chunk.shape[0]:
            yield chunk
