"""Runs `quatjax cluster`."""

import numpy as np

import quatjax
from quatjax._for_molecules import Array
from quatjax._molecules.cli import charts, measuring, output
from quatjax._molecules.cli.frame_files import FrameFile
from quatjax._molecules.cli.job import Job
from quatjax._molecules.files.formats import extension
from quatjax._molecules.files.readers import no_times
from quatjax._molecules.structure.notices import Refusal


def run(job: Job, drafts: output.Drafts) -> charts.Draw:
    arguments = job.arguments
    compared = measuring.Compared(job, arguments.ref_frame is not None or not job.selection.same)
    weights, symmetry, fit = compared.measure.weights, compared.measure.symmetry, compared.fit
    written = job.atoms.written() if drafts.centers else job.selection.fitted
    centers = drafts.centers and FrameFile(job, drafts.centers, written, 1)
    if symmetry is not None and not symmetry._is_a_metric(weights, None):
        raise Refusal("--symmetry pairs atoms whose masses differ; leave out --weights")
    options: dict[str, Array] = {"weights": weights, "symmetry": symmetry, "fit": fit}
    if arguments.clusters is None:
        found = quatjax.cluster.gromos(compared, arguments.cutoff, **options)
    else:
        found = quatjax.cluster.k_centers(
            compared, arguments.clusters, cutoff=arguments.cutoff, **options
        )
    output.write_columns(drafts.table, job.columns(cluster=found.labels, rmsd_angstrom=found.rmsd))
    if drafts.centers and centers:
        frames = np.asarray(job.frames)[found.centers]
        output.check_room(drafts.centers, (len(frames), len(written), 3), "--centers")
        # A DCD file holds only evenly rising times.
        is_dcd = extension(drafts.centers) == "dcd"
        times = no_times(len(frames)) if is_dcd else job.times[found.centers]
        centers.write(job.read(written, frames), frames, times)
    return lambda path: charts.clusters(path, job.time_axis(), found.labels, job.title("Clusters"))
