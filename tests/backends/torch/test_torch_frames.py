"""Frames, tables and symmetry on tensors."""

import subprocess
import sys

import jax
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import quatjax as qj
import quatjax.torch as qt
from tests.problems import MODES, problem
from tests.tensors import floating, quiet, tensors

pytestmark = quiet
exhaustive = pytest.mark.exhaustive
FRAME_MODES = pytest.mark.parametrize(("mode", "options"), MODES[3:], ids=str)


def flat(rng, mode, dtype=float, items=2, length=6):
    """The weights, then the mobile data and the target."""
    arrays = jax.tree.leaves(problem(rng, mode, items, length, dtype))
    return [rng.uniform(1, 2, length).astype(dtype), *arrays]


def results(module, mode, options, weights, *data):
    pair = (data[:2], data[2:]) if mode == "combined" else data
    mask = np.arange(len(weights)) != 2
    return floating(module.align(*pair, mode, weights=weights, mask=mask, **options))


def joined(*arguments):
    return torch.cat([x.ravel() for x in results(qt, *arguments)])


@FRAME_MODES
@exhaustive(options=[{"measure": "median"}, {"blend": "slerp"}])
def test_meta_tensors(rng, mode, options):
    given = [x.detach().to("meta").requires_grad_() for x in tensors(*flat(rng, mode, np.float32))]
    joined(mode, options, *given).sum().backward()
    assert all(x.grad.shape == x.shape for x in given)


@pytest.mark.parametrize("measure", ["chord", "geodesic", "median"])
def test_the_steps_that_a_device_takes_without_looking_suffice(rng, monkeypatch, measure):
    monkeypatch.setattr("quatjax._backends.torch.backend._HAS_KERNELS", False)
    monkeypatch.setattr("quatjax._backends.torch.tensor_operations.is_known", lambda _: False)
    p, q = problem(rng, "qfa", 200, 30)
    fit = qt.align(torch.tensor(p), torch.tensor(q), "qfa", measure=measure)
    assert fit.valid.all()
    assert_allclose(fit.rotation, qj.numpy.align(p, q, "qfa", measure=measure).rotation, atol=1e-4)


def test_means_of_matrices_and_tables(either_route, rng):
    frames = np.asarray(qj.quaternion.to_matrix(problem(rng, "qfa", 2, 5)[0]), float)
    frames[:] = frames[:, :1] + 0.1 * frames
    found = qt.mean_rotation(*tensors(frames)).rotation
    assert_allclose(found.detach(), qj.numpy.mean_rotation(frames).rotation, atol=1e-12)
    assert torch.autograd.gradcheck(
        lambda x: qt.mean_rotation(x).rotation, tensors(frames), fast_mode=True
    )
    a, b = problem(rng, "3d", 3, 6, float)
    assert_allclose(qt.pairwise_rmsd(*tensors(a, b)).detach(), qj.numpy.pairwise_rmsd(a, b))
    for given in ([a], [a, b]):
        for check in (torch.autograd.gradcheck, torch.autograd.gradgradcheck):
            assert check(qt.pairwise_rmsd, tensors(*given), fast_mode=True)


@pytest.mark.parametrize("arms", [1, 4])
@pytest.mark.parametrize("fit", [True, False])
def test_symmetry(rng, arms, fit):
    """A chain with CF3 groups: with one they are all measured, and with four searched."""
    bonds = [(4 * i, 4 * i + j) for i in range(arms) for j in (1, 2, 3, 4)]
    symmetry = qj.symmetry.from_bonds("CFFF" * arms + "O", bonds)
    x, y = rng.normal(size=(2, 3, 4 * arms + 1, 3))
    given = tensors(x, y)
    order = qt.symmetry.match(*given, symmetry, fit=fit)
    found = qt.symmetry.rmsd(*given, symmetry, fit=fit)
    paired = qt.rmsd(given[0].take_along_dim(order[..., None], 1), given[1], fit=fit)
    assert_allclose(found.detach(), qj.symmetry.rmsd(x, y, symmetry, fit=fit), 1e-6)
    torch.testing.assert_close(
        *(torch.autograd.grad(result.sum(), given) for result in (found, paired))
    )


WITHOUT_JAX = """
import sys, torch, quatjax as qj, quatjax.torch as qt
x, p = (torch.randn(2, 3, size, requires_grad=True) for size in (3, 4))
ends = qj.symmetry.from_bonds("OCO", [(0, 1), (1, 2)])
loss = qt.rmsd((x, p), (x[0], p[0]), "combined") + qt.mean_rotation(p, measure="median").rmsd
(loss + qt.symmetry.rmsd(x, x[0], ends) + qt.pairwise_rmsd(x)).sum().backward()
assert "jax" not in sys.modules
"""


def test_no_jax():
    subprocess.run([sys.executable, "-c", WITHOUT_JAX], check=True)
