"""Broadcasting, precision, the Alignment's methods, and how NumPy arrays reach the kernels."""

import concurrent.futures
import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import quatjax as qj
from quatjax._backends.native import library
from tests.problems import problem
from tests.reference import Reference, assert_contract, rotations


@pytest.mark.exhaustive(route="jax")
def test_many_to_many_by_broadcasting_and_by_vmap(route, rng):
    x, y = rng.normal(size=(2, 4, 5, 3)).astype(np.float32)
    weights = rng.uniform(0, 1, (2, 1, 1, 5))
    fit = qj.align(x[:3, None], y, weights=weights)
    assert all(field.shape[:3] == (2, 3, 4) for field in jax.tree.leaves(fit))
    assert_contract(fit, np.broadcast_to(x[:3, None], (2, 3, 4, 5, 3)), y, np.float32(weights))

    nested = jax.vmap(lambda x, y, w: qj.rmsd(x, y, weights=w), (None, 1, None))
    nested = jax.vmap(jax.vmap(nested, (0, None, None)), (None, None, 0))
    np.testing.assert_allclose(nested(x[:3], y.swapaxes(0, 1), weights[:, 0, 0]), fit.rmsd, 1e-5)


def test_weight_two_is_a_repeated_point(route, x64, rng):
    # Three points leave a small gap, which would magnify the rounding of float32.
    x, y = problem(rng, "3d", 2, 4, np.float64)
    repeated = [0, 0, 1, 3, 3, 3]
    weighted, plain = qj.align(x, y, weights=[2, 1, 0, 3]), qj.align(x[:, repeated], y[:, repeated])
    for a, b in zip(jax.tree.leaves(weighted), jax.tree.leaves(plain)):
        np.testing.assert_allclose(a, b, rtol=1e-11, atol=1e-11)


def test_masked_points_move_too(route, rng):
    target, turn = rng.normal(size=(6, 3)), rotations(rng, 1)[0]
    hidden = np.where(np.arange(6)[:, None] < 4, target, np.nan)
    moved = qj.superpose(target @ turn + 2, hidden, mask=np.arange(6) < 4)
    np.testing.assert_allclose(moved, target, atol=1e-5)


