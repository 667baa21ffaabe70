"""Arrays whose entries are nodes of a graph. The axes of items and points have length 1."""

import functools
import math
import types
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from quatjax._kernels.tracing import elementary, graph
from quatjax._kernels.tracing.graph import Node
from quatjax._libraries.interface import KnowsItsLibrary, Library
from quatjax._math.arrays import Array, Shape

BOOL = np.dtype(bool)


def _constant(value: float) -> Node:
    return graph.flag(bool(value)) if isinstance(value, bool | np.bool_) else graph.number(value)


def each(function: Callable[..., Node], *values: "Symbolic | float") -> "Symbolic":
    """Applies a function of nodes to all entries, with broadcasting."""
    arrays = [x for x in values if type(x) is Symbolic]
    precision = arrays[0].precision
    if all(x.entries.size == 1 for x in arrays):
        # Nearly every array is one component, and NumPy's loop would take most of a trace.
        nodes = [x.entries.item() if type(x) is Symbolic else _constant(x) for x in values]  # type: ignore[arg-type]
        return Symbolic(np.array(function(*nodes), ndmin=max(x.ndim for x in arrays)), precision)
    given = (x.entries if isinstance(x, Symbolic) else np.array(_constant(x)) for x in values)
    return Symbolic(np.frompyfunc(function, len(values), 1)(*given), precision)


def _operation(op: str, swapped: bool = False) -> Callable[..., "Symbolic"]:
    function = functools.partial(graph.apply, op)
    if swapped:
        return lambda a, b: each(function, b, a)
    return lambda *values: each(function, *values)


class Symbolic(KnowsItsLibrary):
    __array_ufunc__ = None

    def __init__(self, entries: Array, precision: np.dtype) -> None:
        """`precision` is that of the kernel, also in an array of flags."""
        self.entries, self.precision = np.asarray(entries, object), precision
        self.shape, self.ndim = self.entries.shape, self.entries.ndim

    @staticmethod
    def of(nodes: Iterable[Node], shape: Shape, precision: np.dtype) -> "Symbolic":
        return Symbolic(np.array(list(nodes), object).reshape(shape), precision)

    @property
    def nodes(self) -> list[Node]:
        return self.entries.ravel().tolist()

    @property
    def dtype(self) -> np.dtype:
        return BOOL if self.entries.item(0).is_flag else self.precision

    __add__ = __radd__ = _operation("add")
    __mul__ = __rmul__ = _operation("mul")
    __sub__, __rsub__ = _operation("sub"), _operation("sub", swapped=True)
    __truediv__, __rtruediv__ = _operation("div"), _operation("div", swapped=True)
    __neg__, __abs__ = _operation("neg"), _operation("abs")
    __lt__, __gt__ = _operation("lt"), _operation("lt", swapped=True)
    __le__, __ge__ = _operation("le"), _operation("le", swapped=True)
    __eq__, __ne__ = _operation("eq"), _operation("ne")  # type: ignore[assignment]
    __and__, __or__, __invert__ = _operation("and"), _operation("or"), _operation("not")

    def __pow__(self, exponent: int) -> "Symbolic":
        return functools.reduce(Symbolic.__mul__, [self] * exponent)

    def __bool__(self) -> bool:
        raise TypeError("a kernel cannot branch on its data")

    def __getitem__(self, index: Array) -> "Symbolic":
        return Symbolic(self.entries[index], self.precision)

    def reshape(self, *shape: int) -> "Symbolic":
        return Symbolic(self.entries.reshape(shape), self.precision)

    @property
    def mT(self) -> "Symbolic":
        return Symbolic(self.entries.mT, self.precision)

    def folded(self, combine: Callable[..., "Symbolic"], axes: int | Shape) -> "Symbolic":
        """Folds along axes of components. Only a grouping can sum over points."""
        count = np.size(axes)
        last = np.moveaxis(self.entries, axes, range(-count, 0))
        flat = Symbolic(last.reshape(*last.shape[:-count], -1), self.precision)
        return functools.reduce(combine, (flat[..., i] for i in range(flat.shape[-1])))

    def sum(self, axes: int | Shape) -> "Symbolic":
        return self.folded(Symbolic.__add__, axes)

    def all(self, axes: int | Shape) -> "Symbolic":
        return self.folded(Symbolic.__and__, axes)


def stop(x: Symbolic) -> Symbolic:
    return each(graph.stop, x)


def attach(value: Symbolic, expression: Symbolic) -> Symbolic:
    return each(graph.attach, value, expression)


def _keep(components: list[Symbolic]) -> list[Symbolic]:
    kept = graph.keep([x.entries.item() for x in components])
    return [Symbolic.of([node], x.shape, x.precision) for node, x in zip(kept, components)]


def full(shape: Shape, value: float, dtype: np.dtype) -> Symbolic:
    return Symbolic(np.full(shape, graph.number(value), object), dtype)


def _full_like(like: Symbolic, value: float, dtype: type | None = None) -> Symbolic:
    node = graph.flag(bool(value)) if (dtype or like.dtype) == BOOL else graph.number(value)
    return Symbolic(np.full(like.shape, node, object), like.precision)


def _broadcast_to(array: Symbolic, shape: Shape) -> Symbolic:
    return Symbolic(np.broadcast_to(array.entries, shape), array.precision)


def _broadcast_arrays(*given: Symbolic) -> Sequence[Symbolic]:
    shapes = {x.shape for x in given}
    if len(shapes) == 1:
        return given
    return [_broadcast_to(x, np.broadcast_shapes(*shapes)) for x in given]


def _stack(given: Sequence[Symbolic], axis: int = 0) -> Symbolic:
    return Symbolic(np.stack([x.entries for x in given], axis), given[0].precision)


def _arctan2(y: Symbolic, x: Symbolic) -> Symbolic:
    rise, run = stop(y), stop(x)
    return attach(elementary.arctan2(rise, run), (run * y - rise * x) / (rise * rise + run * run))


def _sin(x: Symbolic) -> Symbolic:
    return attach(elementary.sin(stop(x)), elementary.cos(stop(x)) * x)


def _cos(x: Symbolic) -> Symbolic:
    return attach(elementary.cos(stop(x)), -elementary.sin(stop(x)) * x)


# The maximum and the minimum pass a NaN on, as NumPy's do.
_where, _maximum, _minimum = map(_operation, ("where", "max", "min"))
FUNCTIONS = types.SimpleNamespace(
    where=_where,
    maximum=_maximum,
    minimum=_minimum,
    max=lambda x, axes: x.folded(_maximum, axes),
    clip=lambda x, low, high: _minimum(_maximum(x, low), high),
    sqrt=_operation("sqrt"),
    reciprocal=lambda x: 1 / x,
    arctan2=_arctan2,
    sin=_sin,
    cos=_cos,
    isfinite=lambda x: abs(x) < math.inf,
    isnan=lambda x: x != x,
    finfo=np.finfo,
    full=full,
    full_like=_full_like,
    zeros_like=functools.partial(_full_like, value=0),
    ones_like=functools.partial(_full_like, value=1),
    broadcast_to=_broadcast_to,
    broadcast_arrays=_broadcast_arrays,
    stack=_stack,
)
Symbolic.library = Library(
    FUNCTIONS,
    stop_gradient=stop,
    keep=_keep,
    rough_reciprocal=_operation("rough_reciprocal"),
    may_have_derivatives=lambda x: any(node.primal for node in x.nodes),
    astype=lambda flags, _: _where(flags, 1, 0),
)
