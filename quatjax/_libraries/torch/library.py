"""PyTorch as an array library, under NumPy's names."""

import contextlib
import contextvars
import dataclasses
import types
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from quatjax._libraries.interface import FLOAT32, FLOAT64, Library
from quatjax._libraries.torch import compat

TENSOR_TYPES: dict[np.dtype, torch.dtype] = {
    FLOAT32: torch.float32,
    FLOAT64: torch.float64,
    np.dtype(bool): torch.bool,
    np.dtype(np.int32): torch.int32,
    np.dtype(np.int64): torch.int64,
}
_NUMPY_TYPES = {theirs: ours for ours, theirs in TENSOR_TYPES.items()}


def _dtype_of(tensor: Tensor) -> np.dtype:
    if (known := _NUMPY_TYPES.get(tensor.dtype)) is not None:
        return known
    # NumPy has no bfloat16, and only the kind and the size matter.
    if tensor.is_floating_point():
        return np.dtype(np.float16)
    if tensor.is_complex():
        return np.dtype(np.complex64)
    return np.dtype(f"{'i' if tensor.dtype.is_signed else 'u'}{tensor.element_size()}")


def _maximum(a: Tensor, b: Tensor | float) -> Tensor:
    return torch.maximum(a, b) if isinstance(b, Tensor) else a.clamp(min=b)


def _minimum(a: Tensor, b: Tensor | float) -> Tensor:
    return torch.minimum(a, b) if isinstance(b, Tensor) else a.clamp(max=b)


def _where(condition: Tensor, a: Tensor | float, b: Tensor | float) -> Tensor:
    # torch.where would take one more launch, to make a tensor of the number.
    if isinstance(b, Tensor) and not isinstance(a, Tensor):
        return b.masked_fill(condition, a)
    return torch.where(condition, a, b)


_TABLES: dict[tuple, Tensor] = {}
_may_keep_tables = contextvars.ContextVar("may_keep_tables", default=True)


@contextlib.contextmanager
def keeping_no_tables() -> Iterator[None]:
    """Marks work inside a compiled graph, whose pool of memory must hold only its results."""
    token = _may_keep_tables.set(False)
    try:
        yield
    finally:
        _may_keep_tables.reset(token)


def is_capturing(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def _filled_in(values: np.ndarray, like: Tensor) -> Tensor:
    """A CUDA graph cannot capture a copy from the host."""
    table = like.new_zeros(values.size)
    for index in np.flatnonzero(values):
        table[int(index)].fill_(values.flat[index].item())
    return table.view(values.shape)


def _table(values: np.ndarray, like: Tensor) -> Tensor:
    """Each table is copied to a device once. A tracer gets one of its own."""
    if torch.jit.is_tracing() and not compat.is_transformed():
        with compat.untraced():
            return torch.tensor(values, dtype=like.dtype, device=like.device)
    if not compat.is_plain(like) or compat.is_recorded() or compat.is_transformed():
        return torch.tensor(values, dtype=like.dtype, device=like.device)
    key = values.shape, values.tobytes(), like.dtype, like.device
    if key not in _TABLES:
        if not _may_keep_tables.get() or is_capturing(like.device):
            return _filled_in(values, like)
        with torch.inference_mode(False):
            _TABLES[key] = torch.tensor(values, dtype=like.dtype, device=like.device)
    return _TABLES[key]


def _with_diagonal(matrix: Tensor, entries: Tensor) -> Tensor:
    # The export to ONNX cannot take diagonal_scatter apart.
    if compat.is_recorded():
        return torch.where(_table(np.eye(matrix.shape[-1]), matrix) > 0, entries[..., None], matrix)
    return matrix.diagonal_scatter(entries, 0, -2, -1)


def _take_along_axis(tensor: Tensor, indices: Tensor, axis: int) -> Tensor:
    tensor = (
        tensor[(None,) * (indices.ndim - tensor.ndim)] if tensor.ndim < indices.ndim else tensor
    )
    # torch.take_along_dim would fix the sizes of a traced graph.
    one: tuple = (..., slice(1), *[slice(None)] * (-1 - axis))
    spread = torch.broadcast_tensors(tensor, indices[one])[0]
    return spread.gather(axis, torch.broadcast_tensors(indices.long(), tensor[one])[0])


def _scatter(values: Tensor, indices: Tensor, count: int, largest: bool) -> Tensor:
    values, indices = torch.broadcast_tensors(values, indices.long())
    zeros = values.new_zeros((*values.shape[:-1], count))
    if largest:
        return zeros.scatter_reduce(-1, indices, values, "amax")
    return zeros.scatter_add(-1, indices, values)


def _can_be_read(tensor: Tensor) -> bool:
    return not tensor.is_meta and compat.is_plain(tensor) and not compat.is_recorded()


def is_known(tensor: Tensor) -> bool:
    """Tells whether its values can be read without waiting, and without a record missing it."""
    if not (tensor.is_cpu and compat.is_plain(tensor)):
        return False
    return not (compat.is_watched() and (compat.is_transformed() or compat.is_recorded()))


# This must not be a tuple, which NumPy 2.0 would take apart.
@dataclasses.dataclass(slots=True)
class _Exported:
    """Offers a tensor to NumPy. Its own `__dlpack__` takes as long as a small fit."""

    tensor: Tensor

    def __dlpack__(self, **_: object) -> object:
        return torch.utils.dlpack.to_dlpack(self.tensor)


def as_numpy(tensor: Tensor) -> np.ndarray:
    """Returns a read-only view of the tensor's values, or of a copy on the host.

    `Tensor.numpy` would lock the storage, so that the caller could never resize or free it.
    """
    # Some tensors hold their sign, or all their zeros, as a mark.
    if not (tensor.is_cpu and tensor.data_ptr()) or tensor.is_neg() or tensor.is_conj():
        tensor = tensor.detach().cpu().clone()
    return np.from_dlpack(_Exported(tensor))  # type: ignore[arg-type]


def as_tensor(array: np.ndarray, device: torch.device | str) -> Tensor:
    return torch.tensor(np.array(array), device=device)


_SAME_NAMES = """
    sqrt reciprocal exp log cos sin arctan2 isfinite isnan finfo clip stack concatenate triu
    asarray broadcast_to searchsorted argsort cumsum zeros_like ones_like full_like
""".split()
LIBRARY = Library(
    functions=types.SimpleNamespace(
        **{name: getattr(torch, name) for name in _SAME_NAMES},
        where=_where,
        with_diagonal=_with_diagonal,
        max=torch.amax,
        # torch.moveaxis has no rule for vmap.
        moveaxis=torch.movedim,
        maximum=_maximum,
        minimum=_minimum,
        broadcast_arrays=torch.broadcast_tensors,
        take_along_axis=_take_along_axis,
    ),
    components=lambda tensor: tensor.unbind(-1),
    stacks=True,
    table=_table,
    finite_or_zero=lambda tensor: tensor.nan_to_num(0, 0, 0),
    stop_gradient=lambda tensor: tensor.detach(),
    is_traced=lambda tensor: not is_known(tensor),
    can_be_read=_can_be_read,
    scatter=_scatter,
    to_numpy=as_numpy,
    dtype_of=_dtype_of,
    astype=lambda tensor, dtype: tensor.to(TENSOR_TYPES[dtype]),
    # Apple's GPUs have no float64.
    in_float64=lambda tensor: tensor if tensor.is_mps else tensor.double(),
)