def test_rmsd_without_a_fit(route, dtype, rng):
    (x, y), weights = problem(rng, "3d", 3, 7, dtype), rng.uniform(0, 1, 7)
    expected = np.average(((x - y) ** 2).sum(-1), 1, weights) ** 0.5
    rmsd = qj.rmsd(x, y, fit=False, weights=weights)
    np.testing.assert_allclose(rmsd, expected, rtol=8 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dimension", [2, 3, 4])
@pytest.mark.exhaustive(dimension=4)
def test_fields_and_inverse_with_reflection(rng, dimension):
    x, turns = rng.normal(size=(8, 6, dimension)), rotations(rng, 8, dimension)
    turns[::2, 0] *= -1
    y = 2.5 * x @ turns.mT + 1
    fit = qj.align(x, y, f"{dimension}d", scale=True, reflection=True)
    np.testing.assert_array_equal(fit.reflected, [True, False] * 4)
    np.testing.assert_allclose(fit.apply(x), y, atol=1e-5)
    np.testing.assert_allclose(fit.inverse().apply(y), x, atol=1e-5)
    np.testing.assert_allclose(fit.apply_frames(np.eye(dimension)[None])[:, 0], turns, atol=1e-5)
    np.testing.assert_allclose(fit.score, 2.5 * 6 * x.var(1).sum(-1), rtol=1e-5)

    mirror = -1 if dimension == 3 else np.where(np.arange(dimension) == dimension - 1, -1, 1)
    for each in jax.device_get((fit, fit.inverse())):
        q = each.quaternion
        if dimension == 2:
            proper = np.asarray(qj.quaternion.to_matrix(np.insert(q, [1, 1], 0, 1)))[:, :2, :2]
        else:
            proper = (qj.quaternion.to_matrix if dimension == 3 else qj.quaternion.pair_to_matrix)(
                q
            )
        expected = np.where(each.reflected[:, None, None], np.asarray(proper) * mirror, proper)
        np.testing.assert_allclose(each.rotation, expected, atol=1e-5)
        assert (q.reshape(8, -1)[:, 0] >= 0).all()


@pytest.mark.exhaustive(backend="jax")
def test_lower_dimensions_embed_in_higher_ones(backend, rng):
    for dimension in (2, 3):
        x, y = rng.normal(size=(2, 20, 6, dimension)).astype(np.float32)
        y[0] = -x[0, :, ::-1] if dimension == 2 else -x[0]
        lifted = (np.pad(p, ((0, 0), (0, 0), (0, 1))) for p in (x, y))
        rmsd = qj.rmsd(*lifted, f"{dimension + 1}d")
        np.testing.assert_allclose(rmsd, Reference(x, y, reflection=True).rmsd, atol=2e-6)
        assert rmsd[0] < 2e-6


@pytest.mark.exhaustive(route="jax")
def test_gap_is_the_ratio_of_eigenvalue_differences(route, rng):
    x, y = rng.normal(size=(2, 50, 5, 3)).astype(np.float32)
    values = np.linalg.eigvalsh(qj.eigen.profile_matrix(qj.eigen.cross_covariance(x, y)))
    expected = (values[:, 3] - values[:, 2]) / (values[:, 3] - values[:, 0])
    np.testing.assert_allclose(qj.align(x, y).gap, expected, atol=1e-5)


def test_precision(x64):
    def result(mobile, target):
        return qj.rmsd(np.eye(3, dtype=mobile), np.eye(3, dtype=target)).dtype

    assert result(np.float32, np.float32) == result(np.float16, np.int64) == np.float32
    assert result(np.float32, np.float64) == result(">f8", np.int8) == np.float64
    assert qj.rmsd(np.eye(3, dtype=np.float32), np.eye(3).tolist()).dtype == np.float32


def test_alignment_is_immutable():
    with pytest.raises(dataclasses.FrozenInstanceError):
        qj.align(np.eye(3), np.eye(3)).rmsd = 0


def test_numpy_arrays_of_every_layout(route, rng, tmp_path):
    x, y = problem(rng, "3d", 3000, 23)
    expected, moved = qj.rmsd(jnp.array(x), y[0]), qj.superpose(jnp.array(x), y[0])
    np.save(tmp_path / "x.npy", x)
    shifted, wide = np.empty(x.size + 3, np.float32)[3:].reshape(x.shape), np.tile(x, (1, 2, 1))
    shifted[:] = x
    unaligned = np.frombuffer(b"\0" + x.tobytes(), np.float32, offset=1).reshape(x.shape)
    mapped, backwards = np.load(tmp_path / "x.npy", "r"), x[::-1].copy()[::-1]
    for same in (shifted, wide[:, 23:], np.asfortranarray(x), unaligned, mapped, backwards):
        np.testing.assert_allclose(qj.rmsd(same, y[0]), expected, rtol=1e-5)
        np.testing.assert_allclose(qj.superpose(same, y[0]), moved, atol=1e-5)
        np.testing.assert_array_equal(same, x)


def test_threads_may_overwrite_their_input_at_once(route, rng):
    x, y = problem(rng, "3d", 3000, 23)
    expected = np.asarray(qj.rmsd(x, y))

    def work(thread):
        buffer = np.empty_like(x)
        for shift in range(thread, 40, 4):
            buffer[:] = np.roll(x, shift, 0)
            rmsd = qj.rmsd(buffer, np.roll(y, shift, 0))
            buffer[:] = np.nan
            np.testing.assert_allclose(rmsd, np.roll(expected, shift), rtol=1e-5)

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))


def test_import_starts_nothing():
    code = """
import sys, jax
before = dict(jax.config.values)
import quatjax
quatjax.rmsd, quatjax.trajectory, quatjax.quaternion, quatjax.eigen
assert before == dict(jax.config.values)
assert not {"mdtraj", "matplotlib", "tqdm", "scipy"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # refused once a backend has started
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_falls_back_without_usable_kernels(monkeypatch, tmp_path):
    choose = library.builds.__wrapped__
    monkeypatch.delenv("QUATJAX_BACKEND", raising=False)
    monkeypatch.setattr(library, "library_path", lambda _: None)
    assert choose() is None
    (tmp_path / "broken.so").write_text("no library")
    monkeypatch.setattr(library, "library_path", lambda _: str(tmp_path / "broken.so"))
    with pytest.warns(RuntimeWarning, match="cannot load its native kernels"):
        assert choose() is None
    monkeypatch.setenv("QUATJAX_BACKEND", "gpu")
    with pytest.raises(ValueError, match="QUATJAX_BACKEND is 'gpu'"):
        choose()
