"""`quatjax superpose`."""

from quatjax._cli import fitting, measuring, output
from quatjax._cli.job import Job
from quatjax._io import writers
from quatjax._io.formats import extension


def run(job: Job, drafts: output.Drafts) -> None:
    path, atom_count = drafts.output, job.files.atom_count
    topology = output.topology_for(path, job.files)
    target, weights = job.atoms.reference().fitted, measuring.fitting_weights(job)
    if extension(path) != "xtc":
        output.check_room(path, (len(job.frames), atom_count, 3), "the fitted trajectory")
    moved = (
        fitting.moved(frames, target, weights, atom_count) for frames in job.chunks_with_progress()
    )
    writers.write_frames(path, moved, job.times, atom_count, topology, job.scratch)
