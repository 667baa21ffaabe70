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
def _square_arc_fit(degree: int) -> list[float]:
    """Fits (angle / sine)² with a polynomial in 1 - 2 cosine, from its series in 1 - cosine."""
    of_angle = [2 ** (n + 1) / (n * n * math.comb(2 * n, n)) for n in range(1, 70)]
    series = np.polynomial.Polynomial(np.convolve(of_angle, 0.5 ** np.arange(1, 70))[:69])
    fit = series.convert((0, 1), np.polynomial.Chebyshev).cutdeg(degree)
    return list(map(float, np.polynomial.chebyshev.cheb2poly(fit.coef)))


def square_acute_angle(square_sine: Array, cosine: Array) -> Array:
    """It takes neither a root nor a quotient, which would be most of its time."""
    return square_sine * _polynomial(
        1 - 2 * cosine, _square_arc_fit(10 if is_single(cosine) else 22)
    )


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
