"""The jobs of the public functions, from checked arrays to results."""

import math

from quatjax._core.arrays import Array, stop_gradient, working_dtype
from quatjax._core.backend import Backend
from quatjax._core.checks.shapes import item_ranks
from quatjax._core.grouping import Grouping
from quatjax._core.mode import Options
from quatjax._core.problem import FIELDS, PairedData, Problem, Results
from quatjax._modes import MODES
from quatjax._modes.points import pairwise

RIGID, IN_PLACE = Options(MODES["3d"]), Options(MODES["3d"], fit=False)


def prepared(backend: Backend, problem: Problem, options: Options, as_is: bool = False) -> Problem:
    """With `as_is`, the arrays go to the mode's kernel alone, which may convert them by itself."""
    ranks = problem.frames and item_ranks(problem.frames, options.mode.frame_forms)
    return backend.prepared(problem, ranks, as_is)


def align(backend: Backend, problem: Problem, options: Options) -> Results:
    problem = prepared(backend, problem, options, True)
    fields = options.mode.results(backend, problem, options, FIELDS)
    if "score" in options.mode.kernel(options)[0].signature.weighted:
        fields["score"] = problem.in_callers_weights(fields["score"])
    if backend.differentiates and not backend.differentiates_gap:
        fields["gap"] = stop_gradient(fields["gap"])
    return {name: fields[name] for name in FIELDS}


def rmsd(backend: Backend, problem: Problem, options: Options) -> Array:
    problem, name = prepared(backend, problem, options, True), options.distance
    return options.mode.results(backend, problem, options, (name,))[name]


def superpose(backend: Backend, problem: Problem, options: Options) -> Array:
    return options.mode.superpose(backend, prepared(backend, problem, options, True), options)


def cross_covariance(backend: Backend, problem: Problem, options: Options) -> Array:
    problem = prepared(backend, problem, options)
    means = options.mode.results(backend, problem, options, ("covariance", "weight"))
    return problem.in_callers_weights(means["covariance"] * means["weight"][..., None, None], 2)


def pairwise_rmsd(backend: Backend, sets: PairedData) -> Array:
    """Without a target, the mobile frames are compared with each other."""
    symmetric, dtype = sets.target is None, working_dtype(sets.mobile, sets.target)
    if sets.weights is not None:
        weights, _ = backend.normalized_weights(sets.weights, sets.mask, dtype, Grouping())
        sets = sets._replace(weights=weights)
    sets = backend.converted(sets, dtype)
    return pairwise.pairwise_rmsd(
        backend, sets._replace(target=sets.mobile) if symmetric else sets, symmetric
    )


def pairwise_deviation(backend: Backend, sets: PairedData) -> Array:
    """The same table without a fit. The kernel broadcasts the frames, and so copies none."""
    columns = sets.mobile if sets.target is None else sets.target

    def rows(frames: Array) -> Array:
        pairs = sets._replace(mobile=frames[:, None], target=columns[None])
        return rmsd(backend, Problem.of_points(pairs), IN_PLACE)

    return backend.map(rows, sets.mobile, math.prod(columns.shape))
