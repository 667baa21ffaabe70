"""Holds a Triton kernel to the tensor operations, on a sample that has the form of a real call.

The sample has that call's operands, types and options, and so needs the same compiled program.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from quatjax._algorithms.kernels import MOTIONS
from quatjax._backends.triton import launch
from quatjax._core.kernel import Kernel, Request
from quatjax._core.problem import Results
from quatjax._core.weighting import LONGEST_FROM_PIVOT
from quatjax._libraries.torch.library import as_tensor
from quatjax._modes.solve import NEAREST_ROTATION

Run = Callable[[Kernel, Request], Results]

_ITEMS = 5


def _hard_pairs(rng: np.random.Generator, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Noisy copies, a perfect fit, a line, a mirrored cube and coincident points."""
    cube = np.resize(np.array(list(np.ndindex(2, 2, 2))) - 0.5, (length, 3))
    cloud, noise = rng.normal(size=(2, length, 3))
    other = np.roll(cloud, 1, -1) + 0.3 * noise
    pairs = [(cloud, other), (cloud, cloud), (cloud * [1, 0, 0], other), (-cube, cube)]
    mobile, target = np.stack([*pairs, (0 * cloud, other)], 1)
    return mobile, target


def _as_frames(vectors: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """Quaternions or matrices of the rotations with these Cayley parameters."""
    if axes == (4,):
        return np.insert(vectors, 0, 1, -1)
    cross = np.cross(np.eye(3), vectors[..., None, :])
    return np.linalg.solve(np.eye(3) - cross, np.eye(3) + cross)


def _values(kernel: Kernel, family: Kernel, request: Request) -> dict[str, np.ndarray]:
    """With one batch axis, over which a ragged batch has its segments."""
    rng, layout = np.random.default_rng(0), launch.layout_for(kernel, request)
    length = min(max(layout.length, 8), LONGEST_FROM_PIVOT + 8)
    values = {}
    for name, per_point, axes in layout.variant.traced.forms:
        numbers = 0.5 + rng.random((_ITEMS, *[length] * per_point, *axes))
        values[name] = numbers > 0.6 if request.operands[name].dtype is torch.bool else numbers
    if family in MOTIONS:
        # These kernels are polynomials, so any numbers will do. A mirrored quaternion is NaN.
        return values | {"reflected": np.zeros(_ITEMS, bool)}
    pair = _hard_pairs(rng, length)
    if kernel is not family:
        # At a tie a gradient is not unique.
        pair = pair[0][[0] * _ITEMS], pair[1][[0] * _ITEMS]
    if family is NEAREST_ROTATION:
        return values | {"matrix": pair[0].mT @ pair[1] / length}
    for name, vectors in zip(("mobile", "target"), pair):
        # A mean of frames has no mobile ones.
        if name in values:
            axes = values[name].shape[2:]
            values[name] = vectors if axes == (3,) else _as_frames(vectors, axes)
    for name in values.keys() & {"weights", "mask"}:
        # These would break the ties.
        values[name][1:] = 1
    return values


def _like(tensor: Tensor, dtype: torch.dtype, is_dense: bool) -> Tensor:
    tensor = tensor.to(dtype).contiguous()
    return tensor if is_dense else torch.stack([tensor, tensor], -1)[..., 0]


def _sample(kernel: Kernel, family: Kernel, request: Request, by_tensors: Run) -> Request:
    given, variant = request.operands, launch.layout_for(kernel, request).variant
    values, device = _values(kernel, family, request), next(iter(given.values())).device
    operands = {}
    for form, is_dense in zip(variant.traced.forms, variant.are_dense):
        array = values[form.name]
        if variant.is_ragged and form.per_point:
            ids = np.arange(_ITEMS).repeat(array.shape[1])
            array, values["segments"] = np.concatenate(array), ids
        operands[form.name] = _like(as_tensor(array, device), given[form.name].dtype, is_dense)
    if variant.is_ragged:
        operands["segments"] = as_tensor(values["segments"], device).to(given["segments"].dtype)
        operands["slots"] = given["slots"].new_zeros(_ITEMS)
    if kernel is not family:
        forward = {k: x for k, x in operands.items() if k in family.signature.operands}
        read = [name for name in operands.keys() - forward if name in family.signature.results]
        found = by_tensors(family, Request(forward, request.flags, read)) if read else {}
        for name, saved in found.items():
            operands[name].copy_(saved)
    return request._replace(operands=operands)


def prove(
    kernel: Kernel, family: Kernel, request: Request, by_triton: Run, by_tensors: Run
) -> None:
    """Raises if the two differ. `family` is the kernel itself, or the one whose gradient it is."""
    sample = _sample(kernel, family, request, by_tensors)
    found, expected = by_triton(kernel, sample), by_tensors(kernel, sample)
    has_ties = kernel is family and family not in MOTIONS
    if has_ties and "rotation" in found:
        turn = found["rotation"].cpu().numpy()
        np.testing.assert_allclose(turn @ turn.mT - np.eye(3), 0, atol=1e-4, equal_nan=False)
    for name, result in found.items():
        right = expected[name]
        # At a tie the two may pick different rotations, but only equally good ones.
        if has_ties and name not in ("score", "mean_square"):
            assert result.isfinite().all(), f"{name} is not finite"
            result, right = (x[: len(x) // _ITEMS] for x in (result, right))
        tolerance = 1e-3 if result.element_size() > 2 else 2e-2
        torch.testing.assert_close(result, right, rtol=tolerance, atol=tolerance)
