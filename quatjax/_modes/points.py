"""Modes "2d", "3d" and "4d". point_fit.py has the steps of their one kernel."""

from collections.abc import Sequence

from quatjax._core.arrays import Array, eps, sqrt, stop_gradient, where_items
from quatjax._core.backend import Backend
from quatjax._core.mode import Mode, Options
from quatjax._core.problem import MOTION, PointFit, Problem, Results, Sets


def fit_or_mirrored(
    backend: Backend, sets: Sets, allowed: PointFit, wanted: Sequence[str]
) -> Results:
    """The residuals decide, since a thin sheet's handedness is lost in its cross-covariance."""
    chosen = [own for name in wanted for own in (MOTION if name == "moved" else [name])]
    needed = tuple(dict.fromkeys([*chosen, "rmsd", "target_square"]))
    proper = backend.fit_points(sets, allowed, needed)
    mirrored = backend.fit_points(sets, allowed._replace(mirror=True), needed)
    radius = sqrt(stop_gradient(proper["target_square"]))
    reflected = mirrored["rmsd"] < proper["rmsd"] - 8 * eps(radius) * (radius + proper["rmsd"])
    results = {name: where_items(reflected, mirrored[name], proper[name]) for name in chosen}
    if "moved" in wanted:
        results["moved"] = backend.move_points(sets.mobile, results, sets.segments)
    return results


class Points(Mode):
    option_names = ("center", "scale", "reflection", "segment_ids", "num_segments")

    def __init__(self, dimension: int) -> None:
        self.name, self.point_forms = f"{dimension}d", ((dimension,),)

    def align(
        self, backend: Backend, problem: Problem, options: Options, wanted: Sequence[str]
    ) -> Results:
        fit = backend.fit_points_or_mirrored if options.reflection else backend.fit_points
        return fit(problem.point_sets(), PointFit(options.center, options.scale), wanted)

    def deviation(self, backend: Backend, problem: Problem, wanted: Sequence[str]) -> Results:
        return backend.deviation(problem.point_sets(), wanted)

    def superpose(self, backend: Backend, problem: Problem, options: Options) -> Array:
        return self.align(backend, problem, options, ("moved",))["moved"]

    def is_one_kernel(self, options: Options) -> bool:
        return True
