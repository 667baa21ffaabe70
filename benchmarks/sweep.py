"""Every mode in every form, layout and library, to find the ones that are slow for no reason."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from benchmarks import libraries
from benchmarks.harness import Table, check, figure, ms, size, timed
from benchmarks.workloads import as_matrices, frame_pairs, trajectory

_ITEMS, _LENGTH, _SHOWN = 10_000, 100, 10


def _sliced(x: np.ndarray) -> np.ndarray:
    return np.concatenate([x, x[..., :1]], -1)[..., :-1]


def _stored_with(x: np.ndarray, source: int, destination: int) -> np.ndarray:
    return np.moveaxis(np.moveaxis(x, source, destination).copy(), destination, source)


_LAYOUTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "contiguous": np.copy,
    "a slice of longer rows": _sliced,
    "every other point": lambda x: x.repeat(2, 1)[:, ::2],
    "points last": lambda x: _stored_with(x, 1, -1),
    "points first": lambda x: _stored_with(x, 1, 0),
    "Fortran order": np.asfortranarray,
}


class _Case(NamedTuple):
    name: str
    mode: str
    options: dict[str, Any]
    # The mobile and the target arrays, in each form that the mode takes.
    forms: dict[str, tuple[np.ndarray, ...]]


class _Cell(NamedTuple):
    name: str
    seconds: float
    plainest: float


def _cases() -> Iterator[_Case]:
    points = {}
    for dimension in (2, 3, 4):
        mobile = trajectory(_ITEMS, _LENGTH, dimension=dimension)[0]
        points[dimension] = mobile, mobile[::-1].copy()
        yield _Case(f'"{dimension}d"', f"{dimension}d", {}, {"points": points[dimension]})
    measures = {3: ("matrix", "chord", "geodesic", "median"), 4: ("matrix", "chord")}
    for dimension, mode in ((3, "qfa"), (4, "qfa4d")):
        frames = frame_pairs(_ITEMS, _LENGTH, dimension)
        forms = {"quaternions": frames, "matrices": tuple(map(as_matrices, frames))}
        for measure in measures[dimension]:
            yield _Case(f'"{mode}", {measure}', mode, {"measure": measure}, forms)
        if dimension == 3:
            both = {name: (*points[3], *x) for name, x in forms.items()}
            yield _Case('"combined"', "combined", {}, both)


def _rmsd(module: Any, case: _Case, *arrays: Any) -> Any:
    sets = arrays if len(arrays) == 2 else (arrays[::2], arrays[1::2])
    return module.rmsd(*sets, case.mode, **case.options)


def _cells(case: _Case) -> Iterator[_Cell]:
    first = next(iter(case.forms.values()))
    plainest = libraries.NUMPY.job(functools.partial(_rmsd, libraries.NUMPY.module, case), *first)
    expected = plainest()
    for (form, arrays), layout in itertools.product(case.forms.items(), _LAYOUTS):
        stored = list(map(_LAYOUTS[layout], arrays))
        # A JAX array has only one layout.
        for library in (
            libraries.ALL if layout == "contiguous" else (libraries.NUMPY, libraries.TORCH)
        ):
            name = f"{case.name}, {form}, {layout}, {library.name}"
            job = library.job(functools.partial(_rmsd, library.module, case), *stored)
            check(name, job(), expected, 1e-4)
            yield _Cell(name, *timed(job, plainest, repeats=3))


def tables() -> Iterator[Table]:
    cells = [cell for case in _cases() for cell in _cells(case)]
    cells.sort(key=lambda cell: cell.plainest / cell.seconds)
    rows = [[x.name, ms(x.seconds), f"{figure(x.seconds / x.plainest)}×"] for x in cells[:_SHOWN]]
    header = "mode, form, layout and library", "ms", "multiple"
    method = (
        f"`rmsd` of {size(_ITEMS, _LENGTH)} pairs in float32, in {len(cells)} combinations. "
        "Each is a multiple of the same mode's time for contiguous points or quaternions in NumPy."
    )
    yield Table("The ten slowest forms", method, header, rows)
    yield Table("The slowest form of input", method, header, rows[:1], on_page=True)
