"""Writes the C++ for a build that has each hand-written twin beside its generated kernel."""

import dataclasses
import sys

from quatjax._analysis.kernels import KERNELS
from quatjax._backends.native import generate
from quatjax._kernels.kernel import Kernel

TWINS = ("fit_points", "pull_back_points", "deviation", "transform_points", "nearest_rotation")


def _generated(kernel: Kernel) -> Kernel:
    """The copy has only the default options, which spares the build a program for each setting."""
    defaults = {name: (name == "center",) for name in kernel.signature.options}
    signature = dataclasses.replace(
        kernel.signature, name=f"generated_{kernel.name}", cpp="generated", options=dict(defaults)
    )
    return dataclasses.replace(kernel, signature=signature)


if __name__ == "__main__":
    tuned = [x for x in KERNELS if x.signature.cpp == "tuned" and x.even is None]
    generate.write([*tuned, *(_generated(x) for x in tuned if x.name in TWINS)], *sys.argv[1:])
