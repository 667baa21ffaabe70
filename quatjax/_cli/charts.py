"""The command line's pictures."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from quatjax._io.formats import extension, known_format
from quatjax._system.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")
_MOST_PIXELS, _MOST_BARS, _MOST_NAMES = 1000, 100, 40


def check(path: Path) -> None:
    """Fails before the work rather than after it."""
    require("matplotlib")
    known_format(extension(path), _FORMATS, f"--plot {path}")


def _axes(title: str, size: tuple[float, float]) -> tuple["Figure", "Axes"]:
    figure = require("matplotlib.figure").Figure(size, dpi=150, layout="constrained")
    ax = figure.add_subplot()
    ax.set_title(title, parse_math=False)
    return figure, ax


def time_axis(frames: np.ndarray | range, times: np.ndarray) -> tuple[np.ndarray | range, str]:
    timed = np.isfinite(times).all() and (np.diff(times) > 0).all()
    return (times, "time (ps)") if timed else (frames, "frame")


def curve(
    path: Path, x: np.ndarray | range, y: np.ndarray, labels: tuple[str, str], title: str
) -> None:
    figure, ax = _axes(title, (7, 4))
    ax.plot(x, y, ".-" if len(y) < 50 else "-", linewidth=1)
    ax.set(xlabel=labels[0], ylabel=labels[1], ylim=(0, None))
    figure.savefig(path)


def clusters(
    path: Path, x: np.ndarray | range, x_label: str, labels: np.ndarray, title: str
) -> None:
    figure = require("matplotlib.figure").Figure((8, 4), dpi=150, layout="constrained")
    over_time, by_size = figure.subplots(1, 2, sharey=True, width_ratios=(3, 1))
    over_time.set_title(title, parse_math=False)
    marker_size = 4 if len(labels) < 2000 else 1
    over_time.plot(x, labels, ".", markersize=marker_size, rasterized=len(labels) > 10_000)
    over_time.set(xlabel=x_label, ylabel="cluster")
    sizes = np.bincount(labels)
    if len(sizes) <= _MOST_BARS:
        by_size.barh(range(len(sizes)), sizes)
    else:
        by_size.fill_betweenx(range(len(sizes)), sizes, step="mid")
    by_size.set(xlabel="frames", xlim=(0, None))
    for axis in (over_time.yaxis, by_size.xaxis):
        axis.set_major_locator(require("matplotlib.ticker").MaxNLocator("auto", integer=True))
    figure.savefig(path)


def heat_map(path: Path, table: np.ndarray, first: int, stride: int, title: str) -> None:
    (figure, ax), step = _axes(title, (6, 5)), -(-len(table) // _MOST_PIXELS)
    shown = np.array(table[::step, ::step])
    edges = (first + np.array([-0.5, len(shown) - 0.5]) * step * stride).tolist()
    image = ax.imshow(shown, origin="lower", extent=edges * 2, vmin=0)
    figure.colorbar(image, label="RMSD (Å)")
    ax.set(xlabel="frame", ylabel="frame")
    figure.savefig(path)


def scores(
    path: Path, names: list[str], tm_score: np.ndarray, gdt_ts: np.ndarray, title: str
) -> None:
    """The models from best to worst, by name if they are few."""
    order, is_named = np.argsort(-tm_score, kind="stable"), len(names) <= _MOST_NAMES
    figure, ax = _axes(title, (7, 1.8 + 0.25 * len(names) if is_named else 4))
    ranks = np.arange(1, len(names) + 1)
    for values, label, marker in ((tm_score, "TM-score", "o"), (gdt_ts, "GDT-TS", "x")):
        points = (values[order], ranks) if is_named else (ranks, values[order])
        ax.plot(*points, marker, label=label, markersize=6 if is_named else 2, clip_on=False)
    if is_named:
        ax.set_yticks(ranks, [names[i][-40:] for i in order], parse_math=False)
        ax.set(xlabel="score", xlim=(0, 1), ylim=(len(names) + 0.6, 0.4))
        ax.grid(axis="y", alpha=0.3)
    else:
        ax.set(xlabel="rank by TM-score", ylabel="score", ylim=(0, 1))
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(path)
