"""Runs a job for a public module, whose results are NumPy's, JAX's or PyTorch's arrays.

The last two may differ from the backend's own: `quatjax` fits NumPy arrays in C++, and then hands
the results to JAX.
"""

import abc
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from quatjax._algorithms.assign.kernel import Unordered
from quatjax._backends import choose
from quatjax._backends.native import direct, library
from quatjax._backends.native.backend import NATIVE
from quatjax._core import rounding
from quatjax._core.arrays import (
    FLOAT32,
    FLOAT64,
    Array,
    Tree,
    is_jax_array,
    is_tensor,
    leaves,
    map_arrays,
    working_dtype,
)
from quatjax._core.backend import Arguments, Job, Result
from quatjax._core.checks import problems, values
from quatjax._core.checks.plans import Plan
from quatjax._core.kernel import Operands
from quatjax._core.problem import Pair, Problem, Results
from quatjax._core.segments import Segments

# From the points, which of them count, and a result in float64: warns if float32 would spoil that.
RoundingCheck = Callable[[Sequence[Array], np.ndarray | None, Array], None]


class Hints(NamedTuple):
    """What a route has to know of a job, besides its arrays."""

    # Whether it is worth compiling even for NumPy arrays, since it has many steps.
    compiles: bool = False
    # The sets of points in its input, which may be too far from the origin for float32.
    points: Sequence[Array] = ()
    weights: Array | None = None
    mask: Array | None = None
    check_rounding: RoundingCheck | None = None
    segments: Segments | None = None

    @staticmethod
    def of(problem: Problem, check: RoundingCheck | None = None) -> "Hints":
        weighted = problem.points or (), problem.weights, problem.mask
        return Hints(False, *weighted, check, problem.segments)


NO_HINTS, COMPILES = Hints(), Hints(compiles=True)


def on_host(argument: Tree) -> Tree:
    """The same arrays as NumPy's."""
    if all(type(array) is np.ndarray for array in leaves(argument)):
        return argument
    converted: Array
    if isinstance(argument, Problem):
        converted = problems.with_weights_narrowed(Problem._make(map(on_host, argument)))
    elif isinstance(argument, Segments):
        converted = Segments(*(values.require_known("segment_ids", x) for x in argument))
    elif isinstance(argument, Unordered):
        converted = Unordered._make(
            values.require_known(name, x) if "labels" in name and x is not None else on_host(x)
            for name, x in argument._asdict().items()
        )
    else:
        converted = map_arrays(lambda array: values.on_host("an argument", array), argument)
    return converted


class Route(abc.ABC):
    @abc.abstractmethod
    def run(
        self,
        job: Job[Arguments, Result],
        hints: Hints,
        /,
        *arrays: Arguments.args,
        **choices: Arguments.kwargs,
    ) -> Result: ...

    @abc.abstractmethod
    def directly(self, plan: Plan, operands: Operands) -> Results | None:
        """The results for arrays that nothing has checked, if they can go straight to a kernel."""

    def run_steps(self, job: Callable[..., Result], *arrays: Array, **choices: object) -> Result:
        """For a job of array operations alone, which calls no kernel."""
        return self.run(job, COMPILES, *arrays, **choices)

    def first_tensor(self, *arguments: object) -> Array | None:
        """If the route takes tensors as they are, the one whose device the others must share."""
        return None

    def as_given(self, moved: Array, given: object) -> Array:
        """Moved data, in half precision if it came so and the route keeps that."""
        return moved


class _ToNumpy(Route):
    """NumPy arrays in the input's precision."""

    directly = staticmethod(direct.run)

    def run_steps(self, job: Callable[..., Result], *arrays: Array, **choices: object) -> Result:
        return NATIVE.run(job, *map(on_host, arrays), **choices)

    def run(
        self,
        job: Job[Arguments, Result],
        hints: Hints,
        /,
        *arrays: Arguments.args,
        **choices: Arguments.kwargs,
    ) -> Result:
        run: Callable[..., Result] = choose.backend_for().run
        return run(job, *map(on_host, arrays), **choices)


