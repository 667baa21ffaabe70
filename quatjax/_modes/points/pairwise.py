"""The RMSDs of all pairs, as fits of points."""

import math

from quatjax._kernels.backend import Backend
from quatjax._kernels.kernel import Kernel, Request
from quatjax._kernels.signature import SWITCH, WEIGHTING, Signature
from quatjax._math.arrays import Array, is_nan, where, with_rank
from quatjax._math.operands import Operands, Results
from quatjax._modes.points.fit import FitOptions
from quatjax._modes.points.mode import fit_points


def _by_columns(backend: Backend, request: Request) -> Array:
    """Fits a few columns at a time, so that memory stays linear in the number of frames."""
    rows, all_columns = request.operands["rows"], request.operands["columns"][0]
    weights, mask = with_rank(request.operands.weights, 3), with_rank(request.operands.mask, 3)

    def columns(frames: Array) -> Array:
        pairs = Operands.of(rows[None], frames[:, None], weights, mask)
        return fit_points(backend, pairs, FitOptions(), ("rmsd",))["rmsd"]

    return backend.map(columns, all_columns, math.prod(rows.shape)).mT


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
PAIRWISE: Kernel[Backend] = Kernel(_TABLE, _table, _differentiable_table, loops=True)
