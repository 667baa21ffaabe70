"""A signature names a kernel's operands, options and results, with the axes of one item.

A digit is a fixed length, and a letter is a length that all arrays of a call agree on: N counts
points or frames, and D is the dimension of space. Q stands for the axes of a quaternion, and K for
the same numbers along one axis. Leading axes are the batch, and broadcast.

An operand may have several forms, as in "N4|N33", and the form "-" leaves it out. "=mobile" is the
form that `mobile` has. A name that ends in _bar is a cotangent, and one in _dot a tangent. They are
0 if they are left out.
"""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Literal

from quatjax._math.arrays import Array, Shape
from quatjax._system.concurrency import cached_property

QUATERNION_SHAPES = {2: (2,), 3: (4,), 4: (2, 4)}
BOOLEANS = ("mask", "slots", "valid", "reflected")
# Weights and a mask that are left out count as 1.
WEIGHTING = {"weights": "N", "mask": "N"}
# A caller gives these options as one number for each item, or for all.
ITEM_NUMBERS = ("t", "sigma", "loss_scale")
# These operands never decide the precision, and take that of the others.
PARAMETERS = ("weights", *ITEM_NUMBERS)
DISTANCES = {"rmsd": "", "mean_square": ""}
QUALITY = {**DISTANCES, "score": "", "gap": "", "valid": "", "reflected": ""}
SWITCH = (False, True)
# PyTorch's saved graphs know these kernels for ragged batches by these names.
_RAGGED_NAMES = {
    "fit_points": "fit_segments",
    "pull_back_points": "pull_back_segments",
    "tangents_of_fit_points": "tangents_of_fit_segments",
    "transform_points": "transform_segments",
    "pull_back_transform_points": "pull_back_transform_segments",
}


def motion(dimension: int | str) -> dict[str, str]:
    return {"rotation": f"{dimension}{dimension}", "translation": f"{dimension}", "scale": ""}


def cotangents(axes: Mapping[str, str]) -> dict[str, str]:
    return {f"{name}_bar": letters for name, letters in axes.items()}


def cotangents_like(names: Iterable[str]) -> dict[str, str]:
    return cotangents({name: f"={name}" for name in names})


def _suits(letters: str, shape: Shape) -> bool:
    pairs = zip(letters[::-1], shape[::-1])
    return all(length == int(letter) for letter, length in pairs if letter.isdigit())


@dataclasses.dataclass(frozen=True, eq=False)
class Signature:
    name: str
    operands: dict[str, str]
    results: dict[str, str]
    # This lists the values of each option. None stands for any count.
    options: dict[str, tuple[str | int, ...] | None] = dataclasses.field(default_factory=dict)
    # The build generates the C++, unless _native/kernels/ has a tuned function of this name.
    cpp: Literal["generated", "tuned"] | None = "generated"
    # These results are sums over the weights, and so have their unit.
    weighted: tuple[str, ...] = ()
    # A signature for a ragged batch names the one that takes each segment as an item.
    even: "Signature | None" = None
    # These further operands may be left out, and then count as 0.
    optional: tuple[str, ...] = ()
    # The kernel takes about so many times as long as reading its operands. A long call gets
    # threads.
    effort: int = 1

    @cached_property
    def forms(self) -> dict[str, list[str]]:
        """Lists the forms that each operand may come in."""
        described = {k: self.operands[x[1:]] if "=" in x else x for k, x in self.operands.items()}
        return {k: [form for form in x.split("|") if form != "-"] for k, x in described.items()}

    def is_optional(self, name: str) -> bool:
        is_zero = name.endswith(("_bar", "_dot")) or name in self.optional
        return is_zero or name in WEIGHTING or "-" in self.operands[name]

    def operand_like(self, result: str) -> str:
        """Names the operand whose form a result has. The name is empty if there is none."""
        return self.results[result].partition("=")[2]

    def is_for_points(self, result: str) -> bool:
        letters = self.results[result]
        return (self.operands[letters[1:]] if "=" in letters else letters).startswith("N")

    def axes(self, name: str, operand: Array) -> str:
        forms = self.forms[name]
        return forms[0] if len(forms) == 1 else next(x for x in forms if _suits(x, operand.shape))

    def batch_shape(self, name: str, operand: Array) -> Shape:
        return tuple(operand.shape[: operand.ndim - len(self.axes(name, operand))])

    def result_axes(self, operands: Mapping[str, Array]) -> dict[str, str]:
        return {
            name: self.axes(letters[1:], operands[letters[1:]]) if "=" in letters else letters
            for name, letters in self.results.items()
            if "=" not in letters or letters[1:] in operands
        }

    def result_shapes(self, operands: Mapping[str, Array]) -> dict[str, Shape]:
        """Returns the shape of one item of each result."""
        lengths: dict[str, Shape] = {digit: (int(digit),) for digit in "2345"}
        for name, operand in operands.items():
            for letter, length in zip(self.axes(name, operand)[::-1], operand.shape[::-1]):
                lengths[letter] = (length,)
        if "D" in lengths:
            lengths["Q"] = QUATERNION_SHAPES[int(lengths["D"][0])]
            lengths["K"] = (2 ** int(lengths["D"][0]) // 2,)
        return {
            name: tuple(length for letter in letters for length in lengths[letter])
            for name, letters in self.result_axes(operands).items()
        }

    def option_numbers(self, flags: Mapping[str, str | int]) -> dict[str, int]:
        """Turns flags into the numbers that C++ takes. A word becomes its place in the list."""
        return {
            name: (self.options[name] or ()).index(value) if isinstance(value, str) else int(value)
            for name, value in flags.items()
            if name in self.options
        }

    def in_segments(self) -> "Signature":
        """Returns the signature for a ragged batch, whose S items get an axis of their own."""

        def per_segment(axes: dict[str, str]) -> dict[str, str]:
            resolved = {k: self.operands[x[1:]] if "=" in x else x for k, x in axes.items()}
            return {k: axes[k] if x.startswith("N") else f"S{x}" for k, x in resolved.items()}

        operands = per_segment(self.operands) | {"segments": "N", "slots": "S"}
        ragged = operands, per_segment(self.results), self.options
        name, cpp = _RAGGED_NAMES.get(self.name, f"{self.name}_of_segments"), self.cpp
        return Signature(
            name, *ragged, cpp and "tuned", self.weighted, self, self.optional, self.effort
        )

    @property
    def unmoved(self) -> tuple[str, str]:
        """Names the result whose padding is not 0 in a ragged batch, and the operand it copies."""
        if "moved" in self.results:
            return "moved", self.results["moved"][1:]
        if "moved_dot" in self.results:
            return "moved_dot", "mobile_dot"
        return next(iter(self.results)), "moved_bar"
