"""The manual's table of cpptraj's and GROMACS's commands, run as it stands."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import mdtraj
import numpy as np
import pytest
from MDAnalysisTests.datafiles import DCD, PSF
from numpy.testing import assert_allclose, assert_array_equal

PAGE = (Path(__file__).parents[3] / "docs" / "migrating.md").read_text("utf-8")
TABLE = PAGE.partition("| job | quatjax | cpptraj | GROMACS |\n")[2].partition("\n\n")[0]
ROWS = [[cell.strip() for cell in line.split("|")[1:-1]] for line in TABLE.splitlines()[1:]]
CASES = [
    pytest.param(ours, program, theirs, id=f"{job}, {program}")
    for job, ours, *others in ROWS
    for program, theirs in zip(("cpptraj", "gmx"), others)
    if theirs
]


def test_the_table_was_found():
    assert len(CASES) >= 15


def positions(name):
    with mdtraj.open(name) as file:
        return file.positions if name.endswith("pdb") else 10 * file.read()[0]


def by_other_program(program, cell):
    """Its result, in ångström."""
    command, groups = re.fullmatch(r"`(.*)`:? ?(.*)", cell).groups()
    if program == "cpptraj":
        words, typed = (
            ["-p", "top.pdb", "-y", "run.xtc", "-c", "top.pdb"],
            command.replace("; ", "\n"),
        )
        typed += "\nrun\n"
    else:
        words, typed = (
            [*command.split(), "-s", "top.pdb", "-f", "run.xtc"],
            "\n".join(groups.split()),
        )
    subprocess.run(
        [program, *words], input=typed + "\n", text=True, check=True, capture_output=True
    )
    (name,) = re.findall(r"out\.\w+", command)
    if name in ("out.pdb", "out.xtc"):
        return positions(name)
    if program == "cpptraj":
        return np.loadtxt(name)[:, 1:]
    return 10 * (
        np.fromfile(name, "f4")
        if name == "out.dat"
        else np.loadtxt(name, comments=("#", "@"))[:, 1]
    )


@pytest.mark.parametrize(("ours", "program", "theirs"), CASES)
def test_the_numbers_agree(run, ours, program, theirs):
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    frames = mdtraj.load(DCD, top=PSF, stride=5)
    frames.time = np.arange(len(frames))
    frames[3].save("top.pdb")
    frames.save("run.xtc")
    name, *options = shlex.split(ours.strip("`"))
    printed = run(name, "run.xtc", "--top", "top.pdb", *options)
    if printed:
        rows = [line.split(",") for line in printed.splitlines()[1:]]
        found = np.array([row[2 if name == "cluster" else -1] for row in rows], float)
    else:
        found = np.load("out.npy") if name == "pairwise" else positions(options[-1])
        Path(options[-1]).unlink()
    expected = by_other_program(program, theirs)
    if (name, program, printed) == ("rmsf", "gmx", ""):
        found, expected = (x - x.mean(1) for x in (found, expected))
    if name == "cluster":
        assert len(set(found)) > 2
        assert_array_equal(found[:, None] == found, expected[:, None] == expected)
    else:
        # XTC holds hundredths of an ångström.
        assert_allclose(
            found.ravel(), expected.ravel(), atol=0.011 if name == "superpose" else 3e-3
        )
