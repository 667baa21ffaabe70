"""Reads the arguments, runs a command, and reports a failure in one line."""

import argparse
import contextlib
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NoReturn

from quatjax._for_molecules import TooManyPairings
from quatjax._molecules.cli import (
    charts,
    cluster,
    devices,
    messages,
    output,
    pairwise,
    rmsd,
    rmsf,
    superpose,
)
from quatjax._molecules.cli.arguments import BINARY_OUTPUTS, parse
from quatjax._molecules.cli.job import Job
from quatjax._molecules.files import writers
from quatjax._molecules.files.errors import is_full_disk
from quatjax._molecules.files.formats import (
    extension,
    files_in,
    has_extension_of_a_format,
    known_format,
)
from quatjax._molecules.files.staging import Scratch
from quatjax._molecules.structure.notices import Refusal, notify
from quatjax._molecules.structure.selection import named

_COMMANDS: dict[str, Callable[[Job, output.Drafts], charts.Draw | None]] = {
    "rmsd": rmsd.run,
    "superpose": superpose.run,
    "rmsf": rmsf.run,
    "pairwise": pairwise.run,
    "cluster": cluster.run,
}


def _check_formats(arguments: argparse.Namespace) -> None:
    target, formats = arguments.output, BINARY_OUTPUTS.get(arguments.command)
    if formats and target:
        known_format(extension(target), formats, f"-o {target}")
    elif target and has_extension_of_a_format(target):
        is_rmsf = arguments.command == "rmsf"
        if not (is_rmsf and extension(target) in rmsf.STRUCTURE_FORMATS):
            raise Refusal(
                f"-o {target} names a format of structures or frames, but {arguments.command} "
                f"writes a CSV table{', or a .pdb or .cif file' * is_rmsf}"
            )
    for option, known in (("centers", writers.FORMATS), ("motions", ("npy",))):
        if path := getattr(arguments, option):
            known_format(extension(path), known, f"--{option} {path}")
    if arguments.plot:
        charts.check(arguments.plot)


def _drawn(draw: charts.Draw, draft: Path, target: Path) -> list[str]:
    """The table may have taken hours, and is kept whatever becomes of its picture."""
    try:
        draw(draft)
    except Exception as error:
        draft.unlink(missing_ok=True)
        cause = "the disk is full" if is_full_disk(error) else str(error) or type(error).__name__
        return [f"cannot draw {target} ({cause}); the other output is written"]
    return []


def _inputs(arguments: argparse.Namespace) -> list[Path]:
    """Replaces the folders among the arguments by their files, and lists all that is read."""
    recursive, own = arguments.recursive, arguments.superposed
    arguments.files = files_in(arguments.files, recursive, "--recursive", own)
    ligands = named.by_name("--ligand", getattr(arguments, "ligand", None) or (), os.path.isfile)
    ligand_files = filter(os.path.isfile, (Path(text.strip()) for text in ligands.values()))
    others = arguments.top, arguments.ref, arguments.index, *ligand_files
    return [*arguments.files, *filter(None, others)]


def _run(arguments: argparse.Namespace) -> int:
    _check_formats(arguments)
    if arguments.match and not arguments.ref:
        raise Refusal("--match pairs atoms with those of a reference; give --ref")
    if arguments.device == "gpu":
        devices.start(arguments)
    target = arguments.output
    if arguments.command not in BINARY_OUTPUTS:
        target = target or output.STANDARD_OUTPUT
    others = arguments.plot, arguments.centers, arguments.motions, arguments.superposed
    failures: list[str] = []
    with (
        messages.notices_shown(),
        output.drafts(output.Drafts(target, *others), _inputs(arguments)) as drafts,
        contextlib.closing(Scratch()) as scratch,
    ):
        for option in arguments.repeated:
            notify(f"{option} is given more than once, so only the last is used")
        draw: charts.Draw | None
        if arguments.command == "compare":
            # Its import would be a noticeable part of a small job.
            from quatjax._molecules.cli import compare

            draw, failures = compare.run(arguments, scratch, drafts)
        else:
            draw = _COMMANDS[arguments.command](Job(arguments, scratch), drafts)
        if draw and drafts.plot:
            failures += _drawn(draw, drafts.plot, arguments.plot)
    for failure in failures:
        messages.say(failure)
    return int(bool(failures))


@contextlib.contextmanager
def _interruptible() -> Iterator[None]:
    """A scheduler's kill and a closed terminal get the same clean-up as Ctrl-C."""
    numbers = [getattr(signal, x) for x in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, x)]
    # One that is ignored, as under nohup, stays so.
    before = {x: handler for x in numbers if (handler := signal.getsignal(x)) != signal.SIG_IGN}

    def interrupt(*_: object) -> NoReturn:
        # A second one, as a closing shell sends, must not stop the clean-up.
        for number in before:
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    try:
        for number in before:
            signal.signal(number, interrupt)
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parse(argv)
    try:
        with _interruptible():
            if arguments.command == "gpu-report":
                # Only this command needs what it loads.
                from quatjax._gpu_report import report

                return report.run(arguments)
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
    # The terminal may be gone.
    with contextlib.suppress(OSError):
        messages.say(message)
    return status
