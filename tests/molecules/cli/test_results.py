"""The commands' numbers, against MDAnalysis."""

import csv
import gzip
import importlib.metadata
import io
import sys
from pathlib import Path

import MDAnalysis
import mdtraj
import numpy as np
import pytest
from MDAnalysis.analysis import align, rms
from MDAnalysisTests.datafiles import (
    DCD,
    GRO,
    PSF,
    TRR,
    XTC,
    PDB_closed,
    PDB_full,
    PDB_icodes,
)
from numpy.testing import assert_allclose

from quatjax._molecules.cli import pairwise
from quatjax._molecules.cli.main import main
from quatjax._molecules.files import chosen_atoms
from tests.reference import Reference

ADK = (DCD, "--top", PSF, "--select", "name CA")
WHOLE = [0, 1.124, 1.668, 1.972, 1.949, 1.598, 1.589, 1.784, 1.841, 1.621]


@pytest.fixture
def expected():
    frames = np.load("run.npy")
    return Reference(frames, frames[0]).rmsd.astype(float)


def test_fitting_some_atoms_and_measuring_others(rmsd):
    theirs = rms.RMSD(
        MDAnalysis.Universe(PSF, DCD),
        select="name CA",
        groupselections=["resid 122:159"],
        ref_frame=3,
    ).run(step=7)
    columns = rmsd(*ADK, "--measure", "resSeq 122 to 159", "--ref-frame", 3, "--stride", 7)
    assert_allclose(columns.T, theirs.results.rmsd[:, [0, 1, 3]], atol=1e-4)


def test_mass_weights_and_a_reference_file(rmsd):
    universes = MDAnalysis.Universe(PSF, DCD), MDAnalysis.Universe(PSF, PDB_closed)
    theirs = rms.RMSD(*universes, select="name N C CB SD", weights="mass").run().results.rmsd
    options = "--select", "name N C CB SD", "--weights", "mass", "--ref", PDB_closed
    assert_allclose(rmsd(DCD, "--top", PSF, *options)[2], theirs[:, 2], atol=1e-4)


def test_a_protein_split_by_a_triclinic_box(rmsd):
    options = "--top", GRO, "--select", "name CA"
    frames, times, values = rmsd(XTC, TRR, *options, "--plot", "rmsd.png")
    assert_allclose(values, WHOLE * 2, atol=6e-3)
    assert_allclose(
        [frames[:10], times[:10] / 100, values[:10]], [range(10)] * 2 + [WHOLE], atol=6e-4
    )
    assert Path("rmsd.png").read_bytes().startswith(b"\x89PNG")
    assert rmsd(XTC, *options, "--no-whole")[2].max() > 21


@pytest.mark.parametrize("name", ["xtc", "trr", "dcd", "nc", "pdb", "cif", "npy"])
def test_every_format_in_chunks(rmsd, expected, monkeypatch, name):
    monkeypatch.setattr(chosen_atoms, "_CHUNK_BYTES", 4 * 95 * 12)
    upper = Path(f"é my run.{name.upper()}")
    upper.write_bytes(Path(f"run.{name}").read_bytes())
    Path(f"run.{name}.GZ").write_bytes(gzip.compress(upper.read_bytes()))
    for stride in (1, 5):
        frames, times, values = rmsd(f"run.{name}", upper, f"run.{name}.GZ", "--stride", stride)
        assert_allclose(frames, range(0, 18, stride))
        assert_allclose(values, np.tile(expected, 3)[::stride], atol=2e-3)
        assert_allclose(times, frames % 6 * (2.5 if name in ("xtc", "trr", "nc") else np.nan))


