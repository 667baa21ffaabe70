"""Moves the table of all pairs to the GPU, for `--device gpu`."""

import argparse
import os

import numpy as np

import quatjax
from quatjax._molecules.cli.measuring import Compared
from quatjax._molecules.structure.notices import Refusal


def start(arguments: argparse.Namespace) -> None:
    """From here on, tables are computed, and clusters are counted, on JAX's default device."""
    if arguments.symmetry or arguments.reorder:
        option = "--symmetry" if arguments.symmetry else "--reorder"
        raise Refusal(f"{option} searches on the CPU; leave out --device gpu")
    if arguments.command == "cluster" and arguments.clusters is not None:
        raise Refusal("--clusters needs no table, and so no GPU; leave out --device gpu")
    fits_pairs = arguments.command == "pairwise" and arguments.ref_frame is None
    if fits_pairs and arguments.measure and not arguments.no_fit:
        raise Refusal("with --device gpu, --measure needs one common fit; give --ref-frame 0")
    # A table is computed in blocks, and other programs may share the device.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    import jax

    try:
        has_gpu, cause = jax.default_backend() != "cpu", ""
    except RuntimeError as error:
        has_gpu, cause = False, f" ({error})"
    if not has_gpu:
        raise Refusal(
            f"--device gpu: JAX finds no GPU{cause}; in quatjax's source folder, install for one "
            'with pip install ".[cuda13]", or ".[cuda12]" for an older driver'
        )


def table(compared: Compared, rows: np.ndarray, columns: np.ndarray | None) -> np.ndarray:
    """Gives the RMSDs of the measured atoms, which come last. No `columns` means the rows."""
    weights, fit, count = compared.measure.weights, compared.fit, compared.counts[1]
    sets = rows[:, -count:], None if columns is None else columns[:, -count:]
    return np.asarray(quatjax.pairwise_rmsd(*sets, weights=weights, fit=fit))
