"""Modes "2d", "3d" and "4d", each of which is one kernel."""

from quatjax._core.arrays import Array
from quatjax._core.backend import Backend
from quatjax._core.kernel import Flags, Kernel
from quatjax._core.mode import Mode, Options
from quatjax._core.problem import FitOptions, Problem
from quatjax._modes.points.kernels import DEVIATION, DEVIATION_OF_SEGMENTS, FIT_POINTS, FIT_SEGMENTS


class Points(Mode):
    option_names = ("center", "scale", "reflection", "segment_ids", "num_segments")
    kernels = (FIT_POINTS, FIT_SEGMENTS, DEVIATION, DEVIATION_OF_SEGMENTS)

    def __init__(self, dimension: int) -> None:
        self.name, self.point_forms = f"{dimension}d", ((dimension,),)

    def kernel(self, options: Options, is_ragged: bool = False) -> tuple[Kernel[Backend], Flags]:
        if not options.fit:
            return DEVIATION_OF_SEGMENTS if is_ragged else DEVIATION, {}
        flags = FitOptions(options.center, options.scale, either_hand=options.reflection)._asdict()
        return FIT_SEGMENTS if is_ragged else FIT_POINTS, flags

    def superpose(self, backend: Backend, problem: Problem, options: Options) -> Array:
        return self.results(backend, problem, options, ("moved",))["moved"]
