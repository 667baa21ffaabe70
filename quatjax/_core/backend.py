"""All that differs between array libraries: the kernels, derivatives, and loops.

Modes and algorithms are given a backend, and never import one. Each kernel takes arrays whose
leading axes broadcast, and is differentiable if the backend is.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Concatenate, NamedTuple, ParamSpec, Protocol, TypeVar

import numpy as np

from quatjax._core import linalg, solver
from quatjax._core.arrays import Array, Namespace, Shape, Tree, cast, dtype_of, map_arrays
from quatjax._core.frames import Frames
from quatjax._core.grouping import Grouping
from quatjax._core.linalg import Matrix, Vector
from quatjax._core.problem import Goal, Pair, PointFit, Problem, Results, Sets
from quatjax._core.segments import Segmented, Segments
from quatjax._core.signatures import Signature

_NUMBERS_AT_ONCE = 1 << 23

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
# A job takes its backend, then its arrays by position, and then its fixed choices by keyword.
Job = Callable[Concatenate["Backend", Arguments], Result]
# From a quaternion and the data: the torque, which is 0 at the minimum, and the Hessian at order 1,
# both per radian.
Condition = Callable[[Vector, Sets], tuple[Vector, Matrix]]


class FramePass(NamedTuple):
    """One pass over each item's frames, which reduces them to a few weighted means."""

    signature: Signature
    # From the frames and any estimate of the rotation, to at least the wanted results.
    definition: Callable[["Backend", Frames, Vector | None, Sequence[str]], Results]


class Settling(Protocol):
    @property
    def settled(self) -> Array:
        """Which items have their final values. A further step leaves those as they are."""


State = TypeVar("State", bound=Settling)


class Loop(NamedTuple):
    most_steps: int
    # A device that is not to be waited for takes this many, whether or not they are needed.
    blind_steps: int
    # Whether a few items take many more steps than the others.
    has_stragglers: bool = False


