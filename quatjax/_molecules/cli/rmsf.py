"""Runs `quatjax rmsf`."""

import math
import re
from pathlib import Path

import numpy as np

import quatjax.numpy as qn
from quatjax._for_molecules import mean_and_rmsf
from quatjax._molecules.cli import axes, charts, measuring, output
from quatjax._molecules.cli.job import Job
from quatjax._molecules.files import writers
from quatjax._molecules.files.formats import extension
from quatjax._molecules.files.readers import OwnColumns, no_times
from quatjax._molecules.structure.notices import Refusal, notify
from quatjax._molecules.structure.residue_frames import angular_spread, backbone_among
from quatjax._molecules.structure.topology import Topology
from quatjax._system.progress import progress

STRUCTURE_FORMATS = ("pdb", "cif")
_B_PER_SQUARE = 8 * math.pi**2 / 3


def _labels(topology: Topology | None, atom: int) -> list[str]:
    if topology is None:
        return [output.as_text("")] * 4
    number = f"{topology.number[atom]}{topology.insertion[atom]}"
    # A number with an insertion code, such as 163A, is harmless without quotes.
    number = number if re.fullmatch(r"-?\d+|\d+[A-Za-z]", number) else output.as_text(number)
    names = topology.chain_label(atom), topology.residue_name[atom], topology.name[atom]
    chain, residue, name = map(output.as_text, names)
    return [chain, number, residue, name]


def _has_reference(job: Job) -> bool:
    return bool(job.arguments.ref) or job.arguments.ref_frame is not None


def _mean_and_rmsf(job: Job) -> tuple[np.ndarray, np.ndarray]:
    """Gives the mean positions of all atoms that are read, and the RMSF of the measured ones."""
    fitted, measured = job.selection
    # Atoms that are only measured take no part in the fit, so any value serves for them.
    padding = (0, len(job.selection.atoms) - len(fitted))
    weights, reference = measuring.fitting_weights(job), None
    if _has_reference(job):
        reference = np.pad(job.atoms.reference().fitted, (padding, (0, 0)), "edge")
    weights = None if weights is None else np.pad(weights, padding)
    mask = np.pad(np.ones(len(fitted), bool), padding) if padding[1] else None
    mean, values = mean_and_rmsf(job.chunks_with_progress, reference, weights, mask)
    return mean, values[-len(measured) :].astype(np.float64)


class _Residues:
    """Holds the residues of the measured atoms."""

    def __init__(self, job: Job, topology: Topology) -> None:
        atoms = job.selection.measured
        _, first, self.of_atom = np.unique(topology.residue[atoms], True, True)
        self.first_atoms, weights = atoms[first], measuring.measuring_weights(job)
        self._weights = np.ones(len(atoms)) if weights is None else weights
        if not (totals := np.bincount(self.of_atom, self._weights)).all():
            residue = topology.describe_residue(self.first_atoms[totals.argmin()])
            raise Refusal(f"the measured atoms of {residue} have no mass")

    def root_mean_square(self, values: np.ndarray) -> np.ndarray:
        squares, totals = (np.bincount(self.of_atom, self._weights * x) for x in (values**2, 1))
        return np.sqrt(squares / totals)


def _spread(job: Job, residues: _Residues, mean: np.ndarray) -> np.ndarray:
    """Gives the angular spread after the fit of the RMSF, or NaN for a residue without a frame."""
    topology, fitted = job.files.need_topology("--angles"), job.selection.fitted
    numbers, atoms = topology.residue[residues.first_atoms], job.files.in_every_frame()
    atoms = atoms[np.isin(topology.residue[atoms], numbers)]
    backbone, spread = atoms[backbone_among(topology, atoms)], np.full(len(numbers), np.nan)
    if not len(backbone):
        notify("no measured residue has the atoms N, CA and C, so none has an angular spread")
        return spread
    target = job.atoms.reference().fitted if _has_reference(job) else mean[: len(fitted)]
    weights = measuring.fitting_weights(job)

    def moved(frames: np.ndarray) -> np.ndarray:
        fit = qn.align(frames[:, : len(fitted)], target, weights=weights)
        return fit.apply(frames[:, len(fitted) :]).reshape(len(frames), -1, 3, 3)

    chunks = job.read(np.append(fitted, backbone), job.frames, None)
    rows = np.searchsorted(numbers, topology.residue[backbone[:, 0]])
    spread[rows] = angular_spread(map(moved, progress(chunks, len(job), "frames", len)))
    return spread


def _write_structure(job: Job, path: Path, mean: np.ndarray, values: np.ndarray) -> None:
    assert job.files.topology is not None
    order = np.argsort(job.selection.measured)
    topology = job.files.topology.part(job.selection.measured[order])
    b_factors = _B_PER_SQUARE * values[order] ** 2
    columns = OwnColumns(topology.residue_name, np.ones(len(order)), b_factors)
    described = writers.Description(len(order), no_times(1), topology, [], [columns])
    writers.write_frames(path, [mean[None, order]], described, job.scratch)


def _draw(job: Job, path: Path, values: np.ndarray, spread: np.ndarray | None) -> None:
    topology, atoms, title = job.files.topology, job.selection.measured, job.title("RMSF")
    if topology is None or not np.ptp(topology.residue[atoms]):
        by_atom = axes.Axis("atom", [axes.Series("", slice(None), atoms)])
        return charts.curves(path, by_atom, {"RMSF (Å)": {"": values}}, title)
    residues = _Residues(job, topology)
    axis = axes.of_residues(topology, residues.first_atoms)
    panels = {"RMSF (Å)": residues.root_mean_square(values)}
    if spread is not None:
        panels["angular spread (°)"] = spread
    return charts.along_chains(path, axis, panels, title)


def run(job: Job, drafts: output.Drafts) -> charts.Draw:
    path, topology, residues = drafts.table, job.files.topology, None
    if is_structure := extension(path) in STRUCTURE_FORMATS:
        job.files.need_topology("the mean structure")
        if job.arguments.angles:
            raise Refusal("--angles adds a column to a table, and so needs a CSV file for -o")
    if job.arguments.by_residue:
        residues = _Residues(job, job.files.need_topology("--by-residue"))
    mean, values = _mean_and_rmsf(job)
    reported = residues.root_mean_square(values) if residues else values
    spread = _spread(job, residues, mean) if residues and job.arguments.angles else None
    if is_structure:
        mean = mean[-len(values) :]
        _write_structure(job, path, mean, reported[residues.of_atom] if residues else reported)
    elif residues:
        header, cells = "chain,residue_number,residue,rmsf_angstrom", [reported.round(6).tolist()]
        if spread is not None:
            header += ",spread_degree"
            cells.append(["" if math.isnan(x) else x for x in spread.round(6).tolist()])
        labels = (_labels(topology, atom)[:3] for atom in residues.first_atoms.tolist())
        output.write_csv(path, header, ((*x, *row) for x, row in zip(labels, zip(*cells))))
    else:
        rows = zip(job.selection.measured.tolist(), reported.round(6).tolist())
        header = "atom,chain,residue_number,residue,name,rmsf_angstrom"
        output.write_csv(path, header, ((i, *_labels(topology, i), x) for i, x in rows))
    return lambda path: _draw(job, path, values, spread)
