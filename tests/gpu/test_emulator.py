"""The emulator itself, on plain JAX programs with known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

from tests.gpu.emulator import UnknownInstruction, arithmetic, compile_for_a100, ptx


def on_a100(function, *arguments):
    return compile_for_a100(function, *arguments)(*arguments)


def test_exact_arithmetic_sums_and_indices(rng):
    x = rng.integers(-50, 50, (70, 300)).astype(np.float32)
    n = rng.integers(-1000, 1000, 70).astype(np.int32)

    def results(xp, x, n):
        reductions = x.sum(0), x.sum(1), x.argmax(1), (x > 48).any(1)
        return (
            *reductions,
            x.T * 3 - 1,
            n // 7 % 5,
            n >> 2 ^ n,
            x[abs(n) % 70, 3],
            x.astype(n.dtype),
        )

    for result, expected in zip(on_a100(lambda *a: results(jnp, *a), x, n), results(np, x, n)):
        assert_array_equal(result, expected)


def test_loops_and_branches():
    def collatz_steps(start):
        def step(state):
            n, count = state
            return lax.cond(n % 2 == 0, lambda: n // 2, lambda: 3 * n + 1), count + 1

        return lax.while_loop(lambda state: state[0] != 1, step, (start, 0))[1]

    assert on_a100(collatz_steps, np.int32(27)) == 111


def test_functions_and_a_matrix_product(rng):
    x, y = rng.normal(size=(2, 64, 48)).astype(np.float32)

    def results(xp, x, y, **exact):
        return xp.arctan2(x, y), xp.sin(3 * x), xp.sqrt(abs(x)) / y, xp.matmul(x, y.T, **exact)

    found = on_a100(lambda x, y: results(jnp, x, y, precision="highest"), x, y)
    for result, expected in zip(found, results(np, x.astype(float), y.astype(float))):
        assert_allclose(result, expected, rtol=1e-6, atol=1e-5)


def test_approximations_are_at_their_worst(rng):
    x, y = rng.uniform(1, 2, (2, 10_000)).astype(np.float32)
    exact = x.astype(float) / y
    ulps = (on_a100(jnp.divide, x, y) - exact) / np.spacing(np.float32(exact))
    assert 1.9 < ulps.max() <= 2 and -2 <= ulps.min() < -1.9
    assert np.abs(ulps).min() >= 1


def test_sectors_and_lanes_are_counted():
    x = np.ones((4096, 16), np.float32)
    column = compile_for_a100(lambda x: x[:, 0] + 1, x)
    column(x)
    assert column.traffic[0][1:3] == (4096 * 32, 4096 * 4)
    few = compile_for_a100(lambda x: x + 1, x[0, :3])
    few(x[0, :3])
    assert few.traffic[0].busy_lanes / few.traffic[0].lanes == 3 / 32


@pytest.mark.parametrize("text", ["tanh.approx.f32", "mul.f32", "add.rz.f32", "cvt.rz.f32.s32"])
def test_an_unknown_instruction_is_an_error(text):
    operation, *modifiers = text.split(".")
    with pytest.raises(UnknownInstruction, match=text):
        arithmetic.decode(ptx.Instruction(operation, tuple(modifiers), ("%r1", "%r2"), None))


def test_tf32_is_an_error():
    x = np.ones((64, 64), np.float32)
    with pytest.raises(UnknownInstruction, match="TF32"):
        on_a100(jax.numpy.matmul, x, x)
