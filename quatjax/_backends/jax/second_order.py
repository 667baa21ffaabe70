"""Forward mode and second derivatives on a kernel's third kernel, `Kernel.tangents`.

From tangents v of the operands, that gives J v and H v, the change of the backward pass. Since H is
symmetric, the same kernel is the backward pass of the backward pass.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from quatjax._backends.jax import primitive, pull_back
from quatjax._backends.jax.pull_back import Backward, Definition
from quatjax._core.kernel import Flags, Kernel, Operands, Request, ending_in, suffixed
from quatjax._core.problem import Results


class SecondOrder:
    def __init__(self, kernel: Kernel, flags: Flags, rank: int, definition: Definition) -> None:
        self._kernel, self._flags, self._rank, self._definition = kernel, flags, rank, definition

    def _inputs(self, arrays: Operands) -> Operands:
        return {k: x for k, x in arrays.items() if k in self._kernel.signature.operands}

    def _in_pure_jax(self, tangents: Kernel, request: Request) -> Results:
        """For a program that is exported, or put on another device."""
        given, inputs = request.operands, self._inputs(request.operands)
        bars, dots = ending_in("_bar", given), ending_in("_dot", given)
        moving = [name for name in inputs if name in dots or f"{name}_bar_dot" in request.wanted]
        zeros = pull_back.batch_zeros(list(given.values()), tangents.batch_rank(given))
        function, at = pull_back.of_some(self._definition, inputs, moving, zeros)

        def with_backward_pass(*arrays: Array) -> Results:
            results, pull = jax.vjp(function, *arrays)
            all_bars = {
                k: jnp.zeros_like(x)
                + (
                    bars[k].reshape(*bars[k].shape[: zeros.ndim], *x.shape[zeros.ndim :])
                    if k in bars
                    else 0
                )
                for k, x in results.items()
            }
            return results | suffixed(dict(zip(moving, pull(all_bars))), "_bar")

        along = [jnp.zeros_like(x) + dots.get(name, 0) for name, x in zip(moving, at)]
        found = suffixed(jax.jvp(with_backward_pass, at, along)[1], "_dot")
        return {
            k: x
            for k, x in self._kernel.with_flat_quaternions(inputs | found).items()
            if k in request.wanted
        }

    def _pushed(self, known: Operands, dots: Operands, names: Sequence[str]) -> Results:
        """The tangents of the named results and cotangents."""
        assert self._kernel.tangents is not None
        operands = self._kernel.with_flat_quaternions(known | suffixed(dots, "_dot"))
        request = Request(operands, self._flags, [f"{name}_dot" for name in names])
        found = primitive.bind(self._kernel.tangents, request, self._in_pure_jax)
        if "quaternion" in names:
            item = known["quaternion"].shape[self._rank :]
            flat = found["quaternion_dot"]
            found["quaternion_dot"] = flat.reshape(*flat.shape[: self._rank], *item)
        return ending_in("_dot", found)

    def _saved(self, values: Results) -> Results:
        return {k: x for k, x in values.items() if k in (*self._kernel.saved, "quaternion")}

    def push(self, operands: Operands, values: Results, dots: Operands) -> Results:
        """The tangents of those results that the kernel knows."""
        names = [name for name in values if self._kernel.can_pull_back([name])]
        return self._pushed(operands | self._saved(values), dots, names)

    def pull(self, definition: Definition, backward: Backward) -> list[Array]:
        """The backward pass, with derivatives of its own."""
        kernel, rank, wanted = self._kernel, self._rank, backward.wanted
        if not kernel.can_pull_back(list(backward.cotangents)):
            return pull_back.by_definition(rank, definition, backward)
        names = [f"{name}_bar" for name in wanted]
        by_kernel = functools.partial(pull_back.by_kernel, kernel, self._flags, rank, None)

        def on_one_dict(run: pull_back.PullBack, arrays: Operands) -> Results:
            given = Backward(
                self._inputs(arrays), self._saved(arrays), ending_in("_bar", arrays), wanted
            )
            return dict(zip(names, run(definition, given)))

        def push(arrays: Operands, _: Results, dots: Operands) -> Results:
            terms = []
            if of_inputs := self._inputs(dots):
                terms.append(self._pushed(arrays, of_inputs, names))
            if of_bars := {k: x for k, x in dots.items() if k.endswith("_bar")}:
                known = self._inputs(arrays) | self._saved(arrays)
                terms.append(on_one_dict(by_kernel, known | of_bars))
            return {name: functools.reduce(jnp.add, (x[name] for x in terms)) for name in names}

        def pull(_: Definition, second: Backward) -> list[Array]:
            inputs = self._inputs(second.operands)
            asked = [f"{k}_bar" if k in inputs else k.removesuffix("_bar") for k in second.wanted]
            found = self._pushed(second.operands, ending_in("_bar", second.cotangents), asked)
            return list(map(found.__getitem__, asked))

        # The third kernel follows the saved results by itself.
        saved = lax.stop_gradient(self._saved(backward.values))
        results = pull_back.with_backward_pass(
            functools.partial(on_one_dict, by_kernel),
            functools.partial(on_one_dict, functools.partial(pull_back.by_definition, rank)),
            pull_back.differentiated_by_definition(pull, rank),
            backward.operands | saved | suffixed(backward.cotangents, "_bar"),
            rank,
            push,
        )
        return list(map(results.__getitem__, names))
