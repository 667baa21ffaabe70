"""What the pictures say. An SVG file keeps its lettering as text."""

import os
import re
from pathlib import Path

import mdtraj
import numpy as np
import pytest
from MDAnalysisTests.datafiles import DCD, PSF

from quatjax._molecules.cli import charts
from quatjax._molecules.cli.main import main
from tests.molecules.cli.test_real_entries import DATA


def lettering(path):
    return re.findall(r">([^<>]+)</text>", Path(path).read_text("utf-8"))


@pytest.fixture
def replicas():
    """The first is in two parts, of which the second goes back to a checkpoint."""
    frames, names = mdtraj.load("run.xtc", top="top.pdb"), []
    for name, start in (("a/md.xtc", 0), ("a/md.part2.xtc", 4000), ("b/md.xtc", 0)):
        Path(name).parent.mkdir(exist_ok=True)
        frames.time = start + 1000 * np.arange(6.0)
        frames.save(name)
        names.append(name)
    return *names, "--top", "top.pdb"


@pytest.mark.parametrize("words", ["rmsd", "cluster --cutoff 1", "pairwise -o x.npy"])
def test_replicas(run, replicas, words):
    run(*words.split(), *replicas, "--plot", "a.svg", notice="md.part2.xtc repeats")
    shown = lettering("a.svg")
    assert {"a/md.xtc", "b/md.xtc", "time (ns)"} <= set(shown)
    assert not any("part2" in text or text == "frame" for text in shown)


def test_frames_without_times(run):
    run("pairwise", "run.npy", "-o", "x.npy", "--plot", "a.svg")
    assert lettering("a.svg").count("frame") == 2


def test_chains_are_marked(run):
    entry = DATA / "1hvr.pdb"
    run("rmsf", entry, entry, "--select", "protein or resname CSO", "--plot", "a.svg")
    assert {"chain A", "chain B", "residue", "RMSF of the protein"} <= set(lettering("a.svg"))


@pytest.mark.parametrize(
    ("words", "title"),
    [
        (["--select", "protein and name CA"], "RMSD of the Cα atoms"),
        (["--select", "not element H", "--no-fit"], "RMSD of the heavy atoms of the protein, w"),
        (
            ["--select", "backbone", "--measure", "resid 4 to 9 and name N O"],
            "RMSD of the N and O atoms of residues 5–10, after a fit on the backbone",
        ),
    ],
)
def test_titles(run, words, title):
    run("rmsd", DCD, "--top", PSF, "--stride", 30, *words, "--plot", "a.svg")
    assert any(text.startswith(title) for text in lettering("a.svg"))


def test_any_file_name_can_be_drawn(run):
    name = os.fsdecode(b"caf\xe9 $_$.pdb")
    Path(name).write_bytes(Path("top.pdb").read_bytes())
    run("compare", name, "--ref", name, "--plot", "a.svg")
    assert "caf? $_$.pdb" in lettering("a.svg")


def test_a_plot_that_fails_does_not_lose_the_table(monkeypatch, capfd):
    def fail(path, *_):
        path.write_text("half")
        raise OverflowError("too many points")

    monkeypatch.setattr(charts, "curves", fail)
    assert main(["rmsd", "run.xtc", "-o", "a.csv", "--plot", "a.png"]) == 1
    assert "cannot draw a.png (too many points)" in capfd.readouterr().err
    assert len(Path("a.csv").read_text().splitlines()) == 7 and not Path("a.png").exists()
