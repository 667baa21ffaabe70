"""A small iterated mode, written by the steps of docs/architecture.md and by nothing else.

It aligns 3D frames by the measure Σ w (q·t)⁴, which has no closed form. No derivative is written
here: the fit gets all of them from its optimality condition.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from quatjax._kernels.backend import Loop
from quatjax._kernels.signature import QUALITY, WEIGHTING, Signature, motion
from quatjax._math import linalg, quaternions
from quatjax._math.arrays import eps, flags_like, is_nan, ones_like, stop_gradient, zeros_like
from quatjax._modes.frames import results
from quatjax._modes.frames.arcs import ARCS
from quatjax._modes.frames.conversion import as_quaternions
from quatjax._modes.frames.matrix import SCATTER
from quatjax._modes.frames.mode3d import FRAMES_3D
from quatjax._modes.frames.passes import frame_pass, means, residual
from quatjax._modes.mode import Mode
from quatjax._modes.motions.frames import FORMS, TURN_FRAMES
from quatjax._modes.motions.superposition import Move, superposition
from quatjax._modes.solve import eigensystem


def _terms(relative, estimate):
    """A residual (c, v) scores c⁴. Its torque is 2 c³ v, and its Hessian is c⁴ I - 3 c² v vᵀ."""
    c, *v = residual(relative, estimate)
    square = c * c
    hessian = linalg.shifted(linalg.outer(linalg.scaled(v, -3 * square), v), square * square)
    return [square * square, *linalg.scaled(v, 2 * c * square), *linalg.flattened(hessian)]


def _reduce(backend, frames, estimate, wanted):
    (score, *others), weight = frames.means(backend, _terms, estimate)
    torque, hessian = linalg.join(others[:3]), linalg.join_matrix(linalg.in_rows(others[3:], 3))
    return {"score": score, "weight": weight, "torque": torque, "hessian": hessian}


_AXES = {"score": "", "weight": "", "torque": "3", "hessian": "33"}
_SUMS = frame_pass("quartic_sums", 3, _AXES, _reduce)


def _condition(backend, quaternion, sets):
    sums = means(backend, _SUMS, sets, quaternion, "torque", "hessian")
    return linalg.split(sums["torque"]), linalg.split_matrix(sums["hessian"])


class _State(NamedTuple):
    quaternion: list
    settled: object


def _newton_step(backend, sets, state):
    torque, hessian = _condition(backend, state.quaternion, sets)
    step = linalg.solve_positive(hessian, torque)
    turn, square = [ones_like(step[0]), *linalg.scaled(step, 0.5)], linalg.dot(step, step)
    turned = linalg.normalized(quaternions.multiply(turn, state.quaternion))
    is_last = (square <= eps(square) / 16) | is_nan(square)
    return _State(linalg.select(state.settled, state.quaternion, turned), state.settled | is_last)


def _fit(backend, request):
    sets, plain = as_quaternions(backend, request.operands, 3), backend.values_only
    known = stop_gradient(sets)
    scatter = means(plain, SCATTER, known, [], "scatter")["scatter"]
    start = linalg.split(eigensystem(plain, scatter, "vector")["vector"])
    first, step = _State(start, flags_like(start[0], False)), functools.partial(_newton_step, plain)
    last = plain.until_settled(step, known, first, Loop(most_steps=50, fixed_steps=8))
    q = backend.implicit_argmin(functools.partial(_condition, backend), last.quaternion, sets)
    sums = means(backend, _SUMS, sets, q, "score", "weight")
    square = means(backend, ARCS, sets, q, "square_angle")["square_angle"]
    is_valid = last.settled & (sums["weight"] > 0)
    return results.fields(q, square, sums["score"] * sums["weight"], zeros_like(square), is_valid)


_SIGNATURE = Signature(
    "fit_quartic",
    {"mobile": FORMS[3], "target": FORMS[3], **WEIGHTING},
    {**motion(3), "quaternion": "4", **QUALITY},
    weighted=("score",),
)
_FIT = results.composite_kernel(_SIGNATURE, _fit, 3).with_derived_backward()
QUARTIC = Mode(
    name="quartic",
    frame_forms=((4,), (3, 3)),
    fit=_FIT,
    deviation=FRAMES_3D.deviation,
    superposition=superposition("superpose_quartic", _FIT, Move(TURN_FRAMES[3], "mobile", "moved")),
    passes=(_SUMS,),
)


def by_power_method(p, q, w):
    """Solves the same problem in SciPy's terms, by repeating q <- Σ w (q·t)³ t."""
    turns = (
        Rotation.from_quat(q, scalar_first=True) * Rotation.from_quat(p, scalar_first=True).inv()
    )
    t, best = turns.as_quat(), turns.mean(w).as_quat()
    for _ in range(200):
        best = (w * (t @ best) ** 3) @ t
        best /= np.linalg.norm(best)
    return {"rotation": Rotation.from_quat(best).as_matrix(), "score": w @ (t @ best) ** 4}


def results_of(api, p, q, w):
    fit = api.align(p, q, "quartic", weights=w)
    return {"rotation": fit.rotation, "score": fit.score}


def check(with_gradients):
    """with_gradients(arrays, bars) must give the results and the gradients of `results_of`."""
    rng = np.random.default_rng(0)
    p = Rotation.random(12, rng=rng)
    q = Rotation.random(rng=rng) * Rotation.from_rotvec(0.3 * rng.normal(size=(12, 3))) * p
    arrays = {"p": p.as_quat(scalar_first=True), "q": q.as_quat(scalar_first=True)}
    arrays["w"] = rng.uniform(1, 2, 12)
    bars = {"rotation": rng.normal(size=(3, 3)), "score": np.float64(0.7)}
    found, gradients = with_gradients(arrays, bars)
    for name, right in by_power_method(**arrays).items():
        np.testing.assert_allclose(found[name], right, 0, 1e-12)

    def loss(name, change):
        moved = by_power_method(**arrays | {name: arrays[name] + change})
        return sum((moved[result] * bar).sum() for result, bar in bars.items())

    for name, x in arrays.items():
        direction = rng.normal(size=x.shape)
        slope = (loss(name, 1e-6 * direction) - loss(name, -1e-6 * direction)) / 2e-6
        np.testing.assert_allclose((gradients[name] * direction).sum(), slope, 1e-6, 1e-8)
