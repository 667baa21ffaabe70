"""One line that names the cause, a non-zero exit, and no file changed."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from MDAnalysisTests.datafiles import PSF, XTC, PDB_closed

from quatjax._molecules.cli import charts
from tests import files


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("rmsd run.pdb --select 'name XX'", "--select 'name XX' selects no atoms"),
        ("rmsd run.pdb --measure 'name ('", "--measure 'name \\(' is not a valid selection"),
        ("rmsd run.xtc --select 'name CA'", "--select needs a topology"),
        ("rmsd run.npy --weights mass", "--weights mass needs a topology"),
        (f"rmsd '{XTC}'", "whole.*needs a topology"),
        (f"rmsd run.dcd --top '{PSF}' -o old.csv", "95 atoms, but the topology.*saved subset"),
        ("rmsd run.dcd --begin 3", "need times, but frame 0 has none"),
        ("rmsd run.xtc --begin 30", "the times run from 0 to 12.5 ps"),
        ("rmsd run.xtc --match order", "give --ref"),
        (f"rmsd run.xtc '{XTC}'", "has 47681 atoms, but run.xtc has 95"),
        (
            f"rmsd run.pdb --ref '{PDB_closed}' --match order",
            "95 atoms in run.pdb, but 3341 in the reference",
        ),
        ("rmsd run.pdb --ref-frame 6", "frames run from 0 to 5"),
        ("rmsd missing.xtc", "missing.xtc: No such file"),
        ("rmsd old.csv", "old.csv is of an unknown type"),
        ("rmsd run.xtc --top run.dcd", "run.dcd is of an unknown type"),
        ("superpose run.xtc -o fit.txt", "fit.txt is of an unknown type"),
        ("superpose run.xtc -o ./run.xtc", "it is also an input"),
        ("superpose run.xtc --top top.pdb -o top.pdb", "it is also an input"),
        ("rmsd run.xtc -o a.png --plot a.png", "it is also the other output"),
        ("rmsd run.xtc -o old.csv --plot nowhere/a.png", "nowhere does not exist"),
        ("rmsd run.xtc -o .", "not an ordinary file"),
    ],
    ids=lambda text: text[:30],
)
def test_refusals(refused, command, message):
    refused(command, message)


def test_a_link_to_an_input_is_an_input(refused):
    os.link("run.npy", "hard.npy")
    os.symlink("run.npy", "soft.npy")
    for link in ("hard", "soft"):
        refused(f"pairwise run.npy -o {link}.npy", "it is also an input")


@pytest.mark.parametrize("name", ["xtc", "trr", "dcd", "nc", "pdb", "cif", "npy"])
def test_truncated_and_mislabelled_files(refused, name):
    whole = Path(f"run.{name}").read_bytes()
    for data in (b"", b"not a trajectory\n" * 99, whole[:30]):
        Path(f"bad.{name}").write_bytes(data)
        refused(f"rmsd bad.{name} --stride 4 -o old.csv", f"bad.{name}.*(truncated|empty)")


def test_a_non_finite_frame(refused):
    frames = np.load("run.npy")
    frames[4, 7, 1] = np.nan
    np.save("bad.npy", frames)
    for command in ("rmsd", "rmsf -o old.csv", "superpose -o fit.dcd", "pairwise -o table.npy"):
        refused(f"{command} bad.npy", "frame 4 of bad.npy has a non-finite")


def test_unknown_masses(refused):
    files.gro("beads.gro", [("BB", "LEU", "", 1), ("SC1", "LEU", "", 1)], np.eye(3)[:2])
    refused("rmsd beads.gro --weights mass", "mass of BB in LEU, SC1 in LEU; give --top")


def test_a_table_too_large_for_the_disk(refused):
    count = int(shutil.disk_usage(".").free ** 0.5)
    np.save("long.npy", np.zeros((count, 1, 3), np.int8))
    refused("pairwise long.npy -o table.npy", "GB free")


@pytest.mark.parametrize(("module", "extra"), [("gemmi", "md"), ("matplotlib", "plot")])
def test_a_missing_extra(refused, monkeypatch, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    refused("rmsd run.pdb --plot a.png", re.escape(f'pip install ".[{extra}]"'))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_an_interrupt_leaves_nothing(refused, monkeypatch, number):
    # By then the CSV has been written.
    monkeypatch.setattr(charts, "curves", lambda *_: signal.raise_signal(number))
    before = signal.signal(number, signal.default_int_handler)
    try:
        refused("rmsd run.xtc -o old.csv --plot a.png", "interrupted", 130)
    finally:
        signal.signal(number, before)


def test_a_job_under_nohup_goes_on(run, monkeypatch):
    monkeypatch.setattr(charts, "curves", lambda *_: signal.raise_signal(signal.SIGHUP))
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        assert run("rmsd", "run.xtc", "--plot", "a.png").count("\n") == 7
    finally:
        signal.signal(signal.SIGHUP, before)


def test_standard_output_holds_only_the_table():
    command = [sys.executable, "-m", "quatjax", "rmsd", "run.dcd"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True)
    assert [line.partition(",")[0] for line in printed.stdout.splitlines()] == ["frame", *"012345"]
    assert printed.stderr == ""


@pytest.mark.parametrize("name", ["out.nc", "out.dcd", "out.xtc", "out.trr"])
def test_a_full_disk_under_a_writer_in_c(rng, name):
    np.save("long.npy", np.float32(100 * rng.normal(size=(40, 200, 3))))
    limited = "import resource as r, runpy; r.setrlimit(r.RLIMIT_FSIZE, (25_000, 25_000)); "
    words = "-c", f"{limited}runpy.run_module('quatjax', run_name='__main__')", "superpose"
    done = subprocess.run(
        [sys.executable, "-B", *words, "long.npy", "-o", name], capture_output=True, text=True
    )
    assert done.returncode == 1
    assert re.fullmatch(f"quatjax: cannot write {name}.*: the disk is full\n", done.stderr)
    assert not Path(name).exists()
