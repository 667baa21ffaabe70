"""The files that are written, read back by other libraries."""

import csv
import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import gemmi
import MDAnalysis
import numpy as np
import pytest
from numpy.testing import assert_allclose
from rdkit import Chem
from rdkit.Chem import rdDistGeom

from quatjax._molecules.cli import output
from tests.reference import rotations


@pytest.mark.parametrize("name", ["gro", "xyz", "cif"])
def test_text_formats(run, rmsd, name):
    inputs = "run.xtc", "--top", "top.pdb"
    run("superpose", *inputs, "-o", "fit.npy"), run("superpose", *inputs, "-o", f"fit.{name}")
    expected, names = np.load("fit.npy"), MDAnalysis.Universe("top.pdb").atoms.names.tolist()
    if name == "cif":
        models = gemmi.read_structure("fit.cif")
        found = [[site.atom.pos.tolist() for site in model.all()] for model in models]
        assert [site.atom.name for site in models[0].all()] == names
    else:
        universe = MDAnalysis.Universe(f"fit.{name}")
        found = universe.trajectory.timeseries(order="fac")
        assert universe.atoms.names.tolist() == [x if name == "gro" else x[0] for x in names]
    assert_allclose(found, expected[: 1 if name == "gro" else None], atol=6e-3)
    assert_allclose(rmsd(f"fit.{name}", "--no-fit")[2], rmsd(*inputs)[2], atol=3e-3)


def test_motions(run):
    run("superpose", "run.npy", "-o", "fit.npy", "--motions", "motions.npy", "--stride", 2)
    run("superpose", "run.npy", "--motions", "alone.npy", "--stride", 2)
    motions, frames = np.load("motions.npy"), np.load("run.npy")[::2]
    moved = frames @ motions[:, :3, :3].mT + motions[:, None, :3, 3]
    assert_allclose(moved, np.load("fit.npy"), atol=1e-4)
    assert (motions[:, 3] == [0, 0, 0, 1]).all() and (np.load("alone.npy") == motions).all()


def test_poses_keep_their_titles_and_fields_and_fit_by_symmetry(run, rng):
    molecule = Chem.AddHs(Chem.MolFromSmiles("Clc1ccc(cc1)C(C)(C)C"))
    rdDistGeom.EmbedMolecule(molecule, randomSeed=1)
    molecule = Chem.RemoveHs(molecule)
    xyz, titles = molecule.GetConformer().GetPositions(), ["pose α", "=1+1", ""]
    pairings = molecule.GetSubstructMatches(molecule, uniquify=False)
    with Chem.SDWriter("poses.sdf") as out:
        for i, title in enumerate(titles):
            molecule.SetProp("_Name", title), molecule.SetProp("score", f"{-i} kcal\nµ")
            turned = xyz[list(pairings[5 * i])] @ rotations(rng, 1)[0]
            molecule.GetConformer().SetPositions(turned)
            out.write(molecule)
    run("superpose", "poses.sdf", "--symmetry", "-o", "fit.sdf")
    poses = list(Chem.SDMolSupplier("fit.sdf"))
    assert [pose.GetProp("_Name") for pose in poses] == titles
    assert [pose.GetProp("score") for pose in poses] == [f"{-i} kcal\nµ" for i in range(3)]
    first, *others = (pose.GetConformer().GetPositions() for pose in poses)
    assert all(np.linalg.norm(x[:, None] - first, axis=-1).min(1).max() < 1e-3 for x in others)


@pytest.mark.parametrize("method", [("--cutoff", 2), ("--clusters", 2)])
def test_clusters_in_place(run, method):
    frame = np.load("run.npy")[0]
    np.save("sites.npy", frame + np.array([0, 20, 0.5, 20.5, 1])[:, None, None] * [1, 0, 0])
    rows = np.loadtxt(
        io.StringIO(run("cluster", "sites.npy", "--no-fit", *method)), delimiter=",", skiprows=1
    )
    assert rows[:, 2].tolist() == [0, 1, 0, 1, 0]
    assert_allclose(rows[[0, 2, 4], 3], [0, 0.5, 1], atol=1e-5)


def test_a_folder_in_natural_order_with_its_file_names(run, refused):
    names = ["=model_1.pdb", 'model "2".pdb', "model_2.pdb", "model_10.pdb", "model_10b.cif"]
    os.mkdir("=models")
    for name in (*names[:-1], "notes.txt", ".hidden.pdb"):
        shutil.copy("top.pdb", f"=models/{name}")
    run("superpose", "top.pdb", "-o", f"=models/{names[-1]}")
    for command in (["rmsd"], ["cluster", "--cutoff", 1]):
        rows = list(csv.DictReader(io.StringIO(run(*command, "=models", "--file-names"))))
        assert [row["file"] for row in rows] == [f"'=models/{name}" for name in names]
        assert max(float(row["rmsd_angstrom"]) for row in rows) < 1e-3
    refused("superpose =models -o =models/model_2.pdb", "it is also an input")
    os.mkdir("empty")
    refused("rmsd empty", "the folder empty has no .pdb")


@pytest.mark.parametrize("name", ["pdb", "npy", "xtc"])
@pytest.mark.exhaustive(name="xtc")
def test_a_full_disk(name):
    code = (
        "import resource, sys; from quatjax._molecules.cli.main import main;"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000)); sys.exit(main(sys.argv[1:]))"
    )
    before = set(Path().iterdir())
    command = [sys.executable, "-B", "-c", code, "superpose", "run.pdb", "-o", f"fit.{name}"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1 and "disk" in done.stderr and "quatjax-" not in done.stderr
    assert set(Path().iterdir()) == before


def test_a_plain_job_on_models_loads_no_slow_library():
    code = (
        "import sys; from quatjax._molecules.cli.main import main;"
        "main('rmsd run.pdb run.cif --select backbone -o out.csv'.split()); print(*sys.modules)"
    )
    modules = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "gemmi" in modules and not modules & {"mdtraj", "MDAnalysis", "scipy", "jax", "Bio"}


def test_numbers_are_written_as_python_writes_them(rng):
    floats = np.r_[0, np.nan, np.inf, -2.5, 1e-6, 1e9, 100, 10 ** rng.uniform(-7, 12, 5000)].round(
        6
    )
    counts = np.r_[0, -1, 10, 1000, rng.integers(0, 10 ** rng.integers(1, 12, len(floats) - 4))]
    output.write_columns(Path("table.csv"), {"count": counts, "value": floats})
    rows = [f"{a!r},{b!r}" for a, b in zip(counts.tolist(), floats.round(6).tolist())]
    assert Path("table.csv").read_text().splitlines() == ["count,value", *rows]
