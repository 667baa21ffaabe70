"""What a step on a GPU costs the host, measured with a driver that returns at once."""

import os
import timeit

import torch

import quatjax.torch as qt
from tests.gpu import stand_in


def _step(function, length=64, dtype=torch.float32, **options):
    mobile, target = torch.randn(2, 8, length, 3, dtype=dtype)
    mobile.requires_grad_()
    bar = target if function is qt.superpose else torch.ones(8)
    return lambda: torch.autograd.grad(function(mobile, target, **options), mobile, bar)


def _seconds_of_cpu(step):
    start = sum(os.times()[:4])
    step()
    return sum(os.times()[:4]) - start


def _rows():
    torch.set_num_threads(1)
    mask, weights = torch.rand(8, 64) < 0.8, torch.rand(64)
    # With a cotangent, PyTorch's first backward pass imports SymPy, which is no cost of ours.
    torch.autograd.grad(weights.requires_grad_().sin(), weights, weights)
    with stand_in.device():
        first, other = (_seconds_of_cpu(_step(qt.superpose, length)) for length in (64, 600))
    rows = {"the first `superpose`, which compiles": f"{first:.1f} s"}
    rows["the first in another class of lengths"] = f"{other:.1f} s"
    warm = {
        "`superpose`": _step(qt.superpose),
        "`superpose` with a mask": _step(qt.superpose, mask=mask),
        "`superpose` with weights and a mask, in bfloat16": _step(
            qt.superpose, dtype=torch.bfloat16, weights=weights.detach(), mask=mask
        ),
        "`rmsd`": _step(qt.rmsd),
    }
    with stand_in.device(with_values=False):
        rounds = [[timeit.timeit(step, number=200) for step in warm.values()] for _ in range(20)]
    return rows | {name: f"{min(x) / 200e-6:.0f} µs" for name, x in zip(warm, zip(*rounds))}


def main():
    """Prints the table of docs/hardware.md."""
    print("| forward and backward, 8 × 64 | measured host time |\n|---|---|")
    for name, time in stand_in.in_a_process(_rows).items():
        print(f"| {name} | {time} |")


if __name__ == "__main__":
    main()
