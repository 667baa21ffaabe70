"""The graph of a kernel. A node is one number or flag, for each item or for each point.

Equal nodes are one object, so what the mathematics computes twice, a kernel computes once.
"""

import contextlib
import contextvars
import math
import operator
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, MutableMapping, Sequence
from typing import Any, NamedTuple

COMPARISONS = ("lt", "le", "eq", "ne")
LOGIC = ("and", "or", "not")
ELEMENTWISE = frozenset(
    (*"add sub mul div neg abs sqrt rough_reciprocal where max min".split(), *COMPARISONS, *LOGIC)
)
CONSTANTS = ("number", "flag")
# These operations lead from points to items. "largest" gives the largest value of its first
# argument, and the other arguments at that point.
REDUCTIONS = ("sum", "largest", "first")
_COMMUTATIVE = ("add", "mul", "eq", "ne", "and", "or")
_NO_LOOPS: frozenset[int] = frozenset()


class Node:
    __slots__ = ("__weakref__", "args", "data", "is_flag", "loops", "op", "per_point", "primal")

    def __init__(self, op: str, args: tuple["Node", ...], data: Any) -> None:  # noqa: ANN401
        self.op, self.args, self.data = op, args, data
        self.is_flag = op == "flag" or op in COMPARISONS or op in LOGIC
        self.per_point = False
        # The node depends on the state of these loops. An inner loop has a higher number.
        self.loops = _NO_LOOPS
        for arg in args:
            self.per_point = self.per_point or arg.per_point
            self.loops = self.loops | arg.loops if arg.loops else self.loops
        self.per_point = self.per_point and op not in REDUCTIONS
        # A node that has a derivative points here to the node of its value alone.
        self.primal: Node | None = None


class Entry(NamedTuple):
    """Names one number of an operand, counted in C order within one point, or else one item."""

    operand: str
    place: int
    per_point: bool


class Routine(NamedTuple):
    inputs: tuple[Node, ...]
    outputs: tuple[Node, ...]


class Iteration(NamedTuple):
    number: int
    # The flag at this place in the state ends the loop.
    settled: int
    most_steps: int


_nodes: contextvars.ContextVar[MutableMapping[tuple, Node]] = contextvars.ContextVar(
    "nodes",
    default=weakref.WeakValueDictionary(),  # noqa: B039
)


def node(op: str, *args: Node, data: Hashable = None) -> Node:
    key, nodes = (op, data, *args), _nodes.get()
    return nodes.get(key) or nodes.setdefault(key, Node(op, args, data))


def number(value: float) -> Node:
    return node("number", data=math.nan if math.isnan(value) else float(value) + 0.0)


def flag(value: bool) -> Node:
    return node("flag", data=bool(value))


ZERO, ONE, MINUS_ONE, TRUE, FALSE = number(0), number(1), number(-1), flag(True), flag(False)
LENGTH = node("length")


@contextlib.contextmanager
def from_scratch() -> Iterator[None]:
    """A graph that is made inside shares no node with earlier ones, but for the constants above.

    Of a + b and b + a, a graph keeps the one that came first. So its source, and its rounding,
    would otherwise depend on what the process has traced before.
    """
    token = _nodes.set({(x.op, x.data): x for x in (ZERO, ONE, MINUS_ONE, TRUE, FALSE, LENGTH)})
    try:
        yield
    finally:
        _nodes.reset(token)


def load(entry: Entry, is_flag: bool) -> Node:
    loaded = node("load", data=(entry, is_flag))
    loaded.per_point, loaded.is_flag = entry.per_point, is_flag
    return loaded


def part(whole: Node, place: int, is_flag: bool = False) -> Node:
    """Returns one result of a node that has several."""
    chosen = node("part", whole, data=place)
    chosen.is_flag = is_flag
    return chosen


# The next functions mark what has a derivative. autodiff.py follows the nodes with a `primal`.


def stop(x: Node) -> Node:
    return x.primal or x


def variable(value: Node, entry: Entry) -> Node:
    """The entry tells apart variables that have the same value, as constants may."""
    moving = node("variable", value, data=entry)
    moving.primal, moving.per_point = value, entry.per_point
    return moving


def attach(value: Node, expression: Node) -> Node:
    """Returns `value`, with the derivative of the equal `expression`."""
    if expression.primal is None:
        return stop(value)
    attached = node("attach", expression, stop(value))
    attached.primal = stop(value)
    return attached


# The next functions build elementwise operations.

_ON_CONSTANTS: dict[str, Callable[..., float]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", *COMPARISONS)},
    "abs": abs,
    "not": operator.not_,
}


def _simpler_product(op: str, a: Node, b: Node) -> Node | None:
    if a is ZERO or b is ONE:
        return a
    if op == "mul" and (b is ZERO or a is ONE):
        return b
    if b is MINUS_ONE or (op == "mul" and a is MINUS_ONE):
        return apply("neg", a if b is MINUS_ONE else b)
    if a.op == "neg":
        return apply("neg", apply(op, a.args[0], b))
    return apply("neg", apply(op, a, b.args[0])) if b.op == "neg" else None


def _simpler_sum(op: str, a: Node, b: Node) -> Node | None:
    opposite = "sub" if op == "add" else "add"
    if b is ZERO:
        return a
    if a is ZERO:
        return b if op == "add" else apply("neg", b)
    if b.op == "neg":
        return apply(opposite, a, b.args[0])
    if a.op == "neg":
        rest = a.args[0]
        return apply("sub", b, rest) if op == "add" else apply("neg", apply("add", rest, b))
    return None


