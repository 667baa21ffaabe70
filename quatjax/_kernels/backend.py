"""All that differs between array libraries: how kernels run, their derivatives, and loops.

Modes and analyses are given a backend, and never import one. Each kernel takes arrays whose leading
axes broadcast, and is differentiable if the backend is.
"""

import abc
import contextlib
import functools
from collections.abc import Callable
from typing import Concatenate, NamedTuple, ParamSpec, Protocol, TypeVar

import numpy as np

from quatjax._kernels.kernel import Kernel, Request
from quatjax._math import implicit, linalg, quaternions, solver
from quatjax._math.arrays import (
    Array,
    Namespace,
    Shape,
    Tree,
    dtype_of,
    leaves,
    map_arrays,
    stop_gradient,
    where,
)
from quatjax._math.linalg import Matrix, Vector
from quatjax._math.operands import INDICES, Operands, Results, Segments
from quatjax._math.precision import in_precision, working_dtype
from quatjax._math.sums import Grouping, Segmented, Weighting

NUMBERS_AT_ONCE = 1 << 23

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
# A job takes its backend, then its arrays by position, and then its fixed choices by keyword.
Job = Callable[Concatenate["Backend", Arguments], Result]
# An optimality condition takes a quaternion and the data. It gives the torque, which is 0 at the
# minimum, and the Hessian of the cost. Both are per radian, and the Hessian must be of order 1.
# Further unknowns may follow the quaternion, and then their forces follow the torque.
Condition = Callable[[Vector, Operands], tuple[Vector, Matrix]]
# This iterates a step from a start, and says whether that settled. Its last argument tells it
# whether the step is the linear one of a derivative.
Settle = Callable[[Callable[[Array], Array], Array, bool], tuple[Array, Array]]


class Settling(Protocol):
    @property
    def settled(self) -> Array:
        """Tells which items have their final values. A further step leaves those as they are."""


State = TypeVar("State", bound=Settling)


class Loop(NamedTuple):
    most_steps: int
    # Tensor operations on a GPU take so many steps, since a look at the state would wait for it.
    fixed_steps: int
    # Stragglers are a few items that take many more steps than the others.
    has_stragglers: bool = False


