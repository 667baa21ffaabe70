"""The one set of derivative rules: the derivative of a kernel call is another kernel call.

For a kernel f with the Jacobian J, a call has one of three orders.

- VALUES computes f(x).
- BACKWARD takes cotangents u of the results, and computes Jᵀ u.
- TANGENTS takes tangents v of the operands, and computes J v. If it is given u as well, it also
  computes H v, where H is the Hessian of u·f(x).

H is symmetric, so every first and second derivative is made of such calls, forwards or backwards.
A call that no compiled kernel serves runs by autodiff of the kernel's definition, and so does every
higher derivative. JAX and PyTorch each connect these rules to their own transforms.
"""

import abc
import enum
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from quatjax._kernels.kernel import Kernel, Request, ending_in, suffixed
from quatjax._math.arrays import Array, with_rank, zeros_like
from quatjax._math.operands import Operands, Results

# This runs one kernel on a request.
Run = Callable[[Kernel, Request], Results]
Function = Callable[[Results], Results]
_QUATERNIONS = {"quaternion", "quaternion_bar"}


class Order(enum.IntEnum):
    VALUES, BACKWARD, TANGENTS = range(3)


class KernelCall(NamedTuple):
    """Describes a call without its arrays, so that a library can keep it and compare it.

    The arrays of a derivative are the kernel's own operands, which we call its inputs, then the
    results that it saved, cotangents whose names end in _bar, and tangents whose names end in _dot.
    """

    kernel: Kernel
    flags: tuple[tuple[str, str | int], ...]
    order: Order
    operands: tuple[str, ...]
    results: tuple[str, ...]

    @staticmethod
    def of(kernel: Kernel, request: Request, order: Order = Order.VALUES) -> "KernelCall":
        operands, flags, wanted = request
        return KernelCall(kernel, tuple(flags.items()), order, tuple(operands), tuple(wanted))

    def __repr__(self) -> str:
        return self.kernel.name + f" ({self.order.name.lower()})" * bool(self.order)

    def kept(self) -> list[str]:
        """Names those of its results that its derivatives may read."""
        return [name for name in self.results if name in self.kernel.saved or name == "quaternion"]

    def moving(self, names: Iterable[str]) -> list[str]:
        """Leaves out the saved results. The kernels follow those from the inputs by themselves."""
        inputs = self.kernel.signature.operands
        return [name for name in names if name in inputs or name.endswith(("_bar", "_dot"))]

    # A call holds no array, so the cache keeps nothing large alive.
    @functools.lru_cache(1024)  # noqa: B019
    def serving_kernel(self) -> Kernel | None:
        """Returns the kernel that computes this call, or None if only the definition can."""
        kernel = self.kernel
        if self.order == Order.VALUES:
            return kernel
        chosen = kernel.backward if self.order == Order.BACKWARD else kernel.tangents
        if chosen is None or not chosen.signature.results.keys() >= set(self.results):
            return None
        taken = chosen.signature.operands
        return chosen if all(x in taken for x in self.operands if x.endswith("_bar")) else None

    def has_steps(self, given: Results) -> bool:
        """Tells whether the serving kernel can also run in array operations."""
        if self.order == Order.BACKWARD:
            return self.serving_kernel() is not None and self.kernel.has_backward_steps(given)
        return self.order == Order.VALUES

    def with_one_batch_rank(self, given: Results) -> Operands:
        """Only inputs and their tangents can lack batch axes. All else has a result's shape."""
        inputs = self.kernel.with_one_batch_rank(self.kernel.own(given))
        dots = {
            name: with_rank(x, inputs[name].ndim) for name, x in ending_in("_dot", given).items()
        }
        return Operands(given) | inputs | suffixed(dots, "_dot")

    def request(self, kernel: Kernel, given: Results) -> Request:
        """Builds the request for the serving kernel.

        The derivatives of a kernel for any dimension take a 4D pair of quaternions along one axis.
        """
        operands = kernel.own(given)
        if self.order and (names := _QUATERNIONS & operands.keys()) and kernel.is_4d(operands):
            operands |= {x: operands[x].reshape(*operands[x].shape[:-2], 8) for x in names}
        return Request(operands, dict(self.flags), self.results)

    def by_kernel(self, run: Run, kernel: Kernel, given: Results) -> Results:
        """Has `run` compute the call with the serving kernel."""
        results = run(kernel, self.request(kernel, given))
        if (flat := results.get("quaternion_dot")) is not None and kernel.is_4d(given):
            results["quaternion_dot"] = flat.reshape(*flat.shape[:-1], 2, 4)
        return results


