"""What `quatjax`, `quatjax.numpy` and `quatjax.torch` share: check the input, then run one job."""

from collections.abc import Mapping

import numpy as np

from quatjax._algorithms import fits
from quatjax._backends import choose
from quatjax._backends.native.backend import NativeBackend
from quatjax._backends.routes import NO_HINTS, TO_NUMPY, Hints, RoundingCheck, Route, on_host
from quatjax._core import rounding
from quatjax._core.arrays import Array, ArrayLike, map_arrays
from quatjax._core.checks import motions, problems, shapes, trajectories, weighting
from quatjax._core.checks.options import for_rmsd
from quatjax._core.mode import Options
from quatjax._core.problem import FIELDS, Problem, Results
from quatjax._modes import MODES

Given = Mapping[str, object]
_ALIGNMENT, _RMSD, _MOVED = dict.fromkeys(FIELDS), {"rmsd": None}, {"moved": None}


def _shortcut(
    route: Route,
    wanted: dict[str, None],
    mobile: Array,
    target: Array,
    mode: object,
    weights: object,
    mask: object,
    given: Given,
) -> Results | None:
    """The commonest call, a rigid fit of 3D points in two like arrays, skips most checks."""
    is_plain = type(mobile) is type(target) and weights is mask is None and not given
    if is_plain and type(mode) is str and mode == "3d":
        return route.plain_fit(wanted, mobile, target)
    return None


def _hints(problem: Problem, options: Options, check: RoundingCheck | None = None) -> Hints:
    return Hints.of(problem, not options.mode.is_one_kernel(options), check)


def align(
    route: Route,
    mobile: ArrayLike,
    target: ArrayLike,
    mode: str,
    weights: ArrayLike | None,
    mask: ArrayLike | None,
    given: Given,
) -> Results:
    if fields := _shortcut(route, _ALIGNMENT, mobile, target, mode, weights, mask, given):
        return fields
    like = route.first_tensor(mobile, target, weights, mask, *given.values())
    problem, options = problems.alignment_problem(
        MODES, mobile, target, mode, weights, mask, given, like=like
    )
    hints = _hints(problem, options, rounding.check_motion)
    return route.run(fits.align, hints, problem, options=options)


def rmsd(
    route: Route,
    mobile: ArrayLike,
    target: ArrayLike,
    mode: str,
    weights: ArrayLike | None,
    mask: ArrayLike | None,
    given: Given,
    fit: bool,
    squared: bool,
) -> Array:
    is_usual = fit is True and squared is False
    if is_usual and (found := _shortcut(route, _RMSD, mobile, target, mode, weights, mask, given)):
        return found["rmsd"]
    like = route.first_tensor(mobile, target, weights, mask, *given.values())
    problem, options = problems.alignment_problem(
        MODES, mobile, target, mode, weights, mask, given, like=like, range_later=True
    )
    options = for_rmsd(options, fit, squared)
    result = route.run(fits.rmsd, _hints(problem, options), problem, options=options)
    weighting.require_usable_weights(problem.weights, problem.mask, result)
    return result


def superpose(
    route: Route,
    mobile: Array,
    target: ArrayLike,
    mode: str,
    weights: ArrayLike | None,
    mask: ArrayLike | None,
    given: Given,
) -> Array:
    if found := _shortcut(route, _MOVED, mobile, target, mode, weights, mask, given):
        return found["moved"]
    like = route.first_tensor(mobile, target, weights, mask, *given.values())
    problem, options = problems.alignment_problem(
        MODES, mobile, target, mode, weights, mask, given, like=like
    )
    hints = _hints(problem, options, rounding.check_moved)
    moved = route.run(fits.superpose, hints, problem, options=options)
    if isinstance(moved, tuple):
        return tuple(map(route.as_given, moved, mobile))
    return route.as_given(moved, mobile)


def _apart_from(out: np.ndarray, problem: Problem) -> Problem | None:
    """The problem in a form that a kernel can write straight into `out` for, if there is one."""
    sets = problem.point_sets()
    mobile = sets.mobile
    in_place = mobile.ctypes.data == out.ctypes.data and mobile.strides == out.strides
    in_place = in_place and mobile.shape == out.shape and mobile.dtype == out.dtype
    if not (out.flags.carray and out.dtype == problem.dtype()):
        return None
    if not in_place and np.may_share_memory(mobile, out):
        return None
    # The target is often one of the frames that are about to be overwritten.
    rest = sets._replace(mobile=None)
    rest = map_arrays(lambda x: x.copy() if np.may_share_memory(x, out) else x, rest)
    return Problem.of_points(rest._replace(mobile=mobile))


def superpose_into(
    out: Array,
    mobile: ArrayLike,
    target: ArrayLike,
    mode: str,
    weights: ArrayLike | None,
    mask: ArrayLike | None,
    given: Given,
) -> Array:
    problem, options = problems.alignment_problem(MODES, mobile, target, mode, weights, mask, given)
    problem = on_host(problem)
    outputs = motions.outputs(out, problem, options.mode)
    is_direct = problem.frames is None and not choose.backend_for().compiles
    if is_direct and (safe := _apart_from(out, problem)):
        NativeBackend(out=out).run(fits.superpose, safe, options=options)
        return out
    moved = TO_NUMPY.run(fits.superpose, NO_HINTS, problem, options=options)
    for output, values in zip(outputs, moved if isinstance(moved, tuple) else (moved,)):
        output[...] = values
    return out


def mean_rotation(
    route: Route,
    frames: ArrayLike,
    mode: str,
    measure: str,
    weights: ArrayLike | None,
    mask: ArrayLike | None,
    restarts: int,
) -> Results:
    given = {"measure": measure} | ({"restarts": restarts} if restarts else {})
    like = route.first_tensor(frames, weights, mask)
    problem, options = problems.mean_problem(MODES, frames, mode, weights, mask, given, like)
    return route.run(fits.align, _hints(problem, options), problem, options=options)


def nearest_rotation(route: Route, matrix: ArrayLike) -> Array:
    checked = shapes.square_matrices("matrix", matrix, route.first_tensor(matrix))
    return route.run(fits.nearest_rotation, NO_HINTS, checked)


def pairwise_rmsd(
    route: Route,
    a: ArrayLike,
    b: ArrayLike | None,
    weights: ArrayLike | None,
    mask: ArrayLike | None,
) -> Array:
    sets = trajectories.pairwise(a, b, weights, mask, route.first_tensor(a, b, weights, mask))
    return route.run(fits.pairwise_rmsd, Hints(False, sets[:2], sets.weights, sets.mask), sets)
