"""All that differs between array libraries: the kernels, derivatives, and loops.

Modes and algorithms are given a backend, and never import one. Each kernel takes arrays whose
leading axes broadcast, and is differentiable if the backend is.
"""

import abc
from collections.abc import Callable
from typing import Concatenate, NamedTuple, ParamSpec, Protocol, TypeVar

import numpy as np

from quatjax._core import linalg, quaternions, solver
from quatjax._core.arrays import (
    Array,
    Namespace,
    Shape,
    Tree,
    cast,
    dtype_of,
    leaves,
    map_arrays,
    where,
    working_dtype,
)
from quatjax._core.frames import Frames
from quatjax._core.grouping import Grouping
from quatjax._core.kernel import Kernel, Request
from quatjax._core.linalg import Matrix, Vector
from quatjax._core.problem import Pair, PairedData, Problem, Results
from quatjax._core.segments import Segmented, Segments
from quatjax._core.weighting import Weighting

_NUMBERS_AT_ONCE = 1 << 23

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
# A job takes its backend, then its arrays by position, and then its fixed choices by keyword.
Job = Callable[Concatenate["Backend", Arguments], Result]
# From a quaternion and the data: the torque, which is 0 at the minimum, and the Hessian at order 1,
# both per radian.
Condition = Callable[[Vector, PairedData], tuple[Vector, Matrix]]


class Settling(Protocol):
    @property
    def settled(self) -> Array:
        """Which items have their final values. A further step leaves those as they are."""


State = TypeVar("State", bound=Settling)


class Loop(NamedTuple):
    most_steps: int
    # A fixed count avoids a host sync on a GPU.
    fixed_steps: int
    # Whether a few items take many more steps than the others.
    has_stragglers: bool = False


