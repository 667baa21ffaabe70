"""What a mode has to offer, and the choices that are fixed before any work is done."""

import abc
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from quatjax._core.arrays import Array, Shape
from quatjax._core.backend import Backend
from quatjax._core.kernel import Flags, Kernel, Operands, Request, operands_of
from quatjax._core.problem import Problem, Results


class Mode(abc.ABC):
    """One kind of data, and the method that aligns it."""

    name: str
    # The shapes that one point may have, and those of one frame.
    point_forms: tuple[Shape, ...] = ()
    frame_forms: tuple[Shape, ...] = ()
    option_names: tuple[str, ...] = ()
    measures: tuple[str, ...] = ()
    # All that it calls, apart from the kernels that every mode shares.
    kernels: tuple[Kernel[Backend], ...] = ()

    @abc.abstractmethod
    def kernel(self, options: "Options", is_ragged: bool = False) -> tuple[Kernel[Backend], Flags]:
        """The kernel that gives the fields of an Alignment, or without a fit the distances."""

    def operands(self, problem: Problem) -> Operands:
        return operands_of(problem.point_sets() if problem.points else problem.frame_sets())

    def results(
        self, backend: Backend, problem: Problem, options: "Options", wanted: Sequence[str]
    ) -> Results:
        kernel, flags = self.kernel(options, problem.segments is not None)
        return backend.call(kernel, Request(self.operands(problem), flags, wanted))

    @abc.abstractmethod
    def superpose(self, backend: Backend, problem: Problem, options: "Options") -> Array:
        """The mobile data, moved."""

    def moved_by(
        self, fused: Kernel[Backend], backend: Backend, problem: Problem, options: "Options"
    ) -> list[Array]:
        """The moved data of a fused kernel: from one launch on a GPU, and else from its parts."""
        wanted = [name for name in fused.signature.results if name not in fused.saved]
        request = Request(self.operands(problem), self.kernel(options)[1], wanted)
        run = backend.call if backend.runs_on_cuda(request.operands) else backend.steps
        return list(map(run(fused, request).__getitem__, wanted))


Modes = Mapping[str, Mode]


class Options(NamedTuple):
    mode: Mode
    center: bool = True
    scale: bool = False
    reflection: bool = False
    measure: str = "matrix"
    restarts: int = 0
    blend: str = "eigen"
    # These two are for `rmsd` alone.
    fit: bool = True
    squared: bool = False

    @property
    def distance(self) -> str:
        return "mean_square" if self.squared else "rmsd"
