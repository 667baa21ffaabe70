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
from benchmarks.harness import RACE_HEADER, RACES, Race, Table, figure
from quatjax._backends.native import library

ROOT = Path(__file__).parents[1]
_KEPT = ROOT / "build" / "benchmarks"
_PACKAGES = ("jax", "numpy", "scipy", "mdtraj", "numkong", "roma", "torch", "rdkit", "spyrmsd")
_METHOD = """# Performance

`./run benchmarks` rewrites this page, and prints further sweeps and each job's exact set-up. It needs
Linux, 16 GB of memory, 5 GB of temporary disk, and `cpptraj` and `gmx` on the `PATH`.

## Method

Measured on {hardware}; Python {python}, {versions}.

- quatjax and its peers take turns in one run, on the same data, with all cores open to each. cpptraj, `gmx`, `CalcRMS` and spyrmsd use one, and NumKong gains nothing from two. Every result is awaited and checked.
- Times are medians, after a warm-up in each turn. Peers that take many seconds are timed once, and SciPy's minimiser on 20 sets and scaled up. On this shared machine ratios move by up to a quarter between runs.
- Sizes are items × points, in float32; orientations, ligands and the 200 pairs are float64. Commands are whole processes, with the file in the page cache.
- Precentred mdtraj is spared the centring, which quatjax does in every call. cpptraj is spared making the protein whole.
- A gradient is the value and gradient of the square loss. "Tensor operations" and "pure JAX" are the routes for a GPU, here run on the CPU.
"""  # noqa: E501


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
        closest[race.job] = min(race, closest.get(race.job, race), key=lambda own: own.speed_up)
    return list(closest.values())


def _chart(path: Path, races: Sequence[Race]) -> None:
    ratios = [race.speed_up for race in races]
    ax = Figure((10, 0.8 + 0.22 * len(races)), dpi=100, layout="constrained").add_subplot()
    # Bars grow from 1 either way, but all end on the right, where the label has room.
    widths, starts = [abs(ratio - 1) for ratio in ratios], [min(ratio, 1) for ratio in ratios]
    colours = ["C0" if ratio >= 1 else "C1" for ratio in ratios]
    bars = ax.barh(range(len(races)), widths, left=starts, color=colours)
    ax.bar_label(bars, [f"{figure(ratio)}×" for ratio in ratios], padding=3, fontsize=9)
    labels = [f"{race.job} vs {race.peer}".replace("`", "") for race in races]
    ax.set_yticks(range(len(races)), labels, fontsize=9)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlim=(0.8 * min(starts), 5 * max(ratios)), ylim=(len(races) - 0.3, -0.7))
    ax.set_xlabel("speed-up over the fastest peer")
    ax.spines[["top", "right"]].set_visible(False)
    ax.figure.savefig(path)  # type: ignore[union-attr]


def write(names: Sequence[str]) -> None:
    kept = [json.loads((_KEPT / f"{name}.json").read_text()) for name in names]
    races = _against_the_fastest([Race(*race) for own in kept for race in own["races"]])
    _chart(ROOT / "docs" / "performance.png", races)
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in _PACKAGES)
    method = _METHOD.format(
        hardware=_hardware(), python=platform.python_version(), versions=versions
    )
    summary = "Each job once, against the fastest peer that we timed. Below 1×, the peer wins."
    tables = [Table("Races", summary, RACE_HEADER[:-1], [race.row()[:-1] for race in races], True)]
    tables += [Table(*table) for own in kept for table in own["tables"]]
    sections = [table.markdown() for table in tables if table.on_page]
    (ROOT / "docs" / "performance.md").write_text("\n".join([method, *sections]), "utf-8")
