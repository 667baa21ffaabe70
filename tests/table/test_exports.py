"""Each function exports in each way, for sizes other than its example's, or else says why not."""

import contextlib
import logging
import re

import jax
import numpy as np
import onnxruntime
import pytest
import torch

import quatjax as qj
import quatjax.torch as qt
from tests.table import harness
from tests.table.claims import claim_of
from tests.table.entries import ENTRIES
from tests.table.samples import sample
from tests.tensors import quiet

pytestmark = [
    quiet,
    pytest.mark.filterwarnings("ignore:.*axis name", "ignore:a block of the target"),
]
# Without --exhaustive these run, and every refusal does.
_QUICK = {
    "jax.export": ("rmsd", "pairwise_rmsd, squared", "ragged, fit=False", "rmsf"),
    "torch.export": ("ragged, align", "pairwise_rmsd", "tm_score", "assign"),
    "fullgraph": ("geodesic, mean", "assign", "backbone_frames"),
    "portable": ("pairwise_rmsd, in place", "apply_poses"),
    "ONNX": ("ragged, fit=False", "slerp", "2d"),
}


class Call(torch.nn.Module):
    def __init__(self, entry):
        super().__init__()
        self.entry = entry

    def forward(self, *tensors):
        return tuple(self.entry(qt, **dict(zip(self.entry.arrays, tensors))).values())


def _takes_any_length(entry):
    return not entry.function.startswith(("symmetry", "scores", "assign"))


def _examples(entry):
    """Returns two samples, and for each array the axes in which they differ, with their names."""
    # A fit for each segment fixes the items, and a symmetry or a search fixes the points.
    has_segments = "ids" in entry.arrays
    items = (6, 6) if has_segments and entry.function.startswith("Alignment") else (6, 9)
    points = (48, 60) if has_segments else (8, 12) if _takes_any_length(entry) else (8, 8)
    first, second = (sample(entry, "float64", *sizes) for sizes in zip(items, points))
    names = {items: "batch", points: "n"}
    free = {
        name: {k: names[x] for k, x in enumerate(zip(a.shape, second[name].shape)) if x[0] != x[1]}
        for name, a in first.items()
    }
    return first, second, free


def _by_jax(entry, first, second, free):
    scope = jax.export.SymbolicScope()

    def spec(name, x):
        text = ", ".join(str(free[name].get(axis, size)) for axis, size in enumerate(x.shape))
        return jax.ShapeDtypeStruct(jax.export.symbolic_shape(text, scope=scope), x.dtype)

    with jax.enable_x64(True):
        program = jax.jit(lambda given: list(entry(qj, **given).values()))
        exported = jax.export.export(program)({k: spec(k, x) for k, x in first.items()})
        return jax.export.deserialize(exported.serialize()).call(second)


def _by_torch(way, entry, first, second, free):
    model = Call(entry).eval()
    example, other = (tuple(torch.tensor(x[k]) for k in entry.arrays) for x in (first, second))
    sizes = (tuple(dict.fromkeys(free[k], torch.export.Dim.DYNAMIC) for k in entry.arrays),)
    if way == "fullgraph":
        torch.compiler.reset()
        return torch.compile(model, backend="aot_eager", fullgraph=True, dynamic=True)(*other)
    if way == "ONNX":
        if torch.__version__ < "2.8":
            pytest.skip("this PyTorch's exporter does not tell a model that it is for ONNX")
        logging.getLogger("torch.onnx").setLevel(logging.ERROR)
        found = torch.onnx.export(model, example, dynamo=True, dynamic_shapes=sizes, verbose=False)
        session = onnxruntime.InferenceSession(found.model_proto.SerializeToString())
        return session.run(None, {x.name: y.numpy() for x, y in zip(session.get_inputs(), other)})
    with qt.portable() if way == "portable" else contextlib.nullcontext():
        program = torch.export.export(model, example, dynamic_shapes=sizes, strict=False)
    assert way != "portable" or "ops.quatjax" not in program.graph_module.code
    return program.module()(*other)


def _cases():
    for way, quick in _QUICK.items():
        for name, entry in ENTRIES.items():
            claim = claim_of(entry)
            if claim.orders["jax" if way == "jax.export" else "torch"] is not None:
                is_quick = name in quick or (way in claim.refusals and way != "ONNX")
                marks = [] if is_quick else [pytest.mark.exhaustive]
                yield pytest.param(
                    way, name, marks=marks, id=re.sub(r"[ ,=]+", "_", f"{way}-{name}")
                )


@pytest.mark.parametrize(("way", "name"), list(_cases()))
def test_an_export(way, name):
    entry = ENTRIES[name]
    first, second, free = _examples(entry)

    def exported():
        if way == "jax.export":
            return _by_jax(entry, first, second, free)
        return _by_torch(way, entry, first, second, free)

    if way in claim_of(entry).refusals:
        with pytest.raises(Exception, match=rf"{entry.function.rpartition('.')[2]}\b.* outside"):
            exported()
        return
    # The search for a score stops when that has settled, which is before its fit has.
    tolerance = 1e-7 if entry.function.startswith("scores") else 1e-11
    for found, (key, right) in zip(
        exported(), harness.reference(entry, second).items(), strict=True
    ):
        harness.assert_close(np.asarray(found), right, key, tolerance)


@pytest.mark.parametrize("name", ["assign", "tm_score", "gdt", "consensus"])
def test_a_search_says_that_it_needs_a_fixed_length(name):
    first, second, free = _examples(ENTRIES[name])
    with pytest.raises(ValueError, match=f"{name} plans its search for one number of points"):
        _by_jax(ENTRIES[name], first, second, {k: {1: "n"} for k in free})


def test_the_older_exporter_to_onnx_is_refused(tmp_path):
    given = tuple(torch.ones(2, 5, 3))
    with pytest.raises(RuntimeError, match="dynamo=True"):
        torch.onnx.export(Call(ENTRIES["rmsd"]), given, tmp_path / "model.onnx", dynamo=False)
