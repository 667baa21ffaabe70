"""The jobs of the public fits, which lead from checked arrays to results."""

import math

from quatjax._kernels.backend import Backend, reorders
from quatjax._kernels.kernel import Kernel, Request
from quatjax._kernels.signature import ITEM_NUMBERS
from quatjax._math.arrays import Array, cast, stop_gradient, with_rank
from quatjax._math.operands import FIELDS, Operands, Results
from quatjax._math.sums import Grouping
from quatjax._modes import MODES
from quatjax._modes.mode import Options
from quatjax._modes.points import pairwise

RIGID, IN_PLACE = Options(MODES["3d"]), Options(MODES["3d"], fit=False)


def prepared(backend: Backend, sets: Operands) -> Operands:
    """Gives 3D points one batch rank, one precision and weights of order 1, for further steps."""
    return backend.prepared(RIGID.mode.fit, RIGID.mode.fit.own(sets), False)[0]


def _request(
    backend: Backend, given: Operands, options: Options, *wanted: str, may_stay: bool = True
) -> tuple[Kernel[Backend], Request, list[Array]]:
    """Also lists the roots of the factors that were taken out of the weights on the way here."""
    kernel, flags = options.kernel("segments" in given)
    operands, root = backend.prepared(kernel, kernel.own(given), may_stay)
    if "slots" in operands:
        # A ragged batch needs each of these numbers for every segment.
        for name in operands.keys() & ITEM_NUMBERS:
            shape = (*operands[name].shape[:-1], operands["slots"].shape[-1])
            operands = operands | {name: backend.xp.broadcast_to(operands[name], shape)}
    roots = cast(given.get("root_of_weight_unit"), given.dtype), root
    return kernel, Request(operands, flags, wanted), [x for x in roots if x is not None]


def _in_callers_weights(weighted_sum: Array, roots: list[Array], item_rank: int = 0) -> Array:
    """Multiplies by each root twice, because its square may be out of range by itself."""
    for root in roots:
        root = with_rank(root[(..., *[None] * item_rank)], weighted_sum.ndim)
        weighted_sum = weighted_sum * root * root
    return weighted_sum


def align(backend: Backend, operands: Operands, options: Options) -> Results:
    kernel, request, roots = _request(backend, operands, options, *FIELDS)
    fields = backend.call(kernel, request)
    if "score" in kernel.signature.weighted:
        fields["score"] = _in_callers_weights(fields["score"], roots)
    if backend.differentiates and not backend.differentiates_gap:
        fields["gap"] = stop_gradient(fields["gap"])
    return {name: fields[name] for name in FIELDS}


def rmsd(backend: Backend, operands: Operands, options: Options) -> Array:
    kernel, request, _ = _request(backend, operands, options, options.distance)
    return backend.call(kernel, request)[options.distance]


def superpose(backend: Backend, operands: Operands, options: Options) -> Array:
    """Returns the moved mobile data. For "combined" those are a tuple of points and frames."""
    kernel, request, _ = _request(backend, operands, options, "moved")
    if (fused := options.mode.superposition) is None:
        return backend.call(kernel, request)["moved"]
    wanted = [name for name in fused.signature.results if name not in fused.saved]
    # Only a GPU gains from one kernel. Elsewhere the fit and the motion run one after the other.
    is_fused = "segments" not in operands and backend.runs_on_cuda(request.operands)
    run = backend.call if is_fused else backend.steps
    results = run(fused, request._replace(wanted=wanted))
    return results["moved"] if len(wanted) == 1 else tuple(results[name] for name in wanted)


def cross_covariance(backend: Backend, operands: Operands, options: Options) -> Array:
    """Computes E = Σ w x yᵀ (equation 11), where the kernel itself has the mean."""
    wanted = "covariance", "weight"
    kernel, request, roots = _request(backend, operands, options, *wanted, may_stay=False)
    means = backend.call(kernel, request)
    return _in_callers_weights(means["covariance"] * means["weight"][..., None, None], roots, 2)


def pairwise_rmsd(backend: Backend, sets: Operands, squared: bool = False) -> Array:
    """Without a target, the mobile frames are compared with each other."""
    sets, dtype, symmetric = sets.sets(), sets.dtype, sets.target is None
    if sets.weights is not None:
        weights, _ = backend.normalized_weights(sets.weights, sets.mask, dtype, Grouping())
        sets = sets.replace(weights=weights)
    sets = backend.converted(sets, dtype)
    rows, columns = sets.mobile, backend.on_every_device(sets.mobile if symmetric else sets.target)
    operands = Operands(rows=rows, columns=columns) | sets.replace(mobile=None, target=None)
    kernel = pairwise.PAIRWISE_SQUARES if squared else pairwise.PAIRWISE
    (result,) = kernel.signature.results
    return backend.call(kernel, Request(operands, {"symmetric": symmetric}, (result,)))[result]


@reorders
def pairwise_deviation(backend: Backend, sets: Operands, squared: bool = False) -> Array:
    """Computes the same table without a fit. The kernel broadcasts the frames, and copies none."""
    columns = sets.mobile if sets.target is None else sets.target

    def rows(frames: Array) -> Array:
        pairs = sets.replace(mobile=frames[:, None], target=columns[None])
        return rmsd(backend, pairs, IN_PLACE._replace(squared=squared))

    # Array operations store the difference of each pair, and a kernel stores nothing.
    if not backend.differentiates and (backend is backend.host or backend.runs_on_cuda(sets)):
        return rows(sets.mobile)
    return backend.map(rows, sets.mobile, math.prod(columns.shape))
