"""Ensemble tools and streaming, against MDAnalysis on its own adenylate kinase data."""

import jax
import MDAnalysis
import numpy as np
import pytest
from MDAnalysis.analysis import align, rms
from MDAnalysisTests.datafiles import DCD, PSF

import quatjax as qj
from quatjax import trajectory
from tests.reference import Reference, rotations


def positions(selection):
    universe = MDAnalysis.Universe(PSF, DCD)
    return universe.trajectory.timeseries(universe.select_atoms(selection), order="fac")


@pytest.fixture(scope="module")
def adk():
    return positions("name CA")


def test_rmsd_of_a_real_trajectory(route, adk):
    rmsd = qj.rmsd(adk, adk[0])
    np.testing.assert_allclose(rmsd[np.array([0, 1, -1])], [0, 0.42343, 6.81443], atol=1e-5)
    expected = [rms.rmsd(frame, adk[0], superposition=True) for frame in adk]
    np.testing.assert_allclose(rmsd, expected, atol=2e-5)


@pytest.mark.exhaustive(route="jax", dtype=np.float64)
@pytest.mark.exhaustive(route="jax")
def test_mean_structure_is_the_mean_of_the_frames_fitted_to_it(route, dtype, adk, rng):
    frames, weights = (adk @ rotations(rng, len(adk))).astype(dtype), rng.uniform(0, 1, 214)
    mean = np.asarray(trajectory.mean_structure(frames, weights=weights))
    fit, bound = Reference(frames, mean, weights), 2000 * np.finfo(dtype).eps
    np.testing.assert_allclose((fit.x @ fit.rotation.mT).mean(0), fit.y[0], atol=bound)
    np.testing.assert_allclose(qj.superpose(mean, frames[0], weights=weights), mean, atol=bound)


def test_rmsf_agrees_with_mdanalysis(route, adk):
    universe = MDAnalysis.Universe(PSF, DCD, in_memory=True)
    align.AlignTraj(universe, universe, select="name CA and resid 1:100", in_memory=True).run()
    expected = rms.RMSF(universe.select_atoms("name CA")).run().results.rmsf
    rmsf = trajectory.rmsf(adk, adk[0], mask=np.arange(214) < 100)
    np.testing.assert_allclose(rmsf, expected, atol=1e-4)


@pytest.mark.exhaustive(route="jax")
def test_streams_match_whole_arrays(route, adk, tmp_path):
    np.save(tmp_path / "adk.npy", adk)
    mapped, mask = np.load(tmp_path / "adk.npy", "r"), np.arange(214) < 100
    chunks = np.split(adk, [30, 30, 35, 97])
    on_device = jax.device_put(adk)
    whole = trajectory.mean_structure(on_device, mask=mask), trajectory.rmsf(on_device, mask=mask)
    for source in (mapped, chunks, lambda: iter(chunks)):
        options = {"mask": mask, "chunk_size": 30}
        rmsd = trajectory.stream_rmsd(source, adk[0], **options)
        np.testing.assert_allclose(rmsd, qj.rmsd(adk, adk[0], mask=mask), atol=2e-5)
        moved = np.concatenate(list(trajectory.stream_superpose(source, adk[0], **options)))
        np.testing.assert_allclose(moved, qj.superpose(adk, adk[0], mask=mask), atol=1e-4)
        mean = trajectory.stream_mean_structure(source, **options)
        np.testing.assert_allclose(mean, whole[0], atol=1e-4)
        np.testing.assert_allclose(trajectory.stream_rmsf(source, **options), whole[1], atol=1e-4)
    np.testing.assert_allclose(trajectory.rmsf(mapped, mask=mask), whole[1], atol=1e-4)


def test_a_reader_may_reuse_its_buffer(adk):
    def chunks():
        buffer = np.empty_like(adk[:7])
        for start in range(0, 98, 7):
            buffer[:] = adk[start : start + 7]
            yield buffer

    rmsd = trajectory.stream_rmsd(chunks(), adk[0])
    np.testing.assert_allclose(rmsd, qj.rmsd(adk, adk[0]), atol=2e-5)


def test_align_core_leaves_out_a_moved_domain(adk, rng):
    moved = np.arange(214) >= 150
    mobile = adk[0] + 0.1 * rng.normal(size=(5, 214, 3)) + 8 * moved[:, None]
    mobile = (mobile @ rotations(rng, 5)).astype(np.float32)
    fit, kept = jax.device_get(trajectory.align_core(mobile, adk[0]))
    np.testing.assert_array_equal(kept, np.tile(~moved, (5, 1)))
    np.testing.assert_allclose(fit.rmsd, Reference(mobile, adk[0], ~moved).rmsd, atol=1e-5)


def test_backbone_frames_turn_with_the_protein(rng):
    atoms, turn = [positions(f"name {name}")[0] for name in ("N", "CA", "C")], rotations(rng, 1)[0]
    frames = np.asarray(trajectory.backbone_frames(*atoms))
    np.testing.assert_allclose(np.linalg.det(frames), 1, atol=1e-5)
    n, c = (((x - atoms[1])[:, None] @ frames)[:, 0] for x in (atoms[0], atoms[2]))
    np.testing.assert_allclose([c[:, 1], c[:, 2], n[:, 2]], 0, atol=1e-5)
    assert min(c[:, 0].min(), n[:, 1].min()) > 1
    turned = trajectory.backbone_frames(*(x @ turn.T + 3 for x in atoms))
    np.testing.assert_allclose(turned, turn @ frames, atol=1e-4)
