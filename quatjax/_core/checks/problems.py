"""The arguments of a fit, as a `Problem` and its `Options`.

Where a tensor `like` is given, tensors stay tensors. Otherwise they become NumPy arrays.
"""

from collections.abc import Mapping

import numpy as np

from quatjax._core import rounding
from quatjax._core.arrays import (
    FLOAT32,
    Array,
    ArrayLike,
    Shape,
    cast,
    is_at_hand,
    map_arrays,
    working_dtype,
)
from quatjax._core.checks import options, poses, segments, shapes, values, weighting
from quatjax._core.mode import Mode, Modes, Options
from quatjax._core.problem import Blend, Pair, Problem
from quatjax._core.segments import Segments
from quatjax._core.weights import narrowed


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


def _set_shape(modes: Modes, mode: Mode, name: str, array: Array) -> Shape:
    """The batch shape followed by N, for points or frames of the kind that `mode` takes."""
    shape, forms = tuple(array.shape), mode.point_forms or mode.frame_forms
    form = shapes.form_of(shape, forms, 1)
    if form is None:
        others = " or ".join(
            repr(other.name)
            for other in filter(_takes_one_kind, modes.values())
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
    modes: Modes,
    mode: Mode,
    mobile: ArrayLike,
    target: ArrayLike,
    like: Array | None,
    part: str = "",
) -> tuple[Pair, dict[str, Shape]]:
    """The two sets, and the batch shape and N of each."""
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
    sets = {name: _set_shape(modes, mode, name, array) for name, array in arrays.items()}
    return Pair(*arrays.values()), sets


def with_weights_narrowed(problem: Problem) -> Problem:
    if problem.weights is None:
        return problem
    mask, ragged = map_arrays(values.known_numbers, (problem.mask, problem.segments))
    weights, root = narrowed(problem.weights, mask, problem.dtype(), ragged)
    if root is None:
        return problem._replace(weights=weights)
    return problem._replace(weights=weights, root_of_weight_unit=root)


def checked_blend(given: Mapping[str, Array], like: Array | None = None) -> Blend:
    t = values.real_array("t", given.get("t", 0.5), like)
    sigma = values.real_array("sigma", given.get("sigma", 1.0), like)
    if is_at_hand(t):
        values.require_range("t", t, 0, 1, "a number from 0 to 1")
    if is_at_hand(sigma):
        values.require_range("sigma", sigma, 0, values.LARGEST, "a finite number >= 0")
    return Blend(t, sigma)


def _combined(
    modes: Modes, given: Problem, blend: Mapping[str, Array], like: Array | None
) -> Problem:
    """`given` holds the unchecked mobile and target data in place of its points."""
    assert given.points is not None
    for name, pair in zip(Pair._fields, given.points):
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            hint = poses.hint(getattr(pair, "shape", ()))
            raise TypeError(
                f"{name} is of type {type(pair).__name__}; expected a tuple (points, frames){hint}"
            )
    mobile, target = given.points
    points, point_sets = _pair(modes, modes["3d"], mobile[0], target[0], like, " points")
    frames, frame_sets = _pair(modes, modes["qfa"], mobile[1], target[1], like, " frames")
    sets = point_sets | frame_sets
    weights, mask = weighting.weights_and_mask(given.weights, given.mask, sets, like)
    t, sigma = checked_blend(blend, like)
    sets |= {name: x.shape for name, x in (("weights", weights), ("mask", mask)) if x is not None}
    batches = {name: shape[:-1] for name, shape in sets.items()}
    shapes.require_broadcast(batches | {"t": t.shape, "sigma": sigma.shape})
    dtype = working_dtype(*points, *frames)
    numbers = Blend(*(cast(x, dtype) if isinstance(x, np.ndarray) else x for x in (t, sigma)))
    return Problem(points, frames, weights, mask, numbers)


def _segments(
    given: Mapping[str, Array], sets: dict[str, Shape], like: Array | None, only_moves: bool
) -> Segments | None:
    ids, count = given.get("segment_ids"), given.get("num_segments")
    return segments.checked(ids, count, sets, like, only_moves)


def alignment_problem(
    modes: Modes,
    mobile: ArrayLike,
    target: ArrayLike,
    mode_name: str,
    weights: ArrayLike | None,
    mask: ArrayLike | None,
    given: Mapping[str, object] | None = None,
    *,
    like: Array | None = None,
    range_later: bool = False,
    only_moves: bool = False,
) -> tuple[Problem, Options]:
    """With `range_later` the caller must call `weighting.require_usable_weights`."""
    mode = modes[options.choice("mode", mode_name, modes)]
    chosen = options.mode_options(mode, given or {})
    if not _takes_one_kind(mode):
        unchecked = Problem(Pair(mobile, target), None, weights, mask)
        return with_weights_narrowed(_combined(modes, unchecked, given or {}, like)), chosen
    pair, sets = _pair(modes, mode, mobile, target, like)
    if given and (ragged := _segments(given, sets, like, only_moves)):
        weights, mask = weighting.in_segments(weights, mask, ragged, sets, like)
        return with_weights_narrowed(Problem(pair, None, weights, mask, segments=ragged)), chosen
    weights, mask = weighting.weights_and_mask(weights, mask, sets, like, range_later)
    points, frames = (pair, None) if mode.point_forms else (None, pair)
    return with_weights_narrowed(Problem(points, frames, weights, mask)), chosen


def mean_problem(
    modes: Modes,
    frames: ArrayLike,
    mode_name: str,
    weights: ArrayLike | None,
    mask: ArrayLike | None,
    given: Mapping[str, object],
    like: Array | None,
) -> tuple[Problem, Options]:
    mode = modes[options.choice("mode", mode_name, [k for k, x in modes.items() if x.measures])]
    frames = values.real_array("frames", _as_frames_of(mode, frames), like)
    sets = {"frames": _set_shape(modes, mode, "frames", frames)}
    weighted = weighting.weights_and_mask(weights, mask, sets, like)
    problem = Problem(None, Pair(None, frames), *weighted)
    return with_weights_narrowed(problem), options.mode_options(mode, given)


def point_mode(mobile: ArrayLike) -> str:
    shape = values.real_array("mobile", mobile).shape
    if len(shape) < 2 or shape[-1] not in (2, 3, 4):
        raise ValueError(f"mobile has shape {shape}; expected (..., N, D) with D = 2, 3 or 4")
    return f"{shape[-1]}d"
