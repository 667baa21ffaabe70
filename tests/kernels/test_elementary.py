"""The polynomials that generated kernels have in place of elementary functions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from quatjax._kernels.tracing import elementary


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_the_polynomials_are_exact_to_rounding(rng, precision):
    eps = np.finfo(precision).eps
    y, x = precision(rng.normal(size=(2, 10_000)) * 10 ** rng.uniform(-6, 0, (2, 10_000)))
    exact = np.arctan2(np.longdouble(abs(y)), np.longdouble(x))
    assert_allclose(elementary.arctan2(abs(y), x), exact, 4 * eps)
    acute = np.linspace(0, np.longdouble(np.pi) / 2, 10_000)
    acute = np.arccos(np.longdouble(cosine := precision(np.cos(acute[100:]))))
    ratio = acute / np.sin(acute)
    exact = {"ratio": ratio, "square": ratio**2, "bend": (1 - ratio * cosine) / np.sin(acute) ** 2}
    # The bend only shapes a Newton step and a derivative.
    for (name, values), most in zip(exact.items(), (4, 4, 64)):
        assert_allclose(elementary.of_acute_angle(name, cosine), values, most * eps)
    angles = precision(rng.uniform(-4, 4, 10_000))
    assert_allclose(elementary.sin(angles), np.sin(np.longdouble(angles)), 0, 4 * eps)
    assert_allclose(elementary.cos(angles), np.cos(np.longdouble(angles)), 0, 4 * eps)
