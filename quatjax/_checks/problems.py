"""Turns the arguments of a fit into its `Operands` and its `Options`.

Where a tensor `like` is given, tensors stay tensors. Otherwise they become NumPy arrays.
"""

from collections.abc import Mapping

import numpy as np

from quatjax._checks import options, poses, rounding, segments, shapes, values, weighting
from quatjax._kernels.weights import narrowed
from quatjax._math.arrays import (
    FLOAT32,
    Array,
    ArrayLike,
    Shape,
    cast,
    is_at_hand,
    map_arrays,
    with_rank,
)
from quatjax._math.operands import Operands, Results
from quatjax._math.precision import working_dtype
from quatjax._modes import MODES
from quatjax._modes.mode import Mode, Options


def points_beside(name: str, value: ArrayLike, like: Array | None) -> Array:
    """Points from a list take the precision of `like`, unless that would spoil them."""
    array = values.real_array(name, value, like)
    if like is None or values.has_precision(value) or not isinstance(array, np.ndarray):
        return array
    if array.ndim >= 2 and working_dtype(like) == FLOAT32 and rounding.spoils_points(array):
        return array
    return array.astype(working_dtype(like), copy=False)


def _takes_one_kind(mode: Mode) -> bool:
    return not (mode.point_forms and mode.frame_forms)


def _set_shape(mode: Mode, name: str, array: Array) -> Shape:
    """Returns the batch shape followed by N, for points or frames of the kind that `mode` takes."""
    shape, forms = tuple(array.shape), mode.point_forms or mode.frame_forms
    form = shapes.form_of(shape, forms, 1)
    if form is None:
        others = " or ".join(
            repr(other.name)
            for other in filter(_takes_one_kind, MODES.values())
            if shapes.form_of(shape, other.point_forms or other.frame_forms, 1)
        )
        hint = f". That shape suits mode {others}" if others else ""
        if poses.hint(shape):
            hint = f"{poses.hint(shape)}. If not, try mode {others}"
        expected = shapes.describe(forms, "..., N, ")
        raise ValueError(f"{name} has shape {shape}; mode {mode.name!r} expects {expected}{hint}")
    poses.warn_if_poses(name, array, form == (4, 4) or form in mode.point_forms)
    return shape[: -len(form)]


def _as_frames_of(mode: Mode, value: ArrayLike) -> ArrayLike:
    return values.as_quaternions(value) if (3, 3) in mode.frame_forms else value


def _pair(
    mode: Mode, mobile: ArrayLike, target: ArrayLike, like: Array | None, part: str = ""
) -> tuple[Array, Array, dict[str, Shape]]:
    """Returns the two sets, and by their names the batch shape and N of each."""
    given = {
        f"mobile{part}": _as_frames_of(mode, mobile),
        f"target{part}": _as_frames_of(mode, target),
    }
    arrays = {name: values.real_array(name, value, like) for name, value in given.items()}
    typed = [arrays[name] for name in given if values.has_precision(given[name])]
    convert = points_beside if mode.point_forms else values.real_array_like
    for name, value in given.items():
        if typed and not values.has_precision(value):
            arrays[name] = convert(name, value, typed[0])
    mobile, target = arrays.values()
    return mobile, target, {name: _set_shape(mode, name, x) for name, x in arrays.items()}


def with_weights_narrowed(operands: Operands) -> Operands:
    if operands.weights is None:
        return operands
    mask, ragged = map_arrays(values.known_numbers, (operands.mask, operands.segments))
    weights, root = narrowed(operands.weights, mask, operands.dtype, ragged)
    return operands | Operands.of(None, None, weights, root_of_weight_unit=root)


def checked_blend(given: Mapping[str, Array], like: Array | None = None) -> Results:
    """Returns the `t` and the `sigma` of "combined"."""
    t = values.real_array("t", given.get("t", 0.5), like)
    sigma = values.real_array("sigma", given.get("sigma", 1.0), like)
    if is_at_hand(t):
        values.require_range("t", t, 0, 1, "a number from 0 to 1")
    if is_at_hand(sigma):
        values.require_range("sigma", sigma, 0, values.LARGEST, "a finite number >= 0")
    return {"t": t, "sigma": sigma}


def _loss_scale(value: ArrayLike, like: Array | None) -> Results:
    scale = values.real_array("loss_scale", value, like)
    if is_at_hand(scale):
        values.require_range(
            "loss_scale", scale, values.TINY, values.LARGEST, "a finite length > 0"
        )
    return {"loss_scale": scale}


