"""The RMSDs of all pairs, as fits of points."""

import math

from quatjax._core.arrays import Array, is_nan, where, with_rank
from quatjax._core.backend import Backend
from quatjax._core.kernel import Kernel, Request, operands_of
from quatjax._core.problem import FitOptions, PairedData, Results
from quatjax._core.signature import SWITCH, WEIGHTING, Signature
from quatjax._modes.points.kernels import fit_points


def _by_columns(backend: Backend, request: Request) -> Array:
    """A few columns at a time, so that memory stays linear in the frames."""
    rows, all_columns = request.operands["rows"], request.operands["columns"][0]
    sets = request.sets()._replace(mobile=rows, target=all_columns)
    weights, mask = with_rank(sets.weights, 3), with_rank(sets.mask, 3)

    def columns(frames: Array) -> Array:
        pairs = PairedData(sets.mobile[None], frames[:, None], weights, mask)
        return fit_points(backend, pairs, FitOptions(), ("rmsd",))["rmsd"]

    return backend.map(columns, sets.target, math.prod(sets.mobile.shape)).mT


def _table(backend: Backend, request: Request) -> Results:
    table = _by_columns(backend, request)
    if not request.flags["symmetric"]:
        return {"rmsd": table}
    upper = backend.xp.triu(table, 1)
    return {"rmsd": where(is_nan(table), math.nan, upper + upper.mT)}


def _differentiable_table(backend: Backend, request: Request) -> Results:
    values = backend.values_only.call(PAIRWISE, request)
    return backend.with_derivatives_of(values, {"rmsd": _by_columns(backend, request)})


# An item is one frame, and its result is its row of the table.
_TABLE = Signature(
    "pairwise_rmsd",
    {"rows": "N3", "columns": "MN3", **WEIGHTING},
    {"rmsd": "M"},
    {"symmetric": SWITCH},
    "tuned",
)
PAIRWISE: Kernel[Backend] = Kernel(_TABLE.name, _TABLE, _table, _differentiable_table, loops=True)


def pairwise_rmsd(backend: Backend, sets: PairedData, symmetric: bool) -> Array:
    """Between every mobile frame and every target frame."""
    operands = operands_of(sets)
    operands = {"rows": operands.pop("mobile"), "columns": operands.pop("target")} | operands
    return backend.call(PAIRWISE, Request(operands, {"symmetric": symmetric}, ("rmsd",)))["rmsd"]
