"""Reads the arguments, runs a command, and reports a failure in one line."""

import argparse
import contextlib
import gc
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

from _quatjax_cli import charts, output, writers
from _quatjax_cli.errors import Refusal
from _quatjax_cli.job import Job
from _quatjax_cli.staging import extension, known_format

# Each command's summary, and its help for -o.
_COMMANDS = {
    "rmsd": ("the RMSD of each frame from a reference", "CSV file (default: standard output)"),
    "superpose": ("all atoms, fitted to a reference", f"a .{', .'.join(writers.FORMATS)} file"),
    "rmsf": ("the fluctuation of each atom", "CSV file (default: standard output)"),
    "pairwise": ("the RMSD between every two frames", "a .npy file"),
}
_BINARY_OUTPUTS = {"superpose": writers.FORMATS, "pairwise": ("npy",)}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"quatjax: {message}; see '{self.prog} --help'\n")


def _stride(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"expected a whole number above 0, not {text!r}")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="quatjax",
        description="Aligns molecular trajectories. All lengths are in ångström.",
        allow_abbrev=False,
    )
    subparsers = parser.add_subparsers(dest="command", required=True)
    for name, (summary, destination) in _COMMANDS.items():
        description = f"Writes {summary}, in ångström."
        command = subparsers.add_parser(
            name, help=summary, description=description, allow_abbrev=False
        )
        command.set_defaults(ref=None, plot=None, measure="all" if name == "superpose" else None)
        add = command.add_argument
        files = "XTC, TRR, DCD, NetCDF, PDB, mmCIF, GRO or .npy, read in order as one trajectory"
        add("files", nargs="+", type=Path, metavar="FILE", help=files)
        add("--top", type=Path, metavar="FILE", help="topology: PDB, mmCIF, GRO, PSF, prmtop, MOL2")
        add("--select", default="all", help="atoms to fit, in mdtraj's language (default: all)")
        if name != "superpose":
            add("--measure", help="atoms to measure (default: those that are fitted)")
        if name != "pairwise":
            default = "the mean structure" if name == "rmsf" else "the first frame"
            add("--ref", type=Path, metavar="FILE", help=f"the reference (default: {default})")
            frame = "the frame of --ref, or else of the trajectory, to fit to; counted from 0"
            add("--ref-frame", type=int, metavar="K", help=frame)
        add("--stride", type=_stride, default=1, metavar="N", help="use every Nth frame")
        add("--weights", choices=["mass"], help="weight the atoms (default: equally)")
        add("--no-whole", action="store_true", help="ignore the periodic box")
        add("-o", "--output", type=Path, required=name in _BINARY_OUTPUTS, help=destination)
        if name != "superpose":
            add("--plot", type=Path, metavar="FILE", help="a PNG, PDF, SVG or JPEG picture")
    return parser


@contextlib.contextmanager
def _without_collector() -> Iterator[None]:
    """Searching modules and topologies for garbage, also at exit, would take half a second."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextlib.contextmanager
def _interrupts_held() -> Iterator[None]:
    """An exception raised while jaxlib sets itself up can crash the process."""
    held: list[int] = []
    before = {
        number: signal.signal(number, lambda number, _: held.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    if held:
        signal.raise_signal(held[0])


def _run(arguments: argparse.Namespace) -> None:
    target, formats = arguments.output, _BINARY_OUTPUTS.get(arguments.command)
    if formats:
        known_format(extension(target), formats, f"-o {target}")
    if arguments.plot:
        charts.check(arguments.plot)
    inputs = [path for path in (*arguments.files, arguments.top, arguments.ref) if path]
    with (
        output.drafts(None if target == Path("-") else target, arguments.plot, inputs) as paths,
        contextlib.ExitStack() as stack,
    ):
        with _without_collector():
            job = Job(arguments, stack)
            # Last, so that the job's readers work while JAX loads.
            with _interrupts_held():
                from _quatjax_cli import commands
        getattr(commands, arguments.command)(job, *paths)


def _interrupt(*_: Any) -> NoReturn:
    raise KeyboardInterrupt


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    # A scheduler's kill gets the same clean-up as Ctrl-C.
    before = signal.signal(signal.SIGTERM, _interrupt)
    try:
        _run(arguments)
        return 0
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        status, message = 130, "interrupted"
    except OSError as error:
        status = 1
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    except (Refusal, ImportError, MemoryError) as error:
        status, message = 1, str(error) or "out of memory"
    finally:
        signal.signal(signal.SIGTERM, before)
    print("quatjax:", *message.splitlines(), file=sys.stderr)
    return status
