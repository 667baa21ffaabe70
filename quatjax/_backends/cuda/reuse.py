"""Finds the work that a kernel need not repeat: for each item, or in each pass over the points."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from quatjax._kernels.tracing import graph
from quatjax._kernels.tracing.graph import Node

# To read a value from shared memory costs about as much as one of these operations.
_CHEAP = ("add", "sub", "mul", "neg", "where", *graph.COMPARISONS, *graph.LOGIC)


def shared_nodes(nodes: Sequence[Node], operands: Collection[str]) -> set[Node]:
    """Finds the nodes that depend on no other operands. The nodes must be in order."""
    shared: set[Node] = set()
    for x in nodes if operands else ():
        is_shared = x.data[0].operand in operands if x.op == "load" else x.op != "state"
        if is_shared and shared.issuperset(x.args):
            shared.add(x)
    return shared


def common_values(nodes: Sequence[Node], roots: Sequence[Node], shared: set[Node]) -> list[Node]:
    """Lists the shared values of a point that the items read, and that must therefore be stored."""
    read = {*roots, *(arg for x in nodes if x not in shared for arg in x.args)}
    stored, at_hand = [], set()
    for x in nodes:
        if x.per_point and x in shared and x in read:
            follows = x.op in _CHEAP and all(y in at_hand or not y.per_point for y in x.args)
            stored += [] if follows else [x]
            at_hand.add(x)
    return stored


def for_a_point(roots: Iterable[Node], stored: Collection[Node]) -> list[Node]:
    """Lists the values of a point that a pass needs. Of a stored one, it needs no arguments."""
    roots = list(roots)
    computed = graph.in_order(roots, lambda x: x.per_point and x not in stored)
    read = [x for x in (*roots, *(arg for y in computed for arg in y.args)) if x in stored]
    return [*dict.fromkeys(read), *computed]


class Pass(NamedTuple):
    roots: list[Node]
    is_in_loop: bool


def kept_values(
    passes: Sequence[Pass], common: Collection[Node], hosts: Iterable[tuple[str, int]]
) -> dict[Node, tuple[int, str]]:
    """Says for each "keep" node that is worth storing which pass stores it, and in which array.

    The hosts are the arrays in shared memory, with the numbers that each has for a point. A value
    takes the place of an array that no later pass reads, so keeping it needs no memory.
    """
    kept: dict[Node, tuple[int, str]] = {}
    free = sorted(hosts, key=lambda host: host[1])
    for number, (roots, is_in_loop) in enumerate(passes):
        stored = {*common, *kept}
        made = {x for x in for_a_point(roots, stored) if x.op == "keep"} - stored
        later = for_a_point((x for y in passes[number + 1 :] for x in y.roots), stored | made)
        still_read = {x.data[0].operand for x in later if x.op == "load"}
        wanted, left, chosen = [x for x in later if x in made], list(free), {}
        for x in wanted:
            fitting = (y for y in left if y[0] not in still_read and y[1] >= len(x.args))
            if host := next(fitting, None):
                left.remove(host)
                chosen[x] = number, host[0]
        # A value without a host would be computed again, and its operands must then be intact.
        if len(chosen) == len(wanted) and not is_in_loop:
            kept, free = kept | chosen, left
    return kept