def _simpler_choice(condition: Node, a: Node, b: Node) -> Node | None:
    if condition is TRUE or a is b:
        return a
    if condition is FALSE:
        return b
    if condition.op == "not":
        return apply("where", condition.args[0], b, a)
    if a.is_flag:
        return apply("or", apply("and", condition, a), apply("and", apply("not", condition), b))
    if a.op == "where" and a.args[0] is condition:
        return apply("where", condition, a.args[1], b)
    return None


def _simpler(op: str, args: Sequence[Node]) -> Node | None:
    """Simplifies only where the rounding stays the same.

    Signs move outward, where a sum takes them in for nothing.
    """
    first = args[0]
    if op in _ON_CONSTANTS and first.op in CONSTANTS and args[-1].op in CONSTANTS:
        value = _ON_CONSTANTS[op](*(x.data for x in args))
        return flag(value) if isinstance(value, bool) else number(value)
    if op in ("mul", "div"):
        return _simpler_product(op, *args)
    if op in ("add", "sub"):
        return _simpler_sum(op, *args)
    if op == "where":
        return _simpler_choice(*args)
    if op in ("and", "or"):
        neutral, decisive = (TRUE, FALSE) if op == "and" else (FALSE, TRUE)
        if first is args[1] or first is decisive or args[1] is neutral:
            return first
        return args[1] if first is neutral or args[1] is decisive else None
    if op in ("neg", "not") and first.op == op:
        return first.args[0]
    return apply("abs", first.args[0]) if op == "abs" and first.op == "neg" else None


def apply(op: str, *args: Node) -> Node:
    if op in COMPARISONS:
        args = stop(args[0]), stop(args[1])
    made = _simpler(op, args)
    if made is None and op in _COMMUTATIVE:
        made = _nodes.get().get((op, None, args[1], args[0]))
    if made is None:
        made = node(op, *args)
        if made.primal is None and any(x.primal for x in args):
            made.primal = apply(op, *map(stop, args))
    return made


# The next functions build work over all points, and work that a kernel does not write in line.


def total(term: Node) -> Node:
    """Sums over the points."""
    summed = node("sum", term) if term.per_point else apply("mul", term, LENGTH)
    if term.per_point and term.primal:
        summed.primal = total(term.primal)
    return summed


def at_largest(key: Node, terms: Sequence[Node]) -> list[Node]:
    """Returns the largest key, and then the terms at its point. They have no derivative."""
    whole = node("largest", *map(stop, (key, *terms)))
    return [part(whole, i) for i in range(len(whole.args))]


def is_stored(x: Node) -> bool:
    return x.op in ("load", "part") or not x.per_point


def keep(values: Sequence[Node]) -> list[Node]:
    """Returns the same values as the results of one step, which a kernel may store."""
    fresh = list(dict.fromkeys(x for x in map(stop, values) if not is_stored(x)))
    whole = node("keep", *fresh)
    stored = {x: part(whole, i, x.is_flag) for i, x in enumerate(fresh)}
    moving = list(dict.fromkeys(x for x in values if x.primal))
    group = node("keep", *moving)
    for i, x in enumerate(moving):
        stored[x] = part(group, i)
        stored[x].primal = stored.get(stop(x), stop(x))
    return [stored.get(x, x) for x in values]


def call(routine: Routine, needed: Node, inputs: Sequence[Node]) -> list[Node]:
    whole = node("call", *keep([needed, *map(stop, inputs)]), data=routine)
    return [part(whole, i, x.is_flag) for i, x in enumerate(routine.outputs)]


def state_of(loop: int, place: int, is_flag: bool) -> Node:
    state = node("state", data=(loop, place))
    state.loops, state.is_flag = frozenset([loop]), is_flag
    return state


def loop(iteration: Iteration, first: Sequence[Node], following: Sequence[Node]) -> list[Node]:
    """Returns the last state. `following` is made of the nodes that `state_of` gives."""
    if any(x.primal for x in (*first, *following)):
        raise TypeError(
            "a generated kernel cannot differentiate a loop; run it on constant data, and give "
            "its result a derivative with implicit_argmin"
        )
    whole = node("loop", *first, *following, data=iteration)
    whole.loops -= {iteration.number}
    return [part(whole, i, x.is_flag) for i, x in enumerate(first)]


def in_order(roots: Iterable[Node], includes: Callable[[Node], object] = bool) -> list[Node]:
    """Lists the nodes that the roots need, each after its arguments.

    It follows only the nodes that it `includes`.
    """
    done: dict[Node, None] = {}
    pending = [(x, False) for x in reversed(list(roots))]
    while pending:
        x, is_ready = pending.pop()
        if is_ready:
            done[x] = None
        elif x not in done and includes(x):
            pending.append((x, True))
            pending += [(arg, False) for arg in reversed(x.args)]
    return list(done)


def depths(nodes: Sequence[Node]) -> dict[Node, int]:
    """Counts how many passes, calls and loops must end before each node is known.

    The nodes must be in order.
    """
    found: dict[Node, int] = {}
    for x in nodes:
        is_barrier = x.op in ("sum", "largest", "call", "loop") and not x.per_point
        found[x] = is_barrier + max([found[arg] for arg in x.args], default=0)
    return found
