"""A fit of frames and the motion that follows it as one kernel, which spares a GPU a launch.

A fit of points needs no such kernel, since the moved points are one of its own results.
"""

from collections.abc import Callable
from typing import NamedTuple

from quatjax._kernels.backend import Backend
from quatjax._kernels.kernel import Kernel, Request, ending_in, suffixed
from quatjax._kernels.signature import BOOLEANS, Signature, cotangents, cotangents_like
from quatjax._math.arrays import flags_like
from quatjax._math.operands import Operands, Results


class Move(NamedTuple):
    """Names a kernel that moves one of the fit's operands, that operand, and the moved result."""

    kernel: Kernel[Backend]
    operand: str
    result: str

    @property
    def fields(self) -> list[str]:
        """Lists the fields of the fit that the kernel reads. Its first operand is the data."""
        return list(self.kernel.signature.operands)[1:]

    def operands(self, given: Operands, fit: Results) -> Operands:
        data = next(iter(self.kernel.signature.operands))
        # The modes with frames never mirror, so the backward pass need not keep that flag.
        fit = fit | {"reflected": flags_like(fit["scale"], False)}
        operands = Operands({data: given[self.operand]}) | {name: fit[name] for name in self.fields}
        return operands.with_segments(given.segments)


def _steps(fit: Kernel[Backend], moves: tuple[Move, ...], fields: list[str]) -> Callable:
    def steps(backend: Backend, request: Request) -> Results:
        wanted = [name for name in fit.signature.results if name in (*fields, *request.wanted)]
        results = backend.call(fit.suited_to(request.operands), request._replace(wanted=wanted))
        for move in moves:
            moving = Request(move.operands(request.operands, results), {}, ("moved",))
            results[move.result] = backend.call(move.kernel.suited_to(moving.operands), moving)[
                "moved"
            ]
        return results

    return steps


def _chain_rule(fit: Kernel[Backend], moves: tuple[Move, ...]) -> Callable:
    def pull_back(backend: Backend, request: Request) -> Results:
        """The moved data depend on the mobile data directly, and on all data through the fit."""
        given, direct = request.operands, {}
        of_fields: Results = {}
        for move in moves:
            if f"{move.result}_bar" not in given:
                continue
            backward = move.kernel.backward
            assert backward is not None
            operands = move.operands(given, given) | {"moved_bar": given[f"{move.result}_bar"]}
            found = backend.call(backward, Request(operands, {}, tuple(backward.signature.results)))
            direct[f"{move.operand}_bar"] = found.pop(next(iter(found)))
            for name, bar in ending_in("_bar", found).items():
                of_fields[name] = of_fields[name] + bar if name in of_fields else bar

        assert fit.backward is not None
        saved = {name: given[name] for name in fit.saved}
        operands = fit.own(given) | saved | suffixed(of_fields, "_bar")
        found = backend.call(fit.backward, request._replace(operands=operands))
        return {name: bar + direct[name] if name in direct else bar for name, bar in found.items()}

    return pull_back


def superposition(name: str, fit: Kernel[Backend], *moves: Move) -> Kernel[Backend]:
    """The kernel has no C++, because a CPU runs its parts as fast one after the other."""
    fields = [field for move in moves for field in move.fields if field not in BOOLEANS]
    saved = {field: fit.signature.results[field] for field in (*fields, *fit.saved)}
    moved = {move.result: f"={move.operand}" for move in moves}
    operands, options = fit.signature.operands, fit.signature.options
    backward = Signature(
        f"pull_back_{name}",
        operands | saved | cotangents(moved),
        cotangents_like(operand for operand in operands if operand not in BOOLEANS),
        options,
        cpp=None,
    )
    steps = _steps(fit, moves, fields)
    return Kernel(
        Signature(name, operands, moved | saved, options, cpp=None),
        steps,
        steps,
        backward=Kernel(backward, _chain_rule(fit, moves), is_fused=True),
        saved=tuple(saved),
        is_fused=True,
    )
