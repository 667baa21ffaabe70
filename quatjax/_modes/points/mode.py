"""The kernels for points in 2D, 3D and 4D: the fit, and the distance without a fit."""

from collections.abc import Sequence

from quatjax._kernels.backend import Backend
from quatjax._kernels.kernel import Kernel, Request, ending_in
from quatjax._kernels.signature import (
    DISTANCES,
    QUALITY,
    SWITCH,
    WEIGHTING,
    Signature,
    cotangents,
    cotangents_like,
    motion,
)
from quatjax._math.arrays import eps, sqrt, stop_gradient, where_items
from quatjax._math.operands import MOTION, Operands, Results
from quatjax._modes.motions import points as move
from quatjax._modes.points import backward, definition, fit
from quatjax._modes.points.fit import SCALES, FitOptions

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
    dict.fromkeys(FitOptions._fields, SWITCH) | {"scale": SCALES},
    "tuned",
    ("score", "weight"),
)
_PULL_BACK = Signature(
    "pull_back_points",
    {**_POINTS, "rotation": "DD", "scale": "", "rmsd": "", "quaternion": "K"}
    | cotangents({"moved": "=mobile", **motion("D"), "quaternion": "K", **DISTANCES, "score": ""}),
    cotangents_like(["mobile", "target", "weights"]),
    {"center": SWITCH, "scale": SCALES},
    "tuned",
    ("score",),
    optional=("quaternion",),
)


def _options(request: Request) -> FitOptions:
    return FitOptions(**{name: request.flags.get(name, False) for name in FitOptions._fields})


def _either_hand(backend: Backend, request: Request) -> Results:
    """Fits the set and its mirror image, and keeps the one with the smaller residuals.

    The paper goes by the eigenvalues (section 5), but in those a thin sheet's hand is lost.
    """
    sets, options = request.operands.sets(), _options(request)._replace(either_hand=False)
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
    sets, options = request.operands.sets(), _options(request)
    if options.either_hand:
        return _either_hand(backend, request)
    results = fit.fit(backend, sets, options, request.wanted)
    if "moved" in request.wanted:
        results["moved"] = move.moved(backend.grouping(sets.segments), sets.mobile, results)
    return results


def moments(backend: Backend, sets: Operands, options: FitOptions) -> definition.Moments:
    known = fit_points(backend.values_only, sets, options, tuple(_OF_ITEMS))
    return definition.moments(backend, sets, options, known)


def _differentiable(backend: Backend, request: Request) -> Results:
    sets, options = request.operands.sets(), _options(request)
    if options.either_hand:
        return _either_hand(backend, request)
    if backend.counts_operations and not options.scale and set(request.wanted) <= DISTANCES.keys():
        return definition.distance(
            backend, sets, options, moments(backend.values_only, sets, options)
        )
    return definition.fit(backend, sets, options, moments(backend, sets, options), request.wanted)


def _pull_back(backend: Backend, request: Request) -> Results:
    given = request.operands
    values = {name: given[name] for name in (*FIT_POINTS.saved, "quaternion") if name in given}
    options = FitOptions(request.flags["center"], request.flags["scale"])
    bars = ending_in("_bar", given)
    return backward.fit(backend, given.sets(), options, values, bars, request.wanted)


def _deviation(backend: Backend, request: Request) -> Results:
    return fit.deviation(backend, request.operands.sets())


def _differentiable_deviation(backend: Backend, request: Request) -> Results:
    kernel = DEVIATION.suited_to(request.operands)
    known = backend.values_only.call(kernel, request._replace(wanted=tuple(DISTANCES)))
    return definition.deviation(backend, request.operands.sets(), known)


FIT_POINTS: Kernel[Backend] = Kernel(
    _FIT,
    _primal,
    _differentiable,
    backward=Kernel(_PULL_BACK, _pull_back),
    saved=("rotation", "scale", "rmsd"),
).with_tangents()
DEVIATION: Kernel[Backend] = Kernel(
    Signature("deviation", _POINTS, DISTANCES, cpp="tuned"),
    _deviation,
    _differentiable_deviation,
).with_derived_backward()


def fit_points(
    backend: Backend, sets: Operands, options: FitOptions, wanted: Sequence[str]
) -> Results:
    return backend.call(FIT_POINTS.suited_to(sets), Request(sets, options._asdict(), wanted))
