"""Checks what a fit is applied to, and the array that `superpose` may write into."""

from typing import NamedTuple

import numpy as np

from quatjax._checks import lookalikes, poses, problems, segments, shapes, values
from quatjax._math.arrays import Array, ArrayLike, Shape
from quatjax._math.operands import Operands, Segments
from quatjax._modes.mode import Options


class Ragged(NamedTuple):
    """Holds the `segment_ids` and the `num_segments` that a method of a fit was given."""

    ids: ArrayLike | None
    number: int | None


def _segments(name: str, each: Shape, rotation: Array, ragged: Ragged) -> Segments | None:
    """`each` is the batch shape of the data, followed by their number."""
    if ragged.ids is None:
        shapes.require_broadcast({"the fit": rotation.shape[:-2], name: each[:-1]})
        return segments.checked(None, ragged.number, {}, rotation)
    if rotation.ndim < 3 or not each:
        raise ValueError(f"segment_ids needs a batch of fits, and {name} of shape (..., M, D)")
    if ragged.number is not None and ragged.number != rotation.shape[-3]:
        raise ValueError(
            f"num_segments is {ragged.number}, but there are {rotation.shape[-3]} fits"
        )
    sets = {name: each, "the fit": (*rotation.shape[:-3], each[-1])}
    return segments.checked(ragged.ids, rotation.shape[-3], sets, rotation)


def points_to_move(
    points: ArrayLike, rotation: Array, ragged: Ragged
) -> tuple[Array, Segments | None]:
    points, dimension = problems.points_beside("points", points, rotation), rotation.shape[-1]
    if points.shape[-1:] != (dimension,):
        raise ValueError(
            f"points has shape {points.shape}; expected (..., M, {dimension})"
            + poses.hint(points.shape)
        )
    poses.warn_if_poses("points", points, True)
    return points, _segments("points", points.shape[:-1], rotation, ragged)


def _sets(
    name: str, value: ArrayLike, rotation: Array, forms: tuple[Shape, ...], ragged: Ragged
) -> tuple[Array, Segments | None]:
    array = values.real_array_like(name, value, rotation)
    form = shapes.form_of(array.shape, forms, 1)
    if form is None:
        expected = shapes.describe(forms, "..., M, ")
        hint = f"; for a single one, pass {name}[None]" if array.shape in forms else ""
        raise ValueError(f"{name} has shape {array.shape}; expected {expected}{hint}")
    if name != "poses":
        poses.warn_if_poses(name, array, form == (4, 4))
    return array, _segments(name, array.shape[: -len(form)], rotation, ragged)


def frames_to_turn(
    frames: ArrayLike, rotation: Array, ragged: Ragged
) -> tuple[Array, Segments | None]:
    forms = {2: ((2, 2),), 3: ((4,), (3, 3)), 4: ((2, 4), (4, 4))}[int(rotation.shape[-1])]
    frames = values.as_quaternions(frames) if rotation.shape[-1] == 3 else frames
    return _sets("frames", frames, rotation, forms, ragged)


def poses_to_move(given: Array, rotation: Array, ragged: Ragged) -> tuple[Array, Segments | None]:
    size = rotation.shape[-1] + 1
    given = given.as_matrix() if lookalikes.is_rigid_transform(given) else given
    return _sets("poses", given, rotation, ((size, size), (size - 1, size)), ragged)


def _require_output(name: str, out: object, shape: Shape, dtype: np.dtype) -> None:
    if not isinstance(out, np.ndarray):
        raise TypeError(f"{name} is of type {type(out).__name__}; expected a NumPy array")
    if out.shape != shape:
        raise ValueError(f"{name} has shape {out.shape}; expected {shape}, that of the result")
    if out.dtype.kind != "f":
        raise TypeError(f"{name} is of type {out.dtype}; expected floats, such as {dtype}")
    if not out.flags.writeable:
        raise ValueError(f"{name} is read-only; pass a writable array, or leave it out")


def outputs(out: Array, operands: Operands, options: Options) -> tuple[np.ndarray, ...]:
    """Returns the one or two arrays in `out`, if `superpose` can write its result there."""
    kernel, _ = options.kernel("segments" in operands)
    moving = options.mode.superposition or kernel
    results = moving.signature.result_shapes(moving.own(operands))
    items = [shape for name, shape in results.items() if name.startswith("moved")]
    if len(items) == 2 and not (isinstance(out, tuple) and len(out) == 2):
        raise TypeError(f"out is of type {type(out).__name__}; expected a tuple (points, frames)")
    given = out if len(items) == 2 else (out,)
    batch = kernel.batch_shape(kernel.own(operands))
    for array, item in zip(given, items):
        _require_output("out", array, batch + item, operands.dtype)
    return given