class Backend(abc.ABC):
    xp: Namespace
    # Whether each new shape is compiled, so that it pays to pad to a few.
    compiles = False
    differentiates = False
    differentiates_gap = False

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
    @abc.abstractmethod
    def host(self) -> "Backend":
        """The backend for NumPy arrays that compiles nothing."""

    # Arrays.

    def full(self, shape: Shape, value: float, like: Array) -> Array:
        return self.xp.full(shape, value, like.dtype)

    def constant(self, values: np.ndarray, like: Array) -> Array:
        """On the device of `like`, and if they are floats, in its precision."""
        return self.xp.asarray(values, like.dtype if values.dtype.kind == "f" else None)

    def weights_at_order_one(
        self, weights: Array, mask: Array | None, dtype: np.dtype, grouping: Grouping
    ) -> tuple[Array, Array | None]:
        """The weights in a range where no sum over- or underflows, and the root of the factor
        taken out of each item's. A bad weight becomes NaN. Known weights come that way.
        """
        return weights, None

    def converted(self, arrays: Tree, dtype: np.dtype) -> Tree:
        """With all numbers in one precision, unless the kernels see to that themselves."""
        return map_arrays(lambda x: cast(x, dtype) if dtype_of(x).kind != "b" else x, arrays)

    def prepared(self, problem: Problem, frame_ranks: Pair | None, is_one_kernel: bool) -> Problem:
        """With one number of batch axes, in one precision, and with weights of order 1.

        Where the job is one kernel, a backend may leave the last two to that.
        """
        problem, dtype = problem.with_one_batch_rank(frame_ranks), problem.dtype()
        if problem.weights is not None:
            grouping = self.grouping(problem.segments)
            weights, root = self.weights_at_order_one(
                problem.weights, problem.mask, dtype, grouping
            )
            if (earlier := cast(problem.root_of_weight_unit, dtype)) is not None:
                root = earlier if root is None else root * earlier
            problem = problem._replace(weights=weights, root_of_weight_unit=root)
        numbers = self.converted(problem._replace(segments=None), dtype)
        return numbers._replace(segments=problem.segments)

    # Kernels: sums, solve and move, and the fits that fuse them.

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

    def for_another_pass(self, arguments: Tree) -> Tree:
        """The identity, for all that a pass over frames takes in."""
        return arguments

    def for_each_frame(
        self, function: Callable[..., dict[str, Vector]], sets: Sets, per_item: tuple
    ) -> Results:
        """function(3D frames, *per_item), with each of its vectors joined."""
        vectors = function(Frames.of(sets, 3), *self.grouping().at_points(per_item))
        return {name: linalg.join(vector) for name, vector in vectors.items()}

    def solve(self, covariance: Matrix, with_gap: bool = True) -> tuple[Vector, Array, Array]:
        """The solver on components, for use inside a kernel."""
        return solver.solve(covariance, with_gap)

    def symmetric_eigensystem(self, matrix: Matrix) -> tuple[Vector, Vector]:
        return solver.symmetric_eigensystem(matrix)

    @abc.abstractmethod
    def frame_means(
        self, frame_pass: FramePass, sets: Sets, estimate: Vector | None, *wanted: str
    ) -> Results:
        """The `wanted` results of a pass over quaternions."""

    @abc.abstractmethod
    def nearest_rotation(self, matrix: Array, *wanted: str, unit: bool = False) -> Results:
        """Its "quaternion", "rotation", "score" or "gap".

        `unit` says that the matrix is a sum of terms of order 1, which sets its noise.
        """

    @abc.abstractmethod
    def eigensystem(
        self, matrix: Array, *wanted: str, unit: bool = False, lower: bool = True
    ) -> Results:
        """The descending "values" or the top "vector" of symmetric 4×4 matrices.

        Without `lower`, only the top eigenpair has derivatives.
        """

    @abc.abstractmethod
    def move_points(
        self, points: Array, motion: Results, segments: Segments | None = None
    ) -> Array:
        """By a "rotation", a "translation" and a "scale"."""

    @abc.abstractmethod
    def fit_points(self, sets: Sets, allowed: PointFit, wanted: Sequence[str]) -> Results:
        """Any of the results of `signatures.FIT_POINTS`."""

    @abc.abstractmethod
    def fit_points_or_mirrored(
        self, sets: Sets, allowed: PointFit, wanted: Sequence[str]
    ) -> Results:
        """The same, with the mirror image of each item that fits better that way."""

    @abc.abstractmethod
    def deviation(self, sets: Sets, wanted: Sequence[str]) -> Results:
        """The "rmsd" or "mean_square" of points where they stand."""

    @abc.abstractmethod
    def fit_frames(self, sets: Sets, measure: str, restarts: int, wanted: Sequence[str]) -> Results:
        """Any of the results of `signatures.FIT_FRAMES`, for quaternions."""

    @abc.abstractmethod
    def pairwise_rmsd(self, sets: Sets, symmetric: bool) -> Array:
        """Between every mobile frame and every target frame."""

    @abc.abstractmethod
    def search(self, sets: Sets, radius: Array, goal: Goal) -> Array:
        """The weights of the 3D points whose fit serves the goal best. They have no derivative."""

    # Derivatives. A backend without them keeps the values and drops the rest.

    def fast_unless_differentiated(
        self, function: Callable[["Backend", Tree], Result], arguments: Tree
    ) -> Result:
        """Gives the function this backend if derivatives are needed, and else `values_only`."""
        return function(self, arguments)

    def with_derivatives_of(self, value: Tree, expression: Tree) -> Tree:
        """`value`, with the derivatives of the equal `expression`."""
        return value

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

    def as_top_eigenpair(
        self, matrix: Matrix, value: Array, vector: Vector
    ) -> tuple[Array, Vector]:
        """Gives a known top eigenpair of a symmetric matrix of order 1 its derivatives."""
        return value, vector

    def as_minimum(self, condition: Condition, quaternion: Vector, sets: Sets) -> Vector:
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

    @abc.abstractmethod
    def until_settled(
        self, step: Callable[[Tree, State], State], data: Tree, state: State, loop: Loop
    ) -> State:
        """Repeats state = step(data, state). Items may be taken on apart from each other."""

    def repeat(self, count: int, step: Callable[[Array, Tree], Tree], state: Tree) -> Tree:
        """Repeats state = step(index, state)."""
        for index in range(count):
            state = step(index, state)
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
