"""What `compare --superposed`, `superpose` and `rmsf` write for a viewer."""

import gzip
import os
import shutil
from pathlib import Path

import gemmi
import MDAnalysis
import mdtraj
import numpy as np
import pytest
from MDAnalysis.analysis import align, rms
from MDAnalysisTests.datafiles import DCD, GRO, PQR, PSF, XTC, PDB_closed, PDB_small
from numpy.testing import assert_allclose

import quatjax as qj
from quatjax._molecules.cli.main import main
from tests.molecules.cli.test_real_entries import DATA
from tests.molecules.cli.traces import command
from tests.reference import rotations


def positions(path):
    structure = gemmi.read_structure(str(path))
    return np.array([[x.atom.pos.tolist() for x in model.all()] for model in structure])


def turned(entry, rng):
    structure = gemmi.read_structure(str(entry))
    structure.setup_entities()
    motion = gemmi.Transform(gemmi.Mat33(rotations(rng, 1)[0].tolist()), gemmi.Vec3(30, 0, -9))
    structure[0].transform_pos_and_adp(motion)
    return structure


def test_models_stay_as_they_were_but_for_their_positions(run, rng):
    entry = DATA / "4E43.pdb"
    for folder in ("seed1", "seed2"):
        os.mkdir(folder)
        text = turned(entry, rng).make_mmcif_document().as_string()
        Path(folder, "model.cif").write_text(f"# By Žídek\n{text}", "utf-8")
    crlf = turned(entry, rng).make_pdb_string().replace("\n", "\r\n")
    Path("seed2/third.pdb.gz").write_bytes(gzip.compress(crlf.encode()))
    run("compare", "seed1", "seed2", "--ref", entry, "--superposed", "fitted")
    given = "seed1/model.cif", "seed2/model.cif", "seed2/third.pdb.gz"
    names = "seed1_model.cif", "seed2_model.cif", "third.pdb.gz"
    assert sorted(os.listdir("fitted")) == list(names)
    for before, name in zip(given, names):
        # Alternate locations and water move too.
        assert_allclose(positions(f"fitted/{name}"), positions(entry), atol=3e-3)
        read = gzip.open if name.endswith("gz") else open
        with read(before, "rb") as old, read(f"fitted/{name}", "rb") as new:
            for a, b in zip(old, new, strict=True):
                if not a.startswith((b"ATOM", b"HETATM")):
                    assert a == b
                elif "pdb" in name:
                    assert a[:30] + a[54:] == b[:30] + b[54:]
                else:
                    assert a.split()[:10] + a.split()[13:] == b.split()[:10] + b.split()[13:]


def test_the_written_model_has_its_tm_score(run):
    table = qj.io.compare(PDB_closed, PDB_small)
    run("compare", PDB_closed, "--ref", PDB_small, "--superposed", "fitted")
    model, native = (
        qj.io.open_trajectory(x, select="name CA")[0] for x in ("fitted/adk_closed.pdb", PDB_small)
    )
    d0 = 1.24 * (214 - 15) ** (1 / 3) - 1.8
    score = np.mean(1 / (1 + ((model - native) ** 2).sum(1) / d0**2))
    assert score == pytest.approx(table.tm_score[0], abs=1e-4)
    given = qj.io.open_trajectory(PDB_closed, select="name CA")[0]
    assert_allclose(given @ table.matrix[0, :3, :3].T + table.matrix[0, :3, 3], model, atol=1e-3)


def test_trajectories_and_other_formats(capfd):
    shutil.copy(XTC, "adk.xtc")
    split = MDAnalysis.Universe(GRO)
    split.select_atoms("protein").write("split.pdb")
    words = "adk.xtc", GRO, "split.pdb", PQR, "--top", GRO, "--ref", PDB_small
    rows, said = command(capfd, "compare", *words, "--superposed", "fitted")
    assert len(rows) == 13 and "become mmCIF" in said and "without their box" in said
    native = qj.io.open_trajectory(PDB_small, select="name CA")[0]
    d0, found = 1.24 * (214 - 15) ** (1 / 3) - 1.8, []
    for name in ("adk.xtc", Path(GRO).name, "split.pdb", Path(PQR).name + ".cif"):
        top = GRO if name == "adk.xtc" else None
        frames = qj.io.open_trajectory(f"fitted/{name}", top, select="name CA")[:]
        found += np.mean(1 / (1 + ((frames - native) ** 2).sum(-1) / d0**2), -1).tolist()
    assert_allclose(found, [float(row["tm_score"]) for row in rows], atol=1e-4)
    assert min(found) > 0.85


