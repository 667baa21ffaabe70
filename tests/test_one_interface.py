"""The same functions, options, refusals and types in the three libraries."""

import inspect
import operator
import os
import pickle
import pydoc
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import MDAnalysis
import mdtraj
import numpy as np
import pytest
import torch
from jax.scipy.spatial.transform import Rotation as JaxRotation
from MDAnalysisTests.datafiles import PDB_small
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import quatjax as qj
import quatjax.numpy as qn
import quatjax.torch as qt
from tests.problems import problem
from tests.reference import unit_quaternions
from tests.tensors import floating, quiet, tensors

pytestmark = quiet
LIBRARIES = pytest.mark.parametrize(
    ("library", "array"),
    [(qn, np.asarray), (qj, jnp.asarray), (qt, torch.tensor)],
    ids=["n", "j", "t"],
)


def test_gradients_at_the_identity_and_random_rotations():
    identity, zero, algebra = torch.tensor([1.0, 0, 0, 0]), torch.zeros(3), qt.quaternion
    assert_allclose(torch.func.jacrev(algebra.to_rotvec)(identity), 2 * np.eye(4)[1:])
    assert_allclose(torch.func.jacrev(algebra.from_rotvec)(zero), np.eye(4)[:, 1:] / 2)
    for function in (algebra.angle, algebra.chord, algebra.log, lambda q: algebra.slerp(q, q, 0.5)):
        assert torch.func.jacrev(function)(identity).isfinite().all()
    compiled = torch.compile(
        lambda q: algebra.to_matrix(q) + 1, backend="aot_eager", fullgraph=True
    )
    assert_allclose(compiled(identity), np.eye(3) + 1)
    generators = {qn: np.random.default_rng(0), qt: torch.Generator().manual_seed(0)}
    for library, generator in generators.items():
        q = np.asarray(library.quaternion.random(generator, 4000))
        assert (q[:, 0] >= 0).all()
        assert_allclose(q.T @ q / len(q), np.eye(4) / 4, atol=0.02)


def test_rounding_a_float64_rotation_is_announced(rng):
    q, far = unit_quaternions(rng), rng.normal(size=(9, 3)) + 5e6
    algebra = qj.quaternion
    for function, *given in [
        (algebra.to_xyzw, q),
        (algebra.from_matrix, qn.quaternion.to_matrix(q)),
        (algebra.from_rotvec, q[1:]),
        (algebra.rotate, np.float32(q), far),
    ]:
        with pytest.warns(RuntimeWarning, match="quatjax.numpy.quaternion"):
            function(*given)
    with warnings.catch_warnings(action="error"):
        algebra.rotate(np.float32(q), far - 5e6), algebra.to_xyzw(np.eye(4)[0])


def test_scores_on_tensors(rng):
    target = 2 * rng.normal(size=(3, 60, 3)).cumsum(1)
    mobile, mask = target + rng.normal(size=target.shape), np.arange(60) % 7 > 0
    mobile[:, 45:] += 20
    for name, rest in (("tm_score", ()), ("gdt", ()), ("consensus", (3.0,))):
        expected = getattr(qj.scores, name)(mobile, target, *rest, mask=mask)
        found = getattr(qt.scores, name)(*tensors(mobile, target), *rest, mask=torch.tensor(mask))
        assert_allclose(found.score.detach(), expected.score)
        assert_allclose(found.fit.rotation.detach(), expected.fit.rotation, atol=1e-9)
    (leaf,) = tensors(mobile)
    qt.scores.tm_score(leaf, target).score.sum().backward()
    with jax.enable_x64(True):
        expected = jax.grad(lambda x: qj.scores.tm_score(x, target).score.sum())(mobile)
    assert_allclose(leaf.grad, expected, atol=1e-9)


@LIBRARIES
def test_a_scale_for_combined(rng, x64, library, array):
    (x, p), (y, q) = problem(rng, "combined", 4, 12, float)
    y = 3e-3 * y
    fit = library.align((array(x), array(p)), (array(y), array(q)), "combined", scale=True)
    rotation = qn.align((x, p), (y, q), "combined").rotation
    a, b = (x - x.mean(1, keepdims=True)) @ rotation.mT, y - y.mean(1, keepdims=True)
    scale = np.maximum((a * b).sum((1, 2)) / (a * a).sum((1, 2)), 0)
    assert scale.any()
    assert_allclose(fit.rotation, rotation, atol=1e-12)
    assert_allclose(fit.scale, scale)
    assert_allclose(fit.rmsd, np.sqrt(((scale[:, None, None] * a - b) ** 2).sum(2).mean(1)))
    assert_allclose(fit.apply(array(x)), scale[:, None, None] * a + y.mean(1, keepdims=True))


