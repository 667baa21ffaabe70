"""What a mode has to offer, and the choices that are fixed before any work is done."""

import abc
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from quatjax._core.arrays import Array, Shape
from quatjax._core.backend import Backend
from quatjax._core.problem import Problem, Results


class Mode(abc.ABC):
    """One kind of data, and the method that aligns it."""

    name: str
    # The shapes that one point may have, and those of one frame.
    point_forms: tuple[Shape, ...] = ()
    frame_forms: tuple[Shape, ...] = ()
    option_names: tuple[str, ...] = ()
    measures: tuple[str, ...] = ()
    # Whether the score is a sum over the weights, and so has their unit.
    has_weighted_score = True

    @abc.abstractmethod
    def align(
        self, backend: Backend, problem: Problem, options: "Options", wanted: Sequence[str]
    ) -> Results:
        """At least the `wanted` fields of an Alignment, or "mean_square"."""

    @abc.abstractmethod
    def deviation(self, backend: Backend, problem: Problem, wanted: Sequence[str]) -> Results:
        """The "rmsd" or the "mean_square" without a fit."""

    @abc.abstractmethod
    def superpose(self, backend: Backend, problem: Problem, options: "Options") -> Array:
        """The mobile data, moved."""

    def is_one_kernel(self, options: "Options") -> bool:
        """Whether the fit is a single kernel call, so that compiling it would gain nothing."""
        return False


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