def _with_small_target_narrowed(problem: Array) -> Array:
    """A float64 target would have a whole float32 trajectory converted, for a float32 result."""
    if not isinstance(problem, Problem) or problem.points is None or problem.frames is not None:
        return problem
    mobile, target = problem.points
    if mobile.dtype != FLOAT32 or target.size >= mobile.size or problem.segments:
        return problem
    counted = rounding.counted_points(problem.weights, problem.mask)
    narrowed = Pair(mobile, rounding.harmlessly_narrowed(target, counted))
    return problems.with_weights_narrowed(problem._replace(points=narrowed))


def _is_too_wide(arrays: object) -> bool:
    return working_dtype(*leaves(arrays)) == FLOAT64 and not rounding.jax_keeps_float64()


class _ToJax(Route):
    """JAX arrays in JAX's precision."""

    def directly(self, plan: Plan, operands: Operands) -> Results | None:
        is_wide = False
        for name, array in operands.items():
            if type(array) is not np.ndarray:
                return None
            is_wide = is_wide or (array.itemsize > 4 and name != "weights")
        jax = choose.jax_backend()
        if (is_wide and not rounding.jax_keeps_float64()) or not jax.stays_on_host():
            return None
        return jax.from_host(direct.run(plan, operands), False)

    def run(
        self,
        job: Job[Arguments, Result],
        hints: Hints,
        /,
        *arrays: Arguments.args,
        **choices: Arguments.kwargs,
    ) -> Result:
        jax = choose.jax_backend()
        if not jax.stays_on_host(*leaves(arrays)):
            rounding.warn_about_input(hints.points, hints.weights, hints.mask, hints.segments)
            return jax.run(job, *arrays, **choices)
        is_native, narrow = library.builds() and not hints.compiles, _is_too_wide(arrays)
        if not (is_native or narrow):
            return jax.run(job, *arrays, **choices)

        known = list(map(on_host, arrays))
        if narrow:
            known = list(map(_with_small_target_narrowed, known))
            narrow = _is_too_wide(known)
        run: Callable[..., Result] = (jax.host if is_native else jax.for_numpy).run
        return self.from_host(run(job, *known, **choices), hints, narrow)

    def run_steps(self, job: Callable[..., Result], *arrays: Array, **choices: object) -> Result:
        return choose.jax_backend().run(job, *arrays, **choices)

    def from_host(self, result: Tree, hints: Hints, narrow: bool) -> Tree:
        if narrow and hints.check_rounding and hints.points:
            counted = rounding.counted_points(hints.weights, hints.mask)
            if hints.segments is None:
                hints.check_rounding(on_host(hints.points), counted, result)
            else:
                rounding.check_segments(on_host(hints.points), counted, on_host(hints.segments))
        return choose.jax_backend().from_host(result, narrow)


class _ToTorch(Route):
    """Tensors on the input's device."""

    def directly(self, plan: Plan, operands: Operands) -> Results | None:
        return choose.torch_backend().directly(plan, operands)

    def first_tensor(self, *arguments: object) -> Array | None:
        for argument in arguments:
            is_sequence = isinstance(argument, tuple | list)
            part = self.first_tensor(*argument[:2]) if is_sequence else argument  # type: ignore[index]
            if is_tensor(part):
                return part
        return None

    def run(
        self,
        job: Job[Arguments, Result],
        hints: Hints,
        /,
        *arrays: Arguments.args,
        **choices: Arguments.kwargs,
    ) -> Result:
        return choose.torch_backend().run(job, *arrays, **choices)

    def as_given(self, moved: Array, given: Array) -> Array:
        is_half = is_tensor(given) and given.is_floating_point() and given.element_size() < 4
        return moved.to(given.dtype) if is_half and moved.element_size() == 4 else moved


TO_NUMPY, TO_JAX, TO_TORCH = _ToNumpy(), _ToJax(), _ToTorch()


def of_a_fit(field: Array, is_numpys: bool, argument: object) -> Route:
    """The route of the methods of a fit that has this field."""
    if is_tensor(field):
        return TO_TORCH
    return TO_NUMPY if is_numpys and not is_jax_array(argument) else TO_JAX
