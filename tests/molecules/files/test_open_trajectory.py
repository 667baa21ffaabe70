import gzip
import subprocess
import sys
import tempfile
from pathlib import Path

import MDAnalysis
import numpy as np
import pytest
from MDAnalysisTests.datafiles import DCD, GRO, PSF, XTC
from numpy.testing import assert_allclose, assert_array_equal

import quatjax as qj
from tests import files
from tests.molecules.cli.test_results import WHOLE


def test_indexing_is_numpys():
    universe = MDAnalysis.Universe(PSF, DCD)
    atoms = universe.select_atoms("name CA")
    expected = np.tile(universe.trajectory.timeseries(atoms, order="fac"), (2, 1, 1))
    with qj.io.open_trajectory([DCD, Path(DCD)], top=PSF, select="name CA") as run:
        indices = [0, -1, np.int32(98), slice(90, 110, 3), slice(None, None, -40), slice(5, 5)]
        indices += [[150, 3, 3, -2], [], np.arange(196) % 50 == 0, (7, 3), (slice(3), 0, 1)]
        for index in (*indices, (..., 0)):
            assert_array_equal(run[index], expected[index], strict=True)
        with pytest.raises(IndexError, match="no frame 196"):
            run[196]
        assert [len(chunk) for chunk in run.chunks(150)] == [150, 46]
        assert_array_equal(list(run), np.asarray(run))
        assert_allclose(run.times[:98], [step.time for step in universe.trajectory], rtol=1e-6)
        assert run.atoms[1].tolist() == ("CA", "ARG", 2, "0", "C", 12.011)
    with pytest.raises(ValueError, match="closed"):
        run[0]


def test_streaming_from_a_split_protein(either_build):
    run = qj.io.open_trajectory(XTC, top=GRO, select="name CA")
    assert_allclose(qj.trajectory.stream_rmsd(run, run[0]), WHOLE, atol=6e-4)
    assert_allclose(qj.trajectory.stream_rmsf(run), qj.trajectory.stream_rmsf(run[:]), atol=1e-5)


def test_refusals_name_pythons_arguments():
    with pytest.raises(ValueError, match=r"skip it with whole=False.*give top="):
        qj.io.open_trajectory(XTC)
    with pytest.raises(FileNotFoundError):
        qj.io.open_trajectory("missing.xtc")


def test_closing_removes_unpacked_copies(chain, monkeypatch):
    files.dcd("run.dcd", chain)
    Path("run.dcd.gz").write_bytes(gzip.compress(Path("run.dcd").read_bytes()))
    Path("temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", "temporary")
    with qj.io.open_trajectory("run.dcd.gz") as run:
        assert_array_equal(run[:], chain)
        assert any(Path("temporary").iterdir())
    assert not any(Path("temporary").iterdir())


def test_only_the_needed_libraries_are_imported():
    code = (
        "import sys, quatjax as qj;"
        f"run = qj.io.open_trajectory({XTC!r}, {GRO!r}, select='name CA');"
        "qj.trajectory.stream_rmsd(run, run[0]); print(*sys.modules)"
    )
    modules = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "rustworkx" in modules
    assert not modules & {"mdtraj", "jax", "MDAnalysis", "Bio", "netCDF4", "scipy.spatial"}
