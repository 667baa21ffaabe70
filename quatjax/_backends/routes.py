"""Runs a job for a public module, whose results are NumPy's, JAX's or PyTorch's arrays.

Those may differ from the backend's own arrays: `quatjax` fits NumPy input in C++, and then hands
the results to JAX.
"""

import abc
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from quatjax._backends import choose
from quatjax._backends.native import library
from quatjax._backends.native.backend import NATIVE, directly
from quatjax._checks import problems, rounding, values
from quatjax._checks.plans import Plan
from quatjax._kernels.backend import Arguments, Job, Result
from quatjax._math.arrays import (
    FLOAT32,
    FLOAT64,
    Array,
    Tree,
    is_jax_array,
    is_tensor,
    is_traced,
    leaves,
    map_arrays,
    stop_gradient,
)
from quatjax._math.operands import INDICES, Operands, Results, Segments
from quatjax._math.precision import working_dtype
from quatjax._modes.mode import Mode

# This takes the points, which of them count, and a result in float64. It warns if float32 would
# spoil that result.
RoundingCheck = Callable[[Sequence[Array], np.ndarray | None, Array], None]
_ARGUMENT_NAMES = {"segments": "segment_ids", "slots": "segment_ids"}


class JobTraits(NamedTuple):
    """Holds what the route to JAX must know of a job, besides its arrays."""

    # A job of many array operations is worth compiling even for NumPy's arrays.
    has_many_steps: bool = False
    # These sets of points in its input may be too far from the origin for float32.
    points: Sequence[Array] = ()
    weights: Array | None = None
    mask: Array | None = None
    check_rounding: RoundingCheck | None = None
    segments: Segments | None = None

    @staticmethod
    def of(
        sets: Operands, mode: Mode | None = None, check: RoundingCheck | None = None
    ) -> "JobTraits":
        """Without a mode, the two sets are points."""
        points = (sets.mobile, sets.target) if mode is None or mode.point_forms else ()
        return JobTraits(False, points, sets.weights, sets.mask, check, sets.segments)


ONE_KERNEL, MANY_STEPS = JobTraits(), JobTraits(has_many_steps=True)


def on_host(argument: Tree) -> Tree:
    """Returns the same arrays as NumPy's."""
    if all(type(array) is np.ndarray for array in leaves(argument)):
        return argument
    converted: Array
    if isinstance(argument, Operands):
        known = {
            name: values.require_known(_ARGUMENT_NAMES.get(name, name), x)
            if name in INDICES
            else on_host(x)
            for name, x in argument.items()
        }
        converted = problems.with_weights_narrowed(Operands(known))
    elif isinstance(argument, Segments):
        converted = Segments(*(values.require_known("segment_ids", x) for x in argument))
    else:
        converted = map_arrays(lambda array: values.on_host("an argument", array), argument)
    return converted


def for_one_device(array: Array) -> Array:
    """Returns known values without derivatives. A sharded array comes to the host first."""
    if is_jax_array(array) and (is_traced(array) or len(array.sharding.device_set) > 1):
        return on_host(array)
    return stop_gradient(array)


class Route(abc.ABC):
    @abc.abstractmethod
    def run(
        self,
        job: Job[Arguments, Result],
        traits: JobTraits,
        /,
        *arrays: Arguments.args,
        **choices: Arguments.kwargs,
    ) -> Result: ...

    @abc.abstractmethod
    def directly(self, plan: Plan, operands: Results) -> Results | None:
        """Sends arrays that nothing has checked straight to their kernel, or returns None."""

    def run_steps(self, job: Callable[..., Result], *arrays: Array, **choices: object) -> Result:
        """Runs a job of a few array operations, which never needs JAX for NumPy's arrays."""
        return self.run(job, MANY_STEPS, *arrays, **choices)

    def first_tensor(self, *arguments: object) -> Array | None:
        """Returns the tensor whose device the others must share, if this route takes tensors."""
        return None

    def as_given(self, moved: Array, given: object) -> Array:
        """Returns moved data in half precision, if they came so and this route keeps that."""
        return moved


class _ToNumpy(Route):
    """Gives NumPy arrays in the input's precision."""

    directly = staticmethod(directly)

    def run_steps(self, job: Callable[..., Result], *arrays: Array, **choices: object) -> Result:
        return NATIVE.run(job, *map(on_host, arrays), **choices)

    def run(
        self,
        job: Job[Arguments, Result],
        traits: JobTraits,
        /,
        *arrays: Arguments.args,
        **choices: Arguments.kwargs,
    ) -> Result:
        run: Callable[..., Result] = choose.backend_for().run
        return run(job, *map(on_host, arrays), **choices)


