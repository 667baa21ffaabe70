"""What --weights, --symmetry and --no-fit make of a job's atoms."""

from typing import TYPE_CHECKING

import numpy as np

import quatjax
from quatjax._cli.job import Job
from quatjax._io.reference_atoms import bond_graph
from quatjax._io.trajectory import Files
from quatjax._structure.measures import Measure
from quatjax._structure.notices import Refusal, listed, notify
from quatjax._structure.topology import Detail

if TYPE_CHECKING:
    from quatjax.symmetry import Symmetry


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


def symmetry(job: Job, atoms: np.ndarray) -> "Symmetry | None":
    """That of these atoms, if it is asked for."""
    if not job.arguments.symmetry:
        return None
    graph = bond_graph(job.files, atoms, not job.arguments.no_whole, whole_chains=True)
    agreed = Detail.CHARGES if job.atoms.matching is None else job.atoms.matching.detail
    chemistry = job.files.need_topology("--symmetry").chemistry
    if chemistry and graph.detail == Detail.SKELETON:
        notify("the poses' bond orders differ or cannot be read, so --symmetry ignores them")
    return quatjax.symmetry.Symmetry(graph.symmetries(agreed))


def measure(job: Job) -> Measure:
    fitting = measuring = fitting_weights(job)
    if fitting is not None and not job.selection.same:
        measuring = _masses(job.files, "--measure", job.selection.measured)
    return Measure(
        (fitting, measuring), symmetry(job, job.selection.measured), not job.arguments.no_fit
    )
