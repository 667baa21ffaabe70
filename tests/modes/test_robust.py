"""Robust fits against SciPy's `least_squares`, and the symmetric scale against its formula."""

import jax
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import quatjax as qj
import quatjax.numpy as qn
import quatjax.torch as qt
from quatjax._modes.points import robust
from tests.reference import rotations


def with_outliers(rng, items, length, far=5.0):
    mobile = 3 * rng.normal(size=(items, length, 3))
    noise = np.where(rng.random((items, length, 1)) < 0.25, far, 0.05) * rng.normal(
        size=mobile.shape
    )
    return mobile, 1.3 * mobile @ rotations(rng, items) + noise + 20 * rng.normal(
        size=(items, 1, 3)
    )


def by_scipy(mobile, target, weights, loss, delta, scale):
    """Returns the moved points. A whole weight repeats its point."""
    start, x, y = (
        qn.align(mobile, target, weights=weights, scale=scale),
        *(np.repeat(a, weights, 0) for a in (mobile, target)),
    )

    def moved(p, points):
        return np.exp(p[6] * scale) * Rotation.from_rotvec(p[:3]).apply(points) + p[3:6]

    first = [
        *Rotation.from_matrix(start.rotation).as_rotvec(),
        *start.translation,
        np.log(start.scale),
    ]
    exact = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    found = least_squares(
        lambda p: np.linalg.norm(moved(p, x) - y, axis=1),
        first,
        "3-point",
        loss=loss,
        f_scale=delta,
        max_nfev=5000,
        **exact,
    )
    return moved(found.x, mobile)


@pytest.mark.parametrize("loss", robust.LOSSES)
@pytest.mark.parametrize("scale", [False, True])
def test_it_is_the_minimum_that_scipy_finds(rng, dtype, loss, scale):
    mobile, target = with_outliers(rng, 3, 60)
    mobile, target = (
        x.astype(dtype).astype(float) for x in (mobile * (1 if scale else 1.3), target)
    )
    weights, delta = rng.integers(0, 3, (3, 60)), np.array([0.2, 0.5, 2.0])
    right = np.array(
        [by_scipy(*item, loss, x, scale) for *item, x in zip(mobile, target, weights, delta)]
    )
    given = mobile.astype(dtype), np.where(weights[..., None], target, np.nan).astype(dtype)
    options = {
        "weights": weights,
        "mask": weights > 0,
        "loss": loss,
        "loss_scale": delta,
        "scale": scale,
    }
    fit, tolerance = qn.align(*given, **options), 2e-5 if dtype == np.float32 else 1e-6
    assert fit.valid.all() and fit.rmsd.dtype == dtype
    assert_allclose(qn.superpose(*given, **options), right, atol=tolerance)
    assert_allclose(fit.apply(given[0]), right, atol=tolerance)
    squares = np.average(((right - target) ** 2).sum(-1), 1, weights)
    assert_allclose(fit.rmsd, np.sqrt(squares), atol=tolerance)


@pytest.mark.parametrize("loss", robust.LOSSES)
@pytest.mark.parametrize(("length", "far"), [(5, 1), (300, 1e4), (100_000, 5)])
def test_float32_keeps_its_digits(rng, loss, length, far):
    """The outliers may draw the centroids far away from the points that count."""
    given = np.float32(with_outliers(rng, 40 if length < 1000 else 1, length, far))
    found, right = (
        qn.align(*x, loss=loss, loss_scale=0.5, scale=far < 10) for x in (given, np.float64(given))
    )
    assert found.valid.all()
    # Among five points a minimum can be shallow, and rounding then moves it further.
    tolerance = 5e-6 if length > 5 else 5e-5
    assert_allclose(found.rotation, right.rotation, atol=tolerance)
    assert_allclose(found.translation, right.translation, atol=10 * tolerance)


