"""Triton's own compiler, cache and launcher, on a driver that executes nothing."""

import warnings

import pytest
import torch

import quatjax.torch as qt
from tests.gpu import stand_in


def _points(items, length, dtype=torch.float32, **options):
    # At an odd address, for which Triton must not compile again.
    mobile = torch.randn(1 + items * length * 3, dtype=dtype)[1:].view(items, length, 3)
    given = mobile if items % 2 else mobile.clone()
    moved = qt.superpose(given.requires_grad_(), torch.randn_like(mobile), **options)
    moved.square().sum().backward()


def _frames(items, length):
    mobile, target = torch.randn(2, items, length, 4)
    qt.rmsd(mobile.requires_grad_(), target, "qfa").square().sum().backward()


STEPS = {
    "points": _points,
    "bfloat16": lambda *size: _points(*size, torch.bfloat16, mask=torch.rand(size) < 0.8),
    "ragged": lambda items, length: _points(
        items, 4 * length, segment_ids=torch.arange(4 * length) % 4, num_segments=4
    ),
    "frames": _frames,
}


def _counts(name):
    warnings.filterwarnings("error", "quatjax")
    with stand_in.device():
        for size in ((8, 64), (7, 65), (600, 17), (1, 512)):
            STEPS[name](*size)
    return stand_in.counted("modules_loaded"), stand_in.counted("kernels_launched")


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.exhaustive(name=["bfloat16", "ragged", "frames"])
def test_two_programs_serve_the_proof_and_every_size(name):
    assert stand_in.in_a_process(_counts, name) == (2, 2 + 2 * 4)
