"""`quatjax cluster`."""

import numpy as np

import quatjax
from quatjax._cli import charts, measuring, output
from quatjax._cli.job import Job
from quatjax._io import writers
from quatjax._io.errors import Refusal
from quatjax._io.formats import extension
from quatjax._io.readers import no_times


def run(job: Job, drafts: output.Drafts) -> None:
    arguments, weights, symmetry = (
        job.arguments,
        measuring.fitting_weights(job),
        measuring.symmetry(job),
    )
    topology = output.topology_for(drafts.centers, job.files) if drafts.centers else None
    if symmetry is not None and not symmetry._is_a_metric(weights, None):
        raise Refusal("--symmetry pairs atoms whose masses differ; leave out --weights")
    if arguments.clusters is None:
        found = quatjax.cluster.gromos(job, arguments.cutoff, weights=weights, symmetry=symmetry)
    else:
        found = quatjax.cluster.k_centers(
            job, arguments.clusters, cutoff=arguments.cutoff, weights=weights, symmetry=symmetry
        )
    columns = {"frame": job.frames, "time_ps": job.times, "cluster": found.labels}
    output.write_columns(drafts.output, columns | {"rmsd_angstrom": found.rmsd})
    if drafts.centers:
        count, atom_count = len(found.centers), job.files.atom_count
        output.check_room(drafts.centers, (count, atom_count, 3), "the file of central structures")
        # A DCD file holds only evenly rising times.
        times = no_times(count) if extension(drafts.centers) == "dcd" else job.times[found.centers]
        frames = job.all_atoms(np.asarray(job.frames)[found.centers])
        writers.write_frames(drafts.centers, frames, times, atom_count, topology, job.scratch)
    if drafts.plot:
        charts.clusters(
            drafts.plot, *charts.time_axis(job.frames, job.times), found.labels, job.title
        )