class Backend(abc.ABC):
    xp: Namespace
    # Whether each new shape is compiled, so that it pays to pad to a few.
    compiles = False
    differentiates = False
    differentiates_gap = False
    # Whether it keeps a bad item's NaN out of the derivatives of a composite kernel by itself.
    isolates_bad_items = False
    # Whether `subroutine` skips the work for the items or points that do not need it.
    can_skip = False

    @abc.abstractmethod
    def run(
        self, job: Job[Arguments, Result], /, *arrays: Arguments.args, **choices: Arguments.kwargs
    ) -> Result:
        """Runs a job from outside, which is where a backend may compile it."""

    @property
    def values_only(self) -> "Backend":
        """The same kernels, with their operands held constant."""
        return self

    @property
    def host(self) -> "Backend":
        """The backend for NumPy arrays that compiles nothing."""
        return self

    # Arrays.

    def constant(self, values: np.ndarray, like: Array) -> Array:
        """On the device of `like`, and if they are floats, in its precision."""
        return self.xp.asarray(values, like.dtype if values.dtype.kind == "f" else None)

    def normalized_weights(
        self, weights: Array, mask: Array | None, dtype: np.dtype, grouping: Grouping
    ) -> tuple[Array, Array | None]:
        """The weights in a range where no sum over- or underflows, and the root of the factor
        taken out of each item's. A bad weight becomes NaN. Known weights come that way.
        """
        return weights, None

    def converted(self, arrays: Tree, dtype: np.dtype) -> Tree:
        """With all numbers in one precision, unless the kernels see to that themselves."""
        return map_arrays(lambda x: cast(x, dtype) if dtype_of(x).kind != "b" else x, arrays)

    def runs_on_cuda(self, arrays: object) -> bool:
        """Whether these arrays go to the CUDA kernels. Those read any mix of floating types and
        scale the weights by themselves, and whatever stands in for them does the same.
        """
        return False

    def readable(self, arrays: Tree) -> Tree:
        """In types that a kernel can read."""
        if self.runs_on_cuda(arrays):
            return arrays
        return self.converted(arrays, working_dtype(*leaves(arrays)))

    def prepared(self, problem: Problem, frame_ranks: Pair | None, for_kernel: bool) -> Problem:
        """With one number of batch axes, in one precision, and with weights of order 1.

        If the arrays are only `for_kernel`, the last two may be left to that kernel.
        """
        problem, dtype = problem.with_one_batch_rank(frame_ranks), problem.dtype()
        numbers = leaves(problem._replace(segments=None))
        # Weights that are wider than the data must be scaled before they are rounded.
        if for_kernel and self.runs_on_cuda(numbers) and working_dtype(*numbers) == dtype:
            return problem
        if problem.weights is not None:
            grouping = self.grouping(problem.segments)
            weights, root = self.normalized_weights(problem.weights, problem.mask, dtype, grouping)
            if (earlier := cast(problem.root_of_weight_unit, dtype)) is not None:
                root = earlier if root is None else root * earlier
            problem = problem._replace(weights=weights, root_of_weight_unit=root)
        converted = self.converted(problem._replace(segments=None), dtype)
        return converted._replace(segments=problem.segments)

    # Kernels, and the steps that they are made of.

    @abc.abstractmethod
    def call(self, kernel: "Kernel[Backend]", request: Request) -> Results:
        """The wanted results, by compiled code where that can be, and else by `primal`."""

    def primal(self, kernel: "Kernel[Backend]", request: Request) -> Results:
        """The wanted results in array operations, each with the whole batch shape."""
        batch, results = kernel.batch_shape(request.operands), self.steps(kernel, request)
        shapes = kernel.signature.result_shapes(request.operands)

        def whole(result: Array, shape: Shape) -> Array:
            return result if result.shape == shape else self.xp.broadcast_to(result, shape)

        return {name: whole(results[name], batch + shapes[name]) for name in request.wanted}

    def steps(self, kernel: "Kernel[Backend]", request: Request) -> Results:
        """The kernel's primal. A backend may arrange those steps for its own compiler."""
        assert kernel.primal is not None
        return kernel.primal(self, request)

    def weighting(self, sets: PairedData) -> Weighting:
        return Weighting(self.grouping(sets.segments), sets)

    def subroutine(
        self,
        function: Callable[..., Vector],
        inputs: Vector,
        *choices: object,
        needed: Array = True,
    ) -> Vector:
        """function(backend, inputs, *choices), without derivatives. Generated kernels share one
        copy of it. Its results are arbitrary wherever it is not `needed`.
        """
        return function(self, inputs, *choices)

    def grouping(self, segments: Segments | None = None) -> Grouping:
        return Grouping() if segments is None else Segmented(segments)

    def means(
        self, frames: Frames, terms: Callable[..., Vector], *per_item: Vector
    ) -> tuple[Vector, Array]:
        """The weighted means of terms(relative rotation, *per_item), and the total weight."""
        grouping, relative = self.grouping(), frames.relative()
        fraction, weight = grouping.fractions(frames.weights, frames.mask, relative[0])
        values = terms(relative, *map_arrays(grouping.spread, per_item))
        return grouping.weighted_sums(values, fraction), weight

    def for_each_frame(
        self, function: Callable[..., dict[str, Vector]], sets: PairedData, per_item: tuple
    ) -> Results:
        """function(3D frames, *per_item), with each of its vectors joined."""
        vectors = function(Frames.of(sets, 3), *self.grouping().at_points(per_item))
        return {name: linalg.join(vector) for name, vector in vectors.items()}

    def solve(self, covariance: Matrix, with_gap: bool = True) -> tuple[Vector, Array, Array]:
        """The solver on components, for use inside a kernel."""
        return solver.solve(covariance, with_gap)

    def symmetric_eigensystem(self, matrix: Matrix) -> tuple[Vector, Vector]:
        return solver.symmetric_eigensystem(matrix)

    # Derivatives. A backend without them keeps the values and drops the rest.

    def fast_unless_differentiated(
        self, function: Callable[["Backend", Tree], Result], arguments: Tree
    ) -> Result:
        """Gives the function this backend if derivatives are needed, and else `values_only`."""
        return function(self, arguments)

    def with_derivatives_of(self, value: Tree, expression: Tree) -> Tree:
        """`value`, with the derivatives of the equal `expression`."""
        return value

    def square_short_arc(self, q: Vector) -> Array:
        """That of a unit quaternion or its negative, whichever is nearer to 1."""
        return quaternions.square_arc([where(q[0] < 0, -q[0], q[0]), *q[1:]])

    def with_slope(
        self, function: Callable[[Vector], Array], slope: Callable[[Vector], Vector], at: Vector
    ) -> Array:
        """function(at). A backend may take its gradient from `slope`."""
        return function(at)

    def with_rule(
        self,
        value: Array,
        expression: Callable[[Tree], Array],
        change: Callable[[Tree, Tree], Array],
        arguments: Tree,
    ) -> Array:
        """`value`, with the derivatives of expression(arguments). A backend may take them from
        change(arguments, their changes).
        """
        return value

    def implicit_eigenpair(
        self, matrix: Matrix, value: Array, vector: Vector
    ) -> tuple[Array, Vector]:
        """Gives a known top eigenpair of a symmetric matrix of order 1 its derivatives."""
        return value, vector

    def implicit_argmin(self, condition: Condition, quaternion: Vector, sets: PairedData) -> Vector:
        """Gives a known minimum over rotations its derivatives with respect to the data."""
        return quaternion

    def fixed_point(
        self,
        step: Callable[[Array], Array],
        start: Array,
        settle: Callable[[Callable[[Array], Array], Array, bool], tuple[Array, Array]],
    ) -> tuple[Array, Array]:
        """The point that `step` leaves where it is, and whether it settled.

        settle(step, start, is_linear) iterates, for the point itself or for a derivative.
        """
        return settle(step, start, False)

    # Loops.

    def until_settled(
        self, step: Callable[[Tree, State], State], data: Tree, state: State, loop: Loop
    ) -> State:
        """Repeats state = step(data, state). Items may be taken on apart from each other."""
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

    def map(self, function: Callable[[Array], Array], items: Array, numbers_each: int) -> Array:
        """function(items), in runs along the first axis, so that memory does not grow with them."""
        step = max(1, _NUMBERS_AT_ONCE // max(1, int(numbers_each)))
        runs = range(0, max(1, len(items)), step)
        return self.xp.concatenate([function(items[start : start + step]) for start in runs])

    def indices_from_host(
        self, search: Callable[..., np.ndarray], shape: Shape, *arrays: Array
    ) -> Array:
        """Runs a search in NumPy, which may get arrays with further leading axes."""
        return search(*arrays)
