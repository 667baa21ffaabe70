"""`quatjax rmsd`."""

import functools

import numpy as np

from quatjax._molecules.cli import charts, measuring, output
from quatjax._molecules.cli.job import Job


def run(job: Job, drafts: output.Drafts) -> charts.Draw:
    references, measure = job.atoms.references(), measuring.measure(job)

    def least(frames: np.ndarray) -> np.ndarray:
        sizes = job.atoms.pocket_sizes
        return functools.reduce(np.minimum, (measure.least(frames, x, sizes) for x in references))

    values = np.concatenate(list(map(least, job.chunks_with_progress())))
    output.write_columns(drafts.table, job.columns(rmsd_angstrom=values))
    return lambda path: charts.curve(path, job.time_axis(), values, "RMSD (Å)", job.title("RMSD"))
