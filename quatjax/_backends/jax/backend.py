"""JAX as a backend. Each job becomes one compiled program."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from quatjax._backends.jax import (
    derivatives,
    handover,
    loops,
    on_cuda,
    pairwise,
    primitive,
    pull_back,
    registration,
    sums,
    weights,
)
from quatjax._backends.jax.second_order import SecondOrder
from quatjax._backends.jax.sharding import has_sharded_items
from quatjax._backends.native import library
from quatjax._backends.native.backend import NATIVE
from quatjax._core import solver
from quatjax._core.arrays import FLOAT64, Array, Shape, Tree, leaves, map_arrays
from quatjax._core.backend import Arguments, Backend, Job, Result
from quatjax._core.grouping import Grouping
from quatjax._core.kernel import Kernel, Operands, Request
from quatjax._core.linalg import Matrix, Vector
from quatjax._core.problem import PairedData, Results
from quatjax._core.segments import Segments
from quatjax._core.weighting import Weighting
from quatjax._core.weights import with_any_weights
from quatjax._libraries.jax import compat
from quatjax._libraries.jax.fence import fence
from quatjax._modes.frames.matrix import SCATTER
from quatjax._modes.frames.mode3d import FIT_FRAMES, FIT_FRAMES_IN_STEPS
from quatjax._modes.points.kernels import FIT_POINTS
from quatjax._modes.points.pairwise import PAIRWISE

_OF_FRAMES = (FIT_FRAMES, FIT_FRAMES_IN_STEPS, SCATTER)
_CUDA_TYPES = (jnp.float64, jnp.float32, jnp.float16, jnp.bfloat16, jnp.bool_)


class JaxValues(Backend):
    """The kernels and loops, without derivatives."""

    xp, compiles = jnp, True
    normalized_weights = staticmethod(weights.normalized)
    until_settled = staticmethod(loops.until_settled)
    # Compiled apart, so that the solver is traced once for each shape.
    _solve = staticmethod(jax.jit(solver.solve))
    symmetric_eigensystem = staticmethod(jax.jit(solver.symmetric_eigensystem))

    @property
    def values_only(self) -> "JaxValues":
        return _VALUES

    @property
    def host(self) -> Backend:
        return NATIVE

    def run(
        self, job: Job[Arguments, Result], /, *arrays: Arguments.args, **choices: Arguments.kwargs
    ) -> Result:
        if library.builds() is None and (jax.default_backend() == "cpu" or on_cuda.devices()):
            library.explain_absence()
        return handover.launch(_program(self, job, *choices.items()), *arrays)

    def call(self, kernel: Kernel[Backend], request: Request) -> Results:
        operands = kernel.with_one_batch_rank(lax.stop_gradient(request.operands))
        request = request._replace(operands=operands)
        if kernel.is_composite and not (kernel.signature.cpp and _runs_compiled()):
            return self.primal(kernel, request)
        return primitive.bind(kernel, request, _lowered)

    def runs_on_cuda(self, arrays: object) -> bool:
        return on_cuda.is_default() and all(x.dtype in _CUDA_TYPES for x in leaves(arrays))

    def solve(self, covariance: Matrix, with_gap: bool = True) -> tuple[Vector, Array, Array]:
        # XLA drops the gap by itself.
        return self._solve(covariance)

    def constant(self, values: np.ndarray, like: Array) -> Array:
        return jnp.asarray(values, like.dtype if values.dtype.kind == "f" else jnp.int32)

    def grouping(self, segments: Segments | None = None) -> Grouping:
        return sums.FusedGrouping() if segments is None else super().grouping(segments)

    def weighting(self, sets: PairedData) -> Weighting:
        return sums.FencedWeighting(self.grouping(sets.segments), sets)

    def for_each_frame(
        self, function: Callable[..., dict[str, Vector]], sets: PairedData, per_item: tuple
    ) -> Results:
        return super().for_each_frame(function, sets, fence(per_item))

    def steps(self, kernel: Kernel[Backend], request: Request) -> Results:
        if kernel is PAIRWISE:
            return {"rmsd": pairwise.table(self, request.operands, request.flags["symmetric"])}
        results = super().steps(kernel, request)
        is_proper = not (request.flags.get("mirror") or request.flags.get("either_hand"))
        if (
            FIT_POINTS in (kernel, kernel.even)
            and is_proper
            and {"reflected", "gap"} <= results.keys()
        ):
            # This is false everywhere, but unlike a constant it is sharded as the batch is.
            results["reflected"] = results["gap"] < 0
        return results

    def repeat(self, count: int, step: Callable[[Tree], Tree], state: Tree) -> Tree:
        return lax.fori_loop(0, count, lambda _, last: step(last), state)

    def map(self, function: Callable[[Array], Array], items: Array, numbers_each: int) -> Array:
        # Each item is computed again on the way back, rather than stored.
        return lax.map(jax.checkpoint(lambda item: function(item[None])[0]), items)

    def indices_from_host(
        self, search: Callable[..., np.ndarray], shape: Shape, *arrays: Array
    ) -> Array:
        def on_host(*arrays: Array) -> np.ndarray:
            return search(*map(np.asarray, arrays)).astype(np.int32)

        result = jax.ShapeDtypeStruct(shape, jnp.int32)
        return jax.pure_callback(on_host, result, *arrays, vmap_method="broadcast_all")


def _runs_compiled() -> bool:
    """Whether the default device has our kernels, and with them their backward passes."""
    return on_cuda.is_default() or (
        jax.default_backend() == "cpu" and registration.backend() == "native"
    )


def _as_given(run: Callable[[Request], Results], kernel: Kernel, request: Request) -> Results:
    """run(request), for operands that may have been left as they came, for the CUDA kernels."""
    if kernel.loops or not on_cuda.is_default():
        return run(request)
    return with_any_weights(run, kernel.signature, request, _VALUES.grouping, weights.relative)


def _lowered(kernel: Kernel[Backend], request: Request) -> Results:
    return _as_given(functools.partial(_VALUES.primal, kernel), kernel, request)


class JaxBackend(JaxValues):
    differentiates = differentiates_gap = True
    with_derivatives_of = staticmethod(derivatives.with_derivatives_of)
    with_slope = staticmethod(derivatives.with_slope)
    with_rule = staticmethod(derivatives.with_rule)
    implicit_eigenpair = staticmethod(derivatives.implicit_eigenpair)
    implicit_argmin = staticmethod(derivatives.implicit_argmin)
    fixed_point = staticmethod(derivatives.fixed_point)
    from_host = staticmethod(handover.as_jax_arrays)

    @property
    def for_numpy(self) -> Backend:
        return _FOR_NUMPY

    def stays_on_host(self, *arrays: Array) -> bool:
        """Whether the arrays are known and on the host, and results belong there."""
        return handover.is_on_host(arrays or [np.empty(0)])

    def fast_unless_differentiated(
        self, function: Callable[[Backend, Tree], Result], arguments: Tree
    ) -> Result:
        fast, definition = (functools.partial(function, backend) for backend in (_VALUES, self))
        return derivatives.fast_unless_differentiated(fast, definition, arguments)

    def call(self, kernel: Kernel[Backend], request: Request) -> Results:
        operands, flags, asked = kernel.with_one_batch_rank(request.operands), *request[1:]
        rank = kernel.batch_rank(operands)
        if kernel is FIT_FRAMES and not _runs_compiled():
            kernel = FIT_FRAMES_IN_STEPS
        has_backward = kernel.backward is not None and _runs_compiled()
        # XLA makes few kernels of the definitions for points, but not of those for frames.
        has_backward = has_backward or kernel in _OF_FRAMES
        wanted = kernel.with_saved(asked) if has_backward else asked

        def values(operands: Operands, wanted: Sequence[str] = wanted) -> Results:
            return _VALUES.call(kernel, Request(operands, flags, wanted))

        def defined(operands: Operands) -> Results:
            assert kernel.differentiable is not None
            define = functools.partial(kernel.differentiable, self)
            results = _as_given(define, kernel, Request(operands, flags, wanted))
            return {name: results[name] for name in wanted}

        def definition(operands: Operands) -> Results:
            if not has_sharded_items(list(operands.values()), rank):
                return defined(operands)
            return primitive.with_automatic_axes(defined, kernel, Request(operands, flags, wanted))

        def with_backward_pass(operands: Operands) -> Results:
            pull: pull_back.PullBack
            push: pull_back.Push | None
            if kernel.tangents:
                second = SecondOrder(kernel, flags, rank, definition)
                pull, push = second.pull, second.push
            else:
                lowered = _lowered if kernel in _OF_FRAMES else None
                by_kernel = functools.partial(pull_back.by_kernel, kernel, flags, rank, lowered)
                pull, push = pull_back.differentiated_by_definition(by_kernel, rank), None
            results = pull_back.with_backward_pass(values, definition, pull, operands, rank, push)
            return {name: results[name] for name in asked}

        if kernel.is_frame_pass and not has_backward:
            part_by_part = functools.partial(pull_back.in_parts, rank)
            in_parts = pull_back.differentiated_by_definition(part_by_part, rank)
            return pull_back.with_backward_pass(values, definition, in_parts, operands, rank)
        # Only a backward pass needs the saved results, and an RMSD alone is faster without them.
        return derivatives.fast_unless_differentiated(
            functools.partial(values, wanted=asked),
            with_backward_pass if has_backward else definition,
            operands,
        )


class _ForNumpy(JaxValues):
    """From NumPy arrays to NumPy arrays, in float64 where the input has it."""

    def run(
        self, job: Job[Arguments, Result], /, *arrays: Arguments.args, **choices: Arguments.kwargs
    ) -> Result:
        wide = any(array.dtype == FLOAT64 for array in leaves(arrays))
        with compat.eagerly(), jax.enable_x64(True) if wide else contextlib.nullcontext():
            return map_arrays(np.array, JAX.run(job, *arrays, **choices))


@functools.lru_cache(1024)
def _program(
    backend: Backend, job: Callable[..., Result], *choices: tuple[str, Hashable]
) -> Callable[..., Result]:
    """One for each set of choices, since static arguments would slow a small call."""

    def compute(*arrays: Array) -> Result:
        return job(backend, *arrays, **dict(choices))

    compute.__name__ = job.__name__
    return jax.jit(compute)


JAX, _VALUES, _FOR_NUMPY = JaxBackend(), JaxValues(), _ForNumpy()
