"""What `quatjax`, `quatjax.numpy` and `quatjax.torch` share: check the input, then run one job."""

import functools
from collections.abc import Mapping

import numpy as np

from quatjax._algorithms import fits
from quatjax._algorithms.assign import limits
from quatjax._algorithms.assign.kernel import Unordered
from quatjax._algorithms.assign.kernel import assign as assignment
from quatjax._backends import choose
from quatjax._backends.native.backend import NativeBackend
from quatjax._backends.routes import NO_HINTS, TO_JAX, TO_NUMPY, Hints, Route, on_host
from quatjax._core import rounding
from quatjax._core.arrays import Array, ArrayLike, map_arrays
from quatjax._core.checks import motions, plans, problems, shapes, trajectories, weighting
from quatjax._core.checks.labels import checked as checked_labels
from quatjax._core.checks.options import choice, count, flag, for_rmsd
from quatjax._core.problem import Problem, Results
from quatjax._modes import MODES, solve

Given = Mapping[str, object]
_plan = plans.planner(MODES)
# The key is quicker to make without the types of options.
_default_plan = functools.lru_cache(64)(_plan)


def _directly(
    route: Route,
    job: str,
    mobile: Array,
    target: Array,
    weights: object,
    mask: object,
    mode: object,
    given: Given,
    fit: object = True,
    squared: object = False,
) -> Results | None:
    """A call with plain arrays and options skips the checks that its kernel makes anyway."""
    if type(mode) is not str or not (type(fit) is type(squared) is bool):
        return None
    if not given:
        plan = _default_plan(job, mode, fit, squared)
    else:
        plan = _plan(job, mode, fit, squared, **given) if plans.are_plain(given) else None
    if plan is None:
        return None
    operands: dict[str, Array] = {"mobile": mobile, "target": target}
    if job == "mean":
        del operands["mobile"]
    elif plan.numbers:
        if not (type(mobile) is type(target) is tuple and len(mobile) == len(target) == 2):
            return None
        operands["mobile"], operands["mobile_frames"] = mobile
        operands["target"], operands["target_frames"] = target
    if weights is not None:
        operands["weights"] = weights
    if mask is not None:
        operands["mask"] = mask
    return route.directly(plan, operands)


def align(
    route: Route,
    mobile: ArrayLike,
    target: ArrayLike,
    mode: str,
    weights: ArrayLike | None,
    mask: ArrayLike | None,
    given: Given,
) -> Results:
    if fields := _directly(route, "align", mobile, target, weights, mask, mode, given):
        return fields
    like = route.first_tensor(mobile, target, weights, mask, *given.values())
    problem, options = problems.alignment_problem(
        MODES, mobile, target, mode, weights, mask, given, like=like
    )
    hints = Hints.of(problem, rounding.check_motion)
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
    if found := _directly(route, "rmsd", mobile, target, weights, mask, mode, given, fit, squared):
        return found["mean_square" if squared else "rmsd"]
    like = route.first_tensor(mobile, target, weights, mask, *given.values())
    problem, options = problems.alignment_problem(
        MODES, mobile, target, mode, weights, mask, given, like=like, range_later=True
    )
    options = for_rmsd(options, fit, squared)
    result = route.run(fits.rmsd, Hints.of(problem), problem, options=options)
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
    if found := _directly(route, "superpose", mobile, target, weights, mask, mode, given):
        return found["moved"]
    like = route.first_tensor(mobile, target, weights, mask, *given.values())
    problem, options = problems.alignment_problem(
        MODES, mobile, target, mode, weights, mask, given, like=like, only_moves=True
    )
    hints = Hints.of(problem, rounding.check_moved)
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
    problem, options = problems.alignment_problem(
        MODES, mobile, target, mode, weights, mask, given, only_moves=True
    )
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
    if fields := _directly(route, "mean", None, frames, weights, mask, mode, given):
        return fields
    like = route.first_tensor(frames, weights, mask)
    problem, options = problems.mean_problem(MODES, frames, mode, weights, mask, given, like)
    return route.run(fits.align, Hints.of(problem), problem, options=options)


def nearest_rotation(route: Route, matrix: ArrayLike) -> Array:
    checked = shapes.square_matrices("matrix", matrix, route.first_tensor(matrix))
    return route.run(solve.nearest, NO_HINTS, checked, result="rotation")


def pairwise_rmsd(
    route: Route,
    a: ArrayLike,
    b: ArrayLike | None,
    weights: ArrayLike | None,
    mask: ArrayLike | None,
    fit: bool = True,
) -> Array:
    sets = trajectories.pairwise(a, b, weights, mask, route.first_tensor(a, b, weights, mask))
    job = fits.pairwise_rmsd if flag("fit", fit) else fits.pairwise_deviation
    return route.run(job, Hints(False, sets[:2], sets.weights, sets.mask), sets)


def assign(
    route: Route,
    mobile: ArrayLike,
    target: ArrayLike,
    labels: ArrayLike | None,
    target_labels: ArrayLike | None,
    block: int,
    mask: ArrayLike | None,
    fit: bool,
    reflection: bool,
    search: str,
) -> Array:
    like = route.first_tensor(mobile, target, mask, labels, target_labels)
    problem, _ = problems.alignment_problem(MODES, mobile, target, "3d", None, mask, like=like)
    mobile, target, weights, mask, _ = problem.point_sets()
    block, size = count("block", block, 1), mobile.shape[-2]
    if size % block:
        raise ValueError(f"block is {block}, but the {size} points are no whole number of those")
    if size > limits.MOST_POINTS or size // block > limits.MOST_BLOCKS:
        raise ValueError(
            f"mobile has {size // block:,} {'points' if block == 1 else f'blocks of {block}'}, and "
            f"assign takes at most {limits.MOST_BLOCKS:,}, of {limits.MOST_POINTS:,} points in all"
        )
    sets = {"mobile": mobile.shape[:-1], "target": target.shape[:-1]}
    sets |= {} if mask is None else {"mask": mask.shape}
    pair = checked_labels(labels, target_labels, sets, mask, block, like)
    fit, mirror = flag("fit", fit), flag("reflection", reflection)
    if mirror and not fit:
        raise TypeError("reflection=True is part of a fit, which fit=False leaves out")
    local = choice("search", search, ("global", "local")) == "local"
    given = Unordered(mobile, target, pair[0], pair[1], weights, mask)
    if route is TO_NUMPY:
        # Without the native kernels it still has no use for JAX.
        return route.run_steps(assignment, given, block=block, fit=fit, mirror=mirror, local=local)
    hints, index_type = (
        Hints(False, given[:2], None, mask),
        np.int32 if route is TO_JAX else np.int64,
    )
    return route.run(
        assignment,
        hints,
        given,
        block=block,
        fit=fit,
        mirror=mirror,
        local=local,
        index_type=index_type,
    )
