import io
import re
import shlex
import shutil
from pathlib import Path

import mdtraj
import numpy as np
import pytest
from MDAnalysisTests.datafiles import DCD, PSF

from quatjax._molecules.cli.main import main


@pytest.fixture(scope="session")
def _samples(tmp_path_factory):
    """Six frames of the first residues of adenylate kinase, in every format."""
    folder = tmp_path_factory.mktemp("samples")
    frames = mdtraj.load(DCD, top=PSF, stride=19, atom_indices=range(95))
    frames.time = np.arange(6) * 2.5
    for name in ("xtc", "trr", "dcd", "nc", "pdb", "cif"):
        frames.save(str(folder / f"run.{name}"))
    frames[0].save(str(folder / "top.pdb"))
    np.save(folder / "run.npy", 10 * frames.xyz)
    return folder


@pytest.fixture(autouse=True)
def folder(_samples, tmp_path, monkeypatch):
    shutil.copytree(_samples, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def run(capfd):
    """Runs a command that has to succeed, silently or with one notice. Returns its output."""

    def run(*arguments, notice=None):
        capfd.readouterr()
        status = main(list(map(str, arguments)))
        printed = capfd.readouterr()
        assert status == 0, printed.err
        assert re.fullmatch(f"quatjax: warning: .*{notice}.*\n" if notice else "", printed.err), (
            printed.err
        )
        return printed.out

    return run


@pytest.fixture
def rmsd(run):
    """The columns of the CSV."""

    def rmsd(*arguments, notice=None):
        header, _, rows = run("rmsd", *arguments, notice=notice).partition("\n")
        assert header == "frame,time_ps,rmsd_angstrom"
        return np.loadtxt(io.StringIO(rows), delimiter=",", ndmin=2).T

    return rmsd


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.fixture
def refused(capfd):
    def refused(command, message, status=1):
        Path("old.csv").write_text("kept")
        before = contents()
        capfd.readouterr()
        assert main(shlex.split(command)) == status
        printed = capfd.readouterr()
        assert printed.out == ""
        assert re.fullmatch(f"quatjax: .*{message}.*\n", printed.err), printed.err
        assert contents() == before

    return refused
