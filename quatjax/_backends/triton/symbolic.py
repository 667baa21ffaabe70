"""Arrays whose entries are nodes of a graph. The axes of items and points have length 1."""

import functools
import math
import types
import weakref
from collections.abc import Callable, MutableMapping, Sequence
from typing import ClassVar

import numpy as np

from quatjax._core import arrays
from quatjax._core.arrays import FLOAT32, Array, Library, Shape

BOOL = np.dtype(bool)
REDUCTIONS = ("sum", "largest", "last_place")


class Node:
    """One number for each item, or for each point. Equal nodes are one object."""

    _known: ClassVar[MutableMapping[tuple, "Node"]] = weakref.WeakValueDictionary()

    def __init__(self, form: str, operands: tuple["Node", ...], per_point: bool) -> None:
        # A Triton expression with a {} for each operand, or the name of a reduction.
        self.form, self.operands = form, operands
        is_reduction = form in REDUCTIONS
        self.per_point: bool = not is_reduction and (
            per_point or any(x.per_point for x in operands)
        )
        # How many passes over the points must come before it.
        self.passes: int = is_reduction + max((x.passes for x in operands), default=0)

    @staticmethod
    def of(form: str, *operands: "Node", per_point: bool = False) -> "Node":
        return Node._known.setdefault((form, *operands), Node(form, operands, per_point))


def constant(value: float) -> Node:
    if isinstance(value, bool | np.bool_):
        return Node.of(f"tl.full((ITEMS, 1), {int(value)}, tl.int1)")
    text = repr(float(value)) if math.isfinite(value) else f"float('{value}')"
    return Node.of(f"tl.full((ITEMS, 1), {text}, tl.float32)")


def _entries(value: "Symbolic | float") -> np.ndarray:
    return value.entries if isinstance(value, Symbolic) else np.array(constant(value), object)


def _each(form: str, dtype: np.dtype | None = FLOAT32) -> Callable[..., "Symbolic"]:
    """An elementwise operation. Without a type, it has that of its last array."""

    def operation(*values: "Symbolic | float") -> "Symbolic":
        apply = np.frompyfunc(functools.partial(Node.of, form), len(values), 1)
        own = [x.dtype for x in values[1:] if isinstance(x, Symbolic)] or [FLOAT32]
        return Symbolic(apply(*map(_entries, values)), dtype or own[-1])

    return operation


def _swapped(operation: Callable[..., "Symbolic"]) -> Callable[..., "Symbolic"]:
    return lambda a, b: operation(b, a)


class Symbolic:
    __array_ufunc__ = None

    def __init__(self, entries: Array, dtype: np.dtype = FLOAT32) -> None:
        self.entries, self.dtype = np.asarray(entries, object), dtype
        self.shape, self.ndim = self.entries.shape, self.entries.ndim

    __add__ = __radd__ = _each("{} + {}")
    __mul__ = __rmul__ = _each("{} * {}")
    # Triton's own division and root are approximate.
    __sub__, __truediv__ = _each("{} - {}"), _each("tl.div_rn({}, {})")
    __rsub__, __rtruediv__ = _swapped(__sub__), _swapped(__truediv__)
    __neg__, __abs__ = _each("-{}"), _each("tl.abs({})")
    __lt__, __le__, __gt__, __ge__ = (_each(f"{{}} {x} {{}}", BOOL) for x in "< <= > >=".split())
    __eq__, __ne__ = _each("{} == {}", BOOL), _each("{} != {}", BOOL)  # type: ignore[assignment]
    __and__, __or__, __invert__ = _each("{} & {}", BOOL), _each("{} | {}", BOOL), _each("~{}", BOOL)

    def __bool__(self) -> bool:
        raise TypeError("a kernel cannot branch on its data")

    def __getitem__(self, index: Array) -> "Symbolic":
        return Symbolic(self.entries[index], self.dtype)

    def reshape(self, *shape: int) -> "Symbolic":
        return Symbolic(self.entries.reshape(shape), self.dtype)

    @property
    def mT(self) -> "Symbolic":
        return Symbolic(self.entries.mT, self.dtype)

    def folded(self, combine: Callable[..., "Symbolic"], axes: int | Shape) -> "Symbolic":
        """Along axes of components. Only a grouping sums over points."""
        count = np.size(axes)
        last = np.moveaxis(self.entries, axes, range(-count, 0))
        flat = Symbolic(last.reshape(*last.shape[:-count], -1), self.dtype)
        return functools.reduce(combine, (flat[..., i] for i in range(flat.shape[-1])))

    def sum(self, axes: int | Shape) -> "Symbolic":
        return self.folded(Symbolic.__add__, axes)

    def all(self, axes: int | Shape) -> "Symbolic":
        return self.folded(Symbolic.__and__, axes)


