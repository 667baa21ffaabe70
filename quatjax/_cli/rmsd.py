"""`quatjax rmsd`."""

import numpy as np

from quatjax._cli import charts, measuring, output
from quatjax._cli.job import Job


def run(job: Job, drafts: output.Drafts) -> None:
    path, plot, _ = drafts
    targets, measure = job.atoms.reference(), measuring.measure(job)
    values = np.concatenate(
        [measure.rmsd(frames, targets) for frames in job.chunks_with_progress()]
    )
    columns = {"frame": job.frames, "time_ps": job.times, "rmsd_angstrom": values}
    output.write_columns(path, columns)
    if plot:
        x, label = charts.time_axis(job.frames, job.times)
        charts.curve(plot, x, values, (label, "RMSD (Å)"), job.title)
