"""Declares the commands and their options."""

import argparse
import contextlib
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import quatjax
from quatjax._molecules.files import writers

_TABLE = "the CSV file to write (default: standard output)"
_NO_WHOLE = "do not make molecules whole across the periodic box"
_RECURSIVE = "also read the structures in subfolders, to any depth"
_FRAME_FILES = f".{', .'.join(writers.FORMATS)}"
# What each command does, and its help for -o.
_COMMANDS = {
    "rmsd": ("Measure the RMSD of each frame from a reference.", _TABLE),
    "superpose": (
        "Fit each frame to a reference, and write it.",
        f"the file to write: {_FRAME_FILES}",
    ),
    "rmsf": (
        "Measure how much each atom or residue fluctuates.",
        f"{_TABLE}, or a .pdb or .cif file for the mean structure with B-factors",
    ),
    "pairwise": ("Measure the RMSD between every two frames.", "the .npy file to write"),
    "cluster": ("Group the frames into clusters by their RMSD.", _TABLE),
}
BINARY_OUTPUTS = {"superpose": writers.FORMATS, "pairwise": ("npy",)}
_ONLY_WITH = {
    "compare": {"pocket": "ligand", "each_copy": "ligand"},
    "rmsf": {"angles": "by_residue"},
    "superpose": {"write": "output"},
    "cluster": {"write": "centers"},
}
# For the commands that lack these options.
_DEFAULTS = {
    **dict.fromkeys(("top", "index", "ref", "ref_frame", "match", "measure", "device")),
    **dict.fromkeys(("plot", "centers", "motions", "superposed", "write")),
    **dict.fromkeys(("symmetry", "reorder", "no_fit", "file_names", "core", "angles"), False),
    "repeated": (),
}


class _StoreOnce(argparse.Action):
    """Keeps the last value, as argparse does, and notes an option that was given another before."""

    def __call__(
        self, _: object, given: argparse.Namespace, value: object, option: str | None = None
    ) -> None:
        if option and getattr(given, self.dest) not in (self.default, value):
            given.repeated += (self.option_strings[-1],)
        setattr(given, self.dest, value)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"quatjax: {message}; see '{self.prog} --help'\n")


def _count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"expected a whole number above 0, not {text!r}")
    return int(text)


def _time(text: str) -> float:
    with contextlib.suppress(ValueError):
        if not math.isnan(float(text)):
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a number of picoseconds, not {text!r}")


