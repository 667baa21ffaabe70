"""Runs the benchmarks. With no names it runs all, and rewrites the performance page."""

import argparse
import importlib
import os

from benchmarks import report

NAMES = (
    "points",
    "instruction_sets",
    "special_cases",
    "small_calls",
    "command_line",
    "measures",
    "workers",
    "long_jobs",
    "pairwise",
    "clusters",
    "models",
    "symmetry",
    "assignment",
    "gradients",
    "training",
    "fits",
    "transforms",
    "frames",
    "forms",
    "sweep",
    "registration",
    "matrices",
    "scaling",
    "eigenvalues",
    "twins",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    parser.add_argument(
        "--page", action="store_true", help="write the page from each one's last run"
    )
    arguments = parser.parse_args()
    if set(arguments.names) - set(NAMES):
        parser.error(f"the names are {', '.join(NAMES)}")

    threads = os.environ.get("OMP_NUM_THREADS")
    for name in arguments.names or (() if arguments.page else NAMES):
        tables = []
        for table in importlib.import_module(f"benchmarks.{name}").tables():
            print(table.markdown(), flush=True)
            tables.append(table)
        assert os.environ.get("OMP_NUM_THREADS") == threads, f"{name} has changed the threads"
        report.keep(name, tables)
    if arguments.page or not arguments.names:
        report.write()


if __name__ == "__main__":
    main()
