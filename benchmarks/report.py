"""Writes the performance page and its chart: each job once, against its fastest peer."""

import importlib.metadata
import json
import os
import platform
import re
from collections.abc import Sequence
from pathlib import Path

import jax
from matplotlib.figure import Figure

import quatjax as qj
from benchmarks.harness import RACE_HEADER, RACES, Race, Table
from quatjax._backends.native import library

ROOT = Path(__file__).parents[1]
_KEPT = ROOT / "build" / "benchmarks"
_PACKAGES = (
    "jax",
    "numpy",
    "scipy",
    "mdtraj",
    "numkong",
    "roma",
    "torch",
    "rdkit",
    "spyrmsd",
    "gemmi",
    "open3d-cpu",
    "dask",
    "irmsd",
    "rmsd",
)
_OPENING = """# Performance

This page shows each job beside the fastest other tool that we timed. Below 1×, the other tool wins.
It was measured on {hardware}.
[The method](#method) is at the end.
"""
_CONDITIONS = """## Method

`./run benchmarks` rewrites this page, and prints further sweeps and each job's exact set-up. It needs
Linux, 16 GB of memory, 5 GB of temporary disk, libusb for Open3D, and `cpptraj`, `gmx` and `TMscore` on the `PATH`.

- In each race, quatjax and its peers take turns in one run, on the same data, with all cores open to each. cpptraj, `gmx`, gemmi, `CalcRMS` and spyrmsd use one core, and NumKong gains nothing from two. Every result is awaited and checked.
- Times are medians, after a warm-up in each turn. Peers that take many seconds are timed once. On this shared machine, most ratios move by up to a quarter between runs, and a few by a factor of two.
- Sizes are items × points, in float32. Means of rotations, ligands, putative pairs and the 200 pairs of new lengths are in float64. Commands are whole processes, with their files in the page cache.
- Precentred mdtraj is spared the centring, which quatjax does in every call. cpptraj is spared making the protein whole.
- A gradient is the value and the gradient of a square loss. "Tensor operations" and "pure JAX" are the routes for exports and for devices without our kernels, and here run on the CPU.
- The versions are Python {python}, {versions}.
"""  # noqa: E501
# Each kind of user, the benchmarks for them, and what limits those jobs.
_GROUPS = {
    "Trajectories": (
        ("command_line", "measures", "pairwise", "clusters", "workers", "long_jobs"),
        "A large file goes as fast as its frames can be read and decoded, and a small one waits "
        "for Python to start. All pairs and clusters are limited by arithmetic.",
    ),
    "Models and ligands": (
        ("models", "symmetry", "assignment"),
        "Reading text and starting Python limit the RMSD of models, and the search limits their "
        "scores. For poses measured in place, half of the time goes to RDKit's own calls.",
    ),
    "Training": (
        ("gradients", "training", "fits", "transforms"),
        "On the CPU the fit and its backward pass are one kernel each, so the loss around them "
        "takes much of a step. Tensor operations are limited by their number on a small batch, "
        "and by memory on a large one.",
    ),
    "Arrays and notebooks": (
        (
            "points",
            "instruction_sets",
            "small_calls",
            "frames",
            "forms",
            "sweep",
            "registration",
            "matrices",
            "eigenvalues",
        ),
        "Long items are limited by the speed of memory, and short ones by the solver. A single "
        "small call is limited by the time to make its result arrays.",
    ),
}
# The README's chart has these races, and the worst loss of all.
_HEADLINES = {
    "`quatjax rmsd`, 2 GB XTC, protein alone": "RMSD of a 2 GB XTC trajectory",
    "`pairwise_rmsd`, 2,000 × 214, adenylate kinase with noise": "all pairs of 2,000 frames",
    "`quatjax compare`, 1,000 PDB files": "TM-scores of 1,000 model files",
    "10 poses of each of 365 molecules": "docking poses, with symmetry",
    "gradient of `superpose`, 4,096 × 256, PyTorch": "a training step in PyTorch",
    "`rmsd`, 100,000 × 214": "RMSD of 100,000 frames in an array",
    "`mean_rotation`, 10,000 × 100": "means of 10,000 sets of rotations",
    "`consensus`, 1,000 pairs, 95% wrong": "registration from 95% wrong pairs",
}


