"""Each kernel's operands and results, by name, with the axes of one item.

A digit is a fixed length, and a letter is a length that all arrays of a call agree on: N counts
points or frames, and D is the dimension of space. Q stands for the axes of a quaternion, and K for
the same numbers along one axis. Leading axes are the batch, and broadcast. C++ checks every call
against _native/kernels/signatures.h.
"""

import dataclasses
from collections.abc import Mapping

from quatjax._core.arrays import Array, Shape

QUATERNION_SHAPES = {2: (2,), 3: (4,), 4: (2, 4)}


@dataclasses.dataclass(frozen=True, eq=False)
class Signature:
    name: str
    operands: dict[str, str]
    results: dict[str, str]
    # The flags that C++ takes.
    options: tuple[str, ...] = ()
    has_native: bool = True

    def batch_shape(self, name: str, operand: Array) -> Shape:
        return tuple(operand.shape[: operand.ndim - len(self.operands[name])])

    def result_shapes(self, operands: Mapping[str, Array]) -> dict[str, Shape]:
        """The shape of one item of each result."""
        axes: dict[str, Shape] = {digit: (int(digit),) for digit in "234"}
        for name, operand in operands.items():
            for letter, length in zip(self.operands[name][::-1], operand.shape[::-1]):
                axes[letter] = (length,)
        if "D" in axes:
            axes["Q"] = QUATERNION_SHAPES[int(axes["D"][0])]
        return {
            name: tuple(length for letter in letters for length in axes[letter])
            for name, letters in self.results.items()
        }


def _cotangents(axes: dict[str, str]) -> dict[str, str]:
    """A name that ends in _bar is the cotangent of that result or operand."""
    return {f"{name}_bar": own for name, own in axes.items()}


WEIGHTING = {"weights": "N", "mask": "N"}
FRAMES = {"mobile": "N4", "target": "N4", **WEIGHTING}
_POINTS = {"mobile": "ND", "target": "ND", **WEIGHTING}
_DISTANCES = {"rmsd": "", "mean_square": "", "score": ""}
_QUALITY = {**_DISTANCES, "gap": "", "valid": "", "reflected": ""}
_MOTION = {"rotation": "DD", "translation": "D", "scale": ""}
_MOTION_3D = {"rotation": "33", "translation": "3", "scale": "", "quaternion": "4"}
# Apart from the total weight, these are weighted means.
_MOMENTS = {
    "weight": "",
    "mobile_centroid": "D",
    "target_centroid": "D",
    "mobile_square": "",
    "target_square": "",
    "covariance": "DD",
}

FIT_POINTS = Signature(
    "fit_points",
    _POINTS,
    {**_MOTION, "quaternion": "Q", **_QUALITY, "moved": "ND", **_MOMENTS},
    ("fit", "center", "scale", "mirror"),
)
PULL_BACK_POINTS = Signature(
    "pull_back_points",
    {**_POINTS, "rotation": "DD", "scale": "", "rmsd": "", "quaternion": "K"}
    | _cotangents({"moved": "ND", **_MOTION, "quaternion": "K", **_DISTANCES}),
    _cotangents({"mobile": "ND", "target": "ND", "weights": "N"}),
    ("center", "scale"),
)


def _in_segments(name: str, even: Signature) -> Signature:
    """For a ragged batch. "segments" holds each point's fit, and "slots" has S, their number."""
    operands, results = (
        {k: own if own.startswith("N") else f"S{own}" for k, own in axes.items()}
        for axes in (even.operands, even.results)
    )
    return Signature(name, operands | {"segments": "N", "slots": "S"}, results, even.options)


FIT_SEGMENTS = _in_segments("fit_segments", FIT_POINTS)
PULL_BACK_SEGMENTS = _in_segments("pull_back_segments", PULL_BACK_POINTS)
TRANSFORM_POINTS = Signature("transform_points", {"points": "ND", **_MOTION}, {"moved": "ND"})
NEAREST_ROTATION = Signature(
    "nearest_rotation",
    {"matrix": "DD"},
    {"quaternion": "Q", "rotation": "DD", "score": "", "gap": ""},
)
PULL_BACK_ROTATION = Signature(
    "pull_back_rotation",
    {"matrix": "DD", "rotation": "DD", "quaternion": "K"}
    | _cotangents({"rotation": "DD", "quaternion": "K", "score": ""}),
    _cotangents({"matrix": "DD"}),
    ("unit",),
)
EIGENSYSTEM = Signature("eigensystem", {"matrix": "44"}, {"values": "4", "vector": "4"})
FRAME_SUMS = Signature(
    "frame_sums",
    {**FRAMES, "estimate": "4"},
    {"scatter": "44", "weight": "", "square_angle": "", "gradient": "3", "hessian": "33"},
)
MEDIAN_SUMS = Signature(
    "median_sums",
    FRAME_SUMS.operands,
    {"angle": "", "apex": "3", "apex_weight": "", "pull": "3", "hessian": "33", "stiffness": ""},
)
FIT_FRAMES = Signature("fit_frames", FRAMES, {**_MOTION_3D, **_QUALITY})
PULL_BACK_FRAMES = Signature(
    "pull_back_frames",
    {**FRAMES, "quaternion": "4", "rmsd": ""} | _cotangents({**_MOTION_3D, **_DISTANCES}),
    _cotangents({"mobile": "N4", "target": "N4", "weights": "N"}),
    ("chord", "geodesic", "median"),
)
# The same two in array operations, where the fit keeps the means that its backward pass needs.
_BALANCE = {"balance": "34", "weight": ""}
FIT_FRAMES_IN_STEPS = Signature("fit_frames", FRAMES, FIT_FRAMES.results | _BALANCE, (), False)
PULL_BACK_FRAMES_IN_STEPS = dataclasses.replace(
    PULL_BACK_FRAMES, operands=PULL_BACK_FRAMES.operands | _BALANCE, has_native=False
)
PULL_BACK_SCATTER = Signature(
    "pull_back_scatter",
    {**FRAMES, "scatter": "44", "weight": ""} | _cotangents({"scatter": "44", "weight": ""}),
    PULL_BACK_FRAMES.results,
    has_native=False,
)
PAIRWISE_RMSD = Signature(
    "pairwise_rmsd", {"rows": "N3", "columns": "MN3", **WEIGHTING}, {"rmsd": "M"}, ("symmetric",)
)
SEARCH_FIT = Signature(
    "search_fit",
    {"mobile": "N3", "target": "N3", "mask": "N", "radius": "", "seeds": "S6", "plan": "P6"},
    {"weights": "N"},
    ("smooth", "triples", "scale"),
)
