"""`quatjax rmsf`."""

import re

import numpy as np

import quatjax
from quatjax._cli import charts, measuring, output
from quatjax._cli.job import Job
from quatjax._structure.topology import Topology


def _labels(topology: Topology | None, atom: int) -> list[str]:
    if topology is None:
        return [output.as_text("")] * 4
    number = f"{topology.number[atom]}{topology.insertion[atom]}"
    # A number with an insertion code, such as 163A, is harmless without quotes.
    number = number if re.fullmatch(r"-?\d+|\d+[A-Za-z]", number) else output.as_text(number)
    names = topology.chain_label(atom), topology.residue_name[atom], topology.name[atom]
    chain, residue, name = map(output.as_text, names)
    return [chain, number, residue, name]


def run(job: Job, drafts: output.Drafts) -> None:
    path, plot = drafts.table, drafts.plot
    fitted, measured = job.selection
    # Atoms that are only measured take no part in the fit, so any value serves for them.
    padding = (0, len(job.selection.atoms) - len(fitted))
    weights, reference = measuring.fitting_weights(job), None
    if job.arguments.ref or job.arguments.ref_frame is not None:
        reference = np.pad(job.atoms.reference().fitted, (padding, (0, 0)), "edge")
    values = quatjax.trajectory.stream_rmsf(
        job.chunks_with_progress,
        reference,
        weights=None if weights is None else np.pad(weights, padding),
        mask=np.pad(np.ones(len(fitted), bool), padding) if padding[1] else None,
    )[-len(measured) :]

    topology, rounded = job.files.topology, values.astype(np.float64).round(6).tolist()
    rows = ((i, *_labels(topology, i), value) for i, value in zip(measured.tolist(), rounded))
    output.write_csv(path, "atom,chain,residue_number,residue,name,rmsf_angstrom", rows)
    if plot:
        x, label = measured, "atom"
        if topology is not None and (np.diff(topology.number[measured]) > 0).all():
            x, label = topology.number[measured], "residue"
        charts.curve(plot, x, values, (label, "RMSF (Å)"), job.title)