def test_no_input_is_replaced(refused):
    os.mkdir("models")
    shutil.copy(PDB_closed, "models/a.pdb")
    os.symlink("models", "link")
    for folder in ("models", "link"):
        refused(f"compare models --ref {PDB_small} --superposed {folder}", "it is also an input")
    shutil.copy(PDB_small, "a.pdb")
    refused("compare models --ref a.pdb --superposed .", "a.pdb: it is also an input")
    refused("compare models --ref a.pdb --superposed a.pdb", "it is not a folder")


def test_a_model_that_fails_is_not_written(capfd):
    Path("bad.pdb").write_text("nothing\n")
    assert main(["compare", "bad.pdb", PDB_closed, "--ref", PDB_small, "--superposed", "x"]) == 1
    assert os.listdir("x") == ["adk_closed.pdb"] and "bad.pdb" in capfd.readouterr().err


@pytest.mark.parametrize("given", ["pdb", "cif"])
@pytest.mark.parametrize("written", ["pdb", "cif"])
def test_each_model_keeps_its_own_columns(capfd, given, written):
    structure = gemmi.read_structure(str(DATA / "1hvr.pdb"))
    structure.setup_entities()
    structure.add_model(structure[0])
    structure.renumber_models()
    mutant = structure.clone()
    for number, model in enumerate([*structure, *mutant]):
        for serial, cra in enumerate(model.all()):
            cra.atom.b_iso, cra.atom.occ = 20 * number + serial % 17, 1 - number / 10
    for model in mutant:
        model[0][4].name = "ILE"
    for name, x in (("a", structure), ("b", mutant)):
        x.write_pdb(f"{name}.pdb")
        x.make_mmcif_document().write_file(f"{name}.cif")
    files = f"a.{given}", f"b.{given}"
    command(
        capfd,
        "superpose",
        *files,
        "--select",
        "backbone",
        "--write",
        "name CA",
        "-o",
        f"out.{written}",
    )

    def columns(model):
        return [
            (x.residue.name, x.atom.b_iso, x.atom.occ) for x in model.all() if x.atom.name == "CA"
        ]

    found = gemmi.read_structure(f"out.{written}")
    assert found[0].count_atom_sites() == 198
    assert list(map(columns, found)) == list(map(columns, [*structure, *mutant]))


@pytest.fixture
def fitted():
    run = MDAnalysis.Universe(PSF, DCD, in_memory=True)
    align.AlignTraj(run, MDAnalysis.Universe(PSF, DCD), "name CA", in_memory=True).run()
    atoms = run.select_atoms("resid 100:130")
    return atoms, rms.RMSF(atoms).run().results.rmsf


OPTIONS = DCD, "--top", PSF, "--select", "name CA", "--measure", "resnum 100:130", "--ref-frame", 0


@pytest.mark.parametrize("by_mass", [False, True])
def test_rmsf_by_residue(capfd, fitted, by_mass):
    atoms, values = fitted
    rows, _ = command(capfd, "rmsf", *OPTIONS, "--by-residue", *["--weights", "mass"] * by_mass)
    assert list(rows[0]) == ["chain", "residue_number", "residue", "rmsf_angstrom"]
    assert [(int(x["residue_number"]), x["residue"]) for x in rows] == [
        (x.resid, x.resname) for x in atoms.residues
    ]
    weights = atoms.masses if by_mass else np.ones(len(atoms))
    expected = [
        np.average(values[inside] ** 2, weights=weights[inside]) ** 0.5
        for inside in atoms.resids == np.arange(100, 131)[:, None]
    ]
    assert_allclose([float(x["rmsf_angstrom"]) for x in rows], expected, atol=1e-4)


