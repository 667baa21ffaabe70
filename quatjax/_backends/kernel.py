"""A kernel as data, so that each backend needs only one way to run and differentiate them all."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

from quatjax._core.arrays import Array, Shape, with_rank
from quatjax._core.checks.shapes import broadcast_shapes
from quatjax._core.problem import Results
from quatjax._core.signatures import Signature

# By the names of a signature. Those that are left out are not in it.
Operands = dict[str, Array]
Flags = dict[str, int]
Runner = TypeVar("Runner")


class Request(NamedTuple):
    operands: Operands
    flags: Flags
    wanted: Sequence[str]


@dataclasses.dataclass(frozen=True, eq=False)
class Kernel(Generic[Runner]):
    name: str
    signature: Signature
    # Both give at least the wanted results, in array operations: the values alone, and the values
    # with derivatives of every order. Their operands have one number of batch axes.
    reference: Callable[[Runner, Request], Results]
    definition: Callable[[Runner, Request], Results] | None = None
    # The first derivative as a kernel of its own, and the results that it reads.
    backward: "Kernel[Runner] | None" = None
    saved: tuple[str, ...] = ()
    # The reference is made of other kernels, and C++ has it only where no flag is set.
    is_composite: bool = False
    # It passes over frames, and so a backward pass by the definition would store much.
    is_frame_pass: bool = False
    # The reference loops over the batch.
    loops: bool = False

    def __repr__(self) -> str:
        return self.name

    def is_native(self, flags: Flags) -> bool:
        return self.signature.has_native and not (self.is_composite and any(flags.values()))

    def batch_shape(self, operands: Operands) -> Shape:
        shape = broadcast_shapes(self.signature.batch_shape(*item) for item in operands.items())
        assert shape is not None
        return shape

    def batch_rank(self, operands: Operands) -> int:
        return max(x.ndim - len(self.signature.operands[name]) for name, x in operands.items())

    def with_one_batch_rank(self, operands: Operands) -> Operands:
        rank, axes = self.batch_rank(operands), self.signature.operands
        return {name: with_rank(x, rank + len(axes[name])) for name, x in operands.items()}

    def with_saved(self, wanted: Sequence[str]) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.saved, *wanted]))

    def can_pull_back(self, cotangents: Sequence[str]) -> bool:
        """Whether the backward kernel takes the cotangents of all these results."""
        known = () if self.backward is None else self.backward.signature.operands
        return all(f"{name}_bar" in known for name in cotangents)

    def backward_operands(
        self, operands: Operands, values: Results, cotangents: Results
    ) -> Operands:
        read = [*self.saved, *cotangents.keys() & {"quaternion"}]
        given = operands | {name: values[name] for name in read}
        given |= {f"{name}_bar": x for name, x in cotangents.items()}
        if "quaternion" in cotangents and self.is_4d(operands):
            for name in ("quaternion", "quaternion_bar"):
                given[name] = given[name].reshape(*given[name].shape[:-2], 8)
        return given

    def is_4d(self, operands: Operands) -> bool:
        axes = self.signature.operands
        return any(axes[name].endswith("D") and x.shape[-1] == 4 for name, x in operands.items())
