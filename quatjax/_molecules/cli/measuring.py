"""Turns --weights, --symmetry, --reorder and --no-fit into a measurement of a job's atoms."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from quatjax._molecules.cli.job import Job
from quatjax._molecules.files.reference_atoms import bond_graph
from quatjax._molecules.files.trajectory import Files
from quatjax._molecules.structure.measures import Measure, Measurement
from quatjax._molecules.structure.notices import Refusal, listed, notify
from quatjax._molecules.structure.topology import Detail

if TYPE_CHECKING:
    from quatjax._molecules.structure.equivalents import Equivalents


def _masses(files: Files, option: str, atoms: np.ndarray) -> np.ndarray:
    topology = files.need_topology("--weights mass")
    masses = topology.mass[atoms]
    if len(unknown := atoms[np.isnan(masses)]):
        names = [f"{topology.name[i]} in {topology.residue_name[i]}" for i in unknown[:1000]]
        raise Refusal(
            f"--weights mass: {files.origin} does not tell the mass of {listed(names)}; "
            "give --top a topology that has masses, such as a TPR, PSF or prmtop file"
        )
    if not masses.any():
        raise Refusal(f"the atoms of {option} have no mass in {files.origin}")
    return masses.astype(np.float32)


def fitting_weights(job: Job) -> np.ndarray | None:
    return _masses(job.files, "--select", job.selection.fitted) if job.arguments.weights else None


def measuring_weights(job: Job) -> np.ndarray | None:
    if job.selection.same or not job.arguments.weights:
        return fitting_weights(job)
    return _masses(job.files, "--measure", job.selection.measured)


def equivalents(job: Job, atoms: np.ndarray, fit: bool) -> "Equivalents | None":
    """Finds the equivalents among these atoms. With `fit`, each of their orders has its own fit."""
    arguments = job.arguments
    if not (arguments.symmetry or arguments.reorder):
        return None
    # Its imports would be a noticeable part of a small job.
    from quatjax._molecules.structure.equivalents import by_bonds, by_labels

    if arguments.reorder:
        topology = job.files.topology
        return by_labels(np.zeros(len(atoms)) if topology is None else topology.species[atoms])
    graph = bond_graph(job.files, atoms, not arguments.no_whole, whole_chains=True)
    agreed = Detail.CHARGES if job.atoms.matching is None else job.atoms.matching.detail
    chemistry = job.files.need_topology("--symmetry").chemistry
    if chemistry and graph.detail == Detail.SKELETON:
        notify("the poses' bond orders differ or cannot be read, so --symmetry ignores them")
    # Clusters rely on the triangle inequality, which a search does not promise.
    return by_bonds(graph.symmetries(agreed), fit, must_be_exact=arguments.command == "cluster")


def measurement(job: Job, has_common_frame: bool = False) -> Measurement:
    atoms, weights, measures = job.atoms, measuring_weights(job), []
    fits_each_order = atoms.measures_the_fit and bool(job.fit) and not has_common_frame
    for part in atoms.parts:
        found = equivalents(job, job.selection.measured[part.places], fits_each_order)
        measures.append(
            Measure(part.places, None if weights is None else weights[part.places], found)
        )
        if weights is not None and not weights[part.places].any():
            raise Refusal(f"the atoms of {part.option} have no mass in {job.files.origin}")
    return Measurement(job.fit, fitting_weights(job), measures, atoms.measures_the_fit, atoms.maps)


class Compared:
    """Holds the frames that `pairwise` and `cluster` compare with each other, and how they do.

    With a common frame, all are fitted to that one, and only the measured atoms are kept.
    """

    def __init__(self, job: Job, has_common_frame: bool) -> None:
        self._job, self._given = job, measurement(job, has_common_frame)
        self.measurement, self.counts = self._given, tuple(map(len, job.selection))
        (self.measure,), self.atom_count = self._given.measures, len(job.atoms.reader.atoms)
        self._target = None
        if has_common_frame:
            self._target, self.atom_count = job.atoms.reference(), self.counts[1]
            self.counts = self.atom_count, self.atom_count
            self.measurement = Measurement(None, self.measure.weights, [self.measure], True)
        self.fit = self.measurement.fit is not None

    def __len__(self) -> int:
        return len(self._job)

    def chunks(self) -> Iterator[np.ndarray]:
        for frames in self._job.chunks():
            yield (
                frames
                if self._target is None
                else self._given.in_common_frame(frames, self._target)
            )