@pytest.mark.parametrize("name", ["mean.pdb", "mean.CIF"])
def test_the_mean_structure(run, fitted, name):
    atoms, values = fitted
    run("rmsf", *OPTIONS, "-o", name)
    (model,) = gemmi.read_structure(name)
    assert [x.atom.name for x in model.all()] == atoms.names.tolist()
    assert_allclose([x.atom.b_iso for x in model.all()], 8 * np.pi**2 / 3 * values**2, 1e-4, 0.006)
    mean = atoms.universe.trajectory.timeseries(atoms).mean(1)
    assert_allclose(positions(name)[0], mean, atol=2e-3)


@pytest.mark.parametrize(
    "words",
    [
        "rmsd run.pdb -o x.pdb",
        "rmsd run.pdb -o x.npy",
        "rmsf run.pdb -o x.gro",
        "rmsf run.pdb -o x.pdb.gz",
        "cluster run.pdb --cutoff 1 -o x.XTC",
        "compare run.pdb --ref top.pdb -o x.cif",
    ],
)
def test_a_table_is_not_written_under_a_formats_name(refused, words):
    refused(words, "names a format of structures or frames")


def test_comparing_after_one_fit_of_all_frames(run, capfd):
    frames = mdtraj.load(DCD, top=PSF, stride=7)
    frames.superpose(frames, 0, frames.topology.select("name CA and resid 0 to 28"))
    loop = 10 * frames.xyz[:, frames.topology.select("name CA and resid 121 to 158")]
    expected = np.sqrt(((loop[:, None] - loop) ** 2).sum(-1).mean(-1))
    options = DCD, "--top", PSF, "--stride", 7, "--select", "name CA and resnum 1:29"
    options += "--measure", "name CA and resnum 122:159"
    run("pairwise", *options, "--ref-frame", 0, "-o", "table.npy")
    assert_allclose(np.load("table.npy"), expected, atol=2e-3)

    written = "--centers", "centres.npy", "--write", "name CA"
    rows, _ = command(capfd, "cluster", *options, "--cutoff", 4, *written)
    labels, distances = ([float(row[x]) for row in rows] for x in ("cluster", "rmsd_angstrom"))
    centres = {label: frame for frame, label in enumerate(labels) if distances[frame] == 0}
    assert len(centres) > 2 and (expected[centres[0]] < 4).sum() == (expected < 4).sum(1).max()
    assert_allclose(distances, [row[centres[x]] for row, x in zip(expected, labels)], atol=2e-3)
    assert np.load("centres.npy").shape == (len(centres), 214, 3)


@pytest.mark.parametrize("name", ["model.pdb", "model.cif"])
def test_operators_and_anisotropy_turn_with_the_atoms(run, rng, name):
    true = gemmi.read_structure(str(DATA / "1a28.pdb.gz"))
    true.setup_entities()
    operator = true.assemblies[0].generators[0].operators[0]
    operator.transform = gemmi.Transform(
        gemmi.Mat33(rotations(rng, 1)[0].tolist()), gemmi.Vec3(9, 0, 4)
    )
    for x in true[0].all():
        x.atom.aniso = gemmi.SMat33f(0.5, 0.2, 0.1, 0.05, 0, -0.02)
    true.write_pdb(name) if name.endswith("pdb") else true.make_mmcif_document().write_file(name)
    turned(DATA / "1a28.pdb.gz", rng).write_pdb("true.pdb")
    run("compare", name, "--ref", "true.pdb", "--superposed", "fitted")

    def seen(path):
        """Both results stay the same under a rigid motion."""
        entry = gemmi.read_structure(path)
        built = gemmi.make_assembly(entry.assemblies[0], entry[0], gemmi.HowToNameCopiedChain.Short)
        first, *_, last = (x.atom for x in entry[0].all())
        axis = np.array((last.pos - first.pos).normalized().tolist())
        along = [axis @ x.aniso.as_mat33().tolist() @ axis for x in (first, last)]
        return [built[0][0][0].pos.dist(last.pos), *along]

    assert_allclose(seen(f"fitted/{name}"), seen(name), atol=3e-3)