def test_the_gradient_of_that_scale(rng, either_route):
    (x, p), (y, q) = problem(rng, "combined", 1, 6, float)

    def fields(x, p, y, q):
        return floating(qt.align((x, p), (y, q), "combined", t=0.1, scale=True))

    assert torch.autograd.gradcheck(fields, tensors(x, p, y, q), fast_mode=True)


@LIBRARIES
def test_all_pairs_in_place_and_the_least_square(rng, library, array):
    a, b = problem(rng, "3d", 5, 8)
    weights = np.float32(rng.random(8))
    table = library.pairwise_rmsd(array(a), array(b[:2]), fit=False, weights=array(weights))
    squares = ((a[:, None] - b[:2]) ** 2).sum(-1)
    assert_allclose(table, np.average(squares, -1, weights) ** 0.5, 1e-5)
    assert not np.diagonal(library.pairwise_rmsd(array(a), fit=False)).any()
    swap = qj.symmetry.from_swaps(8, [[[0, 1], [1, 0]]])
    rmsd = (qt if library is qt else qj).symmetry.rmsd
    assert_allclose(
        rmsd(array(a), array(b), swap, squared=True), qj.symmetry.rmsd(a, b, swap) ** 2, 1e-5
    )


def test_jaxs_own_rotation(rng):
    vectors = np.float32([0, 0, 0.5] + 0.2 * rng.normal(size=(9, 3)))
    expected = Rotation.from_rotvec(vectors).mean().as_matrix()
    given = JaxRotation.from_rotvec(jnp.asarray(vectors))
    for mean in (qj.mean_rotation, jax.jit(qj.mean_rotation), qn.mean_rotation, qt.mean_rotation):
        assert_allclose(mean(given).rotation, expected, atol=1e-5)
    assert_allclose(qn.mean_rotation([given, given]).rotation, [expected] * 2, atol=1e-5)
    assert_allclose(qj.quaternion.to_rotvec(given), vectors, atol=1e-5)
    with pytest.raises(TypeError, match="use mode 'qfa'"):
        qj.align(given, given, "4d")


def test_objects_that_only_look_like_arrays():
    run, universe = mdtraj.load(PDB_small), MDAnalysis.Universe(PDB_small)
    for given, advice in [
        (run, r"pass mobile\.xyz"),
        ([run, run], r"pass mobile\[0\]\.xyz"),
        (universe.atoms, r"pass mobile\.positions"),
        (universe, r"pass mobile\.atoms\.positions"),
    ]:
        with pytest.raises(TypeError, match=advice):
            qn.rmsd(given, given)


def test_ordinary_slips(rng):
    x, y = tensors(*problem(rng, "3d", 2, 9))
    (gradient,) = torch.autograd.grad(qt.rmsd([x[0], x[1]], y).sum(), x)
    torch.testing.assert_close(gradient, torch.autograd.grad(qt.rmsd(x, y).sum(), x)[0])
    with pytest.raises(ValueError, match="pass weights="):
        qt.align(x, y, torch.rand(2, 9))
    uneven = [x[0].detach(), x[1, :5].detach()]
    for given in (uneven, torch.nested.nested_tensor(uneven, layout=torch.jagged)):
        with pytest.raises((TypeError, ValueError), match="segment_ids"):
            qt.rmsd(given, given)


def test_traced_integers_that_float32_would_round_spoil_their_item():
    near = np.int32([[0, 0, 0], [3, 0, 0], [0, 4, 0]])
    points = np.stack([near, near + 2**26 + 1])
    assert_allclose(jax.jit(qj.rmsd)(points, near), [0, np.nan], atol=1e-5)
    assert_allclose(
        torch.vmap(lambda x: qt.rmsd(x, near))(torch.tensor(points)), [0, np.nan], atol=1e-5
    )


@pytest.mark.parametrize("name", ["align", "rmsd", "superpose", "assign", "quaternion.slerp"])
@pytest.mark.parametrize("library", [qn, qj, qt], ids=["n", "j", "t"])
def test_a_shared_signature_looks_like_a_plain_function(library, name):
    function = operator.attrgetter(name)(library)
    assert inspect.isfunction(function) and pickle.loads(pickle.dumps(function)) is function
    shown = pydoc.plain(pydoc.render_doc(function))
    first = "p" if name.endswith("slerp") else "mobile"
    assert f"\n{function.__name__}({first}:" in shown and ">>>" in shown
    assert "self" not in inspect.signature(function).parameters


