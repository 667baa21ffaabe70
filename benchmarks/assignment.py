"""`assign` beside irmsd, the `rmsd` package and a loop of SciPy, and `compare` of many copies."""

import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path

import irmsd
import numpy as np
import rmsd
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

import quatjax.numpy as qn
from benchmarks.harness import (
    MULTIPLE_HEADER,
    RACE_HEADER,
    Table,
    check,
    figure,
    multiple,
    race,
    size,
    timed,
)
from benchmarks.md_files import QUATJAX, run
from benchmarks.shapes import SHAPES, trials

_TRIALS = 200
_RESIDUES = "ALA ARG ASN ASP CYS GLN GLU GLY HIS ILE LEU LYS".split()


def _rmsd_in(order: np.ndarray, mobile: np.ndarray, target: np.ndarray) -> np.ndarray:
    return qn.rmsd(np.take_along_axis(mobile, order[..., None], -2), target)


def _by_quatjax(mobile: np.ndarray, target: np.ndarray, search: str = "global") -> np.ndarray:
    return _rmsd_in(qn.assign(mobile, target, search=search), mobile, target)  # type: ignore[arg-type]


def _by_irmsd(mobile: np.ndarray, target: np.ndarray) -> np.ndarray:
    """With equal ranks it looks for no bonds, which here is both quicker and more often right."""
    gold, ranks = np.full(len(target), 79), np.ones(len(target), np.int32)
    return np.array([irmsd.get_irmsd(gold, target, gold, x, 2, ranks, ranks)[0] for x in mobile])


def _by_inertia(mobile: np.ndarray, target: np.ndarray) -> np.ndarray:
    gold, centred = np.full(len(target), 79), target - target.mean(0)
    orders = [rmsd.reorder_inertia_hungarian(gold, gold, centred, x - x.mean(0)) for x in mobile]
    return _rmsd_in(np.array(orders), mobile, target)


def _global() -> Iterator[Table]:
    rng, rows, rates = np.random.default_rng(0), [], []
    ways = {"quatjax": _by_quatjax, "irmsd": _by_irmsd, "`rmsd`, inertia-hungarian": _by_inertia}
    for name in ("icosahedron of 13", "icosahedron of 55", "irregular 55"):
        for noise in (0.05, 0.3):
            mobile, target, _, planted = trials(rng, SHAPES[name](rng), _TRIALS, noise)
            jobs = [functools.partial(way, mobile, target) for way in ways.values()]
            goal, seconds = _rmsd_in(planted, mobile, target) + 1e-4, timed(*jobs, repeats=3)
            shares, job = [np.mean(x() <= goal) for x in jobs], f"{name}, noise {noise} Å"
            assert shares[0] >= max(shares), "a peer succeeds more often"
            rates.append(
                [
                    job,
                    *(
                        f"{x:.0%} in {figure(1e6 * t / _TRIALS)} µs"
                        for x, t in zip(shares, seconds)
                    ),
                ]
            )
            if noise == 0.3:
                peers = list(zip(ways, seconds))[1:]
                rows += [
                    race(f"`assign`, {_TRIALS} × {name}", x, seconds[0], t, 3) for x, t in peers
                ]
    method = f"{_TRIALS} turned, shuffled, noisy copies, from the coordinates to the RMSD."
    yield Table("The global search", method, RACE_HEADER, rows)
    method = (
        f"Each cell is the share of {_TRIALS} turned, shuffled copies that reach the planted RMSD, "
        "and the time for one. The peers use one core. irmsd is told that all atoms are alike."
    )
    yield Table("How often the order is found", method, ("cluster", *ways), rates, on_page=True)


def _by_scipy(mobile: np.ndarray, target: np.ndarray) -> np.ndarray:
    orders = []
    for x, y in zip(mobile - mobile.mean(1, keepdims=True), target - target.mean(1, keepdims=True)):
        moved, last = x, np.empty(0)
        while True:
            order = linear_sum_assignment(cdist(y, moved, "sqeuclidean"))[1]
            if np.array_equal(order, last):
                break
            u, _, vt = np.linalg.svd(x[order].T @ y)
            u[:, 2] *= np.sign(np.linalg.det(u @ vt))
            moved, last = x @ (u @ vt), order
        orders.append(order)
    return _rmsd_in(np.array(orders), mobile, target)


def _local() -> Table:
    rng, rows = np.random.default_rng(0), []
    for items, points, goal in ((4096, 19, 8), (1024, 55, 4)):
        noise, data = rng.normal(size=(2, items, points, 3))
        jobs = (
            functools.partial(_by_quatjax, noise, data, "local"),
            functools.partial(_by_scipy, noise, data),
        )
        check("the local search", jobs[0](), jobs[1](), 1e-9)
        job = f"`assign`, local, {size(items, points)}"
        rows.append(race(job, "SciPy's assignment and an SVD", *timed(*jobs, repeats=3), goal))  # type: ignore[call-arg]
    method = "Unrelated clouds, as in flow matching. Both reach the same RMSD for every item."
    return Table("The local search", method, RACE_HEADER, rows)


def _compare(folder: Path, copies: int) -> float:
    rng = np.random.default_rng(0)
    sequence, chain = rng.choice(_RESIDUES, 200), 2.2 * rng.normal(size=(200, 3)).cumsum(0)
    places = rng.uniform(0, 40 * copies ** (1 / 3), (copies, 1, 3))
    true, order = chain @ Rotation.random(copies, rng).as_matrix() + places, rng.permutation(copies)
    tags = "label_atom_id label_comp_id label_asym_id label_seq_id Cartn_x Cartn_y Cartn_z".split()
    for name, chains in (("native", true), ("model", true[order] + rng.normal(size=true.shape))):
        rows = (
            f"CA {residue} C{copy} {number} {x:.3f} {y:.3f} {z:.3f}"
            for copy, xyz in enumerate(chains)
            for number, (residue, (x, y, z)) in enumerate(zip(sequence, xyz), 1)
        )
        lines = "data_x", "loop_", *(f"_atom_site.{tag}" for tag in tags), *rows, ""
        (folder / f"{name}.cif").write_text("\n".join(lines))
    command = [QUATJAX, "compare", "model.cif", "--ref", "native.cif", "-o", "out.csv"]
    seconds = min(run(command, folder=folder)[0] for _ in range(3))
    mapping = " ".join(f"C{copy}:C{partner}" for copy, partner in enumerate(order))
    assert mapping in (folder / "out.csv").read_text(), "the chains are mapped wrongly"
    return seconds


def tables() -> Iterator[Table]:
    yield from _global()
    yield _local()
    with tempfile.TemporaryDirectory() as name:
        few, many = (_compare(Path(name), copies) for copies in (24, 180))
    row = multiple("`quatjax compare`, 180 copies of 200 residues", many, "24 copies", few, 10)
    method = "One model, whose chains are shuffled. The time is that of the whole process."
    yield Table("Assemblies of many copies", method, MULTIPLE_HEADER, [row], on_page=True)
