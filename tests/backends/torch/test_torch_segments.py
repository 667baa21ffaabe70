"""Ragged batches in PyTorch."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import quatjax as qj
import quatjax.torch as qt
from tests.modes.test_segments import CASES, check_contract, small
from tests.problems import problem
from tests.tensors import in_numpy, quiet, tensors

pytestmark = quiet
exhaustive = pytest.mark.exhaustive


@CASES
@exhaustive(dimension=[2, 4])
def test_the_contract_on_tensors(either_route, rng, dimension, shuffle, weighted):
    def align(x, y, mode, segment_ids, **options):
        ids = torch.tensor(segment_ids, dtype=torch.int32)
        return in_numpy(qt.align(*tensors(x, y), mode, segment_ids=ids, **options))

    check_contract(align, rng, np.float32, dimension, shuffle, weighted)


def test_compiled_once_for_all_lengths_and_without_waiting(rng):
    def total(x, y, ids, count):
        ragged = {"segment_ids": ids, "num_segments": count}
        return qt.rmsd(x, y, **ragged).sum() + qt.superpose(x, y, **ragged).square().sum()

    torch.compiler.reset()
    compiled = torch.compile(total, fullgraph=True, dynamic=True, backend="aot_eager")
    for length, count in ((40, 5), (57, 7)):
        x, y = tensors(*(batch[0] for batch in problem(rng, "3d", 1, length)))
        given = x, y, torch.arange(length) % count, count
        with torch.compiler.set_stance("default" if length == 40 else "fail_on_recompile"):
            found = torch.autograd.grad(compiled(*given), x)
        torch.testing.assert_close(found, torch.autograd.grad(total(*given), x))
    x = torch.empty(40, 3, device="meta", requires_grad=True)
    total(x, x, torch.empty(40, dtype=int, device="meta"), 5).backward()
    assert x.grad.shape == x.shape


def test_each_item_has_its_own_scale_of_weights(either_route, rng):
    x, y, w, ragged = small(rng, np.float32)
    tiny = torch.tensor(w * np.where(ragged["segment_ids"] == 1, 1e-200, 1.0))
    expected = qj.numpy.rmsd(x, y, weights=w, **ragged)
    assert_allclose(qt.rmsd(x, y, weights=tiny, **ragged), expected, 1e-5)
