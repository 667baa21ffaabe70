"""Forward mode, vmap and second derivatives on the native kernels, beside those of an SVD."""

import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import func

import quatjax as qj
import quatjax.torch as qt
from quatjax._backends.torch import backend as on_tensors
from tests.problems import problem
from tests.tensors import quiet, tensors

pytestmark = quiet


def by_svd(x, y, w, center=True, scale=False, reflection=False):
    share = (w / w.sum(-1, keepdim=True))[..., None]
    from_x, from_y = ((share * points).sum(-2, keepdim=True) * center for points in (x, y))
    a, b = x - from_x, y - from_y
    u, values, vh = torch.linalg.svd((share * b).mT @ a)
    signs = torch.ones_like(values)
    if not reflection:
        signs = torch.cat([signs[..., 1:], torch.det(u @ vh).sign().detach()[..., None]], -1)
    factor = (values * signs).sum(-1) / (share * a * a).sum((-2, -1)) if scale else torch.ones(())
    moved = factor[..., None, None] * a @ ((u * signs[..., None, :]) @ vh).mT + from_y
    return moved, (share * (moved - y) ** 2).sum((-2, -1)).sqrt()


def by_kernels(x, y, w, **options):
    mode = f"{x.shape[-1]}d"
    return tuple(f(x, y, mode, weights=w, **options) for f in (qt.superpose, qt.rmsd))


def _twice(f):
    def run(*given):
        leaves = [x.clone().requires_grad_() for x in given]
        first = torch.autograd.grad(f(*leaves), leaves, create_graph=True)
        return torch.autograd.grad(sum(x.sin().sum() for x in first), leaves)

    return run


def _along(f):
    return lambda *given: func.jvp(f, given, tuple(x.cos() for x in given))[1]


ALL = (0, 1, 2)
TRANSFORMS = {
    "jvp": _along,
    "jacfwd": lambda f: func.jacfwd(f, ALL),
    "vmap of grad": lambda f: torch.vmap(func.grad(f, ALL), (0, None, 0)),
    "hessian": lambda f: func.hessian(f, ALL),
    "jacrev of jacrev": lambda f: func.jacrev(func.jacrev(f, ALL), ALL),
    "grad of jvp": lambda f: func.grad(_along(f), ALL),
    "double backward": _twice,
}


@pytest.fixture
def no_definitions():
    with mock.patch.object(
        on_tensors.TorchBackend, "implicit_eigenpair", side_effect=AssertionError
    ):
        yield


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize(
    ("mode", "length", "options"),
    [
        ("3d", 7, {}),
        ("3d", 131, {"scale": True, "reflection": True}),
        ("3d", 5, {"center": False}),
        ("2d", 6, {"scale": True}),
        ("4d", 9, {}),
    ],
    ids=str,
)
def test_points(rng, no_definitions, transform, mode, length, options):
    x, y = problem(rng, mode, 2, length, float)
    x[0] *= -1 if options.get("reflection") else 1
    given = [torch.tensor(a) for a in (x, y[0], rng.uniform(1, 2, (2, length)))]

    def derivative(fit, dtype):
        def loss(*sets):
            return sum((result + 1).sin().sum() for result in fit(*sets, **options))

        return jax.tree.leaves(TRANSFORMS[transform](loss)(*(a.to(dtype) for a in given)))

    for dtype, tolerance in ((torch.float64, 1e-10), (torch.float32, 1e-3)):
        for found, right in zip(derivative(by_kernels, dtype), derivative(by_svd, torch.float64)):
            assert_allclose(found, right, 0, tolerance * right.abs().max().item(), equal_nan=False)


def test_higher_orders_come_from_the_definition(rng):
    x, y = (torch.tensor(a[0]) for a in problem(rng, "3d", 1, 5, float))

    def third(fit, x):
        x = result = x.clone().requires_grad_()
        result = fit(x, y, torch.ones(5, dtype=x.dtype))[0]
        for _ in range(3):
            (result,) = torch.autograd.grad(result.sin().sum(), x, create_graph=True)
        twice_forward = _along(_along(lambda x: fit(x, y, torch.ones_like(y[:, 0]))[0]))
        return result.detach(), twice_forward(x.detach())

    torch.testing.assert_close(third(by_kernels, x), third(by_svd, x))


def test_frames_under_vmap_and_grad(rng):
    p, q = tensors(*problem(rng, "qfa", 4, 9, float))
    rmsd = functools.partial(qt.rmsd, mode="qfa", measure="geodesic")
    (expected,) = torch.autograd.grad(rmsd(p, q).sum(), p)
    torch.testing.assert_close(torch.vmap(func.grad(rmsd))(p, q), expected)
    torch.testing.assert_close(torch.autograd.grad(torch.vmap(rmsd)(p, q).sum(), p)[0], expected)


def test_padding_that_is_not_finite_stays_out_of_second_derivatives(rng):
    x, y = (torch.tensor(a[0]) for a in problem(rng, "3d", 1, 7, float))
    x[3] = y[3] = torch.nan
    mask = torch.arange(7) != 3
    found = func.hessian(lambda x: qt.rmsd(x * 2, y, mask=mask))(x)
    expected = func.hessian(lambda x: qt.rmsd(x * 2, y[mask]))(x[mask])
    torch.testing.assert_close(found[mask][:, :, mask], expected)
    assert not found[3].any() and not found[:, :, 3].any()


def test_jax_takes_the_same_kernels(rng, x64):
    x, y = (a[0] for a in problem(rng, "3d", 1, 6, float))
    expected = func.hessian(
        lambda x: by_svd(x, torch.tensor(y), torch.ones_like(x[:, 0]))[0].sin().sum()
    )(torch.tensor(x))
    for second in (jax.hessian, lambda f: jax.jacrev(jax.jacrev(f))):
        program = jax.jit(second(lambda x: jnp.sin(qj.superpose(x, y)).sum()))
        assert "tangents_of_fit_points" in program.lower(x).as_text()
        assert_allclose(program(x), expected, atol=1e-10)
    batch = jax.ShapeDtypeStruct(x.shape, np.float64)
    assert_allclose(jax.export.export(program)(batch).call(x), expected, atol=1e-10)
