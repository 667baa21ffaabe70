"""The kernels for points: the fit, and the distance of points where they stand."""

from collections.abc import Sequence

from quatjax._core.arrays import eps, sqrt, stop_gradient, where_items
from quatjax._core.backend import Backend
from quatjax._core.kernel import Kernel, Request, operands_of
from quatjax._core.problem import MOTION, FitOptions, PairedData, Results
from quatjax._core.signature import (
    DISTANCES,
    QUALITY,
    SWITCH,
    WEIGHTING,
    Signature,
    cotangents,
    cotangents_like,
    motion,
)
from quatjax._modes.motions import points as move
from quatjax._modes.points import backward, derivative, fit

_POINTS = {"mobile": "ND", "target": "ND", **WEIGHTING}
# Apart from the total weight, these are weighted means.
_MOMENTS = {
    "weight": "",
    "mobile_centroid": "D",
    "target_centroid": "D",
    "mobile_square": "",
    "target_square": "",
    "covariance": "DD",
}
_OF_ITEMS = {**motion("D"), "quaternion": "Q", **QUALITY, **_MOMENTS}
_FIT = Signature(
    "fit_points",
    _POINTS,
    _OF_ITEMS | {"moved": "=mobile"},
    dict.fromkeys(FitOptions._fields, SWITCH),
    "tuned",
    ("score", "weight"),
)
_PULL_BACK = Signature(
    "pull_back_points",
    {**_POINTS, "rotation": "DD", "scale": "", "rmsd": "", "quaternion": "K"}
    | cotangents({"moved": "=mobile", **motion("D"), "quaternion": "K", **DISTANCES, "score": ""}),
    cotangents_like(["mobile", "target", "weights"]),
    dict.fromkeys(("center", "scale"), SWITCH),
    "tuned",
    ("score",),
    optional=("quaternion",),
)


def _options(request: Request) -> FitOptions:
    return FitOptions(*(bool(request.flags.get(name)) for name in FitOptions._fields))


def _either_hand(backend: Backend, request: Request) -> Results:
    """The residuals decide, since a thin sheet's handedness is lost in its cross-covariance."""
    sets, options = request.sets(), _options(request)._replace(either_hand=False)
    chosen = [x for name in request.wanted for x in (MOTION if name == "moved" else [name])]
    needed = tuple(dict.fromkeys([*chosen, "rmsd", "target_square"]))
    proper = fit_points(backend, sets, options, needed)
    mirrored = fit_points(backend, sets, options._replace(mirror=True), needed)
    radius = sqrt(stop_gradient(proper["target_square"]))
    reflected = mirrored["rmsd"] < proper["rmsd"] - 8 * eps(radius) * (radius + proper["rmsd"])
    results = {name: where_items(reflected, mirrored[name], proper[name]) for name in chosen}
    if "moved" in request.wanted:
        results["moved"] = move.move_points(backend, sets.mobile, results, sets.segments)
    return results


def _primal(backend: Backend, request: Request) -> Results:
    sets, options = request.sets(), _options(request)
    if options.either_hand:
        return _either_hand(backend, request)
    results = fit.fit(backend, sets, options, request.wanted)
    if "moved" in request.wanted:
        results["moved"] = move.moved(backend.grouping(sets.segments), sets.mobile, results)
    return results


def moments(backend: Backend, sets: PairedData, options: FitOptions) -> derivative.Moments:
    known = fit_points(backend.values_only, sets, options, tuple(_OF_ITEMS))
    return derivative.moments(backend, sets, options, known)


def _differentiable(backend: Backend, request: Request) -> Results:
    sets, options = request.sets(), _options(request)
    if options.either_hand:
        return _either_hand(backend, request)
    return derivative.fit(backend, sets, options, moments(backend, sets, options), request.wanted)


def _pull_back(backend: Backend, request: Request) -> Results:
    values = request.saved("rotation", "scale", "rmsd", "quaternion")
    options = FitOptions(request.flags["center"], request.flags["scale"])
    known = request.sets(), options, values, request.cotangents()
    return backward.fit(backend, *known, request.wanted)


def _deviation(backend: Backend, request: Request) -> Results:
    return fit.deviation(backend, request.sets())


def _differentiable_deviation(backend: Backend, request: Request) -> Results:
    kernel = DEVIATION_OF_SEGMENTS if "segments" in request.operands else DEVIATION
    known = backend.values_only.call(kernel, request._replace(wanted=tuple(DISTANCES)))
    return derivative.deviation(backend, request.sets(), known)


FIT_POINTS: Kernel[Backend] = Kernel(
    "fit_points",
    _FIT,
    _primal,
    _differentiable,
    backward=Kernel("pull_back_points", _PULL_BACK, _pull_back),
    saved=("rotation", "scale", "rmsd"),
).with_tangents()
FIT_SEGMENTS = FIT_POINTS.in_segments("fit_segments", "pull_back_segments")
DEVIATION: Kernel[Backend] = Kernel(
    "deviation",
    Signature("deviation", _POINTS, DISTANCES, cpp="tuned"),
    _deviation,
    _differentiable_deviation,
).with_derived_backward()
DEVIATION_OF_SEGMENTS = DEVIATION.in_segments(
    "deviation_of_segments", "pull_back_deviation_of_segments"
)


def fit_points(
    backend: Backend, sets: PairedData, options: FitOptions, wanted: Sequence[str]
) -> Results:
    kernel = FIT_POINTS if sets.segments is None else FIT_SEGMENTS
    return backend.call(kernel, Request(operands_of(sets), options._asdict(), wanted))
