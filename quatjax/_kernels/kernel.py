"""A kernel as data, so that each backend needs only one way to run and differentiate them all."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from quatjax._kernels.signature import BOOLEANS, Signature, cotangents, cotangents_like
from quatjax._math.arrays import Array, Shape, broadcast_shapes, with_rank
from quatjax._math.operands import FLAGS, Operands, Results
from quatjax._math.precision import working_dtype
from quatjax._system.concurrency import cached_property

# A flag is a word, a switch or a count. While a kernel is generated, a count is a symbolic number.
Flags = dict[str, Array]
# This stands for `Backend`, which imports this module.
Runner = TypeVar("Runner")


def suffixed(arrays: Results, suffix: str) -> Results:
    """Adds a suffix to the names. A cotangent's is "_bar", and a tangent's is "_dot"."""
    return {name + suffix: x for name, x in arrays.items()}


def ending_in(suffix: str, arrays: Results) -> Results:
    """Picks the arrays whose names have the suffix, and takes it off."""
    return {k.removesuffix(suffix): x for k, x in arrays.items() if k.endswith(suffix)}


class Request(NamedTuple):
    """What a kernel is asked: its arrays, its flags, and the names of the results to compute."""

    operands: Operands
    flags: Flags
    wanted: Sequence[str]


@dataclasses.dataclass(frozen=True, eq=False)
class Kernel(Generic[Runner]):
    """A function from the operands of one item to its results, which maps over any batch.

    Its two functions are written in array operations, and give at least the wanted results. Their
    operands all have the same number of batch axes.
    """

    signature: Signature
    # This gives the values alone. Compiled code is generated from it.
    primal: Callable[[Runner, Request], Results] | None
    # This gives the same values with derivatives of every order. We call it the definition.
    differentiable: Callable[[Runner, Request], Results] | None = None
    # The backward pass is a kernel of its own, and reads these saved results.
    backward: "Kernel[Runner] | None" = None
    saved: tuple[str, ...] = ()
    # This generated kernel takes tangents of the operands, and gives those of the results and of
    # the backward pass.
    tangents: "Kernel[Runner] | None" = None
    # A kernel without a primal is generated as the derivative of this one.
    derived_from: "Kernel[Runner] | None" = None
    # The primal of a composite kernel calls other kernels, and a bad item shows as a NaN "rmsd".
    is_composite: bool = False
    # Autodiff of a pass over frames stores several numbers for each one that it reads.
    is_frame_pass: bool = False
    # A fused kernel does nothing but call other kernels, so that a GPU runs them in one launch.
    is_fused: bool = False
    # A primal that loops over the batch cannot be traced into the graph of one item.
    loops: bool = False
    # CUDA has loops of its own for a tiled kernel, and so runs it all the same.
    is_tiled: bool = False
    # A primal that calls back to the host cannot run on each device's part of a batch.
    calls_host: bool = False
    # A kernel for a ragged batch names the kernel that takes each segment as an item.
    even: "Kernel[Runner] | None" = None

    @property
    def name(self) -> str:
        return self.signature.name

    @property
    def has_cuda(self) -> bool:
        return self.is_tiled or not self.loops

    def __repr__(self) -> str:
        return self.name

    def with_derived_backward(self, without: Iterable[str] = ()) -> "Kernel[Runner]":
        """Adds a backward pass from the definition, for all results but these and the gap.

        It computes the values again, apart from those that the kernel has saved.
        """
        operands, results = self.signature.operands, self.signature.results
        given = {name: x for name, x in results.items() if name not in (*BOOLEANS, "gap", *without)}
        signature = Signature(
            f"pull_back_{self.name}",
            operands | {name: results[name] for name in self.saved} | cotangents(given),
            cotangents_like(name for name in operands if name not in BOOLEANS),
            self.signature.options,
            weighted=self.signature.weighted,
            effort=self.signature.effort,
        )
        return dataclasses.replace(self, backward=Kernel(signature, None, derived_from=self))

    def with_tangents(self) -> "Kernel[Runner]":
        """Adds the kernel for forward mode and second derivatives, from the backward pass."""
        assert self.backward is not None
        backward, name = self.backward.signature, f"tangents_of_{self.name}"
        given = {f"{k.removesuffix('_bar')}_dot": x for k, x in backward.results.items()}
        bars = {k: x for k, x in backward.operands.items() if k.endswith("_bar")}
        results = {f"{k.removesuffix('_bar')}_dot": x for k, x in bars.items()}
        results |= {f"{k}_dot": x for k, x in backward.results.items()}
        # Its options are numbers at run time, which spares the build a copy for each setting.
        options = dict.fromkeys(backward.options)
        signature = Signature(
            name, backward.operands | given, results, options, optional=backward.optional
        )
        return dataclasses.replace(
            self, tangents=Kernel(signature, None, derived_from=self.backward)
        )

    @cached_property
    def in_segments(self) -> "Kernel[Runner]":
        """The same kernel for a ragged batch. Its functions must take one too."""
        return dataclasses.replace(
            self,
            signature=self.signature.in_segments(),
            backward=self.backward and self.backward.in_segments,
            tangents=self.tangents and self.tangents.in_segments,
            even=self,
        )

    def suited_to(self, operands: Results) -> "Kernel[Runner]":
        return self.in_segments if "segments" in operands else self

    def own(self, arrays: Results) -> Operands:
        """Picks the arrays that this kernel takes as operands."""
        return Operands({k: x for k, x in arrays.items() if k in self.signature.operands})

    def batch_shape(self, operands: Results) -> Shape:
        shape = broadcast_shapes(self.signature.batch_shape(*item) for item in operands.items())
        assert shape is not None
        return shape

    def _batch_ranks(self, operands: Results) -> list[int]:
        return [x.ndim - len(self.signature.axes(name, x)) for name, x in operands.items()]

    def batch_rank(self, operands: Results) -> int:
        return max(self._batch_ranks(operands))

    def with_one_batch_rank(self, operands: Results) -> Operands:
        ranks = self._batch_ranks(operands)
        if (rank := max(ranks)) == min(ranks):
            return Operands(operands)
        pairs = zip(operands.items(), ranks)
        return Operands({name: with_rank(x, x.ndim + rank - own) for (name, x), own in pairs})

    def with_saved(self, wanted: Sequence[str]) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.saved, *wanted]))

    def can_pull_back(self, result: str) -> bool:
        """Tells whether the backward kernel takes the cotangent of this result."""
        return self.backward is not None and f"{result}_bar" in self.backward.signature.operands

    def has_backward_steps(self, operands: Results) -> bool:
        """Tells whether the backward pass is written out, and is worth running in array operations.

        In 4D it inverts a 6×6 matrix, and the definition takes fewer operations.
        """
        backward = self.backward
        is_written = backward is not None and backward.primal is not None and not self.is_fused
        return is_written and not self.is_4d(operands)

    def is_4d(self, operands: Results) -> bool:
        """Tells whether the signature has the axis D, and that has the length 4."""
        for name, operand in operands.items():
            if self.signature.operands.get(name, "").endswith("D"):
                return bool(operand.shape[-1] == 4)
        return False

    def result_dtype(
        self, name: str, operands: Results, batch: Shape, moves_in_half: bool
    ) -> Array:
        """Returns the type of a result: an operand's own type, or else one of NumPy's.

        A gradient has its operand's type, unless it has yet to be summed over the `batch`. With
        `moves_in_half`, moved data stay in half precision if they came so.
        """
        source, is_gradient, _ = name.partition("_bar")
        if is_gradient and self.signature.batch_shape(source, operands[source]) == batch:
            return operands[source].dtype
        dtype = working_dtype(*operands.values())
        if moves_in_half and name.startswith("moved") and dtype.itemsize == 4:
            return operands[self.signature.operand_like(name)].dtype
        return np.dtype(bool) if name in FLAGS else dtype
