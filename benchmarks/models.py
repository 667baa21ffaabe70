"""Whole commands on PDB and mmCIF models, beside cpptraj, a gemmi script and TMscore."""

import concurrent.futures
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import gemmi
import numpy as np
from MDAnalysisTests.datafiles import PDB_small

import quatjax as qj
from benchmarks.harness import RACE_HEADER, Table, check, race, timed
from benchmarks.md_files import QUATJAX, program, run
from benchmarks.workloads import adenylate_kinase, exact_rmsd

_BY_GEMMI = """
import sys, gemmi
def alphas(structure):
    return [residue["CA"][0].pos for chain in structure[0] for residue in chain]
first = gemmi.read_structure(sys.argv[2])
target = alphas(first)
with open(sys.argv[1], "w") as out:
    for path in sys.argv[2:]:
        model = gemmi.read_structure(path)  # its positions do not keep it alive
        print(gemmi.superpose_positions(target, alphas(model)).rmsd, file=out)
"""


def _template(count: int) -> tuple[str, np.ndarray, np.ndarray]:
    """For the first heavy atoms of adenylate kinase: a model's text, its frames, its C-alphas."""
    with qj.io.open_trajectory(PDB_small, select="heavy") as heavy:
        atoms = heavy.atoms[:count]
    lines = (
        f"ATOM  {i:5d}  {x['name']:3} {x.residue.replace('HSD', 'HIS'):3} A{x.number:4d}    "
        f"%8.3f%8.3f%8.3f  1.00  0.00           {x.element}  \n"
        for i, x in enumerate(atoms, 1)
    )
    frames = adenylate_kinase(2000, "heavy")[:, :count].round(3)
    return "".join(lines), frames, atoms["name"] == "CA"


def _ours(table: Path, expected: np.ndarray, *arguments: object) -> tuple[float, float]:
    cost = run([QUATJAX, "rmsd", *arguments, "-o", table])
    found = np.loadtxt(table, delimiter=",", skiprows=1, usecols=2)
    check("quatjax", found, np.resize(expected, len(found)), 2e-3)
    return cost


def _one_file(folder: Path) -> tuple[list[str], float]:
    template, frames, _ = _template(1000)
    path, table, expected = folder / "models.pdb", folder / "out", exact_rmsd(frames, frames[0])
    models = (
        f"MODEL {i + 1:8}\n{template % tuple(x.ravel())}ENDMDL\n" for i, x in enumerate(frames)
    )
    path.write_text("".join(models))
    script, times = f"parm {path}\ntrajin {path}\nrms first out {table}\n", []
    for _ in range(5):
        times.append((_ours(table, expected, path)[0], run([program("cpptraj")], script)[0]))
        check("cpptraj", np.loadtxt(table)[:, 1], expected, 2e-2)
    once = path.read_bytes()
    with open(path, "ab") as file:
        file.writelines([once] * 9)
    peak = _ours(table, expected, path)[1]
    path.unlink()
    ours, theirs = map(statistics.median, zip(*times))
    return race("`quatjax rmsd`, a PDB file of 2,000 models", "cpptraj", ours, theirs, 0.7), peak


def _many_files(folder: Path, paths: list[Path], alphas: np.ndarray) -> list[str]:
    table, expected, times = folder / "out", exact_rmsd(alphas, alphas[0]), []
    for _ in range(5):
        ours = _ours(table, expected, *paths, "--select", "name CA")[0]
        times.append((ours, run([sys.executable, "-c", _BY_GEMMI, table, *paths])[0]))
        check("gemmi", np.loadtxt(table), expected, 2e-3)
    ours, theirs = map(statistics.median, zip(*times))
    job = f"`quatjax rmsd`, {len(paths)} {'PDB' if paths[0].suffix == '.pdb' else 'mmCIF'} files"
    return race(job, "a gemmi script", ours, theirs, 0.77)


def _by_tmscore(pairs: list[tuple[Path, Path]]) -> tuple[float, list[str]]:
    """The seconds with one process on each core, and what they print."""
    start, tmscore = time.perf_counter(), program("TMscore")
    with concurrent.futures.ThreadPoolExecutor(os.cpu_count()) as pool:
        printed = list(pool.map(lambda x: subprocess.check_output([tmscore, *x], text=True), pairs))
    return time.perf_counter() - start, printed


def _scores(folder: Path, paths: list[Path], alphas: np.ndarray) -> list[list[str]]:
    whole, printed = _by_tmscore([(path, paths[0]) for path in paths])
    # With no residue's number in common, it stops once it has read both files.
    other = folder / "renumbered.pdb"
    lines = paths[0].read_text().splitlines(True)
    other.write_text("".join(f"{x[:22]}{int(x[22:26]) + 1000}{x[26:]}" for x in lines))
    reading, stopped = _by_tmscore([(path, other) for path in paths])
    assert "TM-score    =" not in stopped[0]
    patterns = (rf"(?m)^{name} *= *(\S+)" for name in ("TM-score", "GDT-TS-score"))
    theirs = np.array([re.findall(pattern, "".join(printed)) for pattern in patterns], float)

    def check_scores(ours: np.ndarray) -> None:
        for score, other, slack in zip(ours, theirs, (0.002, 0.01)):
            check("a score", np.minimum(score - other, 0), 0, slack)

    def both() -> np.ndarray:
        scores = qj.scores.tm_score(alphas, alphas[0]), qj.scores.gdt(alphas, alphas[0])
        return np.array([scores[0].score, scores[1].score.mean(-1)])

    check_scores(both())
    (ours,) = timed(both, repeats=4)
    command = [QUATJAX, "compare", *paths, "--ref", paths[0], "-o", folder / "out"]
    seconds = statistics.median(run(command)[0] for _ in range(3))
    check_scores(np.loadtxt(folder / "out", delimiter=",", skiprows=1, usecols=(4, 5)).T)
    peer = "`TMscore` on each core"
    return [
        race(
            "`tm_score` and `gdt`, 1,000 × 214",
            f"{peer}, less its reading",
            ours,
            whole - reading,
            30,
        ),
        race("`quatjax compare`, 1,000 PDB files", peer, seconds, whole, 5),
    ]


def tables() -> Iterator[Table]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        one_file, peak = _one_file(folder)
        template, frames, is_alpha = _template(10_000)
        alphas = np.ascontiguousarray(frames[:1000, is_alpha])
        pdb, cif = (
            [folder / f"{i}.{kind}" for i in range(n)] for kind, n in (("pdb", 1000), ("cif", 500))
        )
        for path, xyz in zip(pdb, frames):
            path.write_text(template % tuple(xyz.ravel()))
        for path, source in zip(cif, pdb):
            structure = gemmi.read_structure(str(source))
            structure.setup_entities()
            structure.make_mmcif_document().write_file(str(path))
        rows = [_many_files(folder, paths, alphas[:500]) for paths in (cif, pdb[:500])]
        rows += _scores(folder, pdb, alphas)
    yield Table(
        "Models",
        "The models are frames of adenylate kinase with noise: 1,000 heavy atoms in the one file, "
        "and all 1,656 in the others.",
        RACE_HEADER,
        [one_file, *rows],
    )
    yield Table(
        "Memory for a file of many models",
        "This is the peak of the whole process.",
        ("job", "memory, MB"),
        [["`quatjax rmsd`, a PDB file of 20,000 models, 1.6 GB", f"{peak:.0f}"]],
        on_page=True,
    )
