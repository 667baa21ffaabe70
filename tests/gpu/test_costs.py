"""The programs stay lean. A limit here is a goal, or where that is missed, today's figure."""

import functools

import pytest

import quatjax as qj
from tests.gpu import costs

exhaustive = functools.partial(pytest.param, marks=pytest.mark.exhaustive)
SHORT, USUAL, LONG = costs.SIZES


@pytest.mark.parametrize("size", [exhaustive(SHORT), USUAL, exhaustive(LONG)], ids=str)
@pytest.mark.parametrize("item_targets", [exhaustive(False), True])
@pytest.mark.parametrize("function", [exhaustive(qj.rmsd), qj.align])
def test_points(function, item_targets, size):
    found = costs.Costs(costs.of(function, item_targets=item_targets), *size)
    assert found.kernels <= 8 and found.passes <= 2
    # Of short sets, the results alone are two thirds of the input's size. With a target for each,
    # XLA also stores every point's offset between two kernels.
    most = (4.6 if item_targets else 2.4) if (function, size) == (qj.align, SHORT) else 2.2
    assert found.traffic().moved <= most


@pytest.mark.exhaustive
@pytest.mark.parametrize(("function", "most"), [(qj.rmsd, 8), (qj.align, 9)])
def test_points_with_weights_and_a_mask(function, most):
    found = costs.Costs(costs.of(function, weighted=True), *USUAL)
    assert found.kernels <= most and found.passes <= 2


@pytest.mark.parametrize(
    ("mode", "options", "most"),
    [
        ("qfa", {}, 0.15),
        exhaustive("qfa4d", {}, 0.15),
        exhaustive("combined", {}, 0.15),
        *(exhaustive("qfa", {"measure": name}, 1.1) for name in ("geodesic", "median")),
    ],
    ids=str,
)
def test_frames(mode, options, most):
    assert costs.Costs(costs.of(qj.rmsd, mode, **options), *USUAL).scratch <= most


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("mode", "options"),
    [*(("qfa", {"measure": name}) for name in ("matrix", "chord", "geodesic", "median")),
     ("qfa4d", {}), ("qfa4d", {"measure": "chord"}), ("combined", {})],
    ids=str,
)  # fmt: skip
def test_gradients_of_frames(mode, options):
    assert costs.Costs(costs.of(qj.rmsd, mode, gradient=True, **options), *USUAL).scratch <= 2


@pytest.mark.parametrize(
    ("mode", "options", "kernels", "moved", "scratch"),
    [
        ("qfa", {}, 20, 5, 0.1),
        exhaustive("qfa", {"measure": "geodesic"}, 40, 8, 0.2),
        exhaustive("combined", {}, 50, 8, 0.2),
    ],
    ids=str,
)
def test_lean_gradients_of_frames(mode, options, kernels, moved, scratch):
    found = costs.Costs(costs.of(qj.rmsd, mode, gradient=True, **options), *USUAL)
    assert found.kernels <= kernels and found.scratch <= scratch and found.traffic().moved <= moved


@pytest.mark.exhaustive
def test_a_short_batch_of_long_items():
    assert costs.Costs(costs.of(qj.rmsd), 149, 3341).traffic().moved <= 2.3


@pytest.mark.exhaustive
@pytest.mark.parametrize(("gradient", "most"), [(False, 1.1), (True, 3.3)])
def test_triton(gradient, most):
    done = costs.of_triton(*USUAL, gradient=gradient)
    assert done.launches == 1 + gradient and done.moved <= most
