"""`--device gpu`, with JAX's CPU under the name of a GPU."""

import io
from unittest import mock

import jax
import numpy as np
import pytest
from MDAnalysisTests.datafiles import DCD, PSF
from numpy.testing import assert_allclose

from quatjax._backends.jax import handover
from quatjax._molecules.cli.main import main

ADK = DCD, "--top", PSF, "--select", "name CA", "--stride", "5"


@pytest.mark.parametrize(
    "options",
    [
        ("pairwise", "--weights", "mass"),
        ("pairwise", "--measure", "name N", "--ref-frame", "0"),
        ("pairwise", "--measure", "name N", "--no-fit"),
        ("cluster", "--cutoff", "1.5"),
        ("cluster", "--cutoff", "1.5", "--measure", "name N"),
    ],
    ids=" ".join,
)
def test_the_table_is_computed_by_jax_and_is_the_same(run, options):
    def result(*more):
        if options[0] == "cluster":
            printed = run("cluster", *ADK, *options[1:], *more)
            return np.loadtxt(io.StringIO(printed), delimiter=",", skiprows=1)
        run("pairwise", *ADK, *options[1:], "-o", "table.npy", *more)
        return np.load("table.npy")

    expected = result()
    with (
        mock.patch.object(jax, "default_backend", lambda: "gpu"),
        mock.patch.object(handover, "launch", side_effect=handover.launch) as programs,
    ):
        assert_allclose(result("--device", "gpu"), expected, atol=2e-3)
    assert programs.called


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("cluster", "--cutoff", "1"), "finds no GPU; in quatjax's source folder, install for one"),
        (("cluster", "--clusters", "3"), "needs no table"),
        (("pairwise", "-o", "t.npy", "--symmetry"), "searches on the CPU"),
        (("pairwise", "-o", "t.npy", "--measure", "name N"), "give --ref-frame 0"),
    ],
)
def test_refusals(capsys, monkeypatch, options, cause):
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    assert main([options[0], *ADK, *options[1:], "--device", "gpu"]) == 1
    assert cause in capsys.readouterr().err
