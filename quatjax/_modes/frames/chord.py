"""The chord measure, which maximises Σ w |q·t| over the relative rotations t (equation 40).

With each t signed to agree with q, that is q·V for V = Σ w t, and the optimum is V / ‖V‖ (equations
42 to 45). The signs depend on q, so we start from the matrix measure and repeat until they settle.
"""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

from quatjax._kernels.backend import Backend, Loop
from quatjax._math import linalg, quaternions
from quatjax._math.arrays import Array, flags_like, ones_like, stop_gradient, where
from quatjax._math.linalg import Vector
from quatjax._math.operands import Operands, Results
from quatjax._math.quaternions import halves
from quatjax._modes.frames.passes import Frames, frame_pass, means

_SIGN_ROUNDS = Loop(most_steps=1000, fixed_steps=12)


def _signed(relative: Vector, estimate: Vector) -> Vector:
    # A rotation at right angles to the estimate takes the sign of its first component.
    along, leading = linalg.dot(relative, estimate), quaternions.leading(relative)
    return linalg.scaled(relative, linalg.sign(where(along == 0, leading, along)))


def _sums(backend: Backend, frames: Frames, estimate: Vector, _: Sequence[str]) -> Results:
    """Computes V for each unit of weight, with the signs that agree with the estimate."""
    return {"mean": quaternions.join(frames.means(backend, _signed, estimate)[0])}


SUMS = frame_pass("chord_sums", 3, {"mean": "4"}, _sums)
SUMS_4D = frame_pass("chord4d_sums", 4, {"mean": "24"}, _sums)


def _summed_again(backend: Backend, sets: Operands, estimate: Vector) -> tuple[Vector, Array]:
    kernel, dimension = (SUMS, 3) if len(estimate) == 4 else (SUMS_4D, 4)
    sums = means(backend, kernel, sets, estimate, "mean")["mean"]
    mean, score = [], ones_like(estimate[0])
    for v, old in zip(halves(quaternions.split(sums, dimension)), halves(estimate)):
        length = linalg.safe_sqrt(linalg.dot(v, v))
        mean += linalg.select(length == 0, old, linalg.scaled(v, linalg.safe_inverse(length)))
        score = score * length
    return mean, score


class _Round(NamedTuple):
    estimate: Vector
    settled: Array


def chord_mean(backend: Backend, sets: Operands, start: Vector) -> tuple[Vector, Array, Array]:
    """Returns V / ‖V‖, the score ‖V‖ for each unit of weight, and whether the signs settled.

    In 4D the two quaternions of a rotation change sign together, and the score is ‖V‖ ‖V'‖
    (supplement, section 3.2).
    """

    def step(sets: Operands, last: _Round) -> _Round:
        mean, _ = _summed_again(backend.values_only, sets, last.estimate)
        moved = (abs(change) > 0 for change in linalg.subtract(mean, last.estimate))
        return _Round(mean, ~functools.reduce(operator.or_, moved))

    first = _Round(stop_gradient(start), flags_like(start[0], False))
    last = backend.until_settled(step, stop_gradient(sets), first, _SIGN_ROUNDS)
    return *_summed_again(backend, sets, last.estimate), last.settled
