"""Draws the command line's pictures, in the size and with the lettering that a journal asks for."""

import contextlib
import itertools
import textwrap
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np

from quatjax._molecules.cli.axes import Axis
from quatjax._molecules.cli.output import printable
from quatjax._molecules.files.formats import extension, known_format
from quatjax._system.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Draw = Callable[[Path], None]
_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")
_MOST_PIXELS, _MOST_BARS, _MOST_NAMES, _MOST_SERIES = 1000, 100, 40, 10
_BEST_NAMED = 5
# A pose within so many ångström of the true one usually counts as a success.
_GOOD_POSE = 2
_STYLE = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 11,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "savefig.dpi": 300,
    # Text stays text, which an editor can change, and a name with $ signs is no formula.
    "pdf.fonttype": 42,
    "svg.fonttype": "none",
    "text.parse_math": False,
    "agg.path.chunksize": 10_000,
}


def check(path: Path) -> None:
    """Fails before the work rather than after it."""
    require("matplotlib")
    known_format(extension(path), _FORMATS, f"--plot {path}")


@contextlib.contextmanager
def _figure(path: Path, title: str, size: tuple[float, float]) -> Iterator["Figure"]:
    with require("matplotlib").rc_context(_STYLE):
        figure = require("matplotlib.figure").Figure(size, layout="constrained")
        figure.suptitle(textwrap.fill(printable(title), int(11 * size[0])), fontsize=11)
        yield figure
        figure.savefig(path)


def _round_numbers(x: np.ndarray, most: int) -> np.ndarray:
    locator = require("matplotlib.ticker").MaxNLocator(
        most, steps=[1, 2, 5, 10], integer=x.dtype.kind == "i", min_n_ticks=1
    )
    ticks = locator.tick_values(x.min(), x.max())
    slack = 1e-6 * np.abs(x).max()
    return ticks[(x.min() - slack <= ticks) & (ticks <= x.max() + slack)]


def _side_by_side(
    ax: "Axes", which: Literal["x", "y"], axis: Axis, places: list[np.ndarray]
) -> None:
    """Labels an axis on which the series follow each other, with their values at `places`."""
    length = places[-1][-1] - places[0][0] + 1
    ticks: list[float] = []
    labels: list[str] = []
    for series, at in zip(axis.series, places):
        room = int(10 * (at[-1] - at[0] + 1) / length)
        values = _round_numbers(series.x, room) if room else np.empty(0)
        for value, place in zip(values, np.interp(values, np.maximum.accumulate(series.x), at)):
            # The first label of a series would run into the last of the one before.
            if ticks and place - ticks[-1] < length / 16:
                del ticks[-1], labels[-1]
            ticks.append(place)
            labels.append(f"{value:g}")
    ax.set(**{f"{which}label": axis.label})
    getattr(ax, f"set_{which}ticks")(ticks, labels)
    if 1 < len(places) <= 2 * _MOST_SERIES:
        far_side = ax.secondary_xaxis("top") if which == "x" else ax.secondary_yaxis("right")
        is_crowded = sum(len(x.name) + 2 for x in axis.series) > 60
        far_side.set_ticks(
            [(at[0] + at[-1]) / 2 for at in places],
            [printable(x.name) for x in axis.series],
            fontsize=9,
            rotation=90 * (is_crowded == (which == "x")),
            va="bottom" if which == "x" else "center",
        )
        far_side.tick_params(length=0)
        far_side.spines[:].set_visible(False)