def reduced(name: str, terms: Symbolic) -> Symbolic:
    """Over the points, which are the last axis."""
    return _each(name)(terms[..., 0])


def full(shape: Shape, value: float, dtype: np.dtype | type = FLOAT32) -> Symbolic:
    value = bool(value) if np.dtype(dtype) == BOOL else float(value)
    return Symbolic(np.full(shape, constant(value), object), np.dtype(dtype))


def _full_like(like: Symbolic, value: float, dtype: type | None = None) -> Symbolic:
    return full(like.shape, value, dtype or like.dtype)


def _broadcast_to(array: Symbolic, shape: Shape) -> Symbolic:
    return Symbolic(np.broadcast_to(array.entries, shape), array.dtype)


def _broadcast_arrays(*given: Symbolic) -> list[Symbolic]:
    return [_broadcast_to(x, np.broadcast_shapes(*(x.shape for x in given))) for x in given]


def _stack(given: Sequence[Symbolic], axis: int = 0) -> Symbolic:
    return Symbolic(np.stack([x.entries for x in given], axis), given[0].dtype)


_where = _each("tl.where({}, {}, {})", None)
# Both pass a NaN on.
_maximum = _each("tl.maximum({}, {}, tl.PropagateNan.ALL)")
_minimum = _each("tl.minimum({}, {}, tl.PropagateNan.ALL)")


def _arctan2(y: Symbolic, x: Symbolic) -> Symbolic:
    """For x, y >= 0. Triton has no arctangent that all its targets share."""
    ratio = _minimum(x, y) / _maximum(x, y)
    is_wide = ratio > math.tan(math.pi / 8)
    t = _where(is_wide, (ratio - 1) / (ratio + 1), ratio)
    series = full((), 0)
    for power in range(17, 0, -2):
        series = 1 / power - series * (t * t)
    angle = _where(is_wide, math.pi / 4, 0) + t * series
    return _where(y > x, math.pi / 2 - angle, angle)


FUNCTIONS = types.SimpleNamespace(
    where=_where,
    maximum=_maximum,
    minimum=_minimum,
    max=lambda x, axes: x.folded(_maximum, axes),
    clip=lambda x, low, high: _minimum(_maximum(x, low), high),
    sqrt=_each("tl.sqrt_rn({})"),
    reciprocal=lambda x: 1 / x,
    arctan2=_arctan2,
    isfinite=lambda x: abs(x) < math.inf,
    isnan=lambda x: ~(abs(x) <= math.inf),
    finfo=np.finfo,
    full=full,
    full_like=_full_like,
    zeros_like=functools.partial(_full_like, value=0),
    ones_like=functools.partial(_full_like, value=1),
    broadcast_to=_broadcast_to,
    broadcast_arrays=_broadcast_arrays,
    stack=_stack,
)
_LIBRARY = Library(FUNCTIONS, astype=lambda flags, _: _where(flags, 1, 0))
arrays.FINDERS.insert(0, lambda value: _LIBRARY if isinstance(value, Symbolic) else None)
