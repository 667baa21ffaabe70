"""What describes a mode, and the choices of a call that are fixed before any work is done."""

import dataclasses
from typing import Literal, NamedTuple, TypedDict

from quatjax._kernels.backend import Backend
from quatjax._kernels.kernel import Flags, Kernel
from quatjax._math.arrays import ArrayLike, Shape

Measure = Literal["matrix", "chord", "geodesic", "median"]


class ModeOptions(TypedDict, total=False):
    """The options of all modes, for type checkers. `quatjax.align` says which mode takes which."""

    center: bool
    scale: bool
    reflection: bool
    segment_ids: ArrayLike | None
    num_segments: int | None
    measure: Measure
    restarts: int
    t: ArrayLike
    sigma: ArrayLike
    blend: Literal["eigen", "slerp"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Mode:
    """One kind of data, and the kernels that align it."""

    name: str
    # One point may have these shapes, and one frame those.
    point_forms: tuple[Shape, ...] = ()
    frame_forms: tuple[Shape, ...] = ()
    option_names: tuple[str, ...] = ()
    # This kernel gives the fields of an Alignment. Its options are attributes of `Options`.
    fit: Kernel[Backend]
    # This one measures the data where they stand, for `fit=False`.
    deviation: Kernel[Backend]
    # This one gives the moved data, unless they are among the results of `fit`.
    superposition: Kernel[Backend] | None = None
    # A mode that takes ragged batches has its fit and its deviation for those too.
    ragged: tuple[Kernel[Backend], ...] = ()
    # Its kernels call these passes over the data, so the build must generate them as well.
    passes: tuple[Kernel[Backend], ...] = ()

    @property
    def kernels(self) -> list[Kernel[Backend]]:
        listed = self.fit, self.superposition, self.deviation, *self.ragged, *self.passes
        return [kernel for kernel in listed if kernel]

    @property
    def measures(self) -> tuple:
        return self.fit.signature.options.get("measure") or ()


class Options(NamedTuple):
    mode: Mode
    center: bool = True
    scale: bool = False
    reflection: bool = False
    measure: str = "matrix"
    restarts: int = 0
    blend: str = "eigen"
    # Only `rmsd` sets these two.
    fit: bool = True
    squared: bool = False

    @property
    def mirror(self) -> bool:
        """A caller can allow a mirror image, but cannot demand one."""
        return False

    @property
    def either_hand(self) -> bool:
        return self.reflection

    @property
    def distance(self) -> str:
        return "mean_square" if self.squared else "rmsd"

    def kernel(self, is_ragged: bool = False) -> tuple[Kernel[Backend], Flags]:
        """Chooses the kernel for this call, and gives its flags."""
        fit, deviation = self.mode.ragged if is_ragged else (self.mode.fit, self.mode.deviation)
        kernel = fit if self.fit else deviation
        return kernel, {name: getattr(self, name) for name in kernel.signature.options}
