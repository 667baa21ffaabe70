"""What describes a mode, and the choices of a call that are fixed before any work is done."""

import dataclasses
from typing import Literal, NamedTuple, TypedDict

from quatjax._kernels.backend import Backend
from quatjax._kernels.kernel import Flags, Kernel
from quatjax._math.arrays import ArrayLike, Shape

Measure = Literal["matrix", "chord", "geodesic", "median"]
Scale = bool | Literal["symmetric"]
Loss = Literal["huber", "cauchy"]
# Every mode takes these options.
RAGGED_OPTIONS = ("segment_ids", "num_segments")


class ModeOptions(TypedDict, total=False):
    """The options of all modes, for type checkers. `quatjax.align` says which mode takes which."""

    center: bool
    scale: Scale
    reflection: bool
    loss: Loss | None
    loss_scale: ArrayLike | None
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
    # This one takes the place of `fit` where a `loss` is given.
    robust_fit: Kernel[Backend] | None = None
    # Its kernels call these passes over the data, so the build must generate them as well.
    passes: tuple[Kernel[Backend], ...] = ()

    @property
    def kernels(self) -> list[Kernel[Backend]]:
        main = [kernel for kernel in (self.fit, self.deviation, self.robust_fit) if kernel]
        fused = [self.superposition] if self.superposition else []
        return [*main, *fused, *self.passes, *(x.in_segments for x in (*main, *self.passes))]

    @property
    def measures(self) -> tuple:
        return self.fit.signature.options.get("measure") or ()


class Options(NamedTuple):
    mode: Mode
    center: bool = True
    # This is a switch, or the code for a symmetric scale.
    scale: int = False
    reflection: bool = False
    loss: str | None = None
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
        fit = self.mode.robust_fit if self.loss and self.mode.robust_fit else self.mode.fit
        kernel = fit if self.fit else self.mode.deviation
        kernel = kernel.in_segments if is_ragged else kernel
        return kernel, {name: getattr(self, name) for name in kernel.signature.options}