class Backend(abc.ABC):
    """Computes values alone. `Differentiating` adds the derivatives."""

    xp: Namespace
    # Where each new shape is compiled, it pays to pad the arrays to a few shapes.
    compiles = False
    # Where no compiler fuses the operations, their number sets the time.
    counts_operations = False
    differentiates = False
    differentiates_gap = False
    # Such a backend keeps a bad item's NaN out of a composite kernel's derivatives by itself.
    isolates_bad_items = False
    # In such a backend, `subroutine` skips the work for the items or points that do not need it.
    can_skip = False

    def run(
        self, job: Job[Arguments, Result], /, *arrays: Arguments.args, **choices: Arguments.kwargs
    ) -> Result:
        """Runs a job from outside. This is where a backend may compile it."""
        return job(self, *arrays, **choices)

    @property
    def values_only(self) -> "Backend":
        """The backend that runs the same kernels with their operands held constant."""
        return self

    @property
    def host(self) -> "Backend":
        """The backend for NumPy arrays that compiles nothing."""
        return self

    def allowing_float64(self) -> contextlib.AbstractContextManager[object]:
        return contextlib.nullcontext()

    # These methods bring arrays into the form that the kernels take.

    def constant(self, values: np.ndarray, like: Array) -> Array:
        """Puts the values on the device of `like`. Floats also get its precision."""
        return self.xp.asarray(values, like.dtype if values.dtype.kind == "f" else None)

    def normalized_weights(
        self, weights: Array, mask: Array | None, dtype: np.dtype, grouping: Grouping
    ) -> tuple[Array, Array | None]:
        """Scales each item's weights into a range where no sum over- or underflows.

        It also returns the root of the factor that it took out. A bad weight becomes NaN. The
        checks have already done all that for NumPy's weights.
        """
        return weights, None

    def converted(self, arrays: Tree, dtype: np.dtype) -> Tree:
        """Converts all numbers to one precision, unless the kernels do that themselves."""
        return map_arrays(
            lambda x: x if dtype_of(x).kind == "b" else in_precision(x, dtype), arrays
        )

    def runs_on_cuda(self, arrays: object) -> bool:
        """Tells whether these arrays go to the CUDA kernels.

        Those read any mix of floating types and scale the weights by themselves, and so does
        whatever runs in their place.
        """
        return False

    def runs_each_operation_alone(self, operands: Results) -> bool:
        """Tells whether a small kernel would pay.

        A compiler does better with the kernel's steps.
        """
        return False

    def has_tiles(self, arrays: object) -> bool:
        """Tells whether it computes a table of all pairs from products of tiles."""
        return self.compiles or self.runs_on_cuda(arrays)

    def readable(self, arrays: Tree) -> Tree:
        """Converts the arrays only if a kernel could not read them as they are."""
        if self.runs_on_cuda(arrays):
            return arrays
        return self.converted(arrays, working_dtype(*leaves(arrays)))

    def prepared(
        self, kernel: "Kernel[Backend]", operands: Operands, may_stay: bool
    ) -> tuple[Operands, Array | None]:
        """Gives a fit's operands one batch rank, one precision, and weights of order 1.

        It also returns the root of the factor that it took out of the weights. If nothing but the
        kernel reads the operands, they `may_stay` as they are for a kernel that converts them.
        """
        operands, dtype = kernel.with_one_batch_rank(operands), operands.dtype
        numbers = {name: x for name, x in operands.items() if name not in INDICES}
        # Weights that are wider than the data must be scaled before they are rounded.
        if may_stay and self.runs_on_cuda(numbers) and working_dtype(*numbers.values()) == dtype:
            return operands, None
        root = None
        if (weights := operands.weights) is not None:
            grouping = self.grouping(operands.segments)
            numbers["weights"], root = self.normalized_weights(
                weights, operands.mask, dtype, grouping
            )
        return operands | self.converted(numbers, dtype), root

    # These methods run kernels, and the steps that those are made of.

    def call(self, kernel: "Kernel[Backend]", request: Request) -> Results:
        """Computes the wanted results. A backend overrides this to use compiled code."""
        operands = kernel.with_one_batch_rank(stop_gradient(request.operands))
        return self.primal(kernel, request._replace(operands=operands))

    def primal(self, kernel: "Kernel[Backend]", request: Request) -> Results:
        """Computes the wanted results in array operations, each with the whole batch shape."""
        batch, results = kernel.batch_shape(request.operands), self.steps(kernel, request)
        shapes = kernel.signature.result_shapes(request.operands)

        def whole(result: Array, shape: Shape) -> Array:
            return result if result.shape == shape else self.xp.broadcast_to(result, shape)

        return {name: whole(results[name], batch + shapes[name]) for name in request.wanted}

    def steps(self, kernel: "Kernel[Backend]", request: Request) -> Results:
        """Runs the kernel's primal. A backend may arrange those steps for its own compiler."""
        assert kernel.primal is not None
        return kernel.primal(self, request)

    def grouping(self, segments: Segments | None = None) -> Grouping:
        return Grouping() if segments is None else Segmented(segments)

    def weighting(self, sets: Operands) -> Weighting:
        return Weighting(self.grouping(sets.segments), sets)

    def subroutine(
        self,
        function: Callable[..., Vector],
        inputs: Vector,
        *choices: object,
        needed: Array = True,
    ) -> Vector:
        """Computes function(backend, inputs, *choices), without derivatives.

        All generated kernels share one copy of it. Its results are arbitrary wherever it is not
        `needed`.
        """
        return function(self, inputs, *choices)

    def einsum(self, subscripts: str, a: Array, b: Array) -> Array:
        """Multiplies large matrices in at least their own precision, and so never in TF32."""
        return self.xp.einsum(subscripts, a, b)

    def solve(self, covariance: Matrix, with_gap: bool = True) -> tuple[Vector, Array, Array]:
        """Runs the solver inside a kernel. A backend may trace it only once."""
        return solver.solve(covariance, with_gap)

    def symmetric_eigensystem(self, matrix: Matrix) -> tuple[Vector, Vector]:
        return solver.symmetric_eigensystem(matrix)

    def square_short_arc(self, q: Vector) -> Array:
        """Computes arccos²|w| for a unit quaternion: the square of the arc to 1 or to -1."""
        return quaternions.square_arc([where(q[0] < 0, -q[0], q[0]), *q[1:]])

    def arc_factors(self, q: Vector) -> tuple[Array, Array]:
        """Computes φ / sin φ and (1 - φ cot φ) / sin² φ for that arc φ of a unit quaternion."""
        return quaternions.arc_factors(where(q[0] < 0, -q[0], q[0]), linalg.dot(q[1:], q[1:]))

    # The definitions attach derivatives to known values through these hooks. Here the hooks keep
    # the values, and `Differentiating` overrides every one of them.

    def with_derivatives_of(self, value: Tree, expression: Tree) -> Tree:
        """Returns `value`, with the derivatives of the equal `expression`."""
        return value

    def with_slope(
        self, function: Callable[[Vector], Array], slope: Callable[[Vector], Vector], at: Vector
    ) -> Array:
        """Computes function(at). A backend may take its gradient from `slope`, which is cheaper."""
        return function(at)

    def with_rule(
        self,
        value: Array,
        expression: Callable[[Tree], Array],
        change: Callable[[Tree, Tree], Array],
        arguments: Tree,
    ) -> Array:
        """Returns `value`, with the derivatives of expression(arguments).

        A backend may take them from change(arguments, tangents), which is cheaper.
        """
        return value

    def implicit_eigenpair(
        self, matrix: Matrix, value: Array, vector: Vector
    ) -> tuple[Array, Vector]:
        """Gives a known top eigenpair of a symmetric matrix of order 1 its derivatives."""
        return value, vector

    def implicit_argmin(self, condition: Condition, quaternion: Vector, sets: Operands) -> Vector:
        """Gives a known minimum over rotations its derivatives, from its optimality condition."""
        return quaternion

    def fixed_point(
        self, step: Callable[[Array], Array], start: Array, settle: Settle
    ) -> tuple[Array, Array]:
        """Returns the point that `step` leaves where it is, and whether the iteration settled."""
        return settle(step, start, False)

    # These methods are the loops.

    def until_settled(
        self, step: Callable[[Tree, State], State], data: Tree, state: State, loop: Loop
    ) -> State:
        """Repeats state = step(data, state). A backend may go on with only some of the items."""
        for _ in range(loop.most_steps):
            if state.settled.all():
                break
            state = step(data, state)
        return state

    def repeat(self, count: int, step: Callable[[Tree], Tree], state: Tree) -> Tree:
        """Repeats state = step(state)."""
        for _ in range(count):
            state = step(state)
        return state

    def map(
        self,
        function: Callable[[Array], Array],
        items: Array,
        numbers_each: int,
        in_runs: bool = False,
    ) -> Array:
        """Computes function(items) in runs along the first axis, which bounds the memory.

        A compiler gets one item at a time, unless the function is much faster `in_runs`.
        """
        step = max(1, NUMBERS_AT_ONCE // max(1, int(numbers_each)))
        runs = range(0, max(1, len(items)), step)
        return self.xp.concatenate([function(items[start : start + step]) for start in runs])

    def on_every_device(self, array: Array) -> Array:
        """Gives each device the whole of an array that may be split between them."""
        return array

    def reordering(self, function: Callable[..., Result], sets: Operands, *others: Array) -> Result:
        """Computes function(sets, *others), which gathers or sorts points, or loops over items.

        JAX cannot infer explicit shardings for such work. Each result must start with the batch.
        """
        return function(sets, *others)

    def indices_from_host(
        self, search: Callable[..., np.ndarray], shape: Shape, *arrays: Array
    ) -> Array:
        """Runs a search in NumPy. Under `vmap` it gets arrays with further leading axes."""
        return search(*arrays)


def reorders(job: Callable[..., Result]) -> Callable[..., Result]:
    """Marks a job that takes its sets first, and must run through `Backend.reordering`."""

    @functools.wraps(job)
    def run(backend: Backend, sets: Operands, *others: Array, **choices: object) -> Result:
        return backend.reordering(functools.partial(job, backend, **choices), sets, *others)

    return run


class Differentiating(Backend):
    """A backend with derivatives. It must supply `with_derivatives_of`, and gets the rest from it.

    No hook here drops a derivative silently: each one either gives it, or raises.
    """

    differentiates = True
    # The implicit rules are exact up to this order of derivatives.
    exact_orders = 1

    @property
    @abc.abstractmethod
    def values_only(self) -> Backend: ...

    @abc.abstractmethod
    def with_derivatives_of(self, value: Tree, expression: Tree) -> Tree: ...

    def call(self, kernel: Kernel[Backend], request: Request) -> Results:
        return self.definition(kernel, request)

    def definition(self, kernel: Kernel[Backend], request: Request) -> Results:
        """Computes the wanted results in array operations that the library can differentiate."""
        if kernel.differentiable is None:
            raise NotImplementedError(f"the kernel {kernel.name} has no derivative")
        operands = kernel.with_one_batch_rank(request.operands)
        results = kernel.differentiable(self, request._replace(operands=operands))
        return {name: results[name] for name in request.wanted}

    def with_rule(
        self,
        value: Array,
        expression: Callable[[Tree], Array],
        change: Callable[[Tree, Tree], Array],
        arguments: Tree,
    ) -> Array:
        return self.with_derivatives_of(value, expression(arguments))

    def implicit_eigenpair(
        self, matrix: Matrix, value: Array, vector: Vector
    ) -> tuple[Array, Vector]:
        attach = self.with_derivatives_of
        return implicit.eigenpair_by_newton_steps(matrix, value, vector, attach, self.exact_orders)

    def implicit_argmin(self, condition: Condition, quaternion: Vector, sets: Operands) -> Vector:
        hessian = stop_gradient(condition(quaternion, stop_gradient(sets))[1])

        def torque_at(q: Vector) -> Vector:
            # A quaternion moves by half the angle that it turns.
            return linalg.scaled(condition(q, sets)[0], 0.5)

        known, attach = linalg.gathered(quaternion), self.with_derivatives_of
        return implicit.newton_steps(known, hessian, torque_at, attach, self.exact_orders)

    def fixed_point(
        self, step: Callable[[Array], Array], start: Array, settle: Settle
    ) -> tuple[Array, Array]:
        raise NotImplementedError(f"{type(self).__name__} cannot differentiate a fixed point")
