"""Runs `quatjax rmsd`."""

import numpy as np

from quatjax._molecules.cli import charts, measuring, output
from quatjax._molecules.cli.job import Job
from quatjax._molecules.structure.notices import notify
from quatjax._molecules.structure.selection.named import column


def run(job: Job, drafts: output.Drafts) -> charts.Draw:
    (first, *others), measurement = job.atoms.references(), measuring.measurement(job)
    names, with_angles = [part.name for part in job.atoms.parts], job.arguments.angles
    if with_angles and job.fit == "all" and measurement.measures_the_fit:
        notify("the fitted atoms have no angle left after their fit; give --measure or --no-fit")

    def from_nearest(frames: np.ndarray) -> np.ndarray:
        """All measures of a frame are taken from one frame of the reference."""
        best = measurement.columns(frames, first, with_angles)
        for reference in others:
            values = measurement.columns(frames, reference, with_angles)
            squares = [(x[: len(names)] ** 2).sum(0) for x in (values, best)]
            best = np.where(squares[0] < squares[1], values, best)
        return best

    values = np.concatenate(list(map(from_nearest, job.chunks_with_progress())), 1)
    rmsds, angles = dict(zip(names, values)), dict(zip(names, values[len(names) :]))
    columns = {column(name, "rmsd_angstrom"): x for name, x in rmsds.items()}
    columns |= {column(name, "angle_degree"): x for name, x in angles.items()}
    output.write_columns(drafts.table, job.columns(**columns))
    panels = {"RMSD (Å)": rmsds} | ({"angle (°)": angles} if with_angles else {})
    return lambda path: charts.curves(path, job.time_axis(), panels, job.title("RMSD"))
