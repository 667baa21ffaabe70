"""What a GPU or TPU would be given: no product that could run in TF32, and nothing CPU-only."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import quatjax as qj
from tests.problems import MODES, problem

RNG = np.random.default_rng(0)
X, Y = problem(RNG, "3d", 2, 5)
P, Q = problem(RNG, "qfa", 2, 5)
M = RNG.normal(size=(2, 4, 4)).astype(np.float32)

CALLS = {
    "rmsd": (qj.rmsd, X, Y),
    "superpose": (qj.superpose, X, Y),
    "nearest_rotation": (qj.nearest_rotation, M),
    "mean_rotation": (qj.mean_rotation, P),
    "pairwise_rmsd": (qj.pairwise_rmsd, X),
    "cross_covariance": (qj.eigen.cross_covariance, X, Y),
    "profile_matrix": (qj.eigen.profile_matrix, M),
    "eigvalsh4": (qj.eigen.eigvalsh4, M),
    "top_eigenpair": (qj.eigen.top_eigenpair, M),
    "mean_structure": (qj.trajectory.mean_structure, X),
    "rmsf": (qj.trajectory.rmsf, X),
    "align_core": (qj.trajectory.align_core, X, Y),
    "backbone_frames": (qj.trajectory.backbone_frames, X, Y, X),
}
QUATERNION_ARGUMENTS = dict.fromkeys(qj.quaternion.__all__, (P,)) | {
    "multiply": (P, Q),
    "rotate": (P, X),
    "slerp": (P, Q, 0.5),
    "from_rotvec": (X,),
    "from_matrix": (X[:, :3],),
    "pair_to_matrix": (P[:, :2],),
    "pair_from_matrix": (M,),
    "random": (jax.random.key(0),),
}


def faults(function, *arguments):
    anything = [jax.export.DisabledSafetyCheck.custom_call("quatjax_run")]
    export = jax.export.export(
        jax.jit(function), platforms=["cuda", "tpu"], disabled_checks=anything
    )
    lines = export(*arguments).mlir_module().splitlines()
    products = (line for line in lines if re.search(r"stablehlo\.(dot|convolution)", line))
    rounded = [line for line in products if "[HIGHEST, HIGHEST]" not in line]
    return rounded + [line for line in lines if "stablehlo.custom_call" in line]


def with_gradient(function):
    def total(*arguments):
        return sum(x.sum() for x in jax.tree.leaves(function(*arguments)) if x.dtype != bool)

    return lambda *arguments: (function(*arguments), jax.grad(total)(*arguments))


def test_the_check_sees_both_faults():
    assert faults(jnp.matmul, M, M)
    assert faults(jax.ffi.ffi_call("quatjax_run", jax.ShapeDtypeStruct((), np.float32)), M)


@pytest.mark.parametrize("platform", ["cuda", "rocm", "tpu"])
def test_the_fence_is_a_barrier_on_every_accelerator(platform):
    exported = jax.export.export(jax.jit(qj.nearest_rotation), platforms=[platform])(M)
    assert "optimization_barrier" in exported.mlir_module()


def test_no_public_function_is_left_out():
    public = {*qj.__all__, *qj.eigen.__all__, *qj.trajectory.__all__}
    others = {"Alignment", "align", "assign", "backend", "eigen", "quaternion", "trajectory"}
    assert {name for name in public - others if not name.startswith("stream_")} == set(CALLS)


def test_assign_is_refused_since_it_searches_on_the_host():
    with pytest.raises(NotImplementedError, match=r"assign.* search on the host"):
        jax.export.export(jax.jit(qj.assign))(X, Y)


@pytest.mark.parametrize("name", CALLS)
def test_functions(name):
    function, *arguments = CALLS[name]
    assert not faults(
        with_gradient(function) if name in ("rmsd", "superpose") else function, *arguments
    )


@pytest.mark.parametrize(("mode", "options"), MODES, ids=str)
@pytest.mark.exhaustive(options=[{"measure": "chord"}, {"blend": "slerp"}])
def test_modes(mode, options):
    def results(mobile, target):
        return qj.align(mobile, target, mode, **options), qj.superpose(
            mobile, target, mode, **options
        )

    assert not faults(results, *problem(RNG, mode, 2, 5))


def test_methods_and_quaternions():
    def results(fit, arguments):
        methods = fit.apply(X), fit.apply_frames(P), fit.apply_frames(X[:, None, :3]), fit.inverse()
        return methods, [getattr(qj.quaternion, name)(*given) for name, given in arguments.items()]

    assert not faults(results, qj.align(X, Y), QUATERNION_ARGUMENTS)


SYMBOLIC = {
    "rmsd": lambda x: qj.rmsd(x, Y[0], weights=x[..., 0] ** 2),
    "gradient": jax.grad(lambda x: qj.superpose(x, Y[0])[..., 0].std()),
    "frames": lambda x: qj.mean_rotation(qj.quaternion.from_rotvec(x), measure="chord").rotation,
    "pairwise_rmsd": qj.pairwise_rmsd,
}


@pytest.mark.parametrize("function", SYMBOLIC.values(), ids=SYMBOLIC)
def test_a_symbolic_batch_size(function):
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 5, 3"), np.float32)
    exported = jax.export.export(jax.jit(function))(shape)
    assert "quatjax_run" not in exported.mlir_module()
    frames = np.concatenate([X, Y])
    np.testing.assert_allclose(exported.call(frames), function(frames), atol=1e-5)
