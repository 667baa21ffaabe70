"""One pass over each item's quaternions, which reduces them to a few weighted means.

Every measure sees a pair of frames only through its relative rotation t = target conj(mobile)
(equation 41). That is a quaternion, or in 4D a pair of them.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from quatjax._kernels.backend import Backend
from quatjax._kernels.kernel import Kernel, Request
from quatjax._kernels.signature import WEIGHTING, Signature
from quatjax._math import linalg, quaternions
from quatjax._math.arrays import Array, kept, map_arrays
from quatjax._math.linalg import Vector
from quatjax._math.operands import Operands, Results, Segments
from quatjax._math.quaternions import halves


class Frames(NamedTuple):
    """A view of the operands with each quaternion split into its components."""

    mobile: Vector | None
    target: Vector
    weights: Array | None
    mask: Array | None
    segments: Segments | None = None

    @staticmethod
    def of(sets: Operands, dimension: int) -> "Frames":
        mobile = None if sets.mobile is None else quaternions.split(sets.mobile, dimension)
        target = quaternions.split(sets.target, dimension)
        return Frames(mobile, target, sets.weights, sets.sets().mask, sets.segments)

    def relative(self) -> Vector:
        """Computes t from quaternions of any length. It is the identity where they are masked."""

        def scaled(q: Vector) -> list[Vector]:
            parts = halves(q)
            if self.mask is not None:
                parts = [linalg.select(self.mask, half, [1, 0, 0, 0]) for half in parts]
            return list(map(linalg.at_order_one, parts))

        turns = scaled(self.target)
        if self.mobile is not None:
            turns = list(map(quaternions.divide, turns, scaled(self.mobile)))
        return kept([x for half in turns for x in linalg.normalized(half)])

    def means(
        self, backend: Backend, terms: Callable[..., Vector], *per_item: Vector
    ) -> tuple[Vector, Array]:
        """Returns the weighted means of terms(t, *per_item), and the total weight."""
        grouping, relative = backend.grouping(self.segments), self.relative()
        values = terms(relative, *map_arrays(grouping.spread, per_item))
        return grouping.weighted_means(values, self.weights, self.mask, relative[0])


def residual(relative: Vector, estimate: Vector) -> Vector:
    """Computes t conj(q): what is left of a relative rotation once the estimate q is applied."""
    pairs = zip(halves(relative), halves(estimate))
    return [x for pair in pairs for x in quaternions.divide(*pair)]


# A reduction takes the frames and an estimate of the rotation, and gives the wanted means or more.
Reduction = Callable[[Backend, Frames, Vector, Sequence[str]], Results]


def frame_pass(
    name: str, dimension: int, results: dict[str, str], reduce: Reduction, estimates: bool = True
) -> Kernel[Backend]:
    """Makes a kernel of a reduction. `results` gives the axes of each of its means."""
    quaternion = "4" if dimension == 3 else "24"
    operands = {"mobile": f"N{quaternion}|-", "target": f"N{quaternion}", **WEIGHTING}
    operands["estimate"] = quaternion if estimates else "-"

    def primal(backend: Backend, request: Request) -> Results:
        estimate = quaternions.split(request.operands["estimate"], dimension) if estimates else []
        found = reduce(backend, Frames.of(request.operands, dimension), estimate, request.wanted)
        return {name: found[name] for name in request.wanted}

    def differentiable(backend: Backend, request: Request) -> Results:
        values = backend.values_only.call(kernel.suited_to(request.operands), request)
        return backend.with_derivatives_of(values, primal(backend, request))

    signature = Signature(name, operands, results, weighted=("weight",))
    kernel = Kernel(signature, primal, differentiable, is_frame_pass=True)
    return kernel


def means(
    backend: Backend, kernel: Kernel[Backend], sets: Operands, estimate: Vector, *wanted: str
) -> Results:
    """Runs a pass. The estimate is empty for a pass that takes none."""
    operands = sets | {"estimate": quaternions.join(estimate)} if estimate else sets
    return backend.call(kernel.suited_to(sets), Request(operands, {}, wanted))
