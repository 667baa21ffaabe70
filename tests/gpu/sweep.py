"""Times the main kernels with each parameter of the mapping changed in turn. ./run gpu calls it.

Where another value wins on a real device, it belongs in `Tuning` in _backends/cuda/mapping.py.
"""

import functools
import sys

import jax

from quatjax._backends.cuda import mapping
from quatjax._backends.jax import on_cuda
from quatjax._gpu_report import jobs, libraries, report

VALUES = {
    "bytes_per_lane": (352, 1408),
    "fewest_threads": (32, 128),
    "most_lanes": (64, 256),
    "unroll": (2, 8),
    "tiles_per_block": (4, 64),
}
JOBS = (*jobs.WITH_ONE_TARGET, *(job for job in jobs.JOBS if job.name == "qfa, matrix"))


def shares(library, batches, bandwidth, tuning):
    """Yields each job's share of a copy's bandwidth. Every result is checked against the first."""
    mapping.TUNING = tuning
    jax.clear_caches()
    for job, (arrays, seen) in batches.items():
        step = library.forward(functools.partial(job.ours, library.api), arrays)
        seen.append(library.to_host((result := step())[-8:]))
        assert abs(seen[-1] - seen[0]).max() < 1e-4, f"{job.name} is wrong with {tuning}"
        moved = sum(x.nbytes for x in (*arrays, result))
        yield moved / report.seconds_of(library, step) / bandwidth


def main(numbers=1 << 27, chosen=JOBS):
    library, default = (
        libraries.jax_on_device(on_cpu=False) or libraries.jax_on_device(True),
        mapping.TUNING,
    )
    if not on_cuda.is_default():
        sys.exit("The sweep needs JAX with the CUDA kernels.")
    assert VALUES.keys() == set(default._fields)
    batches = {job: (report.timed_batch(library, job, "float32", numbers), []) for job in chosen}
    bandwidth = report.bandwidth_of_a_copy(library, numbers)
    print(f"{library.name}: shares of a copy's {bandwidth / 1e9:,.0f} GB/s, with {default}")
    print(f"{'':24}", *(f"{job.name:>17}" for job in chosen))
    for change in ({}, *({name: x} for name, values in VALUES.items() for x in values)):
        found = shares(library, batches, bandwidth, default._replace(**change))
        name = "".join(f"{name}={x}" for name, x in change.items()) or "as it is"
        print(f"{name:24}", *(f"{share:17.0%}" for share in found), flush=True)
    mapping.TUNING = default


if __name__ == "__main__":
    main()
