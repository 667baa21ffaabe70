"""The jobs of the public functions, from checked arrays to results."""

from quatjax._core import linalg, motions, quaternions
from quatjax._core.arrays import Array, stop_gradient, working_dtype
from quatjax._core.backend import Backend
from quatjax._core.checks.shapes import item_ranks
from quatjax._core.grouping import Grouping
from quatjax._core.mode import Options
from quatjax._core.problem import FIELDS, PointFit, Problem, Results, Sets
from quatjax._core.segments import Segments
from quatjax._modes import MODES

RIGID, IN_PLACE = Options(MODES["3d"]), Options(MODES["3d"], fit=False)


def prepared(backend: Backend, problem: Problem, options: Options) -> Problem:
    ranks = problem.frames and item_ranks(problem.frames, options.mode.frame_forms)
    return backend.prepared(problem, ranks, options.fit and options.mode.is_one_kernel(options))


def align(backend: Backend, problem: Problem, options: Options) -> Results:
    problem = prepared(backend, problem, options)
    fields = options.mode.align(backend, problem, options, FIELDS)
    if options.mode.has_weighted_score:
        fields["score"] = problem.in_callers_weights(fields["score"])
    if backend.differentiates and not backend.differentiates_gap:
        fields["gap"] = stop_gradient(fields["gap"])
    return {name: fields[name] for name in FIELDS}


def rmsd(backend: Backend, problem: Problem, options: Options) -> Array:
    problem, name = (
        prepared(backend, problem, options),
        "mean_square" if options.squared else "rmsd",
    )
    if options.fit:
        return options.mode.align(backend, problem, options, (name,))[name]
    return options.mode.deviation(backend, problem, (name,))[name]


def superpose(backend: Backend, problem: Problem, options: Options) -> Array:
    return options.mode.superpose(backend, prepared(backend, problem, options), options)


def cross_covariance(backend: Backend, problem: Problem, options: Options) -> Array:
    problem, wanted = prepared(backend, problem, options), ("covariance", "weight")
    means = backend.fit_points(problem.point_sets(), PointFit(options.center), wanted)
    return problem.in_callers_weights(means["covariance"] * means["weight"][..., None, None], 2)


def pairwise_rmsd(backend: Backend, sets: Sets) -> Array:
    """Without a target, the mobile frames are compared with each other."""
    symmetric, dtype = sets.target is None, working_dtype(sets.mobile, sets.target)
    if sets.weights is not None:
        weights, _ = backend.weights_at_order_one(sets.weights, sets.mask, dtype, Grouping())
        sets = sets._replace(weights=weights)
    sets = backend.converted(sets, dtype)
    return backend.pairwise_rmsd(
        sets._replace(target=sets.mobile) if symmetric else sets, symmetric
    )


def nearest_rotation(backend: Backend, matrix: Array) -> Array:
    return backend.nearest_rotation(matrix, "rotation")["rotation"]


def nearest_quaternion(backend: Backend, matrix: Array) -> Array:
    return backend.nearest_rotation(matrix, "quaternion")["quaternion"]


def profile_matrix(_: Backend, covariance: Array) -> Array:
    return linalg.join_matrix(quaternions.profile(linalg.split_matrix(covariance)))


def eigenvalues(backend: Backend, matrix: Array) -> Array:
    return backend.eigensystem(matrix, "values")["values"]


def top_eigenpair(backend: Backend, matrix: Array) -> tuple[Array, Array]:
    eigen = backend.eigensystem(matrix, "values", "vector", lower=False)
    return eigen["values"][..., 0].copy(), eigen["vector"]


def move_points(
    backend: Backend, points: Array, motion: Results, segments: Segments | None = None
) -> Array:
    dtype = working_dtype(points, motion["rotation"])
    return backend.move_points(*backend.converted((points, motion), dtype), segments)


def turn_frames(_: Backend, fit: Results, frames: Array) -> Array:
    return motions.turn_frames(fit, frames)


def move_poses(_: Backend, fit: Results, poses: Array) -> Array:
    return motions.move_poses(fit, poses)


def inverse(_: Backend, fit: Results) -> Results:
    return motions.inverse(fit)


def homogeneous_matrix(_: Backend, fit: Results) -> Array:
    return motions.homogeneous_matrix(fit)
