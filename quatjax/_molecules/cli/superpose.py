"""Runs `quatjax superpose`."""

from collections.abc import Iterator

import numpy as np

from quatjax._molecules.cli import measuring, output
from quatjax._molecules.cli.frame_files import FrameFile
from quatjax._molecules.cli.job import Job
from quatjax._molecules.structure import measures


def run(job: Job, drafts: output.Drafts) -> None:
    fitted, written = job.selection
    _, places, among_fitted = np.intersect1d(written, fitted, return_indices=True)
    listed: slice | np.ndarray = slice(None)
    if job.arguments.reorder:
        # The fitted atoms take each other's places, so that they come in the reference's order.
        listed = np.arange(len(written))
        listed[places] = places[np.argsort(job.atoms.in_reference.fitted[among_fitted])]
    file = drafts.output and FrameFile(job, drafts.output, written[listed], len(job))
    target, weights = job.atoms.reference().fitted, measuring.fitting_weights(job)
    equivalents = measuring.equivalents(job, fitted, fit=True)
    motions = None
    if drafts.motions:
        motions = output.new_array(drafts.motions, (len(job), 4, 4), "--motions")

    def moved() -> Iterator[np.ndarray]:
        start = 0
        for frames in job.chunks_with_progress():
            mobile = frames[:, : len(fitted)]
            if equivalents is not None:
                order = equivalents.match(mobile, target, True, weights)
                mobile = np.take_along_axis(mobile, order[..., None], 1)
            fit = measures.motions(mobile, target, weights, job.fit)
            if motions is not None:
                motions[start : start + len(frames)] = fit.matrix
            start += len(frames)
            positions = frames[:, -len(written) :]
            if job.arguments.reorder:
                positions[:, places] = mobile[:, among_fitted]
            yield fit.apply(positions[:, listed])

    if file:
        file.write(moved(), np.asarray(job.frames), job.times)
    else:
        for _ in moved():
            pass
    if motions is not None:
        motions.flush()
