"""Prints the tables of docs/gpus.md: what each kernel costs, and the host's time for a step."""

import re
import time
import timeit
from unittest import mock

import torch

import quatjax.torch as qt
from quatjax._backends.cuda import compiler, launches, mapping, program, source
from quatjax._backends.torch import on_cuda, repeated
from quatjax._gpu_report import jobs
from tests.gpu import instructions, stand_in
from tests.gpu.libraries import watching_launches

# So many items fill whole blocks, whatever the mapping.
_ITEMS = 64


def _compiled(variant):
    """The registers and spills on sm_90, and the seconds of CPU to trace, print and compile."""
    program.graph_of.cache_clear(), program.program_of.cache_clear()
    start = time.process_time()
    _, log = compiler.compile_source(source.source_of(variant), 90, "--ptxas-options=-v")
    seconds = time.process_time() - start
    spilt = sum(map(int, re.findall(r"(\d+) bytes spill stores", log)))
    registers = re.search(r"Used (\d+) registers", log)[1]
    return registers + f" and {spilt} bytes spilt" * bool(spilt), f"{seconds:.1f}"


def _cells(step):
    """It counts what the kernel reads from memory, as a multiple of its operands."""
    launched, read = stand_in.variable("launches"), stand_in.variable("bytes_read")
    before = launched.value, read.value
    plans, ready = [], launches.ready

    def spy(*arguments):
        plans.append((found := ready(*arguments)).plan)
        return found

    on_cuda._launches.clear()
    repeated._calls.clear()
    with mock.patch.object(launches, "ready", spy), watching_launches() as launch:
        result = step()
    operands = sum(x.nbytes for x in launch.call_args.args[1])
    counts = str(launched.value - before[0]), f"{(read.value - before[1]) / operands:.2f}"
    return result, (*counts, *_compiled(plans[0].variant))


def _row(job):
    first, *others = (torch.tensor(x).float() for x in jobs.sample(job, _ITEMS))
    result, forward = _cells(lambda: job.ours(qt, first.requires_grad_(), *others))
    _, backward = _cells(lambda: torch.autograd.grad(result, first, result))
    return job.name, *(f"{a}; {b}" for a, b in zip(forward, backward))


def counted(function, *shapes, **options):
    """Runs a job on one shared target, and returns its operations for each byte of mobile data."""
    twin_of, twins, plans, plan_of = stand_in.twin_of, [], [], launches.plan_of

    def with_counters(text):
        twins.append(twin_of(instructions.with_counters(text)))
        return twins[-1]

    def spy(*arguments):
        plans.append(plan_of(*arguments))
        return plans[-1]

    (length, *_), mode = shapes[0], options.pop("mode", "3d")
    target = torch.nn.functional.normalize(torch.randn(shapes[0]), dim=-1)
    mobile = target + 0.1 * torch.randn(_ITEMS if length < 1000 else 4, *target.shape)
    on_cuda._launches.clear(), repeated._calls.clear(), launches._image.cache_clear()
    with (
        mock.patch.object(stand_in, "twin_of", with_counters),
        mock.patch.object(launches, "plan_of", spy),
    ):
        function(mobile, target, mode, **options)
    variant, tiles = plans[-1].variant, mapping.TUNING.tiles_per_block
    counts = instructions.for_one_tile(source.source_of(variant), twins[-1], tiles, 3)
    return {name: x * variant.mapping.lanes / target.nbytes for name, x in counts.items()}


# Each job has its function, the shape of an item, its options, and the most that it should take.
COUNTED = {
    "`rmsd`, 13 points": (qt.rmsd, (13, 3), {}, 11),
    "`rmsd`, 214 points": (qt.rmsd, (214, 3), {}, 7.5),
    "`rmsd`, 3,341 points": (qt.rmsd, (3341, 3), {}, 7.5),
    '"qfa", the matrix measure': (qt.rmsd, (214, 4), {"mode": "qfa"}, 9),
    '"qfa", geodesic at three steps': (
        qt.rmsd,
        (214, 4),
        {"mode": "qfa", "measure": "geodesic"},
        25,
    ),
    "`superpose`, 214 points": (qt.superpose, (214, 3), {}, None),
}


def _counts():
    for name, (function, shape, options, goal) in COUNTED.items():
        counts = counted(function, shape, **options)
        total = sum(counts.values())
        yield name, f"{total:.1f}", f"{goal}{', missed' * (total > goal)}" if goal else ""


def inner_loop_of_all_pairs():
    """Returns the share of multiply-adds in the loop that has the most of them for its length."""
    frames = torch.randn(3, 214, 3)
    on_cuda._launches.clear(), launches._image.cache_clear()
    with mock.patch.object(launches, "source_of", wraps=launches.source_of) as printed:
        qt.pairwise_rmsd(frames)
    code = instructions.machine_code(launches.source_of(*printed.call_args.args))
    loops = [code[first : last + 1] for first, last in instructions.loops_of(code)]
    return max(sum(x.operation == "FFMA" for x in loop) / len(loop) for loop in loops)


def _step(function, dtype=torch.float32, **options):
    mobile, target = torch.randn(2, 8, 64, 3, dtype=dtype)
    mobile.requires_grad_()
    bar = target if function is qt.superpose else torch.ones(8)
    return lambda: torch.autograd.grad(function(mobile, target, **options), mobile, bar)


def host_times():
    mask, weights = torch.rand(8, 64) < 0.8, torch.rand(64)
    steps = {
        "`rmsd`": _step(qt.rmsd),
        "`superpose`": _step(qt.superpose),
        "`superpose` with a mask": _step(qt.superpose, mask=mask),
        "`superpose` with weights and a mask, in bfloat16": _step(
            qt.superpose, torch.bfloat16, weights=weights, mask=mask
        ),
        "PyTorch's own cost for a function in Python": _step(lambda x, y: _Empty.apply(x, y)),
    }
    with stand_in.switched("is_idle"):
        rounds = [[timeit.timeit(step, number=200) for step in steps.values()] for _ in range(30)]
    return [(name, f"{min(x) / 200e-6:.0f} µs") for name, x in zip(steps, zip(*rounds))]


class _Empty(torch.autograd.Function):
    @staticmethod
    def forward(ctx, mobile, target):
        ctx.save_for_backward(mobile, target)
        return mobile.new_empty(8)

    @staticmethod
    def backward(ctx, bar):
        return torch.empty_like(ctx.saved_tensors[0]), None


def _print(heads, rows):
    for row in (heads, ["---"] * len(heads), *rows):
        print("|", " | ".join(row), "|")
    print()


def main():
    torch.set_num_threads(1)
    # The proof's launch is not to be counted.
    qt.rmsd(torch.eye(3), torch.eye(3))
    # On a GPU, PyTorch has made the context current before our first launch.
    stand_in.driver().cuCtxSetCurrent(launches._proven[0]._context)
    _print(("one shared target", "instructions for each byte", "goal"), _counts())
    print(f"Multiply-adds are {inner_loop_of_all_pairs():.0%} of the inner loop for all pairs.\n")
    _print(("job", "launches", "reads", "registers", "seconds to compile"), map(_row, jobs.JOBS))
    _print(("forward and backward, 8 × 64 points", "time on the host"), host_times())


if __name__ == "__main__":
    main()
