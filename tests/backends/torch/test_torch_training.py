"""Every way in which PyTorch records, replays or stores a computation."""

import copy
import io
import subprocess
import sys

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import quatjax.torch as qt
from quatjax._backends.torch import operators
from quatjax._math.operands import FIELDS
from quatjax._modes.frames.mode3d import FIT_FRAMES
from quatjax._modes.points.mode import FIT_POINTS
from quatjax._modes.solve import NEAREST_ROTATION
from tests.problems import problem
from tests.tensors import quiet, tensors

pytestmark = quiet
exhaustive = pytest.mark.exhaustive


class Layer(torch.nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.kind = kind

    def forward(self, x, y):
        if self.kind == "points":
            return qt.superpose(x, y) * qt.rmsd(x, y, weights=y[..., 0].abs())[:, None, None]
        if self.kind == "ragged":
            ids = (y[..., 0] > 1).long().flatten()
            return qt.superpose(x.flatten(0, 1), y.flatten(0, 1), segment_ids=ids, num_segments=2)
        return qt.align(x, y, "qfa", measure=self.kind).rotation


def arguments(rng, kind, items=4, length=9):
    x, y = problem(rng, "3d" if kind in ("points", "ragged") else "qfa", items, length)
    return tensors(x)[0], torch.tensor(y)


def with_gradient(layer, x, y):
    x.grad, result = None, layer(x, y)
    result.sin().sum().backward()
    return result, x.grad


def through_a_file(save, load, value):
    save(value, file := io.BytesIO())
    return load(io.BytesIO(file.getvalue()))


RECORDERS = {
    "trace": lambda f, given: through_a_file(
        torch.jit.save, torch.jit.load, torch.jit.trace(f, given, check_trace=False)
    ),
    "make_fx": lambda f, given: make_fx(f)(*given),
    "export": lambda f, given: through_a_file(
        torch.export.save, torch.export.load, torch.export.export(f, given)
    ).module(),
    "checkpoint": lambda f, _: lambda *given: checkpoint(f, *given, use_reentrant=False),
    "reentrant": lambda f, _: lambda *given: checkpoint(f, *given, use_reentrant=True),
}


@pytest.mark.parametrize("recorder", RECORDERS)
@pytest.mark.parametrize("kind", ["points", "ragged", "matrix", "geodesic"])
@exhaustive(either_route="tensors", recorder=["export", "make_fx"])
@exhaustive(either_route="tensors", kind=["ragged", "matrix", "geodesic"], recorder="trace")
def test_a_record_is_right_on_other_input(either_route, rng, kind, recorder):
    layer = Layer(kind)
    replay = RECORDERS[recorder](layer, tuple(x.detach() for x in arguments(rng, kind)))
    other = arguments(rng, kind)
    assert_close(with_gradient(replay, *other), with_gradient(layer, *other), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("kind", ["points", "ragged", "geodesic"])
def test_inference_mode_and_one_compilation_for_all_lengths(rng, kind):
    torch.compiler.reset()
    layer = Layer(kind)
    compiled = torch.compile(layer, fullgraph=True, dynamic=True, backend="aot_eager")
    for stance, sizes in (("default", (5, 9)), ("fail_on_recompile", (7, 300))):
        given = arguments(rng, kind, *sizes)
        with torch.compiler.set_stance(stance):
            found = with_gradient(compiled, *given)
        assert_close(found, with_gradient(layer, *given))
    with torch.inference_mode():
        assert_close(layer(*(x.clone() for x in given)), found[0])


def test_symbolic_trace_is_refused():
    with pytest.raises(TypeError, match="symbolic_trace"):
        torch.fx.symbolic_trace(lambda x: qt.rmsd(x, x))


def test_the_operators_pass_opcheck(rng):
    x, y, p, q = tensors(*problem(rng, "3d", 3, 7), *problem(rng, "qfa", 3, 7))
    ragged = (torch.arange(7) % 2).expand(3, 7), torch.zeros(1, 2, dtype=bool)
    rigid, saved = "fit=1 center=1 scale=0 mirror=0", "rotation scale rmsd"
    measure = "chord=0 geodesic=1 median=0 restarts=0"
    for kernel, given in [
        (FIT_POINTS, (x, y, None, None, rigid, f"{saved} moved valid")),
        (FIT_POINTS.in_segments, (x, y, None, None, *ragged, rigid, f"{saved} moved")),
        (NEAREST_ROTATION, (x[:, :3].detach().requires_grad_(), "unit=0", "rotation")),
        (FIT_FRAMES, (p, q, None, None, measure, "quaternion rmsd rotation")),
    ]:
        assert set(torch.library.opcheck(operators.operator_of(kernel), given).values()) == {
            "SUCCESS"
        }


def test_a_fit_is_stored_copied_and_moved(rng):
    x, y = arguments(rng, "points")
    fit = qt.align(x, y)
    loaded = through_a_file(torch.save, torch.load, fit)
    for other in (loaded, copy.deepcopy(fit.detach()), fit.to(torch.float64).to(torch.float32)):
        for name in FIELDS:
            assert_close(getattr(other, name), getattr(fit, name))
        assert_close(other.apply(x), qt.superpose(x, y))
    assert fit.to("meta").rmsd.is_meta and not fit.detach().rotation.requires_grad


ON_TWO_PROCESSES = """
import sys, torch, torch.distributed as dist, quatjax.torch as qt
rank = int(sys.argv[1])
dist.init_process_group("gloo", f"file://{sys.argv[2]}", rank=rank, world_size=2)
torch.manual_seed(0)
model, (x, y) = torch.nn.Linear(3, 3, bias=False), torch.randn(2, 2, 5, 8, 3)
(expected,) = torch.autograd.grad(qt.rmsd(model(x), y).mean(), model.weight)
shared = torch.nn.parallel.DistributedDataParallel(model)
qt.rmsd(shared(x[rank]), y[rank]).mean().backward()
torch.testing.assert_close(model.weight.grad, expected)
dist.destroy_process_group()
"""


@pytest.mark.exhaustive
def test_distributed_data_parallel(tmp_path):
    commands = ([sys.executable, "-c", ON_TWO_PROCESSES, rank, tmp_path / "meet"] for rank in "01")
    processes = [subprocess.Popen(command) for command in commands]
    assert [process.wait(120) for process in processes] == [0, 0]
