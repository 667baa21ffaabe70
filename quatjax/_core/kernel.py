"""A kernel as data, so that each backend needs only one way to run and differentiate them all."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

from quatjax._core.arrays import Array, Shape, with_rank
from quatjax._core.problem import PairedData, Results
from quatjax._core.segments import Segments
from quatjax._core.shapes import broadcast_shapes
from quatjax._core.signature import BOOLEANS, Signature, cotangents, cotangents_like

# By the names of a signature. Those that are left out are not in it.
Operands = dict[str, Array]
# A word, a switch or a count. While a kernel is generated, a count is a symbolic number.
Flags = dict[str, Array]
Runner = TypeVar("Runner")

_SET_NAMES = ("mobile", "target", "weights", "mask", "segments", "slots")


def operands_of(sets: PairedData) -> Operands:
    arrays = zip(_SET_NAMES, (*sets[:4], *(sets.segments or ())))
    return {name: x for name, x in arrays if x is not None}


class Request(NamedTuple):
    operands: Operands
    flags: Flags
    wanted: Sequence[str]

    def sets(self) -> PairedData:
        mobile, target, weights, mask, ids, slots = map(self.operands.get, _SET_NAMES)
        if ids is None:
            return PairedData(mobile, target, weights, mask)
        segments = Segments(ids, slots)
        return PairedData(mobile, target, weights, segments.members(mask), segments)

    def cotangents(self) -> Results:
        """Those that a backward pass was given, by the names of the results."""
        return {k.removesuffix("_bar"): x for k, x in self.operands.items() if k.endswith("_bar")}

    def saved(self, *names: str) -> Results:
        return {name: self.operands[name] for name in names if name in self.operands}


@dataclasses.dataclass(frozen=True, eq=False)
class Kernel(Generic[Runner]):
    name: str
    signature: Signature
    # Both give at least the wanted results, in array operations: the values alone, and the values
    # with derivatives of every order. Their operands have one number of batch axes.
    primal: Callable[[Runner, Request], Results] | None
    differentiable: Callable[[Runner, Request], Results] | None = None
    # The first derivative as a kernel of its own, and the results that it reads.
    backward: "Kernel[Runner] | None" = None
    saved: tuple[str, ...] = ()
    # From tangents of the operands, those of the results and of the backward pass. It is generated.
    tangents: "Kernel[Runner] | None" = None
    # A kernel without a primal is generated as a derivative of this one.
    derived_from: "Kernel[Runner] | None" = None
    # The primal is made of other kernels, and passes a bad item's NaN on to its "rmsd".
    is_composite: bool = False
    # It passes over frames, and so a backward pass by the differentiable form would store much.
    is_frame_pass: bool = False
    # The primal only calls other kernels, which a GPU runs in one launch.
    is_fused: bool = False
    # The primal loops over the batch, so it cannot be traced into a graph for one item.
    loops: bool = False
    # For a ragged batch: the kernel that takes each segment as an item.
    even: "Kernel[Runner] | None" = None

    def __repr__(self) -> str:
        return self.name

    def with_derived_backward(self) -> "Kernel[Runner]":
        """With a backward pass for every result but the gap, which the build generates."""
        operands, results = self.signature.operands, self.signature.results
        given = {name: x for name, x in results.items() if name not in (*BOOLEANS, "gap")}
        found = cotangents_like(name for name in operands if name not in BOOLEANS)
        name = f"pull_back_{self.name}"
        options, weighted = self.signature.options, self.signature.weighted
        signature = Signature(name, operands | cotangents(given), found, options, weighted=weighted)
        return dataclasses.replace(self, backward=Kernel(name, signature, None, derived_from=self))

    def with_tangents(self) -> "Kernel[Runner]":
        """With the kernel for forward mode and second derivatives, from its backward pass."""
        assert self.backward is not None
        backward, name = self.backward.signature, f"tangents_of_{self.name}"
        given = {f"{k.removesuffix('_bar')}_dot": x for k, x in backward.results.items()}
        bars = {k: x for k, x in backward.operands.items() if k.endswith("_bar")}
        results = {f"{k.removesuffix('_bar')}_dot": x for k, x in bars.items()}
        results |= {f"{k}_dot": x for k, x in backward.results.items()}
        # Options that are given as numbers spare the build a copy of the kernel for each.
        options = dict.fromkeys(backward.options)
        signature = Signature(
            name, backward.operands | given, results, options, optional=backward.optional
        )
        return dataclasses.replace(
            self, tangents=Kernel(name, signature, None, derived_from=self.backward)
        )

    def in_segments(self, name: str, backward_name: str = "") -> "Kernel[Runner]":
        """The same for a ragged batch, which its primal must take too."""
        return dataclasses.replace(
            self,
            name=name,
            signature=self.signature.in_segments(name),
            backward=self.backward and self.backward.in_segments(backward_name),
            tangents=self.tangents and self.tangents.in_segments(f"tangents_of_{name}"),
            even=self,
        )

    def batch_shape(self, operands: Operands) -> Shape:
        shape = broadcast_shapes(self.signature.batch_shape(*item) for item in operands.items())
        assert shape is not None
        return shape

    def batch_rank(self, operands: Operands) -> int:
        return max(x.ndim - len(self.signature.axes(name, x)) for name, x in operands.items())

    def with_one_batch_rank(self, operands: Operands) -> Operands:
        rank, axes = self.batch_rank(operands), self.signature.axes
        return {name: with_rank(x, rank + len(axes(name, x))) for name, x in operands.items()}

    def with_saved(self, wanted: Sequence[str]) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.saved, *wanted]))

    def can_pull_back(self, results: Sequence[str]) -> bool:
        """Whether the backward kernel takes the cotangents of all these results."""
        known = () if self.backward is None else self.backward.signature.operands
        return all(f"{name}_bar" in known for name in results)

    def has_backward_steps(self, operands: Operands) -> bool:
        """Whether the backward pass is written out, and so runs in array operations too."""
        backward = self.backward
        is_written = backward is not None and backward.primal is not None and not self.is_fused
        return is_written and not self.is_4d(operands)

    def read_backward(self, results: Sequence[str]) -> list[str]:
        """The results whose values the backward pass reads, given the cotangents of these."""
        assert self.backward is not None
        is_read = "quaternion" in results and self._takes_flat_quaternions()
        return [*self.saved, *["quaternion"] * is_read]

    def backward_operands(self, operands: Operands, values: Results, bars: Results) -> Operands:
        given = operands | {name: values[name] for name in self.read_backward(list(bars))}
        given |= {f"{name}_bar": x for name, x in bars.items()}
        return self.with_flat_quaternions(given)

    def with_flat_quaternions(self, arrays: Operands) -> Operands:
        """As the kernels of its derivatives take them."""
        names = arrays.keys() & {"quaternion", "quaternion_bar", "quaternion_dot"}
        if not (names and self._takes_flat_quaternions() and self.is_4d(arrays)):
            return arrays
        return arrays | {k: arrays[k].reshape(*arrays[k].shape[:-2], 8) for k in names}

    def _takes_flat_quaternions(self) -> bool:
        assert self.backward is not None
        return "K" in self.backward.signature.operands.get("quaternion_bar", "")

    def dimension(self, operands: Operands) -> int | None:
        """The length of the axis D, if the kernel has one."""
        for name, operand in operands.items():
            if self.signature.operands.get(name, "").endswith("D"):
                return operand.shape[-1]
        return None

    def is_4d(self, operands: Operands) -> bool:
        return self.dimension(operands) == 4


def suffixed(arrays: Results, suffix: str) -> Results:
    """Cotangents go by their array's name with "_bar", and tangents with "_dot"."""
    return {name + suffix: x for name, x in arrays.items()}


def ending_in(suffix: str, arrays: Results) -> Results:
    """Those whose names have the suffix, without it."""
    return {k.removesuffix(suffix): x for k, x in arrays.items() if k.endswith(suffix)}
