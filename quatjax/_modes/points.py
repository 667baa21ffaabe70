"""Modes "2d", "3d" and "4d". point_fit.py has the steps of their one kernel."""

from collections.abc import Sequence

from quatjax._core.arrays import Array, eps, sqrt, stop_gradient, where_items
from quatjax._core.backend import Backend
from quatjax._core.mode import Mode, Options
from quatjax._core.problem import MOTION, PointFit, Problem, Results


class Points(Mode):
    option_names = ("center", "scale", "reflection", "segment_ids", "num_segments")

    def __init__(self, dimension: int) -> None:
        self.name, self.point_forms = f"{dimension}d", ((dimension,),)

    def align(
        self, backend: Backend, problem: Problem, options: Options, wanted: Sequence[str]
    ) -> Results:
        sets, proper_fit = problem.point_sets(), PointFit(options.center, options.scale)
        if not options.reflection:
            return backend.fit_points(sets, proper_fit, wanted)
        # The residuals decide, since a thin sheet's handedness is lost in its cross-covariance.
        needed = tuple(dict.fromkeys([*wanted, "rmsd", "target_square"]))
        proper = backend.fit_points(sets, proper_fit, needed)
        mirrored = backend.fit_points(sets, proper_fit._replace(mirror=True), needed)
        radius = sqrt(stop_gradient(proper["target_square"]))
        reflected = mirrored["rmsd"] < proper["rmsd"] - 8 * eps(radius) * (radius + proper["rmsd"])
        return {name: where_items(reflected, mirrored[name], proper[name]) for name in wanted}

    def deviation(self, backend: Backend, problem: Problem, wanted: Sequence[str]) -> Results:
        return backend.deviation(problem.point_sets(), wanted)

    def superpose(self, backend: Backend, problem: Problem, options: Options) -> Array:
        if not options.reflection:
            return self.align(backend, problem, options, ("moved",))["moved"]
        motion = self.align(backend, problem, options, MOTION)
        return backend.move_points(problem.point_sets().mobile, motion, problem.segments)

    def is_one_kernel(self, options: Options) -> bool:
        return True
