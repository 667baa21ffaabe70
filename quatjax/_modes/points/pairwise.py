"""The RMSDs of all pairs. An item is one frame, and its result is its row of the table.

Every frame is first fitted to one common structure r, and written as r + d. A pair's
cross-covariance is then rᵀr + rᵀd_b + d_aᵀr + d_aᵀd_b, of which only the last term is a large
product. Its rounding is in proportion to the differences d, so alike frames keep their digits.

Each point carries the root of its share of the weight, so plain sums are weighted means. A backend
forms the products tile by tile, and `from_products` finishes each pair. pairwise_rmsd.cc is the
twin in C++.
"""

import math

from quatjax._kernels.backend import Backend
from quatjax._kernels.kernel import Kernel, Request
from quatjax._kernels.signature import SWITCH, WEIGHTING, Signature
from quatjax._math import linalg, quaternions
from quatjax._math.arrays import (
    Array,
    as_numbers,
    eps,
    fence,
    finite_or_zero,
    is_finite,
    is_nan,
    is_single,
    maximum,
    sqrt,
    stop_gradient,
    where,
    zeros_like,
)
from quatjax._math.linalg import Matrix, Vector
from quatjax._math.operands import Operands, Results
from quatjax._modes.points.definition import Cloud
from quatjax._modes.points.fit import FitOptions
from quatjax._modes.points.mode import fit_points, moments
from quatjax._modes.solve import nearest_rotation

# The common structure is the mean of at most so many frames.
_SAMPLE = 32
# The differences are padded with zeros to a multiple of so many points, for aligned loads.
PADDED_TO = 4
# A backend adds up at most so many products in sequence, since equal terms all round the same way.
LONGEST_RUN = 108
# A product of two such runs is off by up to 7 eps of its terms, and a longer one by more. A mean
# square below this share of those terms would show that in its fourth digit.
_CLOSE, _CLOSE_IN_FLOAT64 = 0.006, 1e-3
# A frame's summary has dᵀr, the mean squares of d and of the frame, and rᵀr.
SUMMARY = 20


def _differences(backend: Backend, request: Request) -> Results:
    """Writes each `mobile` frame as r + d, where r is the `target`."""
    sets = request.operands.sets()
    weighting = backend.weighting(sets)
    x = weighting.offsets(sets.mobile, *weighting.centroid(sets.mobile))
    x = weighting.masked(linalg.subtract(x, weighting.at_points(weighting.means(x))))
    share = weighting.at_points(weighting.inverse)
    share = share if weighting.weights is None else share * weighting.weights
    x, sums = fence(linalg.scaled(x, sqrt(share))), weighting.grouping.sums
    (square,) = sums([linalg.dot(x, x)])
    if sets.target is None:
        return {"difference": linalg.join(x), "square": square}

    def products(a: Vector, b: Vector) -> Vector:
        return sums(linalg.flattened(linalg.outer(a, b)))

    common = linalg.split(sets.target)
    quaternion = backend.solve(linalg.in_rows(products(x, common), 3), False)[0]
    rotation = weighting.at_points(quaternions.rotation_matrix(quaternion))
    d = fence(linalg.subtract(fence(linalg.matvec_at_points(rotation, x)), common))
    parts = products(d, common), sums([linalg.dot(d, d)]), [square], products(common, common)
    summary = linalg.join_matrix(linalg.in_rows(linalg.concatenated(*parts), 5))
    return {"difference": linalg.join(d), "summary": summary}


def from_products(backend: Backend, entries: Vector) -> Vector:
    """Returns a pair's RMSD, and 1 if rounding has spoilt it so that it needs a fit of its own.

    The entries are d_aᵀd_b, the summaries of a and of b, and the number of points.
    """
    product, length = linalg.in_rows(entries[:9], 3), entries[-1]
    a, b = linalg.in_rows(entries[9:-1], SUMMARY)
    with_common: Matrix = linalg.transposed(linalg.in_rows(b[:9], 3))
    small = list(map(linalg.add, map(linalg.add, linalg.in_rows(a[:9], 3), with_common), product))
    covariance = list(map(linalg.add, linalg.in_rows(b[11:], 3), small))
    w, *axis = backend.solve(covariance, False)[0]

    # We need what the turn gains over tr E. rᵀr is symmetric, so the torque comes from small terms
    # alone.
    torque, profile = quaternions.profile(small)[0][1:], quaternions.profile(covariance)
    stiffness = linalg.shifted([row[1:] for row in profile[1:]], -profile[0][0])
    gain = 2 * w * linalg.dot(torque, axis) + linalg.dot(axis, linalg.matvec(stiffness, axis))
    differences, radii = a[9] + b[9], a[10] + b[10]
    square = differences - 2 * linalg.total(linalg.diagonal(product)) - 2 * gain

    terms = differences + 4 * radii * linalg.dot(axis, axis)
    growth = sqrt(maximum(length * (1 / 200), 1))
    is_close = square < (_CLOSE if is_single(square) else _CLOSE_IN_FLOAT64) * growth * terms
    # Frames far smaller than the common structure are lost in their differences from it.
    is_lost = differences * growth > 8 * radii
    return [sqrt(maximum(square, 0)), as_numbers(is_close | is_lost, square)]


