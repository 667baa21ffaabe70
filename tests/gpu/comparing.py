"""Checks a call on the device as the table's harness does, and counts its operations."""

import numpy as np

from tests.table.harness import CONSTANT, TOLERANCES, assert_close, differences, reference


def check(library, call, arrays, with_bars=None):
    """Checks the values and the gradients, and returns the operations that they took."""
    rng, right = np.random.default_rng(1), reference(call, arrays)
    precision = np.result_type(np.float32, *(x.dtype for x in arrays.values() if x.dtype == float))
    # These cotangents are exact in every precision.
    bars = {k: (rng.integers(-8, 9, x.shape) / 8).astype(precision) for k, x in right.items()}
    bars = {name: x for name, x in bars.items() if name in (with_bars or bars.keys() - CONSTANT)}
    results, gradients, operations = library.with_gradients(call, arrays, bars)
    for name, x in right.items():
        assert_close(results[name], x, name)
    for name, gradient in gradients.items():
        assert gradient.dtype == arrays[name].dtype and gradient.shape == arrays[name].shape
        tolerance, gradient = TOLERANCES[gradient.dtype.name], np.float64(gradient)
        for direction in rng.normal(size=(2, *gradient.shape)):
            slopes = differences(call, arrays, {name: direction})
            slope = sum((bars[k] * slopes[k]).sum() for k in bars)
            bound = 4 * tolerance * max(1, np.linalg.norm(gradient))
            assert abs((gradient * direction).sum() - slope) <= bound, f"gradient of {name}"
    return operations