def keep(name: str, tables: Sequence[Table]) -> None:
    """Stores one benchmark's results, so that the page can be made from several sittings."""
    _KEPT.mkdir(parents=True, exist_ok=True)
    (_KEPT / f"{name}.json").write_text(json.dumps({"races": RACES, "tables": tables}))
    RACES.clear()


def _hardware() -> str:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    kernels = library.runnable_variants()[-1] if qj.backend() == "native" else "pure JAX"
    cpu = (
        f"{os.cpu_count()} cores of {names[0] if names else platform.machine()} ({kernels} kernels)"
    )
    gpu = jax.default_backend() != "cpu"
    return f"{jax.devices()[0].device_kind} beside {cpu}" if gpu else f"{cpu}, with no GPU"


def _against_the_fastest(races: Sequence[Race]) -> list[Race]:
    closest: dict[str, Race] = {}
    for race in races:
        closest[race.job] = min(
            race, closest.get(race.job, race), key=lambda candidate: candidate.speed_up
        )
    return list(closest.values())


def _chart(path: Path, races: Sequence[Race]) -> None:
    worst = min(races, key=lambda race: race.speed_up)
    shown = sorted((x for x in races if x.job in _HEADLINES), key=lambda race: -race.speed_up)
    names = [*(_HEADLINES[race.job] for race in shown), f"the worst loss: {worst.job}"]
    ratios = [race.speed_up for race in (*shown, worst)]
    ax = Figure((7, 4.6), dpi=130, layout="constrained").add_subplot()
    # Bars grow from 1 either way, but all end on the right, where the label has room.
    widths, starts = [abs(ratio - 1) for ratio in ratios], [min(ratio, 1) for ratio in ratios]
    colours = ["C0" if ratio >= 1 else "C1" for ratio in ratios]
    bars = ax.barh(range(len(ratios)), widths, left=starts, color=colours)
    ax.bar_label(bars, [f"{float(f'{ratio:.2g}'):g}×" for ratio in ratios], padding=3)
    labels = (f"{name}\nbeside {race.peer}" for name, race in zip(names, (*shown, worst)))
    ax.set_yticks(range(len(ratios)), [label.replace("`", "") for label in labels], fontsize=9)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(
        xscale="log", xlim=(0.8 * min(starts), 2.5 * max(ratios)), ylim=(len(ratios) - 0.4, -0.6)
    )
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.set_xlabel("speed-up over the fastest peer")
    ax.spines[["top", "right"]].set_visible(False)
    ax.figure.savefig(path)  # type: ignore[union-attr]


def write() -> None:
    sections, all_races = [_OPENING.format(hardware=_hardware())], []
    for user, (names, limits) in _GROUPS.items():
        kept = [json.loads((_KEPT / f"{name}.json").read_text()) for name in names]
        races = _against_the_fastest([Race(*race) for run in kept for race in run["races"]])
        all_races += races
        sections.append(
            Table(user, limits, RACE_HEADER[:-1], [x.row()[:-1] for x in races]).markdown()
        )
        tables = (Table(*table) for run in kept for table in run["tables"])
        sections += [f"#{_without_goals(table).markdown()}" for table in tables if table.on_page]
    _chart(ROOT / "docs" / "performance.png", all_races)
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in _PACKAGES)
    sections.append(_CONDITIONS.format(python=platform.python_version(), versions=versions))
    (ROOT / "docs" / "performance.md").write_text("\n".join(sections), "utf-8")


def _without_goals(table: Table) -> Table:
    if not table.header[-1].startswith("goal"):
        return table
    return table._replace(header=table.header[:-1], rows=[row[:-1] for row in table.rows])
