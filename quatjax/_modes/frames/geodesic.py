"""The geodesic measure, which minimises the sum Σ w θ² of squared angles (equation 36).

It has no closed form, so Newton's method descends from the optimum of the matrix measure.
"""

from typing import NamedTuple

from quatjax._kernels.backend import Backend
from quatjax._math import linalg, quaternions
from quatjax._math.arrays import Array, eps, ones_like, sqrt, where
from quatjax._math.linalg import Matrix, Vector
from quatjax._math.operands import Operands
from quatjax._modes.frames.arcs import ARCS
from quatjax._modes.frames.descent import Method
from quatjax._modes.frames.passes import means


class _Model(NamedTuple):
    torque: Array
    hessian: Array


def _blank(zero: Array) -> _Model:
    return _Model(linalg.join([zero] * 3), linalg.join_matrix([[zero] * 3] * 3))


def _evaluate(backend: Backend, sets: Operands, estimate: Vector) -> tuple[Array, Array, _Model]:
    sums = means(backend, ARCS, sets, estimate, "square_angle", "gradient", "hessian")
    cost = sums["square_angle"]
    return cost, 8 * eps(cost) * (cost + sqrt(cost)), _Model(sums["gradient"], sums["hessian"])


def _propose(_: Backend, estimate: Vector, model: _Model, damping: Array) -> tuple[Vector, Array]:
    """Turns the estimate by the Newton step H⁻¹ τ, which a damping shortens."""
    hessian = linalg.shifted(linalg.split_matrix(model.hessian), eps(damping))
    step = linalg.solve_positive(hessian, linalg.split(model.torque))
    # Newton's error is about the square of its step, so one this short is the last.
    final = linalg.dot(step, step) <= eps(damping) / 16
    half_step = linalg.scaled(step, where(final, 0.5, 0.5 / (1 + 1000 * damping**2)))
    # This agrees with the exponential to second order, which is all that Newton's method needs.
    turned = quaternions.multiply([ones_like(damping), *half_step], estimate)
    return linalg.normalized(turned), final


def _condition(backend: Backend, quaternion: Vector, sets: Operands) -> tuple[Vector, Matrix]:
    """At the minimum, the weighted mean of the rotation vectors to the frames is 0."""
    sums = means(backend, ARCS, sets, quaternion, "gradient", "hessian")
    return linalg.split(sums["gradient"]), linalg.split_matrix(sums["hessian"])


GEODESIC = Method(_evaluate, _propose, _blank, _condition, fixed_steps=12)
