"""The CUDA kernels under JAX's transforms. test_plugin.py has the programs that are ours alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import quatjax as qj
from quatjax._backends.jax.on_cuda import TARGET
from tests.gpu.comparing import check
from tests.gpu.libraries import Jax
from tests.problems import problem
from tests.reference import Reference, assert_contract, hard_pairs
from tests.table.entries import CALLS, Entry, W, X, Y
from tests.table.samples import sample

exhaustive = pytest.mark.exhaustive


def test_scan_and_checkpoint(plans, rng):
    x, y = problem(rng, "3d", 15, 37)

    @jax.jit
    @jax.value_and_grad
    def in_chunks(x):
        chunks = x.reshape(3, 5, 37, 3), y.reshape(3, 5, 37, 3)
        step = jax.checkpoint(lambda total, pair: (total + qj.rmsd(*pair).sum(), None))
        return jax.lax.scan(step, np.float32(0), chunks)[0]

    total, gradient = in_chunks(x)
    right = Reference(x, y)
    residual = right.x - right.y @ right.rotation
    assert_allclose(total, float(right.rmsd.sum()), 1e-6)
    assert_allclose(gradient, np.float64(residual / (37 * right.rmsd[:, None, None])), 0, 1e-6)
    assert plans


@exhaustive
def test_under_vmap_a_shared_gradient_is_summed_in_float32(rng):
    """In float16, 4,000 terms of this size would stop adding up."""
    x, y = (points[0] for points in problem(rng, "3d", 1, 5, np.float16))
    many = jnp.broadcast_to(x, (4000, *x.shape))
    found = jax.grad(lambda y: jax.vmap(qj.rmsd, (0, None))(many, y).sum())(y)
    assert found.dtype == np.float16
    single = jax.grad(qj.rmsd, 1)(np.float32(x), np.float32(y))
    assert_allclose(np.float32(found), 4000 * single, 3e-3)


@exhaustive
def test_the_gap_has_its_derivative_in_array_operations():
    def call(api, x, y, w):
        return {"spectral gap": api.align(x, y, weights=w).gap}

    check(Jax(), call, sample(Entry("align", X, Y, weights=W), "float32"))


@exhaustive
def test_an_export_holds_pure_jax_and_keeps_the_contract(plans, rng):
    mobile, target = hard_pairs(rng, 11, 3, np.float32)
    weights = np.float32(10 ** rng.uniform(-40, -36, 11))
    exported = jax.export.export(
        jax.jit(lambda x, y, w: jax.tree.leaves(qj.align(x, y, weights=w)))
    )
    program = exported(mobile, target, weights)
    assert TARGET not in program.mlir_module() and not plans
    fit = qj.Alignment(*jax.device_get(program.call(mobile, target, weights)))
    assert_contract(fit, mobile, target, np.float64(weights))


@pytest.mark.parametrize("name", ["superpose, every option", "matrix, superpose", "qfa4d, chord"])
@exhaustive
def test_an_exported_gradient_in_half_precision(plans, name):
    class Exporting(Jax):
        @staticmethod
        def jit(function):
            return jax.jit(lambda *x: jax.export.export(jax.jit(function))(*x).call(*x))

    check(Exporting(), CALLS[name], sample(CALLS[name], "float16"))
    assert not plans