def _sum(first: Results, second: Results) -> Results:
    return first | second | {name: first[name] + second[name] for name in first.keys() & second}


class Rules(abc.ABC):
    """A library supplies the abstract methods, and calls `push` and `pull` from its transforms."""

    @abc.abstractmethod
    def apply(self, call: KernelCall, given: Results) -> Results:
        """Computes a call, in such a way that the library differentiates it by these rules."""

    @abc.abstractmethod
    def definition(self, kernel: Kernel, request: Request) -> Results:
        """Runs the kernel's definition, which the library differentiates by itself."""

    @abc.abstractmethod
    def vjp(self, function: Function, primals: Results) -> tuple[Results, Function]:
        """Returns function(primals), and the map from cotangents u of all its results to Jᵀ u."""

    @abc.abstractmethod
    def broadcaster(self, arrays: Sequence[Array], rank: int) -> Callable[[Array], Array]:
        """Returns a function that gives an array the whole batch shape of these arrays."""

    def jvp(self, function: Function, primals: Results, tangents: Results) -> Results:
        """Computes J v. It is the transpose of the map u -> Jᵀ u, so reverse mode is enough."""
        results, pull = self.vjp(function, primals)
        return self.vjp(pull, {k: zeros_like(x) for k, x in results.items()})[1](tangents)

    def _derived(
        self, call: KernelCall, order: Order, given: Results, suffix: str, names: Iterable[str]
    ) -> Results:
        """Makes another call of the same kernel. The suffix is taken off the results' names."""
        if not (names := tuple(names)):
            return {}
        wanted = tuple([name + suffix for name in names])
        derived = KernelCall(call.kernel, call.flags, order, tuple(given), wanted)
        return dict(zip(names, self.apply(derived, given).values()))

    def _backward(self, call: KernelCall, at: Results, u: Results, names: Iterable[str]) -> Results:
        """Computes Jᵀ u for the named inputs."""
        return (
            self._derived(call, Order.BACKWARD, at | suffixed(u, "_bar"), "_bar", names)
            if u
            else {}
        )

    def _tangents(self, call: KernelCall, at: Results, v: Results, names: Iterable[str]) -> Results:
        """Computes J v for the named results, and H v for the names that end in _bar."""
        return (
            self._derived(call, Order.TANGENTS, at | suffixed(v, "_dot"), "_dot", names)
            if v
            else {}
        )

    def push(
        self, call: KernelCall, given: Results, dots: Results, names: Sequence[str]
    ) -> Results:
        """Returns the tangents of the named results, from those of some operands.

        `given` holds the call's arrays and its kept results. A tangent that is left out is 0.
        """
        dots = {name: dots[name] for name in call.moving(dots)}
        if call.order == Order.VALUES:
            return self._tangents(call, given, dots, names)
        if call.order == Order.TANGENTS:
            return self.jvp(*self._as_function_of(call, given, dots), dots) if dots else {}
        # The change of Jᵀ u is H v + Jᵀ du.
        inputs = [name.removesuffix("_bar") for name in names]
        linear = self._backward(call, _point(given), ending_in("_bar", dots), inputs)
        curved = self._tangents(call, given, call.kernel.own(dots), names)
        return _sum(curved, suffixed(linear, "_bar"))

    def pull(
        self, call: KernelCall, given: Results, bars: Results, names: Sequence[str]
    ) -> Results:
        """Returns the cotangents of the named operands, from those of some results.

        They have the whole batch shape, also where the batch shares an operand.
        """
        if call.order == Order.VALUES:
            return self._backward(call, given, bars, names)
        names = call.moving(names)
        if call.order == Order.BACKWARD:
            # The cotangent v of Jᵀ u gives H v for the inputs, and J v for u.
            asked = [x.removesuffix("_bar") if x.endswith("_bar") else f"{x}_bar" for x in names]
            return dict(
                zip(names, self._tangents(call, given, ending_in("_bar", bars), asked).values())
            )
        of_dots = [name.removesuffix("_dot") for name in names if name.endswith("_dot")]
        others = [name for name in names if not name.endswith("_dot")]
        found = suffixed(self._pull_to_tangents(call, given, bars, of_dots), "_dot")
        if not others:
            return found
        if ending_in("_bar", given):
            # The change of H is a third derivative.
            results, pull = self.vjp(*self._as_function_of(call, given, others))
            return found | pull(
                {k: bars[k] if k in bars else zeros_like(x) for k, x in results.items()}
            )
        at = _point(given) | suffixed(ending_in("_dot", bars), "_bar")
        curved = self._tangents(call, at, ending_in("_dot", given), (f"{x}_bar" for x in others))
        return found | ending_in("_bar", curved)

    def _pull_to_tangents(
        self, call: KernelCall, given: Results, bars: Results, names: Sequence[str]
    ) -> Results:
        """Transposes the linear map v -> (J v, H v), for the tangents of the named inputs."""
        of_hessian = ending_in("_bar_dot", bars)
        of_jacobian = {k: x for k, x in ending_in("_dot", bars).items() if not k.endswith("_bar")}
        at = {name: x for name, x in given.items() if not name.endswith("_dot")}
        curved = self._tangents(call, at, of_hessian, (f"{name}_bar" for name in names))
        return _sum(ending_in("_bar", curved), self._backward(call, _point(at), of_jacobian, names))

    def _as_function_of(
        self, call: KernelCall, given: Results, names: Iterable[str]
    ) -> tuple[Function, Results]:
        return lambda some: self.by_definition(call, given | some), {k: given[k] for k in names}

    def by_definition(self, call: KernelCall, given: Results) -> Results:
        """Computes a derivative by autodiff of the kernel's definition."""
        kernel, given = call.kernel, call.with_one_batch_rank(given)
        inputs = kernel.own(given)
        for_each_item = self.broadcaster([*given.values()], kernel.batch_rank(inputs))
        bars, dots = (
            {name: for_each_item(x) for name, x in ending_in(suffix, given).items()}
            for suffix in ("_bar", "_dot")
        )
        stems = [name.removesuffix("_dot") for name in call.results]
        pulled = [name.removesuffix("_bar") for name in stems if name.endswith("_bar")]
        moving = {name: for_each_item(x) for name, x in inputs.items() if name in (*pulled, *dots)}

        def forward(moving: Results) -> Results:
            request = Request(inputs | moving, dict(call.flags), [*bars] if pulled else stems)
            return {name: for_each_item(x) for name, x in self.definition(kernel, request).items()}

        def backward(arrays: Results) -> Results:
            return self.vjp(forward, kernel.own(arrays).copy())[1](ending_in("_bar", arrays))

        if not pulled:
            found = self.jvp(forward, moving, dots)
        elif call.order == Order.BACKWARD:
            found = suffixed(backward(moving | suffixed(bars, "_bar")), "_bar")
        else:
            # The gradient of v·Jᵀ u is H v with respect to x, and J v with respect to u.
            v = {name: dots[name] if name in dots else zeros_like(x) for name, x in moving.items()}
            both = self.vjp(backward, moving | suffixed(bars, "_bar"))[1](v)
            found = suffixed(kernel.own(both), "_bar") | ending_in("_bar", both)
        return {name: found[stem] for name, stem in zip(call.results, stems)}


def _point(given: Results) -> Results:
    """Keeps the inputs and the saved results, which say where a derivative is taken."""
    return {name: x for name, x in given.items() if not name.endswith(("_bar", "_dot"))}
