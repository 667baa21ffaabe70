"""`quatjax superpose`."""

from collections.abc import Iterator

import numpy as np

import quatjax
import quatjax.numpy as qn
from quatjax._cli import measuring, output
from quatjax._cli.frame_files import FrameFile
from quatjax._cli.job import Job


def run(job: Job, drafts: output.Drafts) -> None:
    fitted, written = job.selection
    file = drafts.output and FrameFile(job, drafts.output, written, len(job))
    target, weights = job.atoms.reference().fitted, measuring.fitting_weights(job)
    symmetry = measuring.symmetry(job, fitted)
    motions = None
    if drafts.motions:
        motions = output.new_array(drafts.motions, (len(job), 4, 4), "--motions")

    def moved() -> Iterator[np.ndarray]:
        start = 0
        for frames in job.chunks_with_progress():
            mobile = frames[:, : len(fitted)]
            if symmetry is not None:
                order = quatjax.symmetry.match(mobile, target, symmetry, weights=weights)
                mobile = np.take_along_axis(mobile, order[..., None], 1)
            fit = qn.align(mobile, target, weights=weights)
            if motions is not None:
                motions[start : start + len(frames)] = fit.matrix
            start += len(frames)
            yield fit.apply(frames[:, -len(written) :])

    if file:
        file.write(moved(), np.asarray(job.frames), job.times)
    else:
        for _ in moved():
            pass
    if motions is not None:
        motions.flush()
