"""Writes the generated C++ for the build.

Its arguments are a folder, and the part to write: "signatures", "float32" or "float64".
"""

import gc
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from quatjax._analysis.kernels import KERNELS
from quatjax._kernels.cpp import programs, signatures
from quatjax._kernels.kernel import Kernel

PARTS = ("signatures", "float32", "float64")


def sources(kernels: Sequence[Kernel], part: str) -> dict[str, str]:
    """Returns the sources by their file names."""
    if part == "signatures":
        compiled = [(kernel.signature, kernel.loops) for kernel in kernels if kernel.signature.cpp]
        return {"signatures.h": signatures.header(compiled)}
    writer = programs.Writer(np.dtype(part))
    for kernel in kernels:
        if kernel.signature.cpp == "generated":
            writer.add(kernel)
    return {f"programs_{part}.cc": writer.programs(), f"stages_{part}.cc": writer.stages()}


def write(kernels: Sequence[Kernel], folder: str, *parts: str) -> None:
    # The graphs have no cycles, and searching them for some would take a third of the time.
    gc.disable()
    Path(folder).mkdir(parents=True, exist_ok=True)
    for part in parts or PARTS:
        for name, text in sources(kernels, part).items():
            path = Path(folder, name)
            # A file that keeps its date is not compiled again.
            if not path.exists() or path.read_text() != text:
                path.write_text(text)


if __name__ == "__main__":
    write(KERNELS, *sys.argv[1:])