def _with_small_target_narrowed(sets: Array) -> Array:
    """A float64 target would have a whole float32 trajectory converted, for a float32 result."""
    if not isinstance(sets, Operands) or sets.keys() & {"segments", "target_frames"}:
        return sets
    if sets.mobile.dtype != FLOAT32 or sets.target is None or sets.target.size >= sets.mobile.size:
        return sets
    target = rounding.harmlessly_narrowed(
        sets.target, rounding.counted_points(sets.weights, sets.mask)
    )
    return problems.with_weights_narrowed(sets.replace(target=target))


def _is_too_wide(arrays: object) -> bool:
    return working_dtype(*leaves(arrays)) == FLOAT64 and not rounding.jax_keeps_float64()


class _ToJax(Route):
    """Gives JAX arrays in JAX's precision."""

    def directly(self, plan: Plan, operands: Results) -> Results | None:
        is_wide = False
        for name, array in operands.items():
            if type(array) is not np.ndarray:
                return None
            is_wide = is_wide or (array.itemsize > 4 and name != "weights")
        jax = choose.jax_backend()
        if (is_wide and not rounding.jax_keeps_float64()) or not jax.stays_on_host():
            return None
        return jax.from_host(directly(plan, operands), False)

    def run(
        self,
        job: Job[Arguments, Result],
        traits: JobTraits,
        /,
        *arrays: Arguments.args,
        **choices: Arguments.kwargs,
    ) -> Result:
        jax = choose.jax_backend()
        if not jax.stays_on_host(*leaves(arrays)):
            rounding.warn_about_input(traits.points, traits.weights, traits.mask, traits.segments)
            return jax.run(job, *arrays, **choices)
        is_native, narrow = library.builds() and not traits.has_many_steps, _is_too_wide(arrays)
        if not (is_native or narrow):
            return jax.run(job, *arrays, **choices)

        known = list(map(on_host, arrays))
        if narrow and traits.points:
            known = list(map(_with_small_target_narrowed, known))
            narrow = _is_too_wide(known)
        run: Callable[..., Result] = (jax.host if is_native else jax.for_numpy).run
        return self._from_host(run(job, *known, **choices), traits, narrow)

    def run_steps(self, job: Callable[..., Result], *arrays: Array, **choices: object) -> Result:
        return choose.jax_backend().run(job, *arrays, **choices)

    def _from_host(self, result: Tree, traits: JobTraits, narrow: bool) -> Tree:
        if narrow and traits.check_rounding and traits.points:
            counted = rounding.counted_points(traits.weights, traits.mask)
            if traits.segments is None:
                traits.check_rounding(on_host(traits.points), counted, result)
            else:
                rounding.check_segments(on_host(traits.points), counted, on_host(traits.segments))
        return choose.jax_backend().from_host(result, narrow)


class _ToTorch(Route):
    """Gives tensors on the input's device."""

    def directly(self, plan: Plan, operands: Results) -> Results | None:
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
        traits: JobTraits,
        /,
        *arrays: Arguments.args,
        **choices: Arguments.kwargs,
    ) -> Result:
        return choose.torch_backend().run(job, *arrays, **choices)

    def as_given(self, moved: Array, given: Array) -> Array:
        is_half = is_tensor(given) and given.is_floating_point() and given.element_size() < 4
        return moved.to(given.dtype) if is_half and moved.element_size() == 4 else moved


class _LikeTheInput(Route):
    """Gives NumPy arrays for NumPy's, and JAX arrays for any others, as the scores do."""

    def directly(self, plan: Plan, operands: Results) -> None:
        return None

    def run(
        self,
        job: Job[Arguments, Result],
        traits: JobTraits,
        /,
        *arrays: Arguments.args,
        **choices: Arguments.kwargs,
    ) -> Result:
        return choose.backend_for(arrays).run(job, *arrays, **choices)


TO_NUMPY, TO_JAX, TO_TORCH, LIKE_THE_INPUT = _ToNumpy(), _ToJax(), _ToTorch(), _LikeTheInput()


def of_a_fit(field: Array, is_numpys: bool, argument: object) -> Route:
    """Returns the route for the methods of a fit that has this field."""
    if is_tensor(field):
        return TO_TORCH
    return TO_NUMPY if is_numpys and not is_jax_array(argument) else TO_JAX
