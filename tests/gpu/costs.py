"""What a program costs on an A100: its kernels, passes and scratch, and the bytes that it moves."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import torch

import quatjax as qj
from tests.gpu.emulator import threads, triton_kernels
from tests.gpu.emulator.compiler import A100, compile_for_a100
from tests.problems import problem

SIZES = ((1_000_000, 10), (100_000, 214), (10_000, 3341))
# The program is that of the whole batch, but the emulator runs only about this many of its points.
_EMULATED_POINTS = 500_000
# An assumption, for a launch that follows another. Each core issues four instructions in a cycle.
_LAUNCH_SECONDS, _ISSUES = 3e-6, 4 * A100["core_count"] * A100["clock_rate_ghz"] * 1e9


class Case(NamedTuple):
    function: Callable
    mode: str = "3d"
    item_targets: bool = False
    weighted: bool = False
    item_weights: bool = False

    def arguments(self, items, length):
        rng = np.random.default_rng(0)
        mobile, target = problem(rng, self.mode, items, length)
        if not self.item_targets:
            target = jax.tree.map(lambda x: x[0], target)
            # The items are noisy copies of the one target.
            noise = jax.tree.map(lambda x: 0.1 * rng.standard_normal(x.shape, np.float32), mobile)
            mobile = jax.tree.map(np.add, target, noise)
        shape = (items, length) if self.item_weights else length
        extra = rng.random(shape, np.float32), rng.random(shape) < 0.8
        return mobile, target, *extra[: 2 * self.weighted]

    def types(self, items, length):
        def stretched(few, more):
            shape = tuple(a if a == b else items for a, b in zip(few.shape, more.shape))
            return jax.ShapeDtypeStruct(shape, few.dtype)

        return jax.tree.map(stretched, self.arguments(1, length), self.arguments(2, length))


def of(
    function,
    mode="3d",
    item_targets=False,
    weighted=False,
    gradient=False,
    item_weights=False,
    **options,
):
    def run(mobile, target, *weighting):
        return function(
            mobile, target, mode, **dict(zip(("weights", "mask"), weighting)), **options
        )

    def value_and_gradient(*arguments):
        return jax.value_and_grad(lambda *given: run(*given).mean())(*arguments)

    return Case(value_and_gradient if gradient else run, mode, item_targets, weighted, item_weights)


def _bytes(tree):
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(tree))


class Costs:
    def __init__(self, case, items, length):
        self._case, self._items, self._length = case, items, length
        self._types = case.types(items, length)
        self._program = compile_for_a100(case.function, *self._types)
        steps = list(self._program.steps())
        self.kernels, self.passes = len(steps), sum(self._is_a_pass(*step) for step in steps)
        # Over the size of the mobile data.
        self.scratch = self._program.scratch_bytes / _bytes(self._types[0])

    def _is_a_pass(self, line, operands):
        """Whether a kernel takes in a number or more for every point."""
        items, length, computations = self._items, self._length, self._program.computations
        inside = [x for name in line.attribute("calls") for x in computations[name]]
        worked_on = [
            kind for x in inside if x.operation not in ("parameter", "bitcast") for kind in x.types
        ]
        return all(
            any(
                kind.size >= items * length and (length in kind.shape or kind.size % length == 0)
                for kind in types
            )
            for types in (operands, worked_on or operands)
        )

    def traffic(self):
        count = min(self._items, _EMULATED_POINTS // self._length)
        few = self._case.arguments(count, self._length)
        arguments = jax.tree.map(lambda x, whole: np.resize(x, whole.shape), few, self._types)
        self._program(*arguments, share=count / self._items)
        return summed(self._program.traffic, _bytes(arguments))


class Traffic(NamedTuple):
    moved: float  # over the size of the input
    launches: int
    busy_lanes: float
    seconds: float


def summed(launches, input_bytes, stretch=1):
    """Each launch takes as long as its bytes or its instructions do, whichever is longer."""
    _, read, written, busy, lanes = map(np.array, zip(*launches))
    by_bytes, by_issues = (
        (read + written) / A100["memory_bandwidth"],
        lanes / threads.WARP / _ISSUES,
    )
    seconds = (stretch * np.maximum(by_bytes, by_issues) + _LAUNCH_SECONDS).sum()
    return Traffic(
        (read + written).sum() / input_bytes, len(launches), busy.sum() / lanes.sum(), seconds
    )


def of_triton(items, length, mode="3d", gradient=False):
    """Of `rmsd` to one target. Only a part of the batch is run."""
    count = min(items, _EMULATED_POINTS // length)
    mobile, target = Case(None, mode).arguments(count, length)
    given = torch.tensor(mobile, requires_grad=gradient)
    with triton_kernels.emulated() as launches:
        rmsd = qj.torch.rmsd(given, torch.tensor(target), mode)
        if gradient:
            rmsd.backward(torch.ones_like(rmsd))
    return summed(launches, mobile.nbytes + target.nbytes, items / count)


def _print_row(name, size, kernels, scratch, done):
    counts = f"{kernels} | {scratch:.0%} | {done.moved:.2f}× | {done.busy_lanes:.0%}"
    print(
        f"| {name} | {size[0]:,} × {size[1]:,} | {counts} | {1000 * done.seconds:.3f} |", flush=True
    )


def main():
    """Prints the table of docs/hardware.md."""
    rows = [
        *(("`rmsd`", of(qj.rmsd), size) for size in (*SIZES, (149, 3341), (8, 64))),
        ("`align`, a target for each item", of(qj.align, item_targets=True), SIZES[1]),
        ("`rmsd`, weights and a mask", of(qj.rmsd, weighted=True), SIZES[1]),
        ("`superpose`", of(qj.superpose), SIZES[1]),
        ("`rmsd` and its gradient", of(qj.rmsd, gradient=True), SIZES[1]),
        ("`rmsd` and its gradient", of(qj.rmsd, gradient=True), (8, 64)),
        ('"qfa"', of(qj.rmsd, "qfa"), SIZES[1]),
        ('"qfa" and its gradient', of(qj.rmsd, "qfa", gradient=True), SIZES[1]),
        ('"qfa", geodesic', of(qj.rmsd, "qfa", measure="geodesic"), SIZES[1]),
        (
            '"qfa", geodesic, and its gradient',
            of(qj.rmsd, "qfa", gradient=True, measure="geodesic"),
            SIZES[1],
        ),
        ('"qfa4d"', of(qj.rmsd, "qfa4d"), SIZES[1]),
        ('"combined"', of(qj.rmsd, "combined"), SIZES[1]),
        ('"combined" and its gradient', of(qj.rmsd, "combined", gradient=True), SIZES[1]),
    ]
    print("| program | size | kernels | scratch | bytes moved | busy lanes | estimate, ms |")
    print("|---" * 7 + "|")
    for name, case, size in rows:
        costs = Costs(case, *size)
        _print_row(f"JAX {name}", size, costs.kernels, costs.scratch, costs.traffic())
    for name, options, size in [
        *(("`rmsd`", {}, size) for size in (*SIZES, (8, 64))),
        *(("`rmsd` and its gradient", {"gradient": True}, size) for size in (SIZES[1], (8, 64))),
        ('"qfa" and its gradient', {"gradient": True, "mode": "qfa"}, SIZES[1]),
    ]:
        done = of_triton(*size, **options)
        _print_row(f"Triton {name}", size, done.launches, 0, done)


if __name__ == "__main__":
    main()
