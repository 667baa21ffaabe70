"""Checks the shapes of items, and of the batches that they come in."""

from collections.abc import Sequence

import numpy as np

from quatjax._checks import poses, values
from quatjax._math.arrays import Array, ArrayLike, Shape, broadcast_shapes, is_left_open, surely
from quatjax._math.precision import in_precision, working_dtype


def describe(forms: Sequence[Shape], prefix: str) -> str:
    return " or ".join(f"({prefix}{', '.join(map(str, form))})" for form in forms)


def form_of(shape: Shape, forms: Sequence[Shape], leading: int) -> Shape | None:
    """Finds the form that `shape` ends in, after at least `leading` other axes."""
    for form in forms:
        if len(shape) >= len(form) + leading and shape[len(shape) - len(form) :] == form:
            return form
    return None


def _ending_in(name: str, value: ArrayLike, *forms: Shape, like: Array | None) -> Array:
    if (4,) in forms:
        value = values.as_quaternions(value)
    array = values.real_array_like(name, value, like)
    form = form_of(array.shape, forms, 0)
    if forms and form is None:
        expected, hint = describe(forms, "..., "), poses.hint(array.shape)
        raise ValueError(f"{name} has shape {tuple(array.shape)}; expected {expected}{hint}")
    poses.warn_if_poses(name, array, form == (4, 4))
    return array


def shaped(name: str, value: ArrayLike, *forms: Shape, like: Array | None = None) -> Array:
    """Returns `value` in its working precision, if its shape ends in one of `forms`."""
    array = _ending_in(name, value, *forms, like=like)
    return in_precision(array, working_dtype(array))


def square_matrices(name: str, value: ArrayLike, like: Array | None = None) -> Array:
    """The matrices keep their type, since a CUDA kernel converts what it reads."""
    return _ending_in(name, value, (2, 2), (3, 3), (4, 4), like=like)


def require_broadcast(batches: dict[str, Shape]) -> None:
    if broadcast_shapes(batches.values()) is None:
        listed = ", ".join(f"{name} {shape}" for name, shape in batches.items())
        raise ValueError(
            f"the batch shapes do not broadcast: {listed}; for all pairs, add an axis with "
            "[:, None]"
        )


def broadcastable(
    forms: dict[str, Shape], given: Sequence[ArrayLike], tensor: Array | None = None
) -> list[Array]:
    """Returns the named values, if each ends in its form and their batch shapes broadcast."""
    named = [(name, form, value) for (name, form), value in zip(forms.items(), given)]
    typed = (
        values.real_array(name, value, tensor)
        for name, form, value in named
        if form and values.has_precision(value)
    )
    like = next(typed, None) if tensor is None else tensor
    arrays = [shaped(name, value, form, like=like) for name, form, value in named]
    require_broadcast(
        {name: x.shape[: x.ndim - len(form)] for (name, form, _), x in zip(named, arrays)}
    )
    return arrays


def require_fixed_length(function: str, *lengths: object) -> None:
    if any(map(is_left_open, lengths)):
        raise ValueError(
            f"{function} plans its search for one number of points, so an export can leave only "
            "its batch size open; fix N, and pad and mask shorter sets"
        )


def require_one_length(shapes: dict[str, Shape]) -> None:
    """Each shape is a batch shape followed by N. N must agree, and the batches broadcast."""
    first = next(iter(shapes))
    length = shapes[first][-1]
    if surely(length == 0):
        raise ValueError(f"{first} has N = 0; expected at least one point or frame")
    for name, shape in shapes.items():
        if shape[-1:] == (length,):
            continue
        came = f"has N = {shape[-1]}" if shape else "is a scalar"
        remedy = "The sets must correspond one to one; pad and mask those of unequal length"
        if name in ("weights", "mask", "mobile_mask", "segment_ids", "labels", "target_labels"):
            remedy = f"Its shape is {shape}, and it needs one entry for each point: (..., N)"
            remedy += f"; pass {name}[..., 0]" if shape[-2:] == (length, 1) else ""
        raise ValueError(f"{name} {came}; expected N = {length}, as in {first}. {remedy}")
    require_broadcast({name: shape[:-1] for name, shape in shapes.items()})


def drawable(**named: ArrayLike) -> list[np.ndarray]:
    arrays = [np.asarray(values.real_array(name, value)) for name, value in named.items()]
    for name, array in zip(named, arrays):
        if array.shape[1:] not in ((2,), (3,)):
            raise ValueError(f"{name} has shape {array.shape}; expected one set, (N, 2) or (N, 3)")
    return arrays