def test_what_raises_when_eager_is_nan_when_traced(rng):
    x, y = problem(rng, "3d", 2, 12)
    masks, numbers = np.float32([np.ones(12), np.linspace(0, 1, 12)]), np.float32([20, -1])
    ragged = {"segment_ids": np.zeros(12, int), "num_segments": 1}
    sets = problem(rng, "combined", 1, 12)
    for call, given in [
        (lambda mask: qj.align(x[0], y[0], mask=mask), masks),
        (lambda mask: qj.align(x[0], y[0], mask=mask, weights=np.ones(12), **ragged)[0], masks),
        (lambda mask: qj.align(*sets, "combined", mask=mask)[0], masks),
        (lambda mask: qj.scores.tm_score(x[0], y[0], mask=mask).fit, masks),
        (lambda d0: qj.scores.tm_score(x[0], y[0], d0=d0).fit, numbers),
        (lambda length: qj.scores.gdt(x[0], y[0], length=length).fit[0], np.float32([12, 11])),
        (lambda cutoff: qj.scores.consensus(x[0], y[0], cutoff).fit, numbers),
        (lambda cutoff: qj.trajectory.align_core(x[0], y[0], cutoff=cutoff)[0], numbers),
    ]:
        with pytest.raises((TypeError, ValueError)):
            call(given[1])
        fit = jax.vmap(call)(given)
        assert fit.valid.tolist() == [True, False] and np.isnan(fit.rmsd).tolist() == [False, True]
    rmsd = torch.vmap(lambda mask: qt.rmsd(torch.tensor(x[0]), y[0], mask=mask))(
        torch.tensor(masks)
    )
    assert_allclose(rmsd, [qn.rmsd(x[0], y[0]), np.nan], 1e-5)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("precision", [np.float32, np.float64])
@pytest.mark.parametrize("seed", range(4))
def test_the_order_of_the_points_changes_nothing(either_route, seed, precision, weighted):
    """Not even with a far outlier of tiny weight, from which a sum would lose its digits."""
    rng = np.random.default_rng(seed)
    x, y = (a[0] for a in problem(rng, "3d", 1, 300, precision))
    far, weights = 10 ** rng.uniform(3, 8) if weighted else 30, np.ones(300, precision)
    (x, y)[seed % 2][0] *= far
    weights[0] = far**-4.0 if weighted else 1

    def in_order(order):
        given = tensors(x[order], y[order], weights[order])
        options = {"weights": given[2] if weighted else None, "scale": True}
        others = torch.tensor(order > 0)
        fit, moved = qt.align(*given[:2], **options), qt.superpose(*given[:2], **options)[others]
        results = *floating(fit), moved.sin().mean()
        gradients = (torch.autograd.grad(r.sum(), given[:2], retain_graph=True) for r in results)
        return [*results, *(g[order.argsort()] for pair in gradients for g in pair)]

    for found, right in zip(in_order(np.arange(300)), in_order(rng.permutation(300))):
        tolerance = 500 * np.finfo(precision).eps * right.abs().max().item()
        assert_allclose(found.detach(), right.detach(), 0, tolerance)


def test_plot_and_an_unpickled_symmetry_in_a_new_process():
    code = """
import jax, pickle, sys, numpy as np, quatjax as qj
assert qj.plot.__name__ == "quatjax.plot"
swap, x = pickle.loads(sys.stdin.buffer.read()), np.diag(np.float32([1, 2, 3]))
assert jax.jit(qj.symmetry.rmsd)(x[[1, 0, 2]], x, swap) < 1e-5
"""
    stored = pickle.dumps(qj.symmetry.from_swaps(3, [[[0, 1], [1, 0]]]))
    subprocess.run([sys.executable, "-c", code], input=stored, check=True)


TYPED = """
import jax, numpy as np, torch
import quatjax as qj, quatjax.numpy as qn, quatjax.torch as qt
x = np.eye(3)
a: np.ndarray = qn.align(x, x, scale=True)[0].rotation
b: jax.Array = qj.align(x, x).inverse().apply(x)
c: torch.Tensor = qt.quaternion.to_matrix(qt.align(x, x).quaternion)
d: np.ndarray = qt.align(x, x).rmsd  # wrong
e: torch.Tensor = qn.superpose(x, x)  # wrong
qj.rmsd(x, x, scaling=True)  # wrong
qn.rmsd(x, x, scaling=True)  # wrong
qt.superpose(x, x, reflect=True)  # wrong
qt.align(x, x, "qfa", measure="cord")  # wrong
"""


@pytest.mark.exhaustive
def test_mypy_knows_the_results_and_the_options(tmp_path):
    (tmp_path / "typed.py").write_text(TYPED)
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", "--ignore-missing-imports"]
    path = os.environ | {"MYPYPATH": str(Path(qj.__file__).parents[1])}
    report = subprocess.run(
        [*command, "typed.py"], cwd=tmp_path, env=path, capture_output=True, text=True
    )
    found = {int(line.split(":")[1]) for line in report.stdout.splitlines() if ": error" in line}
    assert found == {i for i, line in enumerate(TYPED.split("\n"), 1) if line.endswith("# wrong")}
