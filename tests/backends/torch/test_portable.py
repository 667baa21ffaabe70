"""Programs for any number of points, and programs that run without quatjax."""

import subprocess
import sys

import numpy as np
import onnxruntime
import pytest
import torch
from numpy.testing import assert_allclose
from torch.export import Dim

import quatjax as qj
import quatjax.torch as qt
from quatjax._math.operands import FIELDS
from tests.problems import problem
from tests.reference import assert_contract, hard_pairs
from tests.tensors import quiet

pytestmark = quiet


class Call(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x, y):
        return self.function(x, y)


def fields(x, y):
    fit = qt.align(x, y)
    return tuple(getattr(fit, name) for name in FIELDS)


def example(rng, items=5, length=30):
    return tuple(map(torch.tensor, problem(rng, "3d", items, length)))


def any_size():
    return ({0: Dim("batch"), 1: Dim("N")},) * 2


def test_export_and_compile_for_any_number_of_points(rng):
    program = torch.export.export(Call(qt.rmsd), example(rng), dynamic_shapes=any_size()).module()
    for length in (3, 4, 5000):
        x, y = example(rng, 2, length)
        torch.testing.assert_close(program(x, y), qt.rmsd(x, y))
    keep = torch.arange(5000) % 3 > 0
    chosen = torch.compile(
        lambda x, y, keep: qt.rmsd(x[keep], y[keep]), backend="aot_eager", fullgraph=True
    )
    # Older releases of PyTorch compile x[keep] only when asked to.
    with torch._dynamo.config.patch(capture_dynamic_output_shape_ops=True):
        torch.testing.assert_close(chosen(x[0], y[0], keep), qt.rmsd(x[0, keep], y[0, keep]))


def in_onnx_runtime(function, given, path, sizes):
    if torch.__version__ < "2.8":
        pytest.skip("this PyTorch's exporter does not tell a model that it is for ONNX")
    model = Call(function).eval()
    torch.onnx.export(model, given, path, dynamo=True, dynamic_shapes=sizes, verbose=False)
    session = onnxruntime.InferenceSession(path)
    return lambda x, y: session.run(None, {"x": x, "y": y})


@pytest.mark.filterwarnings("ignore:.*axis name:UserWarning")
def test_onnx_keeps_the_contract(rng, tmp_path):
    run = in_onnx_runtime(fields, example(rng), tmp_path / "fit.onnx", any_size())
    for length, count in ((1, None), (3, None), (255, None), (100_000, 4)):
        mobile, target = hard_pairs(rng, length, 3, np.float32, count)
        assert_contract(qj.Alignment(*run(mobile, target)), mobile, target)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:.*axis name:UserWarning")
@pytest.mark.parametrize("mode", ["3d", "qfa"])
def test_onnx_with_options_and_frames(rng, tmp_path, mode):
    def call(x, y):
        options = {"scale": True, "reflection": True} if mode == "3d" else {}
        return qt.superpose(x, y, mode, weights=x[..., 0].abs(), mask=y[..., 1] > -1, **options)

    given = tuple(map(torch.tensor, problem(rng, mode, 5, 30)))
    run = in_onnx_runtime(call, given, tmp_path / "fit.onnx", any_size())
    x, y = problem(rng, mode, 3, 77)
    assert_allclose(run(x, y)[0], call(torch.tensor(x), torch.tensor(y)), atol=1e-4)


ELSEWHERE = """
import sys
sys.modules["quatjax"] = None
import torch
folder = sys.argv[1]
x, y = torch.load(folder + "/input.pt")
traced = torch.jit.load(folder + "/traced.pt")
exported = torch.export.load(folder + "/exported.pt2")
results = [program(x.requires_grad_(), y) for program in (traced, exported.module())]
found = [(r.detach(), *torch.autograd.grad(r.sin().sum(), x)) for r in results]
torch.save(found, folder + "/out.pt")
"""


def test_a_portable_program_runs_without_quatjax(rng, tmp_path):
    with qt.portable():
        torch.jit.trace(Call(qt.superpose), example(rng)).save(tmp_path / "traced.pt")
        exported = torch.export.export(Call(qt.superpose), example(rng), dynamic_shapes=any_size())
    torch.export.save(exported, tmp_path / "exported.pt2")
    x, y = example(rng, 4, 8)
    # A cube and its mirror image, and a perfect fit.
    y[0] = torch.tensor(list(np.ndindex(2, 2, 2)))
    x[0], x[1] = -y[0], y[1]
    torch.save((x, y), tmp_path / "input.pt")
    subprocess.run([sys.executable, "-W", "ignore", "-c", ELSEWHERE, tmp_path], check=True)
    moved = qt.superpose(x.requires_grad_(), y)
    expected = moved.detach(), *torch.autograd.grad(moved.sin().sum(), x)
    for results in torch.load(tmp_path / "out.pt"):
        for found, right in zip(results, expected, strict=True):
            assert found.isfinite().all()
            assert_allclose(found[1:], right[1:], atol=1e-4)


@pytest.mark.exhaustive
def test_onnx_in_float64(rng, tmp_path):
    """The exporter would round our constants to float32, and the least of them to 0."""
    mobile, target = hard_pairs(rng, 11, 3, np.float64)
    mobile[0] = 1.5
    run = in_onnx_runtime(
        fields, tuple(map(torch.tensor, (mobile, target))), tmp_path / "x.onnx", None
    )
    assert_contract(qj.Alignment(*run(mobile, target)), mobile, target)


def test_a_portable_restraint_is_a_small_graph(rng):
    x, y = (side[0] for side in example(rng))
    with qt.portable():
        traced = torch.jit.trace(lambda x: qt.rmsd(x, y, squared=True), x)
    assert len(list(traced.inlined_graph.nodes())) < 1200
