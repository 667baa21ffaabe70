"""What must not change a fit, on seeded random problems."""

from typing import NamedTuple

import chex
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import quatjax as qj
import quatjax.numpy as qn
from quatjax._backends.native import library
from tests.problems import problem
from tests.reference import rotations

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=40)


class Case(NamedTuple):
    mobile: np.ndarray
    target: np.ndarray
    weights: np.ndarray
    mode: str
    rng: np.random.Generator

    def fit(self, **options):
        return qn.align(self.mobile, self.target, self.mode, weights=self.weights, **options)

    def assert_same(self, fit, *names):
        original = self.fit()
        tolerance = 300 * np.finfo(self.mobile.dtype).eps / original.gap.min()
        for name in names or ("rmsd", "rotation", "translation", "gap", "valid"):
            assert_allclose(
                getattr(fit, name), getattr(original, name), atol=tolerance, err_msg=name
            )


@st.composite
def cases(draw, modes=("2d", "3d", "4d", "qfa"), items=(1, 3, 70), lengths=range(5, 80)):
    mode, count, length, dtype, shared = (
        draw(st.sampled_from(values))
        for values in (modes, items, lengths, (np.float32, np.float64), (False, True))
    )
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    mobile, target = problem(rng, mode, count, length, dtype)
    weights = rng.uniform(0.1, 2, length if shared else (count, length))
    return Case(mobile, target[0] if shared else target, weights, mode, rng)


@seeded
@given(cases())
def test_the_order_of_the_points(case):
    order = case.rng.permutation(case.weights.shape[-1])
    shuffled = case.mobile[..., order, :], case.target[..., order, :], case.weights[..., order]
    case.assert_same(Case(*shuffled, case.mode, case.rng).fit())


@seeded
@given(cases(), st.floats(1e-300, 1e300))
def test_the_scale_of_the_weights(case, factor):
    case.assert_same(case._replace(weights=case.weights * factor).fit())


@seeded
@given(cases(), st.sampled_from([0, 1e30, np.inf, np.nan]), st.integers(1, 9))
def test_padding_under_a_mask(case, filler, count):
    places = case.rng.integers(0, case.weights.shape[-1] + 1, count)
    sets = (np.insert(x, places, filler, -2) for x in (case.mobile, case.target))
    mask = np.insert(np.ones(case.weights.shape), places, 0, -1)
    padded = Case(*sets, np.insert(case.weights, places, filler, -1), case.mode, case.rng)
    case.assert_same(padded.fit(mask=mask))


LAYOUTS = [
    np.asfortranarray,
    lambda x: np.flip(np.flip(x).copy()),
    lambda x: x[::-1].copy()[::-1],
    lambda x: x.repeat(2, 0)[::2],
    lambda x: x.astype(x.dtype.newbyteorder()),
    lambda x: np.frombuffer(b"\0" + x.tobytes(), x.dtype, offset=1).reshape(x.shape),
]


@seeded
@given(cases(), st.lists(st.sampled_from(LAYOUTS), min_size=3, max_size=3))
def test_the_memory_layout(case, layouts):
    arrays = (layout(x) for layout, x in zip(layouts, (case.mobile, case.target, case.weights)))
    case.assert_same(Case(*arrays, case.mode, case.rng).fit())


@seeded
@given(cases(modes=("2d", "3d", "4d")), st.sampled_from(["mobile", "target"]))
def test_a_rigid_motion_of_either_set(case, name):
    points = getattr(case, name)
    turn = rotations(case.rng, 1, points.shape[-1])[0]
    moved = (points @ turn.T + case.rng.normal(size=len(turn))).astype(points.dtype)
    fit = case._replace(**{name: moved}).fit()
    case.assert_same(fit, "rmsd", "gap")
    expected = turn @ case.fit().rotation if name == "target" else case.fit().rotation @ turn.T
    assert_allclose(fit.rotation, expected, atol=1e-4 / fit.gap.min())


# Each new shape is compiled, so there are few.
@settings(seeded, max_examples=8)
@given(cases(modes=("3d", "qfa"), items=(3,), lengths=(9,)))
@pytest.mark.exhaustive
def test_every_route_gives_the_same_answer(case):
    def through_xla(mobile, target, weights):
        return qj.align(mobile, target, case.mode, weights=weights)

    assert library.builds(), "the native kernels are not built"
    with jax.enable_x64(True):
        arrays = jax.device_put((case.mobile, case.target, case.weights))
        # An exported program holds the pure JAX kernels.
        in_pure_jax = jax.export.export(jax.jit(lambda *x: jax.tree.leaves(through_xla(*x))))(
            *arrays
        )
        native = through_xla(*arrays)
        for fit in (native, qj.Alignment(*in_pure_jax.call(*arrays))):
            chex.assert_trees_all_equal_shapes_and_dtypes(fit, case.fit())
            case.assert_same(fit)
