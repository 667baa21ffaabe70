"""Runs `quatjax pairwise`."""

import itertools

from quatjax._molecules.cli import charts, devices, measuring, output
from quatjax._molecules.cli.job import Job
from quatjax._system.progress import progress

_BLOCK = 2048


def run(job: Job, drafts: output.Drafts) -> charts.Draw:
    compared = measuring.Compared(job, job.arguments.ref_frame is not None)
    path, count, measurement = drafts.table, len(job), compared.measurement
    table = output.new_array(path, (count, count), f"the table for {count:,} frames")
    shape = count, compared.atom_count, 3
    frames = output.new_array(path.with_name("frames.npy"), shape, "a copy of the selected atoms")
    start = 0
    for chunk in progress(compared.chunks(), count, "frames", len):
        frames[start : start + len(chunk)] = chunk
        start += len(chunk)

    size = min(_BLOCK, max(64, (1 << 22) // shape[1]))
    spans = [slice(start, start + size) for start in range(0, count, size)]
    pairs = itertools.combinations_with_replacement(spans, 2)
    for rows, columns in progress(pairs, len(spans) * (len(spans) + 1) // 2, "blocks"):
        others = None if rows == columns else frames[columns]
        if job.arguments.device == "gpu":
            values = devices.table(compared, frames[rows], others)
        else:
            values = measurement.table(frames[rows], others, *compared.counts)
        table[rows, columns] = values
        table[columns, rows] = values.T
    table.flush()
    return lambda path: charts.heat_map(path, job.time_axis(), table, job.title("Pairwise RMSD"))
