"""`quatjax cluster`, against the library and GROMACS."""

import io
import re
import shutil
import subprocess
from pathlib import Path

import mdtraj
import numpy as np
import pytest
from MDAnalysisTests.datafiles import DCD, GRO, PSF, XTC
from numpy.testing import assert_allclose, assert_array_equal

import quatjax as qj
from quatjax._system import room

ADK = DCD, "--top", PSF, "--select", "name CA"


def columns(text):
    header, _, rows = text.partition("\n")
    assert header == "frame,time_ps,cluster,rmsd_angstrom"
    assert all(re.fullmatch(r"\d+,[^,]+,\d+,[^,]+", row) for row in rows.split())
    return np.loadtxt(io.StringIO(rows), delimiter=",", ndmin=2).T


@pytest.mark.parametrize(
    ("options", "method"),
    [
        (("--cutoff", 1.5), lambda x: qj.cluster.gromos(x, 1.5)),
        (("--clusters", 4), lambda x: qj.cluster.k_centers(x, 4)),
        (("--clusters", 40, "--cutoff", 2), lambda x: qj.cluster.k_centers(x, cutoff=2)),
    ],
)
def test_labels_and_central_structures(run, options, method):
    whole = mdtraj.load(DCD, top=PSF, stride=2)
    expected = method(10 * whole.xyz[:, whole.topology.select("name CA")])
    outputs = "--centers", "centers.pdb", "--plot", "clusters.png"
    frame, _, label, rmsd = columns(run("cluster", *ADK, "--stride", 2, *options, *outputs))
    assert_array_equal(frame, np.arange(0, 98, 2))
    assert_array_equal(label, expected.labels)
    assert_allclose(rmsd, expected.rmsd, atol=1e-4)
    assert_allclose(mdtraj.load("centers.pdb").xyz, whole.xyz[expected.centers], atol=1e-4)
    assert Path("clusters.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["dcd", "xtc"])
def test_central_structures_are_whole(run, name):
    options = "--top", GRO, "--select", "name CA", "--clusters", 3, "--centers", f"c.{name}"
    _, _, label, rmsd = columns(run("cluster", XTC, *options, notice="without their box"))
    centers = np.flatnonzero(rmsd == 0)[np.argsort(label[rmsd == 0])]
    with qj.io.open_trajectory(XTC, GRO, select="name CA") as frames:
        written = qj.io.open_trajectory(f"c.{name}", GRO, select="name CA")[:]
        assert qj.numpy.rmsd(written, frames[centers]).max() < 0.02


def test_refusals(refused, monkeypatch, capfd):
    refused("cluster run.xtc --cutoff 1 --centers run.xtc", "it is also an input")
    refused("cluster run.xtc --cutoff 1 --centers c.txt", "c.txt is of an unknown type")
    refused("cluster run.xtc --cutoff 1 --centers c.pdb -o old.csv", "PDB output needs a topology")
    refused("cluster run.pdb --cutoff 1 --centers c.sdf", "SDF output needs bond orders")
    np.save("long.npy", np.zeros((50_000, 1, 3), np.float32))
    monkeypatch.setattr(room, "available_memory", lambda: 1e8)
    refused("cluster long.npy --cutoff 1 -o old.csv", "needs 0.3 GB.*--stride")
    for options, message in [("", "needs --cutoff"), ("--cutoff nan", "expected a distance")]:
        with pytest.raises(SystemExit, match="2"):
            refused(f"cluster run.xtc {options}", "")
        assert message in capfd.readouterr().err


@pytest.mark.skipif(not shutil.which("gmx"), reason="GROMACS is not installed")
@pytest.mark.parametrize("cutoff", [0.8, 1.0, 1.5, 2.0])
def test_gromacs_differs_only_at_ties(cutoff):
    """Each of its centres is one of those with most neighbours, and has our neighbours."""
    frames = mdtraj.load(DCD, top=PSF, atom_indices=mdtraj.load_psf(PSF).select("name CA"))
    frames.time = np.arange(98)
    frames.save("ca.trr")
    frames[0].save("ca.pdb")
    command = f"gmx cluster -f ca.trr -s ca.pdb -method gromos -cutoff {cutoff / 10} -clid -nopbc"
    subprocess.run(
        [*command.split(), "-xvg", "none"], input=b"0\n", check=True, capture_output=True
    )
    theirs = np.loadtxt("clust-id.xvg")[:, 1] - 1
    near, left = qj.numpy.pairwise_rmsd(10.0 * frames.xyz) < cutoff, np.ones(98, bool)
    ours, has_tied = qj.cluster.gromos(10 * frames.xyz, cutoff).labels, False
    for label in range(int(theirs.max()) + 1):
        counts = (near & left).sum(1) * left
        choices = {tuple(near[i] & left) for i in np.flatnonzero(counts == counts.max())}
        assert tuple(theirs == label) in choices
        has_tied |= len(choices) > 1
        assert has_tied or (ours == label).tolist() == (theirs == label).tolist()
        left &= theirs != label
