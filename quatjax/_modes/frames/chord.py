"""The chord measure: the normalised mean of quaternions whose signs agree."""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

from quatjax._core import linalg, quaternions
from quatjax._core.arrays import Array, flags_like, ones_like, stop_gradient, where
from quatjax._core.backend import Backend, Loop
from quatjax._core.frames import Frames
from quatjax._core.linalg import Vector
from quatjax._core.problem import PairedData, Results
from quatjax._core.quaternions import halves
from quatjax._modes.frames.passes import frame_pass, means

_SIGN_ROUNDS = Loop(most_steps=1000, fixed_steps=12)


def _signed(relative: Vector, estimate: Vector) -> Vector:
    # A rotation at right angles to the estimate takes the sign of its first component.
    along, leading = linalg.dot(relative, estimate), quaternions.leading(relative)
    return linalg.scaled(relative, linalg.sign(where(along == 0, leading, along)))


def _sums(backend: Backend, frames: Frames, estimate: Vector, _: Sequence[str]) -> Results:
    """The mean of the relative rotations, each with the sign that agrees with the estimate."""
    return {"mean": quaternions.join(backend.means(frames, _signed, estimate)[0])}


SUMS = frame_pass("chord_sums", 3, {"mean": "4"}, _sums)
SUMS_4D = frame_pass("chord4d_sums", 4, {"mean": "24"}, _sums)


def _summed_again(backend: Backend, sets: PairedData, estimate: Vector) -> tuple[Vector, Array]:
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


def chord_mean(backend: Backend, sets: PairedData, start: Vector) -> tuple[Vector, Array, Array]:
    """V / ‖V‖ with settled signs, ‖V‖ per unit weight, and whether the signs settled.

    In 4D the two quaternions of a rotation change sign together, and the score is ‖V‖ ‖V'‖.
    """

    def step(sets: PairedData, last: _Round) -> _Round:
        mean, _ = _summed_again(backend.values_only, sets, last.estimate)
        moved = (abs(change) > 0 for change in linalg.subtract(mean, last.estimate))
        return _Round(mean, ~functools.reduce(operator.or_, moved))

    first = _Round(stop_gradient(start), flags_like(start[0], False))
    last = backend.until_settled(step, stop_gradient(sets), first, _SIGN_ROUNDS)
    return *_summed_again(backend, sets, last.estimate), last.settled