@pytest.mark.parametrize("name", ["pdb", "cif"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_text_as_people_have_it(run, name, encoding):
    text = Path(f"run.{name}").read_text()
    placeholder = "CRYST1    1.000    1.000    1.000  90.00  90.00  90.00 P 1           1\n"
    text = f"{placeholder}REMARK 1 Å\n{text}" if name == "pdb" else f"{text}# 1 Å\n"
    Path(f"odd.{name}").write_text(text, encoding, newline="\r\n")
    assert run("rmsd", f"odd.{name}") == run("rmsd", f"run.{name}")


def test_a_dcd_file_from_mdanalysis(rmsd, expected):
    universe = MDAnalysis.Universe("top.pdb", "run.trr")
    with MDAnalysis.Writer("theirs.dcd", 95, dt=2.5) as writer:
        for _ in universe.trajectory:
            writer.write(universe.atoms)
    assert_allclose(rmsd("theirs.dcd")[1:], [np.arange(6) * 2.5, expected], atol=1e-4)


@pytest.mark.parametrize("name", ["xtc", "trr", "dcd", "nc", "pdb", "cif"])
def test_an_unfinished_run(rmsd, expected, name):
    whole = Path(f"run.{name}").read_bytes()
    Path(f"cut.{name}").write_bytes(whole[: len(whole) * 11 // 12])
    assert_allclose(rmsd(f"cut.{name}", notice="5 whole frames")[2], expected[:5], atol=2e-3)


def test_a_range_of_time(rmsd):
    whole = rmsd(XTC, "--no-whole")
    assert_allclose(
        rmsd(XTC, "--no-whole", "--begin", 300, "--end", 700, "--stride", 2), whole[:, 3:8:2]
    )
    assert_allclose(rmsd(XTC, "--no-whole", "--end", 100), whole[:, :2])


@pytest.mark.parametrize("name", ["xtc", "trr", "dcd", "nc", "pdb"])
def test_fitted_frames_keep_their_times_and_invent_none(run, rmsd, name):
    run("superpose", "run.xtc", "--top", "top.pdb", "--begin", 2, "--stride", 2, "-o", f"a.{name}")
    assert rmsd(f"a.{name}")[1].tolist() == [2.5, 7.5, 12.5]
    run("superpose", "run.npy", "--top", "top.pdb", "-o", f"b.{name}")
    assert np.isnan(rmsd(f"b.{name}")[1]).all()


def test_times_that_dcd_cannot_hold(run, rmsd):
    run("superpose", "run.xtc", "run.xtc", "-o", "fit.dcd", notice="only evenly rising times")
    assert np.isnan(rmsd("fit.dcd")[1]).all()


def test_parts_that_repeat_their_boundary(rmsd):
    frames = mdtraj.load("run.xtc", top="top.pdb")
    for name in ("xtc", "dcd"):
        frames[:3].save(f"a.{name}"), frames[2:].save(f"b.{name}"), frames[3:].save(f"c.{name}")
        assert rmsd(f"a.{name}", f"b.{name}", notice=f"start of b.{name} repeats").shape == (3, 7)
        rmsd(f"a.{name}", f"c.{name}")


def test_a_crystal_onto_itself_changes_nothing(run):
    run("superpose", PDB_full, "--select", "name CA", "-o", "fit.pdb")
    before, after = (
        [
            line[:78]
            for line in Path(path).read_text().splitlines()
            if line[:6] in ("ATOM  ", "HETATM")
        ]
        for path in (PDB_full, "fit.pdb")
    )
    assert after == [line for line in before if line[16] in " A"]


def test_insertion_codes(run):
    rows = csv.DictReader(io.StringIO(run("rmsf", PDB_icodes, "--select", "name CA")))
    numbers = [row["residue_number"] for row in rows if row["residue_number"].startswith("163")]
    assert numbers == [f"163{code}" for code in ("", *"ABCDEFGHIJ")]


def test_a_terminal_gets_a_summary(capfd, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert main(["rmsd", XTC, "--top", GRO, "--select", "name CA", "--ref", PDB_closed]) == 0
    assert capfd.readouterr().err.startswith(
        "quatjax: read 10 frames of 47,681 atoms; selected 214 atoms in 214 residues; "
        "matched with adk_closed.pdb by name; made 1 molecule whole\n"
    )


def test_version(capfd):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capfd.readouterr().out == f"quatjax {importlib.metadata.version('quatjax')}\n"


def test_a_line_of_spaces_ends_a_gro_file(rmsd):
    frames = mdtraj.load("run.pdb")
    frames.unitcell_vectors = np.tile(8 * np.eye(3), (6, 1, 1))
    frames.save("run.gro")
    Path("odd.gro").write_text(Path("run.gro").read_text() + "   \n")
    assert_allclose(rmsd("odd.gro")[2], rmsd("run.pdb")[2], atol=5e-3)


@pytest.mark.parametrize("name", ["xtc", "trr", "dcd", "nc", "pdb", "npy"])
def test_mdanalysis_reads_the_fitted_frames(run, monkeypatch, name):
    monkeypatch.setattr(chosen_atoms, "_CHUNK_BYTES", 4 * 95 * 12)
    theirs = MDAnalysis.Universe("top.pdb", "run.trr", in_memory=True)
    align.AlignTraj(theirs, theirs, select="name CA", in_memory=True).run()
    Path("é").mkdir()
    run("superpose", "run.trr", "--top", "top.pdb", "--select", "name CA", "-o", f"é/fit.{name}")
    path = Path(f"é/fit.{name}").rename(f"fit.{name}")
    ours = MDAnalysis.Universe("top.pdb", np.load(path) if name == "npy" else path).trajectory
    assert_allclose(
        [step.positions.copy() for step in ours], theirs.trajectory.get_array(), atol=6e-3
    )
    assert ours[1].dimensions is None
    assert name not in ("xtc", "trr", "nc") or ours[1].time == 2.5


def test_a_fitted_trajectory_is_whole_and_has_no_box(run):
    run(
        "superpose",
        XTC,
        "--top",
        GRO,
        "--select",
        "name CA",
        "--stride",
        4,
        "-o",
        "fit.xtc",
        notice="without their box",
    )
    fitted = MDAnalysis.Universe(GRO, "fit.xtc")
    assert all(step.dimensions is None for step in fitted.trajectory)
    frames = fitted.trajectory.timeseries(fitted.select_atoms("name CA"), order="fac")
    assert_allclose(((frames - frames[0]) ** 2).sum(2).mean(1) ** 0.5, WHOLE[::4], atol=2e-3)


@pytest.mark.parametrize("reference", [(), ("--ref-frame", 0)])
def test_rmsf(run, reference):
    universe = MDAnalysis.Universe(PSF, DCD, in_memory=True)
    target = universe
    for _ in range(0 if reference else 3):
        target = align.AverageStructure(universe, target, select="name CA").run().results.universe
    align.AlignTraj(universe, target, select="name CA", in_memory=True).run()
    atoms = universe.select_atoms("name CB")
    text = run("rmsf", *ADK, "--measure", "name CB", *reference, "--plot", "rmsf.svg")
    rows = list(csv.DictReader(io.StringIO(text)))
    described = [(int(row["atom"]), int(row["residue_number"])) for row in rows]
    assert described == list(zip(atoms.indices, atoms.resids))
    values = [float(row["rmsf_angstrom"]) for row in rows]
    assert_allclose(values, rms.RMSF(atoms).run().results.rmsf, atol=1e-3)


def test_names_stay_text(run):
    Path("odd.pdb").write_text(Path("run.pdb").read_text().replace("ILE", "=,1"))
    assert "'=,1" in [row["residue"] for row in csv.DictReader(io.StringIO(run("rmsf", "odd.pdb")))]


@pytest.mark.parametrize("measure", [(), ("--measure", "index 50 to 94")])
def test_pairwise_in_blocks(run, rmsd, monkeypatch, measure):
    monkeypatch.setattr(pairwise, "_BLOCK", 4)
    options = "run.dcd", "--top", "top.pdb", "--select", "index 0 to 49", *measure
    run("pairwise", *options, "-o", "table.npy", "--plot", "table.png")
    rows = [rmsd(*options, "--ref-frame", frame)[2] for frame in range(6)]
    assert_allclose(np.load("table.npy"), rows, atol=1e-5)
    assert Path("table.png").read_bytes().startswith(b"\x89PNG")
