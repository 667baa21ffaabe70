"""JAX as a backend. Each job becomes one compiled program."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec

from quatjax._backends.jax import (
    custom_jvps,
    handover,
    host_calls,
    loops,
    on_cuda,
    pairwise,
    registration,
    sums,
    weights,
)
from quatjax._backends.jax.primitive import JaxRules
from quatjax._backends.jax.sharding import resharded
from quatjax._backends.native import library
from quatjax._backends.native.backend import NATIVE
from quatjax._kernels.backend import (
    NUMBERS_AT_ONCE,
    Arguments,
    Backend,
    Differentiating,
    Job,
    Result,
)
from quatjax._kernels.derivatives import KernelCall, Run
from quatjax._kernels.kernel import Kernel, Request
from quatjax._kernels.weights import with_any_weights
from quatjax._libraries.jax import compat
from quatjax._math import solver
from quatjax._math.arrays import FLOAT64, Array, Tree, leaves, map_arrays
from quatjax._math.linalg import Matrix, Vector
from quatjax._math.operands import Operands, Results, Segments
from quatjax._math.sums import Grouping, Weighting
from quatjax._modes.frames.mode3d import FIT_FRAMES, FIT_FRAMES_IN_STEPS
from quatjax._modes.points.mode import FIT_POINTS
from quatjax._modes.points.pairwise import TILES

_CUDA_TYPES = (jnp.float64, jnp.float32, jnp.float16, jnp.bfloat16, jnp.bool_)


def _with_last_axis_whole(array: Array) -> Array:
    return resharded(array, [*tuple(jax.typeof(array).sharding.spec)[:-1], None])


class JaxValues(Backend):
    """Runs the kernels and the loops, without derivatives."""

    xp, compiles = jnp, True
    normalized_weights = staticmethod(weights.normalized)
    indices_from_host = staticmethod(host_calls.indices_from_host)
    until_settled = staticmethod(loops.until_settled)
    # The solver has a jit of its own, so that it is traced only once for each shape.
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
        return _RULES.apply(KernelCall.of(kernel, request), lax.stop_gradient(request.operands))

    @contextlib.contextmanager
    def allowing_float64(self) -> Iterator[None]:
        with compat.eagerly(), jax.enable_x64(True):
            yield

    def runs_on_cuda(self, arrays: object) -> bool:
        return on_cuda.is_default() and all(x.dtype in _CUDA_TYPES for x in leaves(arrays))

    def solve(self, covariance: Matrix, with_gap: bool = True) -> tuple[Vector, Array, Array]:
        # XLA drops the gap by itself.
        return self._solve(covariance)

    def constant(self, values: np.ndarray, like: Array) -> Array:
        return jnp.asarray(values, like.dtype if values.dtype.kind == "f" else jnp.int32)

    def grouping(self, segments: Segments | None = None) -> Grouping:
        return sums.FusedGrouping() if segments is None else super().grouping(segments)

    def weighting(self, sets: Operands) -> Weighting:
        return sums.FencedWeighting(self.grouping(sets.segments), sets)

    def prepared(
        self, kernel: Kernel[Backend], operands: Operands, may_stay: bool
    ) -> tuple[Operands, Array | None]:
        if "segments" in operands and "weights" in operands:
            # JAX cannot infer an explicit sharding for the sums that scale each segment's weights.
            names = operands.keys() & {"segments", "weights", "mask"}
            operands = operands | {name: _with_last_axis_whole(operands[name]) for name in names}
        return super().prepared(kernel, operands, may_stay)

    def steps(self, kernel: Kernel[Backend], request: Request) -> Results:
        if kernel is TILES:
            return {"rmsd": pairwise.table(self, request.operands, request.flags["symmetric"])}
        results = super().steps(kernel, request)
        is_proper = not (request.flags.get("mirror") or request.flags.get("either_hand"))
        has_flag = {"reflected", "gap"} <= results.keys()
        if FIT_POINTS in (kernel, kernel.even) and is_proper and has_flag:
            # This is false everywhere, but unlike a constant it is sharded as the batch is.
            results["reflected"] = results["gap"] < 0
        return results

    def repeat(self, count: int, step: Callable[[Tree], Tree], state: Tree) -> Tree:
        return lax.fori_loop(0, count, lambda _, last: step(last), state)

    def einsum(self, subscripts: str, a: Array, b: Array) -> Array:
        return jnp.einsum(subscripts, a, b, precision=lax.Precision.HIGHEST)

    def map(
        self,
        function: Callable[[Array], Array],
        items: Array,
        numbers_each: int,
        in_runs: bool = False,
    ) -> Array:
        # jax.export may leave a length open.
        in_runs = in_runs and isinstance(numbers_each * items.shape[0], int)
        step = max(1, NUMBERS_AT_ONCE // max(1, numbers_each)) if in_runs else None
        if step and step >= len(items):
            return function(items)
        # Each item is computed again on the way back, rather than stored.
        return lax.map(jax.checkpoint(lambda x: function(x[None])[0]), items, batch_size=step)

    def on_every_device(self, array: Array) -> Array:
        return resharded(array, [None] * array.ndim)

    def reordering(self, function: Callable[..., Result], sets: Operands, *others: Array) -> Result:
        """XLA finds the shardings inside, and the results are sharded as the mobile batch is."""
        meshes = (jax.typeof(x).sharding.mesh for x in sets.values())
        if (mesh := next((mesh for mesh in meshes if mesh.explicit_axes), None)) is None:
            return function(sets, *others)
        missing = FIT_POINTS.batch_rank(sets.sets()) + 2 - sets.mobile.ndim
        spec = PartitionSpec(*[None] * missing, *tuple(jax.typeof(sets.mobile).sharding.spec)[:-2])
        with jax.sharding.use_abstract_mesh(mesh):
            # Values that were kept for the backward pass would carry the inner mesh out of here.
            inferred = jax.sharding.auto_axes(function, out_sharding=spec)
            results: Result = jax.checkpoint(inferred)(sets, *others)
            return results


def _runs_compiled() -> bool:
    """Tells whether the default device has our kernels, and with them their backward passes."""
    is_native = jax.default_backend() == "cpu" and registration.backend() == "native"
    return on_cuda.is_default() or is_native


def _as_given(run: Run, kernel: Kernel, request: Request) -> Results:
    """Runs array operations on operands that may have been left as they came, for CUDA."""
    if kernel.loops or not on_cuda.is_default():
        return run(kernel, request)
    steps = functools.partial(run, kernel)
    return with_any_weights(steps, kernel.signature, request, _VALUES.grouping, weights.relative)


class _Rules(JaxRules):
    def primal(self, kernel: Kernel, request: Request) -> Results:
        return _as_given(_VALUES.primal, kernel, request)

    def definition(self, kernel: Kernel, request: Request) -> Results:
        return _as_given(JAX.definition, kernel, request)

    def has_derivative_calls(self, kernel: Kernel) -> bool:
        # XLA fuses the derivative of a definition well for points, but not for frames.
        if kernel.is_frame_pass or kernel is FIT_FRAMES_IN_STEPS:
            return True
        return kernel.backward is not None and _runs_compiled()


class JaxBackend(JaxValues, Differentiating):
    """Its custom rules are exact to every order, and cheaper than Newton's steps."""

    differentiates_gap = True
    with_derivatives_of = staticmethod(custom_jvps.with_derivatives_of)
    with_slope = staticmethod(custom_jvps.with_slope)
    with_rule = staticmethod(custom_jvps.with_rule)
    implicit_eigenpair = staticmethod(custom_jvps.implicit_eigenpair)
    implicit_argmin = staticmethod(custom_jvps.implicit_argmin)
    fixed_point = staticmethod(custom_jvps.fixed_point)
    from_host = staticmethod(handover.as_jax_arrays)

    @property
    def for_numpy(self) -> Backend:
        return _FOR_NUMPY

    def stays_on_host(self, *arrays: Array) -> bool:
        """Tells whether the arrays are known and on the host, and the results belong there too."""
        return handover.is_on_host(arrays or [np.empty(0)])

    def call(self, kernel: Kernel[Backend], request: Request) -> Results:
        if kernel is FIT_FRAMES and not _runs_compiled():
            kernel = FIT_FRAMES_IN_STEPS
        return _RULES.apply(KernelCall.of(kernel, request), request.operands)


class _ForNumpy(JaxValues):
    """Takes and gives NumPy arrays, and works in float64 where the input has that."""

    def run(
        self, job: Job[Arguments, Result], /, *arrays: Arguments.args, **choices: Arguments.kwargs
    ) -> Result:
        wide = any(array.dtype == FLOAT64 for array in leaves(arrays))
        with self.allowing_float64() if wide else compat.eagerly():
            return map_arrays(np.array, JAX.run(job, *arrays, **choices))


@functools.lru_cache(1024)
def _program(
    backend: Backend, job: Callable[..., Result], *choices: tuple[str, Hashable]
) -> Callable[..., Result]:
    """Makes one program for each set of choices, since static arguments would slow a small call."""

    def compute(*arrays: Array) -> Result:
        return job(backend, *arrays, **dict(choices))

    compute.__name__ = job.__name__
    return jax.jit(compute)


JAX, _VALUES, _FOR_NUMPY, _RULES = JaxBackend(), JaxValues(), _ForNumpy(), _Rules()


def _flattened(operands: Operands) -> tuple[tuple, tuple]:
    return tuple(operands.values()), tuple(operands)


jax.tree_util.register_pytree_node(Operands, _flattened, lambda names, x: Operands(zip(names, x)))
