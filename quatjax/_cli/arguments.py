"""The commands and their options."""

import argparse
import contextlib
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import quatjax
from quatjax._io import writers

# Each command's summary, and its help for -o.
_COMMANDS = {
    "rmsd": ("the RMSD of each frame from a reference", "CSV file (default: standard output)"),
    "superpose": ("all atoms, fitted to a reference", f"a .{', .'.join(writers.FORMATS)} file"),
    "rmsf": ("the fluctuation of each atom", "CSV file (default: standard output)"),
    "pairwise": ("the RMSD between every two frames", "a .npy file"),
    "cluster": (
        "each frame's cluster, and its RMSD from the centre",
        "CSV file (default: standard output)",
    ),
}
BINARY_OUTPUTS = {"superpose": writers.FORMATS, "pairwise": ("npy",)}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"quatjax: {message}; see '{self.prog} --help'\n")


def _count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"expected a whole number above 0, not {text!r}")
    return int(text)


def _time(text: str) -> float:
    try:
        if not math.isnan(float(text)):
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a number of picoseconds, not {text!r}")


def _distance(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a distance in ångström, not {text!r}")


def _add_clustering(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    cutoff = "GROMOS: the frame with most neighbours below this RMSD takes them away, and so on"
    add("--cutoff", type=_distance, metavar="Å", help=cutoff)
    clusters = "k-centers: K clusters, or fewer if all frames are then within --cutoff of a centre"
    add("--clusters", type=_count, metavar="K", help=clusters)
    centers = f"write the central structures to a .{', .'.join(writers.FORMATS)} file"
    add("--centers", type=Path, metavar="FILE", help=centers)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="quatjax",
        description="Aligns molecular trajectories. All lengths are in ångström.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"quatjax {quatjax.__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True)
    for name, (summary, destination) in _COMMANDS.items():
        description = f"Writes {summary}, in ångström."
        command = subparsers.add_parser(
            name, help=summary, description=description, allow_abbrev=False
        )
        measure = "all" if name == "superpose" else None
        command.set_defaults(ref=None, match=None, plot=None, centers=None, measure=measure)
        command.set_defaults(symmetry=False, no_fit=False)
        add = command.add_argument
        files = (
            "read in order as one trajectory: XTC, TRR, DCD, NetCDF, mdcrd, AMBER restarts, .npy, "
            "any topology with coordinates, or SDF or MOL2 poses"
        )
        add("files", nargs="+", type=Path, metavar="FILE", help=files)
        top = "the topology: PDB, mmCIF, GRO, TPR, PSF, prmtop, CHARMM CRD, MOL2, SDF or XYZ"
        add("--top", type=Path, metavar="FILE", help=top)
        index = "a GROMACS index file, whose groups --select and --measure can name"
        add("--index", type=Path, metavar="FILE", help=index)
        select = "atoms to fit, in mdtraj's language (default: all; of poses, the heavy atoms)"
        add("--select", help=select)
        if name == "cluster":
            _add_clustering(command)
        if name not in ("superpose", "cluster"):
            add("--measure", help="atoms to measure (default: those that are fitted)")
        if name in ("rmsd", "pairwise"):
            add("--no-fit", action="store_true", help="measure in place")
        if name in ("rmsd", "pairwise", "cluster"):
            add("--symmetry", action="store_true", help="the least RMSD over equivalent atoms")
        if name not in ("pairwise", "cluster"):
            default = "the mean structure" if name == "rmsf" else "the first frame"
            add("--ref", type=Path, metavar="FILE", help=f"the reference (default: {default})")
            frame = "the frame of --ref, or else of the trajectory, to fit to; counted from 0"
            add("--ref-frame", type=int, metavar="K", help=frame)
            match = "pair with --ref's atoms: those that both have, or as listed (default: by name)"
            add("--match", choices=["common", "order"], help=match)
        add("--begin", type=_time, metavar="PS", help="use the frames from this time on")
        add("--end", type=_time, metavar="PS", help="use the frames up to this time")
        add("--stride", type=_count, default=1, metavar="N", help="use every Nth frame")
        add("--weights", choices=["mass"], help="weight the atoms (default: equally)")
        add("--no-whole", action="store_true", help="ignore the periodic box")
        add("-o", "--output", type=Path, required=name in BINARY_OUTPUTS, help=destination)
        if name != "superpose":
            add("--plot", type=Path, metavar="FILE", help="a PNG, PDF, SVG or JPEG picture")
    summary = "checks the GPU routes of JAX and PyTorch on this machine, and times them"
    report = subparsers.add_parser("gpu-report", help=summary, description=f"It {summary}.")
    report.add_argument("--cpu", action="store_true", help="run the same checks on the CPU")
    return parser


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = build_parser()
    arguments = parser.parse_args(argv)
    if arguments.command == "cluster" and arguments.cutoff is None and arguments.clusters is None:
        parser.exit(
            2, "quatjax: cluster needs --cutoff or --clusters; see 'quatjax cluster --help'\n"
        )
    return arguments