def _legend(figure: "Figure", axis: Axis, lines: list) -> None:
    if 1 < len(lines) <= _MOST_SERIES:
        names = [printable(series.name) for series in axis.series]
        columns = max(1, min(len(names), 70 // (max(map(len, names)) + 6)))
        figure.legend(lines, names, loc="outside lower center", ncols=columns)


def _by_replica(ax: "Axes", axis: Axis, y: np.ndarray) -> list:
    style = {"color": "C0", "alpha": 0.3} if len(axis.series) > _MOST_SERIES else {}
    marks = ".-" if max(len(series.x) for series in axis.series) < 50 else "-"
    return [ax.plot(x, y[rows], marks, linewidth=1, **style)[0] for _, rows, x in axis.series]  # type: ignore[arg-type]


def curves(path: Path, axis: Axis, panels: dict[str, dict[str, np.ndarray]], title: str) -> None:
    """Draws a panel for each quantity, with a curve for each of its named measures.

    Where colours tell replicas apart, each measure gets a panel of its own instead.
    """
    has_replicas, shown = len(axis.series) > 1, list(panels.items())
    if has_replicas:
        shown = [(label, {name: y}) for label, measures in shown for name, y in measures.items()]
    with _figure(path, title, (7, 2 + 2 * len(shown))) as figure:
        for ax, (label, measures) in zip(
            figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0], shown
        ):
            lines = [line for y in measures.values() for line in _by_replica(ax, axis, y)]
            ax.set(ylabel=label, ylim=(0, None), title="".join(measures) if has_replicas else "")
        ax.set(xlabel=axis.label)
        if has_replicas:
            _legend(figure, axis, lines)
        elif any(measures):
            figure.legend(lines, list(measures), loc="outside lower center", ncols=5)


def along_chains(path: Path, axis: Axis, panels: dict[str, np.ndarray], title: str) -> None:
    """The chains follow each other, and a line breaks where residues are left out."""
    with _figure(path, title, (7, 1.6 + 2 * len(panels))) as figure:
        for ax, (label, y) in zip(
            figure.subplots(len(panels), squeeze=False)[:, 0], panels.items()
        ):
            places, end, gap = [], 0, max(2, len(y) // 50)
            for index, (_, rows, numbers) in enumerate(axis.series):
                # The numbers of a fusion may jump by a thousand.
                steps = np.minimum(np.diff(numbers, prepend=numbers[0]), max(10, len(y) // 5))
                places.append(at := end + gap + steps.cumsum())
                end, breaks = at[-1], np.flatnonzero(steps > 1)
                x, values = (np.insert(v.astype(float), breaks, np.nan) for v in (at, y[rows]))
                ax.plot(x, values, "C0.-", linewidth=1, markersize=4 if len(y) < 50 else 1.5)
                if index % 2:
                    ax.axvspan(at[0] - gap / 2, end + gap / 2, color="0.93", zorder=0, linewidth=0)
            _side_by_side(ax, "x", axis, places)
            ax.set(ylabel=label, ylim=(0, None), xlim=(gap / 2, end + gap / 2))


def clusters(path: Path, axis: Axis, labels: np.ndarray, title: str) -> None:
    with _figure(path, title, (7, 4)) as figure:
        over_time, by_size = figure.subplots(1, 2, sharey=True, width_ratios=(3, 1))
        style = {"markersize": 4 if len(labels) < 2000 else 1, "rasterized": len(labels) > 10_000}
        # Replicas that are in one cluster at one time would hide each other.
        count = len(axis.series)
        lines = [
            over_time.plot(x, labels[rows] + 0.5 * ((index + 0.5) / count - 0.5), ".", **style)[0]
            for index, (_, rows, x) in enumerate(axis.series)
        ]
        over_time.set(xlabel=axis.label, ylabel="cluster")
        sizes = np.bincount(labels)
        if len(sizes) <= _MOST_BARS:
            by_size.barh(range(len(sizes)), sizes, color="0.5")
        else:
            by_size.fill_betweenx(range(len(sizes)), sizes, step="mid", color="0.5")
        by_size.set(xlabel="frames", xlim=(0, None))
        for counts in (over_time.yaxis, by_size.xaxis):
            counts.set_major_locator(require("matplotlib.ticker").MaxNLocator("auto", integer=True))
        _legend(figure, axis, lines)


def heat_map(path: Path, axis: Axis, table: np.ndarray, title: str) -> None:
    with _figure(path, title, (6, 5.2)) as figure:
        ax, step = figure.add_subplot(), -(-len(table) // _MOST_PIXELS)
        shown = np.array(table[::step, ::step])
        edges = -0.5, len(shown) * step - 0.5
        image = ax.imshow(shown, origin="lower", extent=(*edges, *edges), vmin=0)
        figure.colorbar(image, label="RMSD (Å)", shrink=0.85)
        places = [np.arange(len(table))[series.rows] for series in axis.series]
        _side_by_side(ax, "x", axis, places)
        _side_by_side(ax, "y", axis, places)
        for at in places[1:] if len(places) <= 2 * _MOST_SERIES else ():
            for line in (ax.axhline, ax.axvline):
                line(at[0] - 0.5, color="white", linewidth=0.8)


def scores(
    path: Path,
    names: list[str],
    shares: dict[str, np.ndarray],
    measures: dict[str, np.ndarray],
    ligands: dict[str, np.ndarray],
    title: str,
) -> None:
    """Draws the models from the best to the worst, by their ligands or else by the first share.

    Each is named if they are few, and otherwise the best are.
    """
    ranked_by, key = next(iter(shares)), -next(iter(shares.values()))
    if ligands:
        # A model ranks by its worst ligand, and one without any comes last.
        ranked_by, key = "ligand RMSD", np.fmax.reduce(list(ligands.values()))
    order, is_named = np.argsort(key, kind="stable"), len(names) <= _MOST_NAMES
    ranks, labels = np.arange(1, len(names) + 1), [printable(names[i][-50:]) for i in order]
    panels = {"ligand RMSD (Å)": ligands, "score": shares, "RMSD (Å)": measures}
    panels = {quantity: series for quantity, series in panels.items() if series}
    styles = (f"C{i % 10}{marker}" for i, marker in enumerate(itertools.cycle("oxs^Dv+")))
    with _figure(path, title, (7, 2 + 0.25 * len(names) if is_named else 4.5)) as figure:
        axes = figure.subplots(1, len(panels), sharey=is_named, squeeze=False)[0]
        for ax, (quantity, series) in zip(axes, panels.items()):
            for (name, values), style in zip(series.items(), styles):
                points = (values[order], ranks) if is_named else (ranks, values[order])
                ax.plot(*points, style, label=name, markersize=6 if is_named else 2, clip_on=False)
            if series is ligands:
                line = ax.axvline if is_named else ax.axhline
                line(_GOOD_POSE, color="0.4", linestyle="--", linewidth=1, label=f"{_GOOD_POSE} Å")
            limits = 0, 1 if series is shares else None
            if is_named:
                ax.set(xlabel=quantity, xlim=limits, ylim=(len(names) + 0.6, 0.4))
                ax.grid(axis="y", alpha=0.3)
            else:
                ax.set(xlabel=f"rank by {ranked_by}", ylabel=quantity, ylim=limits)
        if is_named:
            axes[0].set_yticks(ranks, labels)
        else:
            best = "\n".join(f"{rank}. {name}" for rank, name in zip(ranks, labels[:_BEST_NAMED]))
            axes[0].set_title(best, loc="left", fontsize=8)
        figure.legend(loc="outside lower center", ncols=5)
