"""Reads the arguments, runs a command, and reports a failure in one line."""

import argparse
import contextlib
import os
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

from quatjax._algorithms.symmetry.pairings import TooManyPairings
from quatjax._cli import charts, cluster, messages, output, pairwise, rmsd, rmsf, superpose
from quatjax._cli.arguments import BINARY_OUTPUTS, parse
from quatjax._cli.job import Job
from quatjax._io import writers
from quatjax._io.formats import extension, files_in, known_format
from quatjax._io.staging import Scratch
from quatjax._structure.notices import Refusal

_COMMANDS = {
    "rmsd": rmsd.run,
    "superpose": superpose.run,
    "rmsf": rmsf.run,
    "pairwise": pairwise.run,
    "cluster": cluster.run,
}


def _run(arguments: argparse.Namespace) -> int:
    target, formats = arguments.output, BINARY_OUTPUTS.get(arguments.command)
    if formats and target:
        known_format(extension(target), formats, f"-o {target}")
    if arguments.centers:
        known_format(
            extension(arguments.centers), writers.FORMATS, f"--centers {arguments.centers}"
        )
    if arguments.plot:
        charts.check(arguments.plot)
    if arguments.match and not arguments.ref:
        raise Refusal("--match pairs atoms with those of a reference; give --ref")
    if arguments.motions:
        known_format(extension(arguments.motions), ("npy",), f"--motions {arguments.motions}")
    if not formats:
        target = target or output.STANDARD_OUTPUT
    given = (*arguments.files, arguments.top, arguments.ref, arguments.index)
    outputs = output.Drafts(target, arguments.plot, arguments.centers, arguments.motions)
    with (
        messages.notices_shown(),
        output.drafts(outputs, files_in(filter(None, given))) as drafts,
        contextlib.closing(Scratch()) as scratch,
    ):
        if arguments.command == "compare":
            # Its import would be a noticeable part of a small job.
            from quatjax._cli import compare

            return compare.run(arguments, scratch, drafts)
        _COMMANDS[arguments.command](Job(arguments, scratch), drafts)
    return 0


def _interrupt(*_: object) -> NoReturn:
    raise KeyboardInterrupt


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parse(argv)
    # A scheduler's kill gets the same clean-up as Ctrl-C.
    before = signal.signal(signal.SIGTERM, _interrupt)
    try:
        if arguments.command == "gpu-report":
            # Only this command needs what it loads.
            from quatjax._cli import gpu_report

            return gpu_report.run(arguments)
        return _run(arguments)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        status, message = 130, "interrupted"
    except OSError as error:
        status = 1
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    except (Refusal, TooManyPairings, ImportError, MemoryError) as error:
        status, message = 1, str(error) or "out of memory"
    finally:
        signal.signal(signal.SIGTERM, before)
    messages.say(message)
    return status
