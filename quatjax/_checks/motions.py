"""Checks what a fit is applied to, and the array that `superpose` may write into."""

import numpy as np

from quatjax._checks import lookalikes, poses, problems, segments, shapes, values
from quatjax._math.arrays import Array, ArrayLike, Shape
from quatjax._math.operands import Operands, Segments
from quatjax._modes.mode import Options


def points_to_move(
    points: ArrayLike, rotation: Array, ids: ArrayLike | None
) -> tuple[Array, Segments | None]:
    points, dimension = problems.points_beside("points", points, rotation), rotation.shape[-1]
    if points.shape[-1:] != (dimension,):
        raise ValueError(
            f"points has shape {points.shape}; expected (..., M, {dimension})"
            + poses.hint(points.shape)
        )
    poses.warn_if_poses("points", points, True)
    if ids is None:
        shapes.require_broadcast({"the fit": rotation.shape[:-2], "points": points.shape[:-2]})
        return points, None
    if rotation.ndim < 3 or points.ndim < 2:
        raise ValueError("segment_ids needs a batch of fits, and points of shape (..., M, D)")
    sets = {"points": points.shape[:-1], "the fit": (*rotation.shape[:-3], points.shape[-2])}
    return points, segments.checked(ids, rotation.shape[-3], sets, rotation)


def _sets(name: str, value: ArrayLike, rotation: Array, forms: tuple[Shape, ...]) -> Array:
    array = values.real_array_like(name, value, rotation)
    form = shapes.form_of(array.shape, forms, 1)
    if form is None:
        expected = shapes.describe(forms, "..., M, ")
        hint = f"; for a single one, pass {name}[None]" if array.shape in forms else ""
        raise ValueError(f"{name} has shape {array.shape}; expected {expected}{hint}")
    if name != "poses":
        poses.warn_if_poses(name, array, form == (4, 4))
    shapes.require_broadcast({"the fit": rotation.shape[:-2], name: array.shape[: -1 - len(form)]})
    return array


def frames_to_turn(frames: ArrayLike, rotation: Array) -> Array:
    forms = {2: ((2, 2),), 3: ((4,), (3, 3)), 4: ((2, 4), (4, 4))}[int(rotation.shape[-1])]
    frames = values.as_quaternions(frames) if rotation.shape[-1] == 3 else frames
    return _sets("frames", frames, rotation, forms)


def poses_to_move(given: Array, rotation: Array) -> Array:
    size = rotation.shape[-1] + 1
    given = given.as_matrix() if lookalikes.is_rigid_transform(given) else given
    return _sets("poses", given, rotation, ((size, size), (size - 1, size)))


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
    results = (options.mode.superposition or kernel).signature.result_shapes(kernel.own(operands))
    items = [shape for name, shape in results.items() if name.startswith("moved")]
    if len(items) == 2 and not (isinstance(out, tuple) and len(out) == 2):
        raise TypeError(f"out is of type {type(out).__name__}; expected a tuple (points, frames)")
    given = out if len(items) == 2 else (out,)
    batch = kernel.batch_shape(kernel.own(operands))
    for array, item in zip(given, items):
        _require_output("out", array, batch + item, operands.dtype)
    return given
