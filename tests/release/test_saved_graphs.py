"""Traces and exports of format version 3 load, and give today's values and gradients."""

from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from tests.release.saved_layer import Layer, arguments
from tests.tensors import quiet

pytestmark = quiet
HERE = Path(__file__).parent
SETS, MOTION = "mobile target weights mask", "rotation translation scale"
OPERANDS = {
    "fit_points": SETS,
    "deviation": SETS,
    "fit_segments": f"{SETS} segments slots",
    "deviation_of_segments": f"{SETS} segments slots",
    "transform_points": f"points {MOTION}",
    "nearest_rotation": "matrix",
    "eigensystem": "matrix",
    "fit_frames": SETS,
    "scatter": f"{SETS} estimate",
    "frame_sums": f"{SETS} estimate",
    "median_sums": f"{SETS} estimate",
    "pairwise_rmsd": "rows columns weights mask",
}


def with_gradients(layer):
    given = [x.requires_grad_() for x in arguments(seed=1)]
    results = layer(*given)
    return results, torch.autograd.grad(sum(x.sin().sum() for x in results), given)


@pytest.mark.parametrize("name", ["layer3.pt", "layer3.pt2"])
def test_a_saved_graph_loads(name):
    path = HERE / name
    saved = torch.jit.load(path) if path.suffix == ".pt" else torch.export.load(path).module()
    assert_close(with_gradients(saved), with_gradients(Layer()), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("name", OPERANDS)
def test_the_operators_keep_their_arguments(name):
    schema = getattr(torch.ops.quatjax, name).default._schema
    assert [x.name for x in schema.arguments] == [*OPERANDS[name].split(), "flags", "wanted"]