def _points_and_frames(
    mobile: Array, target: Array, like: Array | None
) -> tuple[Operands, dict[str, Shape]]:
    for name, pair in (("mobile", mobile), ("target", target)):
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            hint = poses.hint(getattr(pair, "shape", ()))
            raise TypeError(
                f"{name} is of type {type(pair).__name__}; expected a tuple (points, frames){hint}"
            )
    x, y, point_sets = _pair(MODES["3d"], mobile[0], target[0], like, " points")
    p, q, frame_sets = _pair(MODES["qfa"], mobile[1], target[1], like, " frames")
    return Operands.of(x, y, mobile_frames=p, target_frames=q), point_sets | frame_sets


def _weighted(
    operands: Operands,
    sets: dict[str, Shape],
    weights: ArrayLike | None,
    mask: ArrayLike | None,
    given: Mapping[str, Array],
    like: Array | None,
    range_later: bool = False,
    only_moves: bool = False,
) -> Operands:
    """Adds the weights, the mask and any segments to checked sets."""
    ids, count = given.get("segment_ids"), given.get("num_segments")
    if ragged := segments.checked(ids, count, sets, like, only_moves):
        weights, mask = weighting.in_segments(weights, mask, ragged, sets, like)
    else:
        weights, mask = weighting.weights_and_mask(weights, mask, sets, like, range_later)
    return with_weights_narrowed(operands.replace(weights=weights, mask=mask).with_segments(ragged))


def _with_item_numbers(operands: Operands, sets: dict[str, Shape], numbers: Results) -> Operands:
    """The numbers broadcast over the items, which in a ragged batch are the segments."""
    sets = sets | {k: operands[k].shape for k in ("weights", "mask", "segments") if k in operands}
    last = tuple(operands["slots"].shape) if "slots" in operands else ()
    batches = {name: (*shape[:-1], *last) for name, shape in sets.items()}
    shapes.require_broadcast(batches | {name: x.shape for name, x in numbers.items()})
    for name, x in numbers.items():
        if last and x.shape[-1:] not in ((), (1,), last):
            raise ValueError(f"{name} has shape {x.shape}; expected one number for each segment")
        x = cast(x, operands.dtype) if isinstance(x, np.ndarray) else x
        operands = operands | {name: with_rank(x, len(last))}
    return operands


def alignment_problem(
    mobile: ArrayLike,
    target: ArrayLike,
    mode_name: str,
    weights: ArrayLike | None,
    mask: ArrayLike | None,
    given: Mapping[str, Array] | None = None,
    *,
    like: Array | None = None,
    range_later: bool = False,
    only_moves: bool = False,
) -> tuple[Operands, Options]:
    """With `range_later`, the caller must call `weighting.require_usable_weights` afterwards."""
    mode, given = MODES[options.choice("mode", mode_name, MODES)], given or {}
    chosen = options.mode_options(mode, given)
    if _takes_one_kind(mode):
        mobile, target, sets = _pair(mode, mobile, target, like)
        operands = Operands(mobile=mobile, target=target)
        numbers = _loss_scale(given["loss_scale"], like) if chosen.loss else {}
    else:
        operands, sets = _points_and_frames(mobile, target, like)
        numbers, range_later = checked_blend(given, like), False
    # Numbers for each segment tie the segments to their ids.
    only_moves = only_moves and not any(x.ndim for x in numbers.values())
    operands = _weighted(operands, sets, weights, mask, given, like, range_later, only_moves)
    return _with_item_numbers(operands, sets, numbers) if numbers else operands, chosen


def points(
    mobile: ArrayLike,
    target: ArrayLike,
    weights: ArrayLike | None,
    mask: ArrayLike | None,
    like: Array | None = None,
) -> Operands:
    """Checks two sets of 3D points, for a function that has no options of the fit's own."""
    return alignment_problem(mobile, target, "3d", weights, mask, like=like)[0]


def pair_of_point_sets(
    mobile: ArrayLike, target: ArrayLike, like: Array | None
) -> tuple[Array, Array, dict[str, Shape]]:
    return _pair(MODES["3d"], mobile, target, like)


def mean_problem(
    frames: ArrayLike,
    mode_name: str,
    weights: ArrayLike | None,
    mask: ArrayLike | None,
    given: Mapping[str, object],
    like: Array | None,
) -> tuple[Operands, Options]:
    mode = MODES[options.choice("mode", mode_name, [k for k, x in MODES.items() if x.measures])]
    frames = values.real_array("frames", _as_frames_of(mode, frames), like)
    sets = {"frames": _set_shape(mode, "frames", frames)}
    operands = _weighted(Operands(target=frames), sets, weights, mask, given, like)
    return operands, options.mode_options(mode, given)


def point_mode(mobile: ArrayLike) -> str:
    shape = values.real_array("mobile", mobile).shape
    if len(shape) < 2 or shape[-1] not in (2, 3, 4):
        raise ValueError(f"mobile has shape {shape}; expected (..., N, D) with D = 2, 3 or 4")
    return f"{shape[-1]}d"