def _columns_as_items(operands: Operands, columns: Array) -> Operands:
    weighting = {name: operands[name][..., None, :] for name in WEIGHTING if name in operands}
    return Operands(mobile=columns, **weighting)


def _common_structure(backend: Backend, frames: Operands) -> Array:
    """Averages frames of a size that many have. The result only has to be near most others."""

    def are_alike(square: Array, other: Array) -> Array:
        return as_numbers((square <= 4 * other) & (other <= 4 * square) & is_finite(square), square)

    # The number of frames is unknown in a program that is exported for any size.
    count = frames.mobile.shape[-3]
    chosen = slice(None, None, -(-count // _SAMPLE)) if isinstance(count, int) else slice(1)
    sample = frames.replace(mobile=frames.mobile[..., chosen, :, :])
    found = backend.call(DIFFERENCES, Request(sample, {}, ("difference", "square")))
    alike = are_alike(found["square"][..., None], found["square"][..., None, :])
    best, take = alike.sum(-1).argmax(-1)[..., None, None], backend.xp.take_along_axis
    typical = finite_or_zero(take(found["difference"], best[..., None], -3))
    is_member = take(alike, best, -2).mT[..., None]
    found = backend.call(DIFFERENCES, Request(sample.replace(target=typical), {}, ("difference",)))
    total = where(is_member > 0, found["difference"], 0).sum(-3) / maximum(is_member.sum(-3), 1)
    return finite_or_zero(typical[..., 0, :, :] + total)


def _in_tiles(backend: Backend, operands: Operands, symmetric: bool) -> Array:
    def differences(frames: Operands, common: Array) -> tuple[Array, Array]:
        request = Request(frames.replace(target=common), {}, ("difference", "summary"))
        d, summary = backend.call(DIFFERENCES, request).values()
        shape = (*d.shape[:-2], -d.shape[-2] % PADDED_TO, 3)
        padding = backend.xp.broadcast_to(zeros_like(d[..., :1, :]), shape)
        return backend.xp.concatenate([d, padding], -2), summary

    columns = _columns_as_items(operands, operands.target)
    common = _common_structure(backend, columns)
    of_columns = differences(columns, common[..., None, :, :])
    # A device that holds only some of the rows cannot use the symmetry.
    symmetric = symmetric and operands.mobile.shape[-3] == operands.target.shape[-3]
    of_rows = (
        [x[..., 0, :, :, :] for x in of_columns] if symmetric else differences(operands, common)
    )
    prepared = dict(zip(_PREPARED, (*of_rows, *of_columns)))
    request = Request(operands | prepared, {"symmetric": symmetric}, ("rmsd",))
    return backend.call(TILES, request)["rmsd"]


def _by_columns(backend: Backend, request: Request) -> Results:
    """Fits a few columns at a time, so that memory stays linear in the number of frames."""
    sets, xp = request.operands.sets(), backend.xp

    def columns(frames: Array) -> Array:
        return fit_points(backend, sets.replace(target=frames), FitOptions(), ("rmsd",))["rmsd"]

    frames = xp.moveaxis(sets.target, -3, 0)
    table = xp.moveaxis(backend.map(columns, frames, math.prod(sets.mobile.shape)), 0, -1)
    if not request.flags["symmetric"]:
        return {"rmsd": table}
    upper = xp.triu(table, 1)
    return {"rmsd": where(is_nan(table), math.nan, upper + upper.mT)}


def _as_sets(operands: Operands) -> Operands:
    return Operands.of(operands["rows"], operands["columns"], operands.weights, operands.mask)


def _table(backend: Backend, request: Request) -> Results:
    sets = _as_sets(request.operands)
    if sets.mobile.shape[-3] != 0 != sets.target.shape[-3] and backend.has_tiles(sets):
        return {"rmsd": _in_tiles(backend, sets, request.flags["symmetric"])}
    return _by_columns(backend, request._replace(operands=sets))


def _squares(backend: Backend, request: Request) -> Results:
    return {"mean_square": backend.call(PAIRWISE, request._replace(wanted=["rmsd"]))["rmsd"] ** 2}


def _definition(backend: Backend, request: Request) -> Results:
    """The mean square is |x|² + |y|² - 2 tr(R E) (equations 9 to 11), for centred x and y.

    All cross-covariances E are one product of matrices, and so are their derivatives.
    """
    known = backend.values_only.call(PAIRWISE, request._replace(wanted=["rmsd"]))["rmsd"]
    sets, xp = _as_sets(request.operands), backend.xp

    def centred(frames: Operands) -> tuple[Cloud, Array]:
        # With a scale, each frame is in units of its own radius.
        m = moments(backend, frames.replace(target=frames.mobile), FitOptions(scale=True))
        points = m.mobile.points - linalg.join(m.mobile.mean)[..., None, :]
        return m.mobile._replace(points=points), m.fraction

    (x, fraction), (y, _) = centred(sets), centred(_columns_as_items(sets, sets.target))
    weighted = x.points * fraction[..., None]

    def scores(columns: Array) -> Array:
        covariance = backend.einsum("...rni,m...nj->m...rij", weighted, columns[..., 0, :, :])
        return nearest_rotation(backend, covariance, "score", unit=True)["score"]

    columns, numbers = xp.moveaxis(y.points, -3, 0), 9 * math.prod(x.square.shape)
    score = xp.moveaxis(backend.map(scores, columns, numbers, in_runs=True), 0, -1)
    unit_x, square_x = x.unit[..., None], x.square[..., None]
    unit = sqrt(stop_gradient(unit_x**2 * square_x + y.unit**2 * y.square))
    unit = where(unit > 0, unit, 1)
    a, b = unit_x / unit, y.unit / unit
    square = where(is_finite(known), a * a * square_x + b * b * y.square - 2 * a * b * score, 0)
    square = backend.with_derivatives_of((finite_or_zero(known) / unit) ** 2, square)
    if "mean_square" in request.wanted:
        return {"mean_square": backend.with_derivatives_of(known**2, square * unit**2)}
    # As for a single fit, the root has no derivative at a fit that is perfect up to rounding.
    far = xp.max(abs(x.origin), -1)[..., None] + xp.max(abs(y.origin), -1)
    root = linalg.safe_sqrt(square, eps(square) * (16 + far / unit))
    return {"rmsd": backend.with_derivatives_of(known, root * unit)}


_FRAMES, _SYMMETRIC = {"rows": "N3", "columns": "MN3", **WEIGHTING}, {"symmetric": SWITCH}
PAIRWISE: Kernel[Backend] = Kernel(
    Signature("pairwise_rmsd", _FRAMES, {"rmsd": "M"}, {**_SYMMETRIC}, "tuned"),
    _table,
    _definition,
    loops=True,
)
PAIRWISE_SQUARES: Kernel[Backend] = Kernel(
    Signature("pairwise_squares", _FRAMES, {"mean_square": "M"}, {**_SYMMETRIC}, None),
    _squares,
    _definition,
    loops=True,
)
DIFFERENCES: Kernel[Backend] = Kernel(
    Signature(
        "differences_from_common",
        {"mobile": "N3", "target": "N3|-", **WEIGHTING},
        {"difference": "N3", "square": "", "summary": "45"},
        cpp=None,
    ),
    _differences,
)
_PREPARED = {
    "row_differences": "P3",
    "row_summaries": "45",
    "column_differences": "MP3",
    "column_summaries": "M45",
}
# JAX and CUDA each walk the tiles in their own way. Where neither can, every pair is fitted.
TILES: Kernel[Backend] = Kernel(
    Signature(
        "pairwise_tiles",
        {"mobile": "N3", "target": "MN3", **WEIGHTING, **_PREPARED},
        {"rmsd": "M"},
        {**_SYMMETRIC},
        None,
    ),
    _by_columns,
    loops=True,
    is_tiled=True,
)