def _distance(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a distance in ångström, not {text!r}")


def _frame_or_best(text: str) -> int | str:
    with contextlib.suppress(ValueError):
        return text if text == "best" else int(text)
    raise argparse.ArgumentTypeError(f"expected the number of a frame or 'best', not {text!r}")


def _add_input(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("input").add_argument
    files = "trajectories, structure files or folders of structures, read in order as one run"
    add("files", nargs="+", type=Path, metavar="FILE", help=files)
    top = "the file that names the atoms, such as a PDB, GRO, TPR, PSF or prmtop file"
    add("--top", type=Path, metavar="FILE", help=top)
    add("--begin", type=_time, metavar="PS", help="use the frames from this time on")
    add("--end", type=_time, metavar="PS", help="use the frames up to this time")
    add("--stride", type=_count, default=1, metavar="N", help="use every Nth frame")
    add("--no-whole", action="store_true", help=_NO_WHOLE)
    add("--recursive", action="store_true", help=_RECURSIVE)


def _add_atoms(command: argparse.ArgumentParser, name: str) -> None:
    add = command.add_argument_group("atoms").add_argument
    select = "the atoms to fit, such as 'name CA' (default: all, or the heavy atoms of poses)"
    add("--select", metavar="ATOMS", help=select)
    if name != "superpose":
        measure = "the atoms to measure (default: those to fit)"
        measure += "; repeat it as 'NAME: ATOMS' for a column each" * (name == "rmsd")
        add("--measure", action="append", metavar="ATOMS", help=measure)
    if name in ("rmsd", "superpose"):
        add("--core", action="store_true", help="fit only the rigid core of the selected atoms")
    if name in ("pairwise", "cluster"):
        otherwise = "0 with --measure, and else " * (name == "cluster") + "a fit for each pair"
        frame = f"fit all frames to this one, and compare them in place (default: {otherwise})"
        add("--ref-frame", type=int, metavar="K", help=frame)
    index = "a GROMACS index file, whose groups can then be selected by name"
    add("--index", type=Path, metavar="FILE", help=index)
    add("--weights", choices=["mass"], help="weight the atoms by their mass")
    if name in ("rmsd", "pairwise", "cluster"):
        add("--no-fit", action="store_true", help="measure the atoms where they are, without a fit")
    if name != "rmsf":
        symmetry = "pair equivalent atoms and identical chains so that the RMSD is least"
        add("--symmetry", action="store_true", help=symmetry)
    if name in ("rmsd", "superpose", "pairwise"):
        reorder = "pair any atoms of one element so that the RMSD is least, as in a cluster"
        add("--reorder", action="store_true", help=reorder)


def _add_reference(command: argparse.ArgumentParser, name: str) -> None:
    add = command.add_argument_group("reference").add_argument
    default = "the mean structure" if name == "rmsf" else "the first frame"
    add("--ref", type=Path, metavar="FILE", help=f"the structure to fit to (default: {default})")
    frame = "fit to this frame of --ref, or else of the run; frames count from 0"
    frame += ", and 'best' takes the least RMSD over all frames of --ref" * (name == "rmsd")
    add("--ref-frame", type=_frame_or_best if name == "rmsd" else int, metavar="K", help=frame)
    match = (
        "use the atoms that the run and --ref have in common, or pair the atoms in the order in "
        "which they are listed (default: by name, and those in common if they differ)"
    )
    add("--match", choices=["common", "order"], help=match)


def _add_clustering(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("method").add_argument
    cutoff = "find GROMOS clusters, in which each frame is within this RMSD of its centre"
    add("--cutoff", type=_distance, metavar="Å", help=cutoff)
    clusters = "find K clusters by k-centers, or fewer if all frames are then within --cutoff"
    add("--clusters", type=_count, metavar="K", help=clusters)


def _add_output(command: argparse.ArgumentParser, name: str, destination: str) -> None:
    add = command.add_argument_group("output").add_argument
    add("-o", "--output", type=Path, metavar="FILE", required=name == "pairwise", help=destination)
    if name == "superpose":
        motions = "write each frame's motion to a .npy file, as a 4 × 4 matrix"
        add("--motions", type=Path, metavar="FILE", help=motions)
    else:
        plot = "draw the result in a PNG, PDF, SVG or JPEG file"
        add("--plot", type=Path, metavar="FILE", help=plot)
    if name == "cluster":
        centers = f"write the clusters' central frames to a file: {_FRAME_FILES}"
        add("--centers", type=Path, metavar="FILE", help=centers)
    if name in ("superpose", "cluster"):
        add("--write", metavar="ATOMS", help="the atoms of the written frames (default: all)")
    if name == "rmsf":
        add("--by-residue", action="store_true", help="give one value for each residue")
        add("--angles", action="store_true", help="add the spread of each residue's orientation")
    if name == "rmsd":
        add("--angles", action="store_true", help="add how far each measure has turned, in degrees")
    if name == "compare":
        superposed = "write each model into this folder, moved by the fit of its TM-score"
        add("--superposed", type=Path, metavar="FOLDER", help=superposed)
    if name in ("rmsd", "cluster"):
        add("--file-names", action="store_true", help="add a column with each frame's file")


def _add_comparison(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "files",
        nargs="+",
        type=Path,
        metavar="MODEL",
        help="structure files, folders of them, or trajectories",
    )
    add("--top", type=Path, metavar="FILE", help="the file that names the atoms of a trajectory")
    native = "the true structure, whose length the scores are divided by"
    add("--ref", type=Path, metavar="NATIVE", required=True, help=native)
    add("--ref-frame", type=int, metavar="K", help="use this model of --ref; models count from 0")
    select = "the atoms of --ref to score (default: C-alpha atoms, and C3' in nucleic acids)"
    add("--select", metavar="ATOMS", help=select)
    match = "pair the residues in this way (default: as the letters, numbers and lengths show)"
    add("--match", choices=["sequence", "number", "order"], help=match)
    measure = (
        "also measure these atoms of --ref after a fit on --select; repeat it for more columns"
    )
    add("--measure", action="append", metavar="'NAME: ATOMS'", help=measure)
    ligand = (
        "also measure this ligand after a fit on its pocket: a selection in --ref, such as "
        "'resname ATP', or an SDF or MOL2 file; repeat it as 'NAME: LIGAND' for a column each"
    )
    add("--ligand", action="append", metavar="LIGAND", help=ligand)
    add("--each-copy", action="store_true", help="give a row for each copy of a ligand in --ref")
    pocket = "the pocket is the residues within this distance of the ligand (default: 10)"
    add("--pocket", type=_distance, metavar="Å", help=pocket)
    add("--no-whole", action="store_true", help=_NO_WHOLE)
    add("--recursive", action="store_true", help=_RECURSIVE)
    _add_output(command, "compare", _TABLE)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="quatjax",
        description="Aligns molecular trajectories and models. All lengths are in ångström.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"quatjax {quatjax.__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        subparser = subparsers.add_parser(
            name, help=summary, description=summary, allow_abbrev=False
        )
        subparser.set_defaults(**_DEFAULTS)
        subparser.register("action", None, _StoreOnce)
        return subparser

    for name, (summary, destination) in _COMMANDS.items():
        subparser = command(name, summary)
        _add_input(subparser)
        _add_atoms(subparser, name)
        if name == "cluster":
            _add_clustering(subparser)
        elif name != "pairwise":
            _add_reference(subparser, name)
        if name in ("pairwise", "cluster"):
            device = "where the table of RMSDs is computed; gpu is that of JAX (default: cpu)"
            subparser.add_argument("--device", choices=["cpu", "gpu"], help=device)
        _add_output(subparser, name, destination)
    _add_comparison(command("compare", "Score models against a structure, by TM-score and GDT."))
    report = command("gpu-report", "Check and time quatjax on this machine's GPU.")
    report.add_argument("--cpu", action="store_true", help="run the same checks on the CPU")
    return parser


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = build_parser()
    arguments = parser.parse_args(argv)
    needs = {"cluster": ("cutoff", "clusters"), "superpose": ("output", "motions")}
    name = arguments.command
    if name in needs and all(getattr(arguments, option) is None for option in needs[name]):
        either = " or --".join(needs[name])
        parser.exit(2, f"quatjax: {name} needs --{either}; see 'quatjax {name} --help'\n")
    if arguments.reorder and (arguments.symmetry or arguments.match):
        other = "symmetry" if arguments.symmetry else "match"
        parser.exit(2, f"quatjax: --reorder and --{other} are two ways to pair atoms; give one\n")
    if arguments.core and arguments.no_fit:
        parser.exit(
            2, "quatjax: --core chooses the atoms of a fit, and --no-fit has none; give one\n"
        )
    for option, needed in _ONLY_WITH.get(name, {}).items():
        value = getattr(arguments, option)
        if value is not None and value is not False and not getattr(arguments, needed):
            both = f"--{option} needs --{needed}".replace("_", "-")
            parser.exit(2, f"quatjax: {both}; see 'quatjax {name} --help'\n")
    return arguments
