"""Writes the arctangent, the sine and the cosine as polynomials, which any target can vectorise."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from quatjax._math.arrays import Array, eps, is_single, where

_TAN_EIGHTH = math.tan(math.pi / 8)


def _polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """Evaluates it in pairs of terms, which keeps the chain of dependent operations short."""
    terms: list[Array] = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2])]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


@functools.cache
def _arctangent_fit(degree: int) -> list[float]:
    """Fits (arctan(z) / z - 1) / z² with a polynomial in z², for z up to tan(π / 8)."""
    series = np.polynomial.Polynomial([(-1) ** (i + 1) / (2 * i + 3) for i in range(30)])
    fit = np.polynomial.Chebyshev.interpolate(series, degree, (0, _TAN_EIGHTH**2))
    return list(map(float, fit.convert(kind=np.polynomial.Polynomial).coef))


def arctan2(y: Array, x: Array) -> Array:
    """It needs y >= 0, and gives NaN where both arguments are 0."""
    width = abs(x)
    is_low, is_high = y < _TAN_EIGHTH * width, width < _TAN_EIGHTH * y
    rise = where(is_low, y, where(is_high, -width, y - width))
    z = rise / where(is_low, width, where(is_high, y, y + width))
    rest = z * (z * z) * _polynomial(z * z, _arctangent_fit(4 if is_single(y) else 10))
    angle = where(is_low, 0, where(is_high, math.pi / 2, math.pi / 4)) + (z + rest)
    return where(x < 0, math.pi - angle, angle)


@functools.cache
def _arc_fits(degree: int) -> dict[str, list[float]]:
    """Fits functions of an acute angle φ with polynomials in 1 - 2 cos φ.

    They come from the series of φ / sin φ in 1 - cos φ, whose terms have the ratio n / (2 n + 1).
    """
    ratio = np.polynomial.Polynomial(np.cumprod([1, *(n / (2 * n + 1) for n in range(1, 70))]))
    series = {"ratio": ratio, "square": (ratio * ratio).cutdeg(69), "bend": ratio.deriv()}
    fits = {k: x.convert((0, 1), np.polynomial.Chebyshev).cutdeg(degree) for k, x in series.items()}
    return {k: list(map(float, np.polynomial.chebyshev.cheb2poly(x.coef))) for k, x in fits.items()}


def of_acute_angle(function: str, cosine: Array) -> Array:
    """Computes the "ratio" φ / sin φ, its "square", or the "bend" (1 - φ cot φ) / sin² φ.

    It takes neither a root nor a quotient, which would be most of its time.
    """
    coefficients = _arc_fits(10 if is_single(cosine) else 22)[function]
    x = 1 - 2 * cosine
    # Two chains of Horner's rule keep both the latency and the number of operations low.
    even, odd = (
        functools.reduce(lambda high, low: high * (x * x) + low, coefficients[first::2][::-1])
        for first in (0, 1)
    )
    return even + odd * x


def _within_half_a_turn(angle: Array) -> Array:
    # Adding a number whose last digit is 1 rounds to a whole number.
    large = 1.5 / eps(angle)
    turns = (angle * (1 / math.tau) + large) - large
    return angle - turns * math.tau


def _sine_near_zero(angle: Array) -> Array:
    powers = range(7 if is_single(angle) else 12)
    return angle * _polynomial(
        angle * angle, [(-1) ** i / math.factorial(2 * i + 1) for i in powers]
    )


def sin(angle: Array) -> Array:
    angle = _within_half_a_turn(angle)
    mirrored = where(angle < 0, -math.pi, math.pi) - angle
    return _sine_near_zero(where(abs(angle) > math.pi / 2, mirrored, angle))


def cos(angle: Array) -> Array:
    return _sine_near_zero(math.pi / 2 - abs(_within_half_a_turn(angle)))