def test_exact_thin_and_bad_items(rng):
    mobile = np.float32(
        rng.normal(size=(7, 30, 3))
        * [
            [[1, 1, 1]],
            [[1, 1, 0]],
            [[1, 0, 0]],
            [[1, 1e-3, 1e-3]],
            [[0, 0, 0]],
            *[[[1, 1, 1]]] * 2,
        ]
    )
    target, mask = np.float32(mobile @ rotations(rng, 7) + 3), np.ones((7, 30), bool)
    mobile[5, 0], mask[6] = np.nan, False
    fit = qn.align(mobile, target, mask=mask, loss="cauchy", loss_scale=0.1)
    assert_array_equal(fit.valid, [True] * 5 + [False] * 2)
    # The contract bounds only the square of the RMSD for a set as thin as the fourth.
    assert (fit.rmsd[:5] < [1e-5, 1e-5, 1e-5, 2e-3, 1e-5]).all()
    assert np.isnan(fit.rmsd[5]) and fit.rmsd[6] == 0
    moving = torch.tensor(target, requires_grad=True)
    qt.superpose(
        torch.tensor(mobile), moving, mask=mask, loss="cauchy", loss_scale=0.1
    ).nansum().backward()
    assert moving.grad.isfinite().all()


def test_an_item_that_has_not_converged_is_not_valid(rng, monkeypatch):
    monkeypatch.setattr("quatjax._backends.torch.backend._HAS_KERNELS", False)
    monkeypatch.setattr(robust, "_ROUNDS_IN_FLOAT64", robust._ROUNDS._replace(most_steps=4))
    given = map(torch.tensor, with_outliers(rng, 1, 50))
    fit = qt.align(*given, loss="huber", loss_scale=torch.tensor([0.01, 1e3]))
    assert fit.valid.tolist() == [False, True] and fit.rmsd.isfinite().all()


def test_a_traced_loss_scale_that_is_no_length_spoils_its_item(rng):
    given = with_outliers(rng, 1, 9)
    fit = jax.jit(lambda x: qj.align(*given, loss="huber", loss_scale=x))(
        np.float32([1, 0, -1, np.inf])
    )
    assert_array_equal(fit.valid, [True, False, False, False])
    assert_array_equal(np.isnan(fit.rmsd), ~fit.valid)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "huber"}, "needs loss_scale"),
        ({"loss_scale": 1}, "loss_scale needs a loss"),
        ({"loss": "l1", "loss_scale": 1}, "expected one of 'huber', 'cauchy'"),
        ({"loss": "huber", "loss_scale": 0}, "a finite length > 0"),
        ({"loss": "huber", "loss_scale": [1, 2, 3]}, "do not broadcast"),
        ({"loss": "huber", "loss_scale": 1, "reflection": True}, "cannot be combined"),
        ({"scale": "horn"}, "expected True, False or 'symmetric'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qn.align(np.ones((2, 4, 3)), np.ones((4, 3)), **options)


@pytest.mark.parametrize("dimension", [2, 3, 4])
def test_the_symmetric_scale_makes_fits_each_others_inverse(rng, dtype, dimension):
    a, b = (
        rng.normal(size=(5, 40, dimension)) + 0.3 * rng.normal(size=(2, 5, 40, dimension))
    ).astype(dtype)
    b, mode, tolerance = 2 * b + 7, f"{dimension}d", 200 * np.finfo(dtype).eps
    forth, back = qn.align(a, b, mode, scale="symmetric"), qn.align(b, a, mode, scale="symmetric")
    assert_allclose(forth.scale, np.sqrt(b.var(1).sum(-1) / a.var(1).sum(-1)), tolerance)
    assert_allclose(forth.rotation, qn.align(a, b, mode).rotation, atol=tolerance)
    assert_allclose(forth.inverse().matrix, back.matrix, atol=tolerance)
    assert_allclose(forth.rmsd**2, ((forth.apply(a) - b) ** 2).sum(-1).mean(-1), tolerance)
